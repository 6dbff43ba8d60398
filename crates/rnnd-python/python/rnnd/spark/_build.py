"""`rnnd.spark.build`, which writes a sharded index from a data frame.

The driver clusters a sample of the rows, tasks send each row to the shard of its cluster, and one task builds each
shard. The driver then writes the *manifest*, the file that lists the shards and holds the centroids. Until the manifest
is written, any earlier index in the folder stays whole.
"""

import os
import tempfile
import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from .._rnnd import Manifest
from ._folder import Folder
from ._rows import key_array, matrix, select, task_threads, usual_dim


def build(
    frame: DataFrame,
    path: str | os.PathLike[str],
    vectors: str = "embedding",
    keys: str = "id",
    shards: int = 16,
    *,
    metric: str = "l2",
    layout: str = "auto",
    store: str = "exact",
    seed: int = 0,
) -> None:
    """Builds a sharded index of `frame` in the folder `path`, for `knn_join`, `rnnd.load` or the command line.

    Args:
        frame: The data. It is read several times, so cache a frame that is costly to compute, or whose rows or keys may
            differ between readings.
        path: A folder on a file system that the driver and all executors share, or a URL that `pyarrow.fs` opens. An
            index that is already there is replaced.
        vectors: The name of the column of vectors, which holds arrays of numbers or `pyspark.ml` vectors.
        keys: The name of the column of unique keys, which holds whole numbers or strings. If any key is negative, all
            keys are stored as strings.
        shards: The number of shards. Each must fit in one task's memory.
        metric, layout, store, seed: The distance, the graph's trade of memory for speed, the precision of the stored
            vectors, and the random seed. They are as in `rnnd.build`, but the metric cannot be "hamming" or "jaccard".

    Raises:
        ValueError: If an option or column is invalid, the frame is empty or has another number of rows when it is read
            again, a key is null or repeated, or the folder holds other files and no index. Also if a vector is null,
            not finite or of another dimension than the rest; a task that finds such a vector fails the Spark job, and
            names its key.
        OSError: If the folder cannot be written, or the driver cannot see the files that the executors wrote.
    """
    if shards < 1:
        raise ValueError(f"shards must be at least 1, but is {shards}")
    folder, rows = Folder(path, frame.sparkSession), select(frame, vectors, keys)
    count, least = rows.agg(F.count("key"), F.min("key")).collect()[0]
    if count == 0:
        raise ValueError("the frame has no rows")
    text_keys = isinstance(least, str) or least < 0
    rows = rows.withColumn("key", F.col("key").cast("string" if text_keys else "long"))
    sampled = sample(rows, count, shards, seed)
    manifest = Manifest.train(sampled, metric, shards, text_keys, seed)
    # A search estimates distances from compressed vectors, and the template holds a trained way to compress them.
    # Shards share it where it suits their rows, so that a search of several need not compress its query again for each.
    template = manifest.template(sampled, layout, store, seed)
    folder.prepare()

    def assign(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            assigned = manifest.assign(matrix(batch, manifest.dim), key_array(batch["key"]), task_threads())
            yield batch.append_column("shard", pa.array(assigned, pa.int32()))

    def write(shard: int, values: np.ndarray, names: np.ndarray) -> tuple[list[int], str | None]:
        """Builds one shard, and copies its file into the folder.

        Returns `[hash of the input, row count, checksum, file size]`, and the build's warning or None.
        """
        with tempfile.TemporaryDirectory() as scratch:
            name, record, warning = manifest.build_shard(
                shard, values, names, scratch, template, layout, store, seed, task_threads()
            )
            folder.put(os.path.join(scratch, name), name)
            return [*record, os.path.getsize(os.path.join(scratch, name))], warning

    def build_shard(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        if parts := [batch for batch in batches if len(batch)]:
            shard = parts[0]["shard"][0].as_py()
            record, warning = write(shard, *in_key_order(parts, manifest.dim))
            yield pa.record_batch({"shard": [shard], "record": [record], "warning": [warning or ""]})

    assigned = rows.mapInArrow(assign, rows.withColumn("shard", F.lit(0)).schema).repartitionById(shards, "shard")
    reports = assigned.mapInArrow(build_shard, "shard long, record array<long>, warning string").collect()
    built = {report.shard: report.record for report in reports}
    if (stored := sum(record[1] for record in built.values())) != count:
        raise ValueError(f"the frame had {count} rows and then {stored}; cache it, so that it stays the same")
    # No task writes a shard that got no rows, so the driver writes an empty index for it.
    nothing = np.empty((0, manifest.dim), np.float32), np.empty(0, np.int64)
    records = [built.get(shard) or write(shard, *nothing)[0] for shard in range(shards)]
    folder.commit(
        manifest.with_files([(source, length, identity) for source, length, identity, _ in records]),
        [record[3] for record in records],
    )
    if worrying := [report for report in reports if report.warning]:
        warnings.warn(f"in {len(worrying)} of the shards, {worrying[0].warning}", stacklevel=2)


def sample(rows: DataFrame, count: int, shards: int, seed: int) -> np.ndarray:
    """Returns the vectors of a sample of `rows`, of which there are `count`.

    A hash of the key picks the rows, so the sample does not depend on the frame's partitions or order.
    """
    dim = usual_dim(rows)
    is_picked = F.pmod(F.xxhash64("key", F.lit(seed)), F.lit(count)) < Manifest.sample_size(shards, dim)
    return in_key_order(rows.where(is_picked).toArrow().to_batches(), dim)[0]


def in_key_order(batches: list[pa.RecordBatch], dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the vectors and the keys in `batches`, sorted by key. It empties the list.

    A shuffle delivers rows in any order. Sorting them makes a task that runs twice write the same bytes.
    """
    keys = pa.chunked_array([batch["key"] for batch in batches])
    order = pc.sort_indices(keys).to_numpy()
    positions, values, start = np.argsort(order), np.empty((len(keys), dim), np.float32), 0
    # Popping each batch frees it once it is copied, which lowers the peak memory.
    while batches:
        batch = batches.pop(0)
        values[positions[start : start + len(batch)]] = matrix(batch, dim)
        start += len(batch)
    return values, keys.to_numpy()[order]
