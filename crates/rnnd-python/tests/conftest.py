"""Fixtures for the tests of the Python package: synthetic vectors, a measure of recall, and a scratch folder."""

import numpy as np
import pytest


@pytest.fixture(scope="session")
def sheet():
    """Gives a function that makes `count` float32 rows near a 10-dimensional subspace (a "sheet") of `dim` dimensions.

    The subspace is the same for every `seed`, so rows from another seed serve as queries.
    """

    def make(count, dim=32, seed=1):
        axes, rng = np.random.default_rng(0).normal(size=(10, dim)), np.random.default_rng(seed)
        return (rng.normal(size=(count, 10)) @ axes / 3 + 0.02 * rng.normal(size=(count, dim))).astype("f4")

    return make


@pytest.fixture(scope="session")
def recall():
    """Gives a function that returns the fraction of the queries' true Euclidean neighbours that are in `found`.

    `found` has a row of row numbers in `base` for each query.
    """

    def measure(found, base, queries):
        base, queries = base.astype("f8"), queries.astype("f8")
        truth = np.argsort((base**2).sum(axis=1) - 2 * queries @ base.T, axis=1)[:, : len(found[0])]
        return np.mean([np.isin(true, row).mean() for true, row in zip(truth, found, strict=True)])

    return measure


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
