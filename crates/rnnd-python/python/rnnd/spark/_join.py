"""`rnnd.spark.knn_join`, which searches a sharded index for every row of a data frame.

The index's *manifest* is a file that lists the shards and holds the k-means centroids of their rows. Each query is sent
to the shards whose centroids are nearest, one task loads and searches each shard, and a Spark window function then
keeps each query's `k` best hits.
"""

import os
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from ._folder import Folder
from ._rows import matrix, select, task_threads


def knn_join(
    queries: DataFrame,
    path: str | os.PathLike[str],
    vectors: str = "embedding",
    keys: str = "id",
    k: int = 10,
    *,
    beam: int | None = None,
) -> DataFrame:
    """Finds the `k` nearest rows of the sharded index at `path` for each row of `queries`.

    If the index was built from `queries`, a row is not left out of its own hits.

    Args:
        queries: The data frame of queries.
        path: The index's folder, as in `rnnd.spark.build`.
        vectors, keys: The names of the columns of vectors and of unique keys in `queries`, as in `rnnd.spark.build`.
        k: The number of rows to find for each query.
        beam: How many candidates a search keeps. A wider beam also visits more shards, and misses less.

    Returns:
        A data frame with a row for each hit, and the columns `query_key`, `key` (of the row that was found) and
        `distance`, which is squared under "l2". It is lazy, so computing it fails if a new build has replaced the
        shards that it needs in the meantime, or if a vector is null, not finite or of the wrong dimension. The column
        `key` holds strings if the index was built from string keys or from any negative key.

    Raises:
        ValueError: If `k` or `beam` is below 1, a column is invalid, a key is null or repeated, or the index's manifest
            is damaged.
        OSError: If there is no index to read at `path`.
    """
    if k < 1 or (beam is not None and beam < 1):
        raise ValueError("k and beam must be at least 1")
    folder, rows = Folder(path, queries.sparkSession), select(queries, vectors, keys)
    manifest = folder.read_manifest()
    width = beam or manifest.default_beam(k)

    def route(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            pairs = manifest.route(matrix(batch, manifest.dim), k, width)
            yield batch.take(pairs[:, 0]).append_column("shard", pa.array(pairs[:, 1], pa.int32()))

    def search(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        index = None
        for batch in filter(len, batches):
            if index is None:
                shard = batch["shard"][0].as_py()
                with folder.local_file(manifest.names[shard]) as file:
                    index = manifest.open_shard(shard, file)
            if len(index) == 0:
                continue
            found, distances = index.search(matrix(batch, manifest.dim), k, width, threads=task_threads())
            yield pa.record_batch(
                {
                    "query_key": batch["key"].take(np.repeat(np.arange(len(batch)), found.shape[1])),
                    "key": pa.array(found.ravel(), pa.string() if manifest.text_keys else pa.int64()),
                    "distance": distances.ravel(),
                }
            )

    routed = rows.mapInArrow(route, rows.withColumn("shard", F.lit(0)).schema)
    kinds = rows.schema["key"].dataType.simpleString(), "string" if manifest.text_keys else "long"
    hits = routed.repartitionById(len(manifest.names), "shard").mapInArrow(
        search, "query_key {}, key {}, distance float".format(*kinds)
    )
    rank = F.row_number().over(Window.partitionBy("query_key").orderBy("distance", "key"))
    return hits.withColumn("rank", rank).where(F.col("rank") <= k).drop("rank")
