import numpy as np
import pytest


@pytest.fixture(scope="session")
def sheet():
    """Makes synthetic rows near one 10-dimensional subspace."""

    def make(count, dim=32, seed=1):
        axes, rng = np.random.default_rng(0).normal(size=(10, dim)), np.random.default_rng(seed)
        return (rng.normal(size=(count, 10)) @ axes / 3 + 0.02 * rng.normal(size=(count, dim))).astype("f4")

    return make


@pytest.fixture(scope="session")
def recall():
    """The share of the true neighbours by Euclidean distance that `found` has."""

    def measure(found, base, queries):
        base, queries = base.astype("f8"), queries.astype("f8")
        truth = np.argsort((base**2).sum(axis=1) - 2 * queries @ base.T, axis=1)[:, : len(found[0])]
        return np.mean([np.isin(true, row).mean() for true, row in zip(truth, found, strict=True)])

    return measure


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
