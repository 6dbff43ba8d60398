"""Approximate nearest-neighbour search with an index so cheap to build that you simply rebuild it.

This package is for Python programs that search, or remove duplicates from, embeddings and other vectors.

- `build` makes an `Index` from an array or a file, and `load` opens a saved one. `build_shards` is for more vectors
  than fit in memory.
- `duplicates`, `pairs` and `knn_graph` compare vectors with each other, and need no index.
- `rnnd.hnswlib` replaces hnswlib, `rnnd.sklearn` has a neighbours transformer, and `rnnd.umap` gives UMAP its
  neighbours.
- `rnnd.langchain` has a vector store, and `rnnd.spark` builds, searches and removes duplicates on Spark.

Builds, changes and searches release the GIL, except for a search that calls a Python filter function as it goes. Ctrl-C
stops builds, changes and large batches of queries. A bad value raises ValueError with the cause, but looking up an
unknown key (a vector's name, by default its row number) raises KeyError, and `rnnd.hnswlib` raises RuntimeError as
hnswlib does.

Example:
    import numpy as np
    import rnnd

    vectors = np.random.default_rng(0).random((1000, 32))
    index = rnnd.build(vectors, metric="cosine")
    keys, distances = index.search(vectors[7], k=10)  # keys[0] is 7
"""

from importlib import import_module
from types import ModuleType

# The native module (`_rnnd`, in Rust) calls functions in these modules. They are imported here so that it never has to
# run an import on a daemon thread while the interpreter is shutting down.
from . import _arrays, _bits, _labels, _memory, _progress  # noqa: F401
from ._rnnd import (
    Cursor,
    Filter,
    Index,
    __version__,
    build,
    build_shards,
    duplicates,
    from_bytes,
    get_threads,
    knn_graph,
    load,
    pairs,
    set_threads,
)

__all__ = [
    "Cursor",
    "Filter",
    "Index",
    "__version__",
    "build",
    "build_shards",
    "duplicates",
    "from_bytes",
    "get_threads",
    "knn_graph",
    "load",
    "pairs",
    "set_threads",
]


def __getattr__(name: str) -> ModuleType:
    """Imports a submodule such as `rnnd.spark` at its first use, since all but `hnswlib` need optional packages."""
    if name in ("hnswlib", "langchain", "sklearn", "spark", "umap"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
