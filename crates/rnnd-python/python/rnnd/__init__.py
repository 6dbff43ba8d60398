"""Approximate nearest-neighbour search with an index so cheap to build that you simply rebuild it.

    index = rnnd.build(vectors, metric="cosine")
    keys, distances = index.search(query, k=10)

`rnnd.hnswlib` stands in for hnswlib, `rnnd.sklearn` has a transformer, and `rnnd.spark` builds and joins on Spark.
"""

from importlib import import_module
from types import ModuleType

from ._rnnd import Filter, Index, __version__, build, build_shards, knn_graph, load

__all__ = ["Filter", "Index", "__version__", "build", "build_shards", "knn_graph", "load"]


def __getattr__(name: str) -> ModuleType:
    """Imports a submodule at its first use, since two of them need large packages."""
    if name in ("hnswlib", "sklearn", "spark"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
