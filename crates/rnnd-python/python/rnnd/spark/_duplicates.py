"""`rnnd.spark.duplicates`, which removes near-duplicates from a data frame that no one machine can hold.

The rows are sorted by the caller's priority, with the rows to prefer first, and cut into *parts*. A row is *open* until
it is *settled*, as either kept or the duplicate of a kept row. Each part in order has one *turn*, a Spark job in which
all its open rows are settled. The rows that it keeps are sent to every later part in the next job, which settles the
open rows near them as duplicates.
"""

import math
from collections.abc import Iterable, Iterator
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, types
from pyspark.sql import functions as F

from .. import _rnnd
from ._rows import column, matrix, select, task_threads, usual_dim

# The default size of a part's vectors, in bytes. A task needs about five times as much memory.
PART_BYTES = 512 << 20


def duplicates(
    frame: DataFrame,
    radius: float,
    vectors: str = "embedding",
    keys: str = "id",
    *,
    metric: str = "l2",
    priority: str | None = None,
    parts: int | None = None,
    recall: float | None = None,
    exact: bool = False,
    seed: int = 0,
) -> DataFrame:
    """Decides which rows of `frame` to keep, so that no two kept rows are within `radius` of each other.

    The rule is that of `rnnd.duplicates`: rows are taken in order, and a row is kept unless a row that was kept before
    it is within the radius. By default the search is approximate, and a near pair that it misses can leave both rows
    kept.

    Args:
        frame: The data. It is read several times, so cache it if it may differ between readings.
        radius: The greatest distance between duplicates. Under "l2" it is a squared distance.
        vectors, keys: The names of the columns of vectors and of unique keys, as in `rnnd.spark.build`.
        priority: The name of a column. Rows are taken from its highest value down. Ties, and all rows if there is no
            priority, go in order of their keys.
        parts: The number of parts to cut the frame into. By default each has 512 MiB of vectors. A task holds two
            parts, and the driver none. Each part takes one Spark job, and the total work grows with the square of their
            number.
        metric: "l2" (squared Euclidean distance) or "cosine" (1 - cosine).
        recall, exact, seed: The fraction of near pairs to find, whether to find them all by brute force, and the random
            seed, as in `rnnd.duplicates`.

    Returns:
        A data frame with a row for each row of `frame`. Its column `id` has the row's key, and `kept` has the key of
        the kept row that it duplicates. The two are equal for a kept row.

    Raises:
        ValueError: If an option or column is invalid, a key is null or repeated, a priority is missing, or the frame
            has another number of rows when it is read again. A vector that is null, not finite or of another dimension
            than the rest fails the Spark job.
    """
    if parts is not None and parts < 1:
        raise ValueError(f"parts must be at least 1, but is {parts}")
    options: dict[str, Any] = {"radius": radius, "metric": metric, "recall": recall, "exact": exact, "seed": seed}
    # A trial call on one row raises any error in the options on the driver, before a job has started.
    _rnnd.duplicates(np.ones((1, 1), np.float32), **options)
    rank = F.lit(0) if priority is None else column(frame, priority)
    rows = select(frame, vectors, keys, rank.alias("priority"))
    is_missing = F.col("priority").isNull()
    if isinstance(rows.schema["priority"].dataType, types.FloatType | types.DoubleType):
        is_missing |= F.isnan("priority")
    if (faulty := rows.where(is_missing).select("key").first()) is not None:
        raise ValueError(f"the priority of the row with the key {faulty.key!r} is missing")
    if (count := rows.count()) == 0:
        return rows.select(F.col("key").alias("id"), F.col("key").alias("kept"))
    dim, order = usual_dim(rows), (F.desc("priority"), F.asc("key"))
    parts = min(count, parts or math.ceil(4 * dim * count / PART_BYTES))

    # A row's `kept` is null while the row is open. Spark picks the parts' boundaries from a random sample, so computing
    # the frame again could move them. The checkpoints prevent that.
    rows = rows.repartitionByRange(parts, *order).withColumn("part", F.spark_partition_id())
    rows = rows.withColumn("kept", F.lit(None).cast(rows.schema["key"].dataType)).localCheckpoint()
    schema = types.StructType([types.StructField(field.name, field.dataType) for field in rows.schema])
    settled = []
    for turn in range(parts):
        # `rows` holds the output of the previous turn, so these are the rows that the previous part kept.
        last_kept = rows.where(F.col("kept") == F.col("key"))
        for_later_parts = last_kept.withColumn("part", F.explode(F.sequence(F.lit(turn), F.lit(parts - 1))))
        tasks = rows.where(F.col("kept").isNull()).unionByName(for_later_parts).repartitionById(parts, "part")
        work = partial(settle, turn=turn, dim=dim, options=options)
        rows = tasks.sortWithinPartitions(*order).mapInArrow(work, schema).localCheckpoint()
        done = rows.where(F.col("kept").isNotNull())
        settled.append(done.select(F.col("key").alias("id"), "kept").localCheckpoint())
    result = reduce(DataFrame.unionByName, settled)
    if (answered := result.count()) != count:
        raise ValueError(f"the frame had {count} rows and then {answered}; cache it, so that it stays the same")
    return result


def settle(batches: Iterable[pa.RecordBatch], turn: int, dim: int, options: dict[str, Any]) -> Iterator[pa.RecordBatch]:
    """Runs one part's task in a turn, and yields the part's open rows with `kept` filled in where it is settled.

    `batches` holds the part's open rows, and the rows that the previous turn kept. An open row that is near one of
    those kept rows is settled as its duplicate. If `turn` is this part's number, the other open rows are settled among
    themselves too; otherwise they stay open.
    """
    own: list[pa.RecordBatch] = []
    earlier: list[pa.RecordBatch] = []
    for batch in batches:
        own.append(batch.filter(batch["kept"].is_null()))
        earlier.append(batch.filter(batch["kept"].is_valid()))
    if not (own := [batch for batch in own if len(batch)]):
        return
    count, is_its_turn = sum(map(len, own)), own[0]["part"][0].as_py() == turn
    values, other = (np.concatenate([matrix(batch, dim) for batch in some]) for some in (own, earlier))
    if len(other) == 0 and not is_its_turn:
        yield from own
        return
    stands_for = _rnnd.duplicates(values, other=other if len(other) else None, threads=task_threads(), **options)
    keys = pa.chunked_array([batch["key"] for batch in own + earlier])
    # A negative result `~j` names row `j` of `other`, whose keys follow the part's own in `keys`.
    positions = np.where(stands_for < 0, count + ~stands_for, stands_for)
    kept, start = pc.take(keys, pa.array(positions, mask=(stands_for >= 0) & (not is_its_turn))), 0
    for batch in own:
        yield batch.set_column(
            batch.schema.get_field_index("kept"), "kept", kept.slice(start, len(batch)).combine_chunks()
        )
        start += len(batch)
