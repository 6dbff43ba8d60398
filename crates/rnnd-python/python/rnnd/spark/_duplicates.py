"""`rnnd.spark.duplicates`: the parts of a frame are settled in turn, and each one's kept rows go to all later parts."""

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

# The bytes of vectors in a part, unless the caller chooses the parts. A task holds about five times as much.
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
    """For each row of `frame`, its key as `id`, and as `kept` the key of the kept row that stands for it.

    The meaning and the arguments are those of `rnnd.duplicates`, so under "l2" the radius is squared. Rows go in order
    of their keys, or from the highest value in the column `priority` down. The other columns are given as for `build`.

    The frame is cut into `parts`, by default of 512 MiB of vectors. A task holds two parts, and the driver none. There
    is one Spark job for each part, and the total work grows with the square of their number.
    """
    if parts is not None and parts < 1:
        raise ValueError(f"parts must be at least 1, but is {parts}")
    options: dict[str, Any] = {"radius": radius, "metric": metric, "recall": recall, "exact": exact, "seed": seed}
    # This refuses bad options on the driver, before any job.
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

    # A row is open while its `kept` is null. Each checkpoint keeps Spark from drawing other bounds for the parts.
    rows = rows.repartitionByRange(parts, *order).withColumn("part", F.spark_partition_id())
    rows = rows.withColumn("kept", F.lit(None).cast(rows.schema["key"].dataType)).localCheckpoint()
    schema = types.StructType([types.StructField(field.name, field.dataType) for field in rows.schema])
    settled = []
    for turn in range(parts):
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
    """Drops a part's open rows that are near the last part's kept rows. If it is the part's `turn`, it settles them all."""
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
    positions = np.where(stands_for < 0, count + ~stands_for, stands_for)
    kept, start = pc.take(keys, pa.array(positions, mask=(stands_for >= 0) & (not is_its_turn))), 0
    for batch in own:
        yield batch.set_column(
            batch.schema.get_field_index("kept"), "kept", kept.slice(start, len(batch)).combine_chunks()
        )
        start += len(batch)
