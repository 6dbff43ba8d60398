"""Tests of what Python adds to `rnnd.pairs` and `rnnd.duplicates`: sorting, priorities, offsets and errors.

An *offset* is a large value that the rows share, which would round their differences away in float32.
"""

import numpy as np
import pandas as pd
import pytest

import rnnd
from rnnd import _memory


def test_pairs_are_sorted_and_their_recall_is_reported(sheet):
    rows = sheet(12_000)
    left, right, distances, recall = rnnd.pairs(rows, 4, return_recall=True)
    exact = rnnd.pairs(rows, 4, exact=True)
    assert recall >= 0.99 and 1000 < 0.99 * len(exact[0]) <= len(left) <= len(exact[0])
    assert (left < right).all() and (np.diff(left * len(rows) + right) > 0).all()
    assert np.allclose(distances, ((rows[left] - rows[right]) ** 2).sum(axis=1), atol=1e-4)


def test_ordered_categories_go_by_their_own_order():
    quality = pd.Series(pd.Categorical(["low", "high", "low"], ["low", "high"], ordered=True))
    assert rnnd.duplicates(np.ones((3, 2)), 0, priority=quality).tolist() == [1, 1, 1]


def test_one_far_row_does_not_hide_the_offset_of_the_others():
    rows = np.vstack([1e9 + np.arange(1000.0)[:, None] * [1, 1], [[0, 0]]])
    assert rnnd.duplicates(rows, 0).tolist() == list(range(1001))


def test_a_large_common_offset_blurs_neither_set():
    own, other = np.arange(100.0)[:, None] * [1, 0.1] + 1e9, np.array([[7.25, 0.7], [50.5, 5.05]]) + 1e9
    left, right, distances = rnnd.pairs(own, 0.1, other=other)
    assert (left.tolist(), right.tolist()) == ([7], [0]) and distances[0] == pytest.approx(0.0625, rel=1e-3)
    assert np.flatnonzero(rnnd.duplicates(own, 0.3, other=other) == ~1).tolist() == [50, 51]


@pytest.mark.parametrize(
    "priority",
    [[2**62, 2**62 + 1, 0], ["b", "c", "a"], np.array(["2020", "2024", "2019"], "datetime64[Y]"), [False, True, False]],
)
def test_any_priorities_that_have_an_order_choose_the_kept_row(priority):
    assert rnnd.duplicates(np.ones((3, 2)), 0, priority=priority).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"radius": -1}, "radius"),
        ({"radius": 1e300}, "radius"),
        ({"priority": [1, np.nan, 2]}, "row 1 is missing"),
        ({"priority": [1, None, 2]}, "missing"),
        ({"priority": ["a", np.nan, "b"]}, "row 1 is missing"),
        ({"priority": []}, "each of the 3 rows"),
        ({"other": np.ones((1, 3))}, "dimension"),
        ({"other": np.ones(2)}, "two axes"),
        ({"exact": True, "recall": 0.5}, "either"),
    ],
)
def test_bad_arguments_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        rnnd.duplicates(np.ones((3, 2)), **({"radius": 1} | options))


@pytest.mark.parametrize("exact", [False, True])
def test_too_many_pairs_point_to_duplicates(monkeypatch, tmp_path, exact):
    (tmp_path / "limit").write_text(f"{100 << 20}\n")
    monkeypatch.setattr(_memory, "LIMIT_FILES", [tmp_path / "limit"])
    with pytest.raises(MemoryError, match=r"rnnd\.duplicates"):
        rnnd.pairs(np.ones((20_000, 4)), 0, exact=exact)
