"""A data frame's keys and vectors, checked and as arrays."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import TaskContext
from pyspark.ml.functions import vector_to_array
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame, types
from pyspark.sql import functions as F

# Rows that tell the dimension, so that a ragged one among them is the one that gets named.
MEASURED_ROWS = 101


def column(frame: DataFrame, name: str) -> Column:
    """The column with exactly this name, which may have dots."""
    if name not in frame.columns:
        raise ValueError(f"there is no column {name!r}; the frame has {', '.join(frame.columns)}")
    return F.col("`" + name.replace("`", "``") + "`")


def select(frame: DataFrame, vectors: str, keys: str, *more: Column) -> DataFrame:
    """The columns `key` and `vector`, as an array of floats, and any `more`. It refuses a null or repeated key."""
    vector, key = column(frame, vectors), column(frame, keys)
    kind = frame.schema[vectors].dataType
    if isinstance(kind, VectorUDT):
        # A null must reach the check that knows its key.
        vector = F.when(vector.isNotNull(), vector_to_array(vector, "float32"))
    elif not (isinstance(kind, types.ArrayType) and isinstance(kind.elementType, types.NumericType)):
        raise ValueError(f"the column {vectors!r} must hold arrays of numbers or ML vectors, not {kind.simpleString()}")
    if not isinstance(frame.schema[keys].dataType, types.IntegralType | types.StringType):
        raise ValueError(f"the column {keys!r} must hold whole numbers or strings")

    rows = frame.select(key.alias("key"), vector.cast("array<float>").alias("vector"), *more)
    faulty = rows.groupBy("key").count().where((F.col("count") > 1) | F.col("key").isNull()).first()
    if faulty is not None:
        raise ValueError(f"a key in {keys!r} is null" if faulty.key is None else f"the key {faulty.key!r} is repeated")
    return rows


def usual_dim(rows: DataFrame) -> int:
    """The length of most of the first vectors among `rows`, of which there is at least one."""
    lengths = [row[0] for row in rows.select(F.size("vector")).limit(MEASURED_ROWS).collect()]
    return max(1, int(np.sort([length or 0 for length in lengths])[len(lengths) // 2]))


def matrix(batch: pa.RecordBatch, dim: int) -> np.ndarray:
    """The vectors of a batch. A faulty one is refused by its key."""

    def refuse_any(is_faulty: np.ndarray, fault: str) -> None:
        if is_faulty.any():
            raise ValueError(f"the vector with the key {batch['key'][int(is_faulty.argmax())].as_py()!r} {fault}")

    lengths = pc.list_value_length(batch["vector"]).fill_null(-1).to_numpy()
    refuse_any(lengths < 0, "is null")
    refuse_any(lengths != dim, f"does not have {dim} values")
    values = batch["vector"].flatten().to_numpy(zero_copy_only=False).reshape(len(batch), dim)
    refuse_any(~np.isfinite(values).all(axis=1), "has a null, NaN or infinite value")
    return values


def key_array(column: pa.Array) -> np.ndarray:
    return column.to_numpy(zero_copy_only=False)


def task_threads() -> int:
    """The cores that Spark gave this task."""
    context = TaskContext.get()
    return max(1, int(context.cpus())) if context else 1
