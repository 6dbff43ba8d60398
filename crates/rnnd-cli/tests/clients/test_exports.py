"""Tests that the real hnswlib and Faiss can load, search and add to an index from `rnnd export`."""

import faiss
import hnswlib
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

DIM = 24


def sheet(seed, count):
    """Returns `count` random rows in an 8-dimensional subspace, which is the same for every `seed`."""
    rng = np.random.default_rng(seed)
    return (rng.normal(size=(count, 8)) @ np.random.default_rng(0).normal(size=(8, DIM))).astype("f4")


def serve_hnswlib(metric, query, more):
    """Loads the export, searches it for `query`, and then adds the rows `more` with labels from `10**7`.

    Returns the hits of the queries, and the nearest label to each added row.
    """
    index = hnswlib.Index(metric, DIM)
    index.load_index("out", max_elements=10_000)
    index.set_ef(150)
    found = index.knn_query(query, 10)[0]
    index.add_items(more, np.arange(len(more)) + 10**7)
    return found, index.knn_query(more, 1)[0]


def serve_faiss(metric, query, more):
    """Does with Faiss what `serve_hnswlib` does with hnswlib."""
    index = faiss.read_index("out")
    has_ids = isinstance(index, faiss.IndexIDMap)
    graph = faiss.downcast_index(index.index) if has_ids else index
    assert isinstance(graph, faiss.IndexHNSWFlat)
    graph.hnsw.efSearch = 150
    found, first = index.search(query, 10)[1], 0 if has_ids else 10**7 - index.ntotal
    if metric == "cosine":
        faiss.normalize_L2(more)
    index.add_with_ids(more, np.arange(len(more)) + 10**7) if has_ids else index.add(more)
    return found, index.search(more, 1)[1] + first


@pytest.mark.parametrize("with_ids", [False, True])
@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize(("engine", "serve"), [("hnswlib", serve_hnswlib), ("faiss", serve_faiss)])
def test_an_engine_serves_an_export_and_adds_to_it(rnnd, engine, serve, metric, with_ids):
    base, query = sheet(1, 5000), sheet(2, 100)
    base[7] *= 5
    base[100:104], base[200], query[0] = base[7], 0, base[7]
    ids = np.arange(len(base)) * 3 + 50 if with_ids else np.arange(len(base))
    pq.write_table(pa.table({"id": ids, "vector": list(base)}), "base.parquet")
    np.save("query.npy", query)
    rnnd("build", "base.parquet", "-o", "x.rnnd", "--metric", metric)
    if with_ids:
        rnnd("remove", "x.rnnd", *ids[300:600])
    rnnd("export", "x.rnnd", "--to", engine, "-o", "out")
    truth = [{hit["id"] for hit in line["hits"]} for line in rnnd("search", "x.rnnd", "query.npy", "--exact")]

    more = sheet(3, 50)
    # Long rows of one length are each their own nearest neighbour under every metric, including inner product.
    more *= 100 / np.linalg.norm(more, axis=1, keepdims=True)
    found, added = serve(metric, query, more)
    assert sum(len(wanted & set(row.tolist())) for wanted, row in zip(truth, found, strict=True)) >= 970
    assert set(ids[[7, 100, 101, 102, 103]]) <= set(found[0].tolist())
    assert (added.ravel() == np.arange(50) + 10**7).mean() >= 0.9
