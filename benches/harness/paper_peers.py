"""The baselines of Ono and Matsui (2023): Faiss's NN-Descent, NSG and HNSW, with the parameters of their section 5.1.

On a million rows these take most of half an hour to build. So each index is kept beside the data, with its build time,
and later runs only search it.
"""

import json
from collections.abc import Callable
from typing import Any

import faiss
import numpy as np

from .data import DataSet, K
from .peers import keep, kept_path
from .sweeps import Built, Result, Search, in_process, seconds

KNN_DEGREE, NSG_DEGREE, HNSW_M = 64, 32, 32


def kept(data: DataSet, name: str, threads: int, build: Callable[[], tuple[Any, float]]) -> tuple[Any, float]:
    """Returns an index and the seconds that its build took on `threads` threads. `build` runs only if none is kept."""
    path = kept_path(data, f"{name}-{threads}-threads")
    timing = path.with_suffix(".json")
    if not path.exists():
        faiss.omp_set_num_threads(threads)
        index, build_seconds = build()
        timing.write_text(json.dumps(build_seconds))
        keep(lambda part: faiss.write_index(index, part), path)
    return faiss.read_index(str(path)), json.loads(timing.read_text())


def build_nn_descent(base: np.ndarray) -> tuple[Any, float]:
    index: Any = faiss.IndexNNDescentFlat(base.shape[1], KNN_DEGREE)
    index.nndescent.S, index.nndescent.L, index.nndescent.R, index.nndescent.iter = 10, 114, 100, 10
    return index, seconds(lambda: index.add(base))


def build_nsg(base: np.ndarray, knn_graph: np.ndarray) -> tuple[Any, float]:
    index: Any = faiss.IndexNSGFlat(base.shape[1], NSG_DEGREE)
    index.nsg.L, index.nsg.C = 64, 132
    neighbors = knn_graph.astype(np.int64)
    return index, seconds(lambda: index.build(base, neighbors))


def build_hnsw(base: np.ndarray) -> tuple[Any, float]:
    index: Any = faiss.IndexHNSWFlat(base.shape[1], HNSW_M)
    index.hnsw.efConstruction = 500
    return index, seconds(lambda: index.add(base))


def figures(build_seconds: float, lists: np.ndarray) -> Result:
    """Returns a build's time with its graph's histograms of degrees.

    Each row of `lists` holds one vertex's neighbours, padded with negative numbers.
    """
    in_degrees = np.bincount(lists[lists >= 0], minlength=len(lists))
    return {
        "build_seconds": build_seconds,
        "out_degree_histogram": np.bincount((lists >= 0).sum(axis=1)).tolist(),
        "in_degree_histogram": np.bincount(in_degrees).tolist(),
    }


def search(data: DataSet, index: Any, settings: Any, beam_field: str) -> Search:
    """Times `index` on one thread. Its beam is the attribute of `settings` that `beam_field` names."""

    def find(beam: int) -> np.ndarray:
        faiss.omp_set_num_threads(1)
        setattr(settings, beam_field, beam)
        return np.asarray(index.search(data.query, K)[1])

    return in_process(data, find)


def baselines(data: DataSet, threads: int) -> dict[str, Built]:
    """Returns the three baselines. NSG prunes the graph of NN-Descent, so its build time includes that graph's."""
    base, rows = data.base, len(data.base)
    descent, descent_seconds = kept(data, "nn-descent", threads, lambda: build_nn_descent(base))
    knn_graph = faiss.vector_to_array(descent.nndescent.final_graph).reshape(rows, KNN_DEGREE)

    nsg, nsg_seconds = kept(data, "nsg", threads, lambda: build_nsg(base, knn_graph))
    nsg_graph = faiss.rev_swig_ptr(nsg.nsg.get_final_graph().data, rows * NSG_DEGREE).reshape(rows, NSG_DEGREE)

    hnsw, hnsw_seconds = kept(data, "hnsw", threads, lambda: build_hnsw(base))
    starts = faiss.vector_to_array(hnsw.hnsw.offsets)[:-1].astype(np.int64)
    hnsw_bottom = faiss.vector_to_array(hnsw.hnsw.neighbors)[starts[:, None] + np.arange(2 * HNSW_M)]

    return {
        "NN-Descent": Built(figures(descent_seconds, knn_graph), search(data, descent, descent.nndescent, "search_L")),
        "NSG": Built(figures(descent_seconds + nsg_seconds, nsg_graph), search(data, nsg, nsg.nsg, "search_L")),
        "HNSW": Built(figures(hnsw_seconds, hnsw_bottom), search(data, hnsw, hnsw.hnsw, "efSearch")),
    }
