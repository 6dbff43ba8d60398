"""Builds and searches the indexes of hnswlib and SymphonyQG, two of the libraries that rnnd is compared with.

A timed search passes all the queries in one call, and runs on one thread.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hnswlib
import numpy as np
import rabitqlib

from .data import DataSet
from .sweeps import Built, Result, Search, in_process, seconds


@contextmanager
def timed(result: Result) -> Iterator[None]:
    start = time.perf_counter()
    yield
    result["build_seconds"] = result.get("build_seconds", 0) + time.perf_counter() - start


def search_hnswlib(data: DataSet, index: Any) -> Search:
    def search(beam: int) -> np.ndarray:
        index.set_ef(beam)
        return np.asarray(index.knn_query(data.query, data.k, num_threads=1)[0])

    return in_process(data, search)


def search_symphonyqg(data: DataSet, index: Any) -> Search:
    return in_process(data, lambda beam: index.search(data.query, k=data.k, ef_search=beam, num_threads=1)[0])


def kept_path(data: DataSet, name: str) -> Path:
    """Returns the path at which another library's index is kept between runs, since it takes minutes to build."""
    return data.folder / f"{name}-{data.metric}.index"


def keep(save: Callable[[str], object], path: Path) -> None:
    """Calls `save` with a temporary path and then renames the file, so that `path` never holds half of an index."""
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
    """Returns SymphonyQG's index and hnswlib's. Each is built only if no earlier run has left it."""
    for name, build in (("symphonyqg", build_symphonyqg), ("hnswlib", build_hnswlib)):
        if not kept_path(data, name).exists():
            build(data, threads)
    return rabitqlib.SymqgIndex.load(kept_path(data, "symphonyqg")), load_hnswlib(data, kept_path(data, "hnswlib"))


def time_additions(export: Path, rows: np.ndarray, capacity: int) -> float:
    """Returns the seconds that hnswlib takes, on one thread, to add `rows` to the index that rnnd exported."""
    index = hnswlib.Index("l2", rows.shape[1])
    index.load_index(str(export), max_elements=capacity)
    return seconds(lambda: index.add_items(rows, num_threads=1))
