"""`rnnd.spark.knn_join`: send each query to its nearest shards, search each shard in a task, and keep the best."""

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
    """The `k` nearest rows of the sharded index at `path` to each row of `queries`, as `query_key, key, distance`.

    The columns are given as for `build`. A wider `beam` visits more shards and misses less. In a self-join each row
    finds itself too. The result is lazy, and fails if the index is built anew before it has been computed.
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
