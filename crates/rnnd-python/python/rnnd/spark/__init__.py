"""Building and searching a sharded index on Spark. The driver and every executor need the extra `rnnd[spark]`."""

from ._build import build
from ._join import knn_join

__all__ = ["build", "knn_join"]
