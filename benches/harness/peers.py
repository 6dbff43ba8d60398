"""Other libraries. Builds use every allowed core; searches are one batch on one thread."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import faiss
import hnswlib
import numpy as np
import rabitqlib

from .data import DataSet, K
from .sweeps import Built, Result, Search, in_process, seconds


@contextmanager
def timed(result: Result) -> Iterator[None]:
    start = time.perf_counter()
    yield
    result["build_seconds"] = result.get("build_seconds", 0) + time.perf_counter() - start


def degrees(lists: np.ndarray) -> Result:
    """Histograms of a matrix of neighbours that is padded with negative numbers."""
    in_degrees = np.bincount(lists[lists >= 0], minlength=len(lists))
    return {
        "out_degree_histogram": np.bincount((lists >= 0).sum(axis=1)).tolist(),
        "in_degree_histogram": np.bincount(in_degrees).tolist(),
    }


def search_hnswlib(data: DataSet, index: Any) -> Search:
    def search(beam: int) -> np.ndarray:
        index.set_ef(beam)
        return np.asarray(index.knn_query(data.query, data.k, num_threads=1)[0])

    return in_process(data, search)


def search_symphonyqg(data: DataSet, index: Any) -> Search:
    return in_process(data, lambda beam: index.search(data.query, k=data.k, ef_search=beam, num_threads=1)[0])


def kept_path(data: DataSet, name: str) -> Path:
    """Where a peer's index stays between runs, since it takes minutes to build."""
    return data.folder / f"{name}-{data.metric}.index"


def keep(save: Callable[[str], object], path: Path) -> None:
    part = path.with_suffix(".part")
    save(str(part))
    part.replace(path)


def build_hnswlib(data: DataSet, threads: int) -> Built:
    result: Result = {}
    index, base = hnswlib.Index(data.metric, data.base.shape[1]), data.base
    with timed(result):
        index.init_index(len(base), M=16, ef_construction=200)
        index.add_items(base, num_threads=threads)
    keep(index.save_index, kept_path(data, "hnswlib"))
    return Built(result, search_hnswlib(data, index))


def build_symphonyqg(data: DataSet, threads: int) -> Built:
    result: Result = {}
    index, base = rabitqlib.SymqgIndex(data.base.shape[1], nbits=32, seed=1), data.base
    with timed(result):
        index.add(base, num_threads=threads)
    keep(index.save, kept_path(data, "symphonyqg"))
    return Built(result, search_symphonyqg(data, index))


def load_hnswlib(data: DataSet, path: Path) -> Any:
    index = hnswlib.Index(data.metric, data.base.shape[1])
    index.load_index(str(path))
    return index


def kept_indexes(data: DataSet, threads: int) -> tuple[Any, Any]:
    """SymphonyQG's and hnswlib's, built only if no earlier run has left them."""
    for name, build in (("symphonyqg", build_symphonyqg), ("hnswlib", build_hnswlib)):
        if not kept_path(data, name).exists():
            build(data, threads)
    return rabitqlib.SymqgIndex.load(kept_path(data, "symphonyqg")), load_hnswlib(data, kept_path(data, "hnswlib"))


def time_additions(export: Path, rows: np.ndarray, capacity: int) -> float:
    """The seconds that hnswlib takes on one thread to add `rows` to an export."""
    index = hnswlib.Index("l2", rows.shape[1])
    index.load_index(str(export), max_elements=capacity)
    return seconds(lambda: index.add_items(rows, num_threads=1))


def search_faiss(data: DataSet, index: Any, settings: Any, name: str) -> Search:
    def search(beam: int) -> np.ndarray:
        faiss.omp_set_num_threads(1)
        setattr(settings, name, beam)
        return np.asarray(index.search(data.query, K)[1])

    return in_process(data, search)


def build_paper_baselines(data: DataSet, threads: int) -> dict[str, Built]:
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
        "NN-Descent": Built(descent | degrees(knn), search_faiss(data, knn_index, knn_index.nndescent, "search_L")),
        "NSG": Built(nsg | degrees(pruned), search_faiss(data, nsg_index, nsg_index.nsg, "search_L")),
        "HNSW": Built(hnsw | degrees(bottom), search_faiss(data, hnsw_index, hnsw_index.hnsw, "efSearch")),
    }
