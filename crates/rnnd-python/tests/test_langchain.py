"""Tests of `RnndVectorStore`: LangChain's standard suite, and this store's filters, files, scores and errors."""

import multiprocessing
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from langchain_core.documents import Document
from langchain_core.embeddings import DeterministicFakeEmbedding
from langchain_tests.integration_tests import VectorStoreIntegrationTests

from rnnd.langchain import RnndVectorStore, _follower

EMBEDDING = DeterministicFakeEmbedding(size=8)


class TestInMemory(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self):
        return RnndVectorStore(self.get_embeddings())


class TestInAFolder(VectorStoreIntegrationTests):
    @pytest.fixture
    def vectorstore(self, tmp_path):
        return RnndVectorStore(self.get_embeddings(), tmp_path / "store")


def ids(store, **options):
    """Returns the sorted ids of all the documents that a search with these `options` can find."""
    return sorted(document.id for document in store.similarity_search("query", k=10_000, **options))


# A string that would break a query if it were pasted into SQL or into a JSON path.
HOSTILE = "'); DROP TABLE documents; --\"$.a[0]\0"
METADATA = {
    "a": {"year": 2020, "tag": "x", HOSTILE: HOSTILE},
    "b": {"year": 2021.5, "tag": "y", "list": [1, 2]},
    "c": {"year": "2022", "tag": None, "big": 2**70},
    "d": {},
}


@pytest.mark.parametrize(
    ("filter", "expected"),
    [
        ({}, "abcd"),
        ({"year": 2020}, "a"),
        ({"year": 2022}, ""),
        ({"year": {"$gt": 2020}}, "b"),
        ({"year": {"$gte": np.int64(2020), "$lt": 2021}}, "a"),
        ({"year": {"$lte": "3"}}, "c"),
        ({"year": {"$in": [2021.5, "2022", "2020"]}}, "bc"),
        ({"tag": ["x", None]}, "ac"),
        ({"tag": {"$ne": "x"}}, "bcd"),
        ({"tag": {"$nin": ["x", "y"], "$exists": True}}, "c"),
        ({"$or": [{"tag": "y"}, {"$not": {"year": {"$exists": True}}}]}, "bd"),
        ({"$and": [{"tag": "x"}, {"year": 2021.5}]}, ""),
        ({"list": {"$eq": [1, 2]}}, "b"),
        ({"big": 2**70}, "c"),
        ({"big": 2**70 + 1}, ""),
        ({"big": {"$gt": 2**70 - 1, "$lte": 2.0**70}}, "c"),
        ({"list": 2}, "b"),
        ({"list": {"$nin": [2, 3]}}, "acd"),
        ({"year": {"$in": [at + 0.5 for at in range(40_000)]}}, "b"),
        ({"$or": [{"year": at, "tag": "x"} for at in range(1000, 3000)]}, "a"),
        ({HOSTILE: [HOSTILE]}, "a"),
    ],
)
def test_metadata_filters(filter, expected):
    store = RnndVectorStore.from_texts(list(METADATA), EMBEDDING, list(METADATA.values()), ids=list(METADATA))
    assert ids(store, filter=filter) == list(expected)
    assert store.get_by_ids(["c", "a"]) == [Document(id, id=id, metadata=METADATA[id]) for id in "ca"]


def test_a_store_of_version_1_opens_whole():
    # The fixture is a version 1 store. It holds the documents of METADATA, and a document "e" whose text is None.
    shutil.copytree(Path(__file__).parent / "fixtures/langchain-v1", "store")
    store = RnndVectorStore.load("store", EMBEDDING)
    assert store.get_by_ids(list("abcde")) == [
        Document(id.strip("e"), id=id, metadata=METADATA.get(id, {})) for id in "abcde"
    ]
    assert (store.metric, ids(store, filter={"$or": [{"list": 1}, {"big": {"$gt": 0}}]})) == ("l2", ["b", "c"])
    assert store.similarity_search_with_score("c", 1) == [(store.get_by_ids(["c"])[0], 0)]


def test_a_commit_syncs_the_folder():
    # The level 3 is EXTRA, at which SQLite also syncs the folder.
    assert RnndVectorStore(EMBEDDING, "store")._database._one("PRAGMA synchronous") == 3


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_no_document_is_lost_with_an_index_that_is_old_damaged_foreign_or_missing():
    RnndVectorStore.from_texts(["a", "b"], EMBEDDING, ids=["a", "b"]).save("store")
    (index,) = Path("store").glob("*.rnnd")
    store = RnndVectorStore.load("store", EMBEDDING)

    def change_and_crash():
        store.add_texts(["new b", "c"], ids=["b", "c"])
        store.delete(["a"])
        os._exit(0)

    child = multiprocessing.get_context("fork").Process(target=change_and_crash)
    child.start()
    child.join(60)
    for harm in (lambda: None, lambda: index.write_bytes(index.read_bytes()[:99]), index.unlink):
        harm()
        opened = RnndVectorStore.load("store", EMBEDDING)
        assert ids(opened) == ["b", "c"] and opened.similarity_search_with_score("new b", 1)[0][1] < 1e-6

    store.save()
    shutil.copy(index, "kept")
    RnndVectorStore.from_texts(["x", "y", "z"], EMBEDDING, ids=["x", "y", "z"]).save("store")
    shutil.copy("kept", index)
    assert ids(store) == ids(RnndVectorStore.load("store", EMBEDDING)) == ["x", "y", "z"]


def test_single_adds_cost_one_build(monkeypatch):
    builds, build = [], _follower.build
    monkeypatch.setattr(_follower, "build", lambda rows, *rest: builds.append(len(rows)) or build(rows, *rest))
    store = RnndVectorStore(EMBEDDING)
    for number in range(200):
        store.add_texts([str(number)])
    assert store.similarity_search("7", 1)[0].page_content == "7" and builds == [200]


def test_scores_and_marginal_relevance():
    store = RnndVectorStore(EMBEDDING)
    store.add_vectors(["near", "copy", "aside"], [[1, 0.1], [1, 0.11], [1, -1]], [{"n": n} for n in range(3)])
    (_, near), _, (_, aside) = store.similarity_search_with_score_by_vector([1, 0], 3)
    assert (near, aside) == pytest.approx((1 - 1.01**-0.5, 1 - 0.5**0.5), abs=1e-6)
    for filter, expected in ((None, ["near", "aside"]), ({"n": {"$gt": 0}}, ["copy", "aside"])):
        found = store.max_marginal_relevance_search_by_vector([1, 0], 2, lambda_mult=0.3, filter=filter)
        assert [document.page_content for document in found] == expected
    texts = RnndVectorStore.from_texts(["a", "b"], EMBEDDING)
    retriever = texts.as_retriever(search_type="similarity_score_threshold", search_kwargs={"score_threshold": 0.99})
    assert [document.page_content for document in retriever.invoke("b")] == ["b"]


def test_a_metric_for_bits_is_refused_before_a_folder_records_it():
    with pytest.raises(ValueError, match="packed bits"):
        RnndVectorStore(EMBEDDING, "store", metric="hamming")
    assert RnndVectorStore(EMBEDDING, "store").metric == "cosine"


@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_relevance_is_not_clipped_for_long_rows(metric):
    store = RnndVectorStore.from_texts(list("abcdef"), EMBEDDING, metric=metric)
    with pytest.warns(UserWarning, match="between 0 and 1"):
        scores = [score for _, score in store.similarity_search_with_relevance_scores("a", 6)]
    assert scores == sorted(set(scores), reverse=True)


@pytest.mark.parametrize("search_type", ["similarity", "mmr", "similarity_score_threshold"])
def test_every_retriever_takes_fetch_k_and_a_score_threshold(search_type):
    store = RnndVectorStore.from_texts(["a", "b", "c"], EMBEDDING)
    options = {"k": 2, "fetch_k": 9, "score_threshold": 0.99}
    retriever = store.as_retriever(search_type=search_type, search_kwargs=options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert [document.page_content for document in retriever.invoke("b")] == ["b"]


def test_documents_without_an_id_each_get_a_new_one():
    store = RnndVectorStore(EMBEDDING)
    for _ in range(2):
        store.add_texts(list("abcd"), ids=["", None, np.nan, "kept"])
    assert store.count() == 7


def test_bad_input_changes_nothing():
    store = RnndVectorStore.from_texts(["a"], EMBEDDING, ids=["a"], folder="store", metric="l2")
    for cause, call in {
        "finite": lambda: store.add_vectors(["b"], [[np.nan] * 8], ids=["a"]),
        "8 values": lambda: store.add_vectors(["b"], [[1, 2]], ids=["a"]),
        "JSON": lambda: store.add_texts(["b"], [{"when": object()}], ids=["a"]),
        "must differ": lambda: store.add_texts(["b", "c"], ids=["a", "a"]),
        "text 1 is None": lambda: store.add_texts(["b", None]),
        "text 0 is nan": lambda: store.add_vectors([np.nan], np.ones((1, 8))),
        "list of ids": store.delete,
        "not empty": lambda: store.delete(filter={}),
        "no operator": lambda: ids(store, filter={"n": {"$like": 1}}),
        "has the metric l2": lambda: RnndVectorStore(EMBEDDING, "store", metric="ip"),
    }.items():
        with pytest.raises(ValueError, match=cause):
            call()
    assert store.similarity_search("a") == [Document("a", id="a")]
    with pytest.raises(FileNotFoundError):
        RnndVectorStore.load("nowhere", EMBEDDING)
