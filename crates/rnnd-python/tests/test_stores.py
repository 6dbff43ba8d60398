"""Tests of the `store` option, with which an index rounds its vectors to 16 or 8 bits, and of `originals`."""

import numpy as np
import pytest

import rnnd


@pytest.mark.parametrize(("store", "error"), [("exact", 0), ("f16", 0.0002), ("8bit", 0.005)])
def test_a_store_is_the_same_from_an_array_and_from_a_file(sheet, store, error):
    base = sheet(1000)
    np.save("base.npy", base)
    index, from_file = rnnd.build(base, store=store), rnnd.build("base.npy", store=store)
    assert index.store == store and np.array_equal(index.get(range(1000)), from_file.get(range(1000)))
    moved = np.linalg.norm(index.get(range(1000)) - base, axis=1) / np.linalg.norm(base, axis=1)
    assert index.stats()["rounding_error"] == pytest.approx(moved.mean(), rel=0.001) == pytest.approx(error, rel=0.3)


def test_originals_give_the_true_distances(sheet):
    base, queries = sheet(1000), sheet(20, seed=2)
    index, truth = rnnd.build(base, store="8bit"), rnnd.build(base).search(queries, exact=True)
    for originals in (base, base.astype("f8"), base.tolist(), lambda keys: base[keys]):
        assert np.array_equal(index.search(queries, originals=originals), truth)
    assert np.array_equal(index.search(queries[0], originals=base)[1], truth[1][0])
    for wrong, cause in ((base[::-1], "another row"), (base[:5], "only 5"), (lambda keys: base[keys[:3]], "each key")):
        with pytest.raises(ValueError, match=cause):
            index.search(queries, originals=wrong)


def test_harmful_rounding_warns_in_a_build_and_in_an_add(sheet):
    clusters = sheet(1000) + 1000 * np.random.default_rng(3).normal(size=(10, 32)).repeat(100, axis=0).astype("f4")
    with pytest.warns(UserWarning, match='store="exact"'):
        rnnd.build_shards(clusters, "shards", 2, store="8bit")
    index = rnnd.build(sheet(500), store="8bit")
    with pytest.warns(UserWarning, match="of recall@10"):
        index.add(clusters)


@pytest.mark.parametrize(("dim", "offset"), [(64, 5), (33, 0), (400, 300)])
def test_8bit_rows_that_are_read_and_written_back_come_to_rest(sheet, dim, offset):
    base, keys = sheet(200, dim) + offset, np.arange(200)
    index, errors = rnnd.build(base, store="8bit"), []
    for _ in range(30):
        errors.append(np.linalg.norm(index.get(keys) - base, axis=1).mean())
        index.upsert(index.get(keys), keys)
    assert errors[-1] < 1.2 * errors[0] and errors[-1] == pytest.approx(errors[10], rel=0.002)
