"""Selects and checks a data frame's keys and vectors for the functions of `rnnd.spark`.

A *key* is a row's unique name. The driver calls `select` and `usual_dim`. Tasks then turn their Arrow batches into
NumPy arrays with `matrix`.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import TaskContext
from pyspark.ml.functions import vector_to_array
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame, types
from pyspark.sql import functions as F

# The dimension is taken as the median number of values in this many vectors. If the first vector alone decided and had
# the wrong number, the error would blame a sound row.
MEASURED_ROWS = 101


def column(frame: DataFrame, name: str) -> Column:
    """Returns the column with exactly this `name`. The name is quoted, so a dot in it does not select a field."""
    if name not in frame.columns:
        raise ValueError(f"there is no column {name!r}; the frame has {', '.join(frame.columns)}")
    return F.col("`" + name.replace("`", "``") + "`")


def select(frame: DataFrame, vectors: str, keys: str, *more: Column) -> DataFrame:
    """Returns a frame with the columns `key` and `vector` (an array of floats), and any `more` columns.

    It raises ValueError if a column is missing or has the wrong type, or if a key is null or repeated.
    """
    vector, key = column(frame, vectors), column(frame, keys)
    kind = frame.schema[vectors].dataType
    if isinstance(kind, VectorUDT):
        # `vector_to_array` fails on a null. The null is passed on instead, so that `matrix` can report its key.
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
    """Returns the median number of values in the first vectors of `rows`, which must not be empty."""
    lengths = [row[0] for row in rows.select(F.size("vector")).limit(MEASURED_ROWS).collect()]
    return max(1, int(np.sort([length or 0 for length in lengths])[len(lengths) // 2]))


def matrix(batch: pa.RecordBatch, dim: int) -> np.ndarray:
    """Returns the vectors of a batch as a matrix.

    A vector that is null, or does not have exactly `dim` finite values, raises a ValueError that names its key.
    """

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
    """Returns the number of cores that Spark gave this task, or 1 outside a task."""
    context = TaskContext.get()
    return max(1, int(context.cpus())) if context else 1
