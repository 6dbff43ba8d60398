"""Tests of the forms in which bits can be given, and of ranking a search's hits again on the full vectors."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import rnnd

BITS = np.random.default_rng(0).random((600, 72)) < 0.3
PACKED = np.packbits(BITS, axis=1)


@pytest.mark.parametrize(
    "form",
    [
        PACKED,
        BITS,
        (PACKED.astype(int) - 128).astype("i1"),
        PACKED.tolist(),
        [row.tobytes() for row in PACKED],
        pd.Series([row.tobytes().hex() for row in PACKED]),
        pd.Series([row.tobytes() for row in PACKED], index=range(1, 601)),
        pa.array([row.tobytes() for row in PACKED], pa.binary(9)),
        pa.chunked_array([[row.tobytes() for row in PACKED]]),
    ],
)
@pytest.mark.parametrize("metric", ["hamming", "jaccard"])
def test_every_form_gives_the_true_distances(form, metric):
    differ, either = ((join(BITS[:5, None], BITS)).sum(axis=2) for join in (np.logical_xor, np.logical_or))
    index = rnnd.build(form, metric=metric)
    truth = np.sort(differ if metric == "hamming" else differ / either)[:, :10]
    assert np.allclose(index.search(form[:5])[1], truth) and np.array_equal(index.get(range(600)), PACKED)
    assert np.allclose(rnnd.knn_graph(form, 10, metric, exact=True)[1][:5], truth)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: rnnd.build(BITS.astype("f4"), "hamming"), "packbits"),
        (lambda: rnnd.build(BITS.astype("i1"), "hamming"), "-1, 0 or 1"),
        (lambda: rnnd.build([[256]], "hamming"), "256"),
        (lambda: rnnd.build(["ff00", "ff"], "hamming"), "row 1"),
        (lambda: rnnd.build(PACKED, "hamming", store="8bit"), "cannot be made smaller"),
        (lambda: rnnd.build(PACKED, "hamming").search(np.ones(9) / 2), "packbits"),
        (lambda: rnnd.build(PACKED, "jaccard").export("x", "faiss"), "only Hamming"),
    ],
)
def test_what_cannot_be_bits_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_bytes_that_are_all_0_or_1_get_a_warning():
    with pytest.warns(UserWarning, match="all 0 or 1"):
        rnnd.build(BITS.astype("u1"), "hamming")


@pytest.mark.parametrize(("metric", "cheapen"), [("hamming", lambda rows: rows > 0), ("l2", lambda rows: rows[:, :48])])
def test_hits_on_a_cheap_form_are_measured_again_on_the_real_one(sheet, metric, cheapen):
    base, queries = sheet(3000, 256), sheet(30, 256, seed=2)
    index, (truth, distances) = (
        rnnd.build(cheapen(base), metric),
        rnnd.build(base, "cosine").search(queries, exact=True),
    )
    real = {"originals": base, "original_queries": queries, "original_metric": "cosine"}
    assert (index.search(cheapen(queries), **real)[0] == truth).mean() > 0.8
    assert np.allclose(index.search(cheapen(queries), **real, candidates=3000)[1], distances, atol=1e-6)
