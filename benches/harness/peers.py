"""Other libraries. Builds use every allowed core; searches are one batch on one thread, the best of three."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import faiss
import hnswlib
import numpy as np
import rabitqlib
import usearch.index

from .data import TARGETS, DataSet, K, Point

BEAMS = (10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 448, 640)

# Build time, search curve, and whatever else was measured.
Result = dict[str, Any]


@contextmanager
def timed(result: Result) -> Iterator[None]:
    start = time.perf_counter()
    yield
    result["build_seconds"] = result.get("build_seconds", 0) + time.perf_counter() - start


def sweep(data: DataSet, search: Callable[[int], np.ndarray]) -> list[Point]:
    curve = []
    for beam in BEAMS:
        seconds = []
        for _ in range(3):
            start = time.perf_counter()
            found = np.asarray(search(beam))
            seconds.append(time.perf_counter() - start)
        recalls = {"recall": data.recall(found, K), "recall_at_1": data.recall(found, 1)}
        curve.append({"beam": beam, "qps": len(data.query) / min(seconds), **recalls})
        if min(recalls.values()) >= TARGETS[-1]:
            break
    return curve


def degrees(lists: np.ndarray) -> Result:
    """Histograms of a matrix of neighbours that is padded with negative numbers."""
    in_degrees = np.bincount(lists[lists >= 0], minlength=len(lists))
    return {
        "out_degree_histogram": np.bincount((lists >= 0).sum(axis=1)).tolist(),
        "in_degree_histogram": np.bincount(in_degrees).tolist(),
    }


def sweep_hnswlib(data: DataSet, index: Any) -> list[Point]:
    def search(beam: int) -> np.ndarray:
        index.set_ef(beam)
        return np.asarray(index.knn_query(data.query, K, num_threads=1)[0])

    return sweep(data, search)


def run_hnswlib(data: DataSet, threads: int) -> Result:
    result: Result = {}
    index, base = hnswlib.Index("l2", data.base.shape[1]), data.base
    with timed(result):
        index.init_index(len(base), M=16, ef_construction=200)
        index.add_items(base, num_threads=threads)
    return result | {"curve": sweep_hnswlib(data, index)}


def serve_export(data: DataSet, path: Path) -> Result:
    index = hnswlib.Index("l2", data.base.shape[1])
    index.load_index(str(path))
    return {"curve": sweep_hnswlib(data, index)}


def run_symphonyqg(data: DataSet, threads: int) -> Result:
    result: Result = {}
    index = rabitqlib.SymqgIndex(data.base.shape[1], seed=1)
    with timed(result):
        index.add(data.base, num_threads=threads)
    return result | {"curve": sweep(data, lambda beam: index.search(data.query, k=K, ef_search=beam, num_threads=1)[0])}


def run_usearch(data: DataSet, threads: int) -> Result:
    result: Result = {}
    index: Any = usearch.index.Index(ndim=data.base.shape[1], metric="l2sq")
    with timed(result):
        index.add(np.arange(len(data.base)), data.base, threads=threads)

    def search(beam: int) -> np.ndarray:
        index.expansion_search = beam
        return np.asarray(index.search(data.query, K, threads=1).keys)

    return result | {"curve": sweep(data, search)}


def sweep_faiss(data: DataSet, index: Any, settings: Any, name: str) -> list[Point]:
    def search(beam: int) -> np.ndarray:
        setattr(settings, name, beam)
        return np.asarray(index.search(data.query, K)[1])

    faiss.omp_set_num_threads(1)
    return sweep(data, search)


def run_paper_baselines(data: DataSet, threads: int) -> dict[str, Result]:
    """Faiss with the parameters of Ono and Matsui (2023), section 5.1. NSG's time includes its NN-Descent."""
    base, (rows, dim) = data.base, data.base.shape
    faiss.omp_set_num_threads(threads)
    descent: Result = {}
    knn_index: Any = faiss.IndexNNDescentFlat(dim, 64)
    knn_index.nndescent.S, knn_index.nndescent.L, knn_index.nndescent.R, knn_index.nndescent.iter = 10, 114, 100, 10
    with timed(descent):
        knn_index.add(base)
    knn = faiss.vector_to_array(knn_index.nndescent.final_graph).reshape(rows, 64)

    nsg = dict(descent)
    nsg_index: Any = faiss.IndexNSGFlat(dim, 32)
    nsg_index.nsg.L, nsg_index.nsg.C = 64, 132
    with timed(nsg):
        nsg_index.build(base, knn.astype(np.int64))
    pruned = faiss.rev_swig_ptr(nsg_index.nsg.get_final_graph().data, rows * 32).reshape(rows, 32)

    hnsw: Result = {}
    hnsw_index: Any = faiss.IndexHNSWFlat(dim, 32)
    hnsw_index.hnsw.efConstruction = 500
    with timed(hnsw):
        hnsw_index.add(base)
    starts = faiss.vector_to_array(hnsw_index.hnsw.offsets)[:-1].astype(np.int64)
    bottom = faiss.vector_to_array(hnsw_index.hnsw.neighbors)[starts[:, None] + np.arange(64)]

    return {
        "NN-Descent": descent | degrees(knn) | {"curve": sweep_faiss(data, knn_index, knn_index.nndescent, "search_L")},
        "NSG": nsg | degrees(pruned) | {"curve": sweep_faiss(data, nsg_index, nsg_index.nsg, "search_L")},
        "HNSW": hnsw | degrees(bottom) | {"curve": sweep_faiss(data, hnsw_index, hnsw_index.hnsw, "efSearch")},
    }
