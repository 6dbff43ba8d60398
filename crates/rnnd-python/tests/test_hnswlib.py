"""Tests of `rnnd.hnswlib`, most of which run one script on it and on the real hnswlib, and compare the results."""

import pickle

import hnswlib as theirs
import numpy as np
import pytest

import rnnd
from rnnd import hnswlib as ours


def started(library, space="l2", capacity=10, **options):
    index = library.Index(space=space, dim=32)
    index.init_index(capacity, M=12, ef_construction=80, **options)
    index.set_ef(100)
    return index


def agree(first, second):
    """Asserts that two results of `knn_query` have the same types and shape, and nearly the same hits."""
    (labels, distances), (other_labels, other_distances) = first, second
    assert (labels.dtype, distances.dtype, labels.shape) == (
        other_labels.dtype,
        other_distances.dtype,
        other_labels.shape,
    )
    assert (labels == other_labels).mean() > 0.95
    assert np.allclose(distances[labels == other_labels], other_distances[labels == other_labels], atol=1e-4)


@pytest.mark.parametrize("space", ["l2", "cosine", "ip"])
def test_a_script_gives_the_same_answers(sheet, space):
    base, queries = sheet(3000), sheet(100, seed=2)

    def script(library):
        index = started(library, space, 2000, allow_replace_deleted=True)
        for start in (0, 1000):
            index.add_items(base[start : start + 1000])
            yield index.knn_query(queries, k=5)
        for label in range(500):
            index.mark_deleted(label)
        index.unmark_deleted(7)
        index.add_items(base[2999], 600)
        yield index.knn_query(queries, k=5, num_threads=1, filter=lambda label: label % 3 == 1)
        index.save_index("saved")
        index = library.Index(space, 32)
        index.load_index("saved", allow_replace_deleted=True)
        index.unmark_deleted(8)
        index.add_items(base[2000:2498], np.arange(2000, 2498), replace_deleted=True)
        index.resize_index(2100)
        index.add_items(base[2500:2600], list(range(2500, 2600)))
        index.ef = 100
        index = library.Index(pickle.loads(pickle.dumps(index)))
        yield index.knn_query(queries, k=5)
        facts = (
            index.space,
            index.dim,
            index.M,
            index.ef_construction,
            index.ef,
            index.max_elements,
            index.element_count,
        )
        yield facts, sorted(index.get_ids_list()), repr(index), index.get_items([7, 600, 2500])

    (*their_answers, their_state), (*our_answers, our_state) = script(theirs), script(ours)
    for pair in zip(their_answers, our_answers, strict=True):
        agree(*pair)
    assert our_state[:3] == their_state[:3] and np.allclose(our_state[3], their_state[3], atol=1e-6)


MISTAKES = {
    "space": lambda library, index, rows: library.Index("hamming", 3),
    "twice": lambda library, index, rows: index.init_index(5),
    "dimension": lambda library, index, rows: index.add_items(rows[:, :5]),
    "full": lambda library, index, rows: index.add_items(rows),
    "k": lambda library, index, rows: index.knn_query(rows, k=8),
    "unknown": lambda library, index, rows: index.mark_deleted(99),
    "deleted": lambda library, index, rows: index.mark_deleted(0),
    "not deleted": lambda library, index, rows: index.unmark_deleted(1),
    "get deleted": lambda library, index, rows: index.get_items([0]),
    "get scalar": lambda library, index, rows: index.get_items(1),
    "return type": lambda library, index, rows: index.get_items([1], "tuple"),
    "replace": lambda library, index, rows: index.add_items(rows[0], replace_deleted=True),
    "shrink": lambda library, index, rows: index.resize_index(7),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_mistakes_raise_the_same_errors(sheet, mistake):
    def outcome(library):
        index = started(library)
        index.add_items(sheet(8))
        index.mark_deleted(0)
        with pytest.raises((RuntimeError, ValueError)) as raised:
            MISTAKES[mistake](library, index, sheet(3))
        return raised.type, str(raised.value), index.get_current_count()

    assert outcome(ours) == outcome(theirs)


def test_a_file_of_hnswlibs_is_built_anew(sheet):
    base, labels = sheet(2000), 2**40 + np.arange(2000)
    original = started(theirs, "cosine", 2500)
    original.add_items(base, labels)
    original.mark_deleted(labels[3])
    original.save_index("theirs")
    index = ours.Index("cosine", 32)
    index.load_index("theirs")
    assert (index.element_count, index.max_elements, index.M, index.ef_construction) == (2000, 2500, 12, 80)
    index.set_ef(100)
    agree(index.knn_query(base[:100], 5), original.knn_query(base[:100], 5))
    index.save_index("ours")
    assert len(rnnd.load("ours")) == 1999
    index.unmark_deleted(labels[3])
    assert index.knn_query(base[3])[0][0, 0] == labels[3]
    with pytest.raises(RuntimeError, match="dim is 31"):
        ours.Index("cosine", 31).load_index("theirs")


def test_brute_force(sheet):
    answers = []
    for library in (theirs, ours):
        index = library.BFIndex("ip", 32)
        index.init_index(600)
        index.add_items(sheet(500))
        index.delete_vector(499)
        index.save_index(library.__name__)
        answers.append(index.knn_query(sheet(50, seed=2), 10))
    for name in ("hnswlib", "rnnd.hnswlib"):
        index = ours.BFIndex("ip", 32)
        index.load_index(name)
        assert (index.get_current_count(), index.get_max_elements()) == (499, 600)
        answers.append(index.knn_query(sheet(50, seed=2), 10))
    assert all(np.array_equal(labels, answers[0][0]) for labels, _ in answers)


def test_a_row_that_is_not_finite_is_refused_at_once(sheet):
    index = started(ours)
    with pytest.raises(RuntimeError, match="row 1 .* not finite"):
        index.add_items([sheet(1)[0], [np.nan] * 32])
    assert index.knn_query(sheet(1))[0].tolist() == [[0]]


def test_a_failed_export_gives_its_own_cause():
    with pytest.raises(FileNotFoundError):
        rnnd.build([[0.5], [1.5]]).export("missing/x.hnsw", "hnswlib")
    with pytest.raises(ValueError, match="Faiss"):
        rnnd.build([[0.5], [1.5]], keys=[1, 2**63]).export("x.faiss", "faiss")


def test_hnswlib_serves_an_export(sheet):
    base, served = sheet(2000), theirs.Index("l2", 32)
    rnnd.build(base).export("x.hnsw", "hnswlib")
    served.load_index("x.hnsw")
    assert served.knn_query(base[5])[0][0, 0] == 5
