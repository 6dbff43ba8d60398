"""The vector store, by LangChain's standard tests and our own."""

import multiprocessing
import os
import shutil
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
    return sorted(document.id for document in store.similarity_search("query", k=10_000, **options))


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
        ({HOSTILE: [HOSTILE]}, "a"),
    ],
)
def test_metadata_filters(filter, expected):
    store = RnndVectorStore.from_texts(list(METADATA), EMBEDDING, list(METADATA.values()), ids=list(METADATA))
    assert ids(store, filter=filter) == list(expected)
    assert store.get_by_ids(["c", "a"]) == [Document(id, id=id, metadata=METADATA[id]) for id in "ca"]


def test_random_changes_through_two_handles_match_a_model():
    rng, model = np.random.default_rng(0), {}
    stores = [RnndVectorStore(EMBEDDING, "store") for _ in range(2)]
    for step in range(120):
        store, chosen = stores[rng.integers(2)], [str(id) for id in rng.choice(400, rng.integers(1, 60), replace=False)]
        if rng.random() < 0.3:
            store.delete(chosen)
            model = {id: group for id, group in model.items() if id not in chosen}
        else:
            model |= {id: int(rng.integers(3)) for id in chosen}
            store.add_texts([f"{id} {step}" for id in chosen], [{"group": model[id]} for id in chosen], ids=chosen)
        if step % 17 == 0:
            store.save()
        if step % 29 == 0:
            stores[0] = RnndVectorStore.load("store", EMBEDDING)
        reader = stores[rng.integers(2)]
        assert ids(reader, filter={"group": step % 3}) == sorted(id for id in model if model[id] == step % 3)
    assert [ids(store) for store in stores] == [sorted(model)] * 2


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


def test_bad_input_changes_nothing():
    store = RnndVectorStore.from_texts(["a"], EMBEDDING, ids=["a"], folder="store", metric="l2")
    for cause, call in {
        "finite": lambda: store.add_vectors(["b"], [[np.nan] * 8], ids=["a"]),
        "8 values": lambda: store.add_vectors(["b"], [[1, 2]], ids=["a"]),
        "JSON": lambda: store.add_texts(["b"], [{"when": object()}], ids=["a"]),
        "must differ": lambda: store.add_texts(["b", "c"], ids=["a", "a"]),
        "list of ids": store.delete,
        "no operator": lambda: ids(store, filter={"n": {"$like": 1}}),
        "has the metric l2": lambda: RnndVectorStore(EMBEDDING, "store", metric="ip"),
    }.items():
        with pytest.raises(ValueError, match=cause):
            call()
    assert store.similarity_search("a") == [Document("a", id="a")]
    with pytest.raises(FileNotFoundError):
        RnndVectorStore.load("nowhere", EMBEDDING)
