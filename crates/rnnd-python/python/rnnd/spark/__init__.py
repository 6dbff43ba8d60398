"""Nearest-neighbour search and removal of duplicates on Spark data frames.

`build` writes an index in shards, `knn_join` searches it, and `duplicates` needs no index. The driver and every
executor need the extra `rnnd[spark]`.

Example:
    rnnd.spark.build(frame, "s3://bucket/index", vectors="embedding", keys="id", shards=16, metric="cosine")
    pairs = rnnd.spark.knn_join(frame, "s3://bucket/index", vectors="embedding", keys="id", k=10)
    kept = rnnd.spark.duplicates(frame, radius=0.01, metric="cosine").where("id = kept")
"""

from ._build import build
from ._duplicates import duplicates
from ._join import knn_join

__all__ = ["build", "duplicates", "knn_join"]
