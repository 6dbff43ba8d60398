"""Compares the LangChain vector stores of rnnd, Faiss and Chroma at adding documents and at filtered search.

The stores run in memory, mostly with their default settings. The embeddings are a data set's vectors, so no time goes
into computing them.
"""

import os
from functools import partial

import numpy as np
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore

from .data import DataSet, K, exact_neighbors
from .ours import Bench
from .sweeps import Result, seconds

DOCUMENTS, QUERIES = 100_000, 100
# The number of documents that are added in one call. Chroma accepts no more than 5,461.
BATCH = 5000
# The documents' metadata fields, each with its number of distinct values. A filter allows one value of one field.
FIELDS = {"topic": 10, "tenant": 100}
# Faiss's store applies a filter only after it has fetched the `fetch_k` nearest documents. It is told to fetch this
# many times the number of documents among which K are expected to pass the filter.
FETCH_MARGIN = 2


class Known(Embeddings):
    """Embeddings that are looked up: each text is a row number, and its embedding is that row of `rows`."""

    def __init__(self, rows: np.ndarray) -> None:
        self.rows = rows

    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return list(self.rows[list(map(int, texts))].tolist())

    def embed_query(self, text: str) -> list[float]:
        return self.embed_documents([text])[0]


def empty_stores(embedding: Known) -> dict[str, VectorStore]:
    os.environ.update(ANONYMIZED_TELEMETRY="False", LANGSMITH_TRACING="false")
    import faiss
    from chromadb.config import Settings
    from langchain_chroma import Chroma
    from langchain_community.docstore.in_memory import InMemoryDocstore
    from langchain_community.vectorstores import FAISS

    from rnnd.langchain import RnndVectorStore

    return {
        "rnnd": RnndVectorStore(embedding, metric="l2"),
        "Faiss": FAISS(embedding, faiss.IndexFlatL2(embedding.rows.shape[1]), InMemoryDocstore(), {}),
        "Chroma": Chroma(embedding_function=embedding, client_settings=Settings(anonymized_telemetry=False)),
    }


def measure(bench: Bench, data: DataSet) -> Result:
    base, queries, rng = data.base[:DOCUMENTS], data.query[:QUERIES], np.random.default_rng(0)
    fields = {name: rng.integers(0, values, len(base)) for name, values in FIELDS.items()}
    metadatas = [{name: int(values[row]) for name, values in fields.items()} for row in range(len(base))]

    def add(store: VectorStore) -> None:
        for start in range(0, len(base), BATCH):
            texts = [str(row) for row in range(start, min(len(base), start + BATCH))]
            store.add_texts(texts, metadatas[start : start + BATCH], ids=texts)
        # A store may put off indexing until it is searched, so one search is included in the time for adding.
        store.similarity_search("0", K)

    stores = empty_stores(Known(base))
    results: Result = {name: {"add_seconds": seconds(partial(add, store))} for name, store in stores.items()}
    for field, values in FIELDS.items():
        allowed = np.flatnonzero(fields[field] == 1)
        truth = allowed[exact_neighbors(base[allowed], queries, K)]
        for name, store in stores.items():
            options = {"filter": {field: 1}} | ({"fetch_k": FETCH_MARGIN * K * values} if name == "Faiss" else {})
            results[name][field] = search(store, queries, truth, options)
    return results


def search(store: VectorStore, queries: np.ndarray, truth: np.ndarray, options: Result) -> Result:
    found: list[list[int]] = []

    def ask(query: list[float]) -> None:
        found.append(
            [int(document.page_content) for document in store.similarity_search_by_vector(query, K, **options)]
        )

    times = [seconds(partial(ask, query)) for query in queries.tolist()]
    recall = np.mean([np.isin(true, rows).mean() for true, rows in zip(truth, found, strict=True)])
    return {"first_seconds": times[0], "seconds": float(np.median(times[1:])), "recall": float(recall)}
