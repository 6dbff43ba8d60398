"""Sharded indexes and de-duplication on Spark. The driver and every executor need the extra `rnnd[spark]`."""

from ._build import build
from ._duplicates import duplicates
from ._join import knn_join

__all__ = ["build", "duplicates", "knn_join"]
