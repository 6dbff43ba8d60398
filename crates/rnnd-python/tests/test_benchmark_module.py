"""Tests the adapter for the ann-benchmarks and VIBE benchmarks, by calling it as their runners do."""

import runpy
from pathlib import Path

import numpy as np
import pytest

Rnnd = runpy.run_path(Path(__file__).parents[3] / "benches/ann-benchmarks/adapter.py")["Adapter"]


@pytest.mark.parametrize("metric", ["euclidean", "angular", "normalized", "ip"])
def test_it_finds_the_neighbours(sheet, recall, metric):
    base, samples, queries = (
        rows / np.linalg.norm(rows, axis=1)[:, None] for rows in (sheet(5000), sheet(300, seed=3), sheet(50, seed=2))
    )
    algorithm = Rnnd(metric, "auto")
    for fit in (lambda: algorithm.fit(base), lambda: algorithm.fit_ood(base, samples, None)):
        fit()
        algorithm.set_query_arguments(60)
        algorithm.batch_query(queries, 10)
        assert recall(algorithm.get_batch_results(), base, queries) > 0.95
        assert np.array_equal(algorithm.query(queries[0], 10), algorithm.get_batch_results()[0])
    assert "60" in str(algorithm)
