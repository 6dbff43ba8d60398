"""Approximate nearest-neighbour search with an index so cheap to build that you simply rebuild it.

    index = rnnd.build(vectors, metric="cosine")
    keys, distances = index.search(query, k=10)

`duplicates`, `pairs` and `knn_graph` need no index. `rnnd.hnswlib` stands in for hnswlib, `rnnd.sklearn` has a
transformer, `rnnd.umap` gives UMAP its neighbours, `rnnd.langchain` has a vector store, and `rnnd.spark` builds, joins
and removes duplicates on Spark.
"""

from importlib import import_module
from types import ModuleType

# The native module calls these, and must not have to import them on a thread that is being shut down.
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
    """Imports a submodule at its first use, since most of them need large packages."""
    if name in ("hnswlib", "langchain", "sklearn", "spark", "umap"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
