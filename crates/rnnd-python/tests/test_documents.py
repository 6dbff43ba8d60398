"""Tests of labels (such as each chunk's document), searches per label, cursors, and filters from boolean masks."""

import gc
import weakref

import numpy as np
import pandas as pd
import polars as pl
import pytest

import rnnd


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["a", None, "a"], ["a", None, "a"]),
        (np.array([7, -2, 7]), [7, -2, 7]),
        (pd.Series([7, None, 7]), [7, None, 7]),
        (pd.Series([2**60 + 1, None, 3], dtype="Int64"), [2**60 + 1, None, 3]),
        (pd.Series(["a", "b", None], dtype="category"), ["a", "b", None]),
        (pl.Series([2**64 - 1, None, 3], dtype=pl.UInt64), [2**64 - 1, None, 3]),
        ("all", ["all"] * 3),
    ],
)
def test_labels_come_back_as_they_were_given(given, expected):
    index = rnnd.from_bytes(rnnd.build(np.eye(3), keys=["x", "y", "z"], labels=given).to_bytes())
    assert index.labels().tolist() == expected and index.labels("x") == expected[0]
    assert index.labels(index.search(np.eye(3), 1)[0]).tolist() == [[label] for label in expected]
    keys = [key for key, label in zip("xyz", expected, strict=True) if label == expected[0]]
    assert index.keys(index.filter(labels=expected[0])).tolist() == keys
    assert index.remove(labels=[expected[0]]) == len(keys) and len(index) == 3 - len(keys)


def test_a_document_is_replaced_whole_or_not_at_all():
    index = rnnd.build(np.eye(4), keys=list("abcd"), labels=[1, 1, 2, 2])
    for error, cause, call in [
        (ValueError, "need keys", lambda: index.replace(1, np.ones((1, 4)))),
        (ValueError, "repeated", lambda: index.replace(1, np.ones((1, 4)), ["c"])),
        (ValueError, "whole numbers as labels", lambda: index.add(np.ones(4), "e", labels="one")),
        (ValueError, "one label each", lambda: index.add(np.ones(4), "e", labels=[1, 2])),
        (ValueError, "all strings or all whole", lambda: index.filter(labels=[1, "a"])),
        (ValueError, "either", index.remove),
        (KeyError, "9", lambda: index.remove(labels=[1, 9])),
    ]:
        with pytest.raises(error, match=cause):
            call()
    assert index.labels().tolist() == [1, 1, 2, 2]
    assert index.replace(1, np.ones((3, 4)), ["b", "e", "f"]) == 2
    assert dict(zip(index.keys(), index.labels(), strict=True)) == {"b": 1, "c": 2, "d": 2, "e": 1, "f": 1}
    assert index.search(np.ones(4), 10, per_label=1)[0].tolist() == ["b", "c"]
    assert index.replace(2, []) == 2 and len(index) == 3


def test_shards_group_by_labels_and_are_paged(sheet):
    rows = sheet(3000)
    index = rnnd.build_shards(rows, "shards", 3, labels=np.arange(3000) // 10)
    order = np.argsort(((rows - rows[5]) ** 2).sum(axis=1))
    best = order[np.sort(np.unique(order // 10, return_index=True)[1])]
    keys, _ = index.search(rows[5], 10, per_label=1)
    assert keys.tolist() == best[:10].tolist() and index.labels(keys).tolist() == (keys // 10).tolist()
    cursor = index.cursor(rows[5], lambda key: key % 2)
    assert cursor.next_page(5)[0].tolist() == order[order % 2 == 1][:5].tolist()
    assert sorted(key for key, _ in cursor) == sorted(order[order % 2 == 1][5:])


@pytest.mark.parametrize(
    "column", [np.array, list, pd.Series, pl.Series, lambda mask: pd.Series(mask, dtype="boolean")]
)
def test_a_mask_names_rows_by_their_places_or_by_the_keys_beside_it(column):
    mask = column([True, False, True, True])
    numbered, named = rnnd.build(np.eye(4)), rnnd.build(np.eye(4), keys=list("dcba"))
    numbered.remove(2)
    named.upsert(np.ones(4), "d")
    assert numbered.keys(numbered.filter(mask=mask)).tolist() == [0, 3]
    assert sorted(named.keys(named.filter(mask=mask))) == ["a", "b", "d"]
    own = rnnd.build(np.eye(4), keys=[40, 30, 20, 10])
    assert sorted(own.keys(own.filter([40, 30, 20, 10], mask=mask, exclude=[10]))) == [20, 40]
    with pytest.raises(ValueError, match="give their keys too"):
        own.filter(mask=mask)
    with pytest.warns(UserWarning, match="give their keys too"):
        rnnd.build(np.eye(4), keys=[3, 2, 1, 0]).filter(mask=mask)
    with pytest.raises(ValueError, match="no order"):
        rnnd.build_shards(np.eye(4), "shards", 1, keys=list("abcd")).filter(mask=mask)


def test_what_is_no_mask_or_no_list_of_keys_is_refused():
    index = rnnd.build(np.eye(4))
    for cause, call in [
        ("missing", lambda: index.filter(mask=pd.Series([True, None, True, True], dtype="boolean"))),
        ("missing", lambda: index.filter(mask=pl.Series([True, None, True, True]))),
        ("booleans", lambda: index.filter(mask=[0, 1, 2, 3])),
        ("mask=", lambda: index.search(np.ones(4), filter=np.ones(4, bool))),
        ("mask=", lambda: index.search(np.ones(4), filter=bytearray([0, 0, 1, 1]))),
        ("dict", lambda: index.search(np.ones(4), filter={2024: "year"})),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.warns(UserWarning, match="dict"):
        assert index.count({1: "one", 3: "three"}) == 2


@pytest.mark.parametrize(("keys", "padding"), [([0, 1, 2], -1), (["a", "b", "c"], None)])
def test_each_query_of_a_batch_gets_all_that_its_own_filter_allows(keys, padding):
    index = rnnd.build(np.eye(3), keys=keys)
    found, distances = index.search(np.eye(3), 2, filter=[index.filter(keys[:count]) for count in (3, 1, 0)])
    assert found.tolist() == [keys[:2], [keys[0], padding], [padding] * 2]
    assert distances.tolist() == [[0, 2], [2, np.inf], [np.inf] * 2]


def test_a_rebuild_can_be_put_off(sheet):
    index = rnnd.build(sheet(1000))
    index.add(sheet(3000, seed=2), rebuild=False)
    assert index.rebuild_is_due and index.stats()["recent"] == 3000
    index.rebuild()
    assert not index.rebuild_is_due and index.stats()["recent"] == 0


def test_filters_and_cursors_made_of_a_method_let_its_owner_go():
    class Shop:
        def __init__(self):
            self.index = rnnd.build(np.eye(4))
            self.filter = ~self.index.filter(self.is_sold) & self.index.filter([1, 2])
            self.cursor = self.index.cursor(np.ones(4), self.is_sold)

        def is_sold(self, key):
            return key == 1

    shop = Shop()
    owner, index, kept = weakref.ref(shop), shop.index, ~shop.filter
    del shop
    gc.collect()
    index.add(np.ones(4))
    assert index.keys(kept).tolist() == [0, 1, 3, 4]
    del kept
    gc.collect()
    assert owner() is None
