"""Converts Arrow, pandas and Polars columns of vectors, and PyTorch tensors, to NumPy matrices.

The modules `_arrays` and `_bits` call it before they hand the input to NumPy. No conversion loops over rows in Python.
The libraries are optional, so their objects are recognised by module name and attributes, and none is imported.
"""

import sys
from typing import Any

import numpy as np


def unwrapped(vectors: Any) -> Any:
    """Converts a column or tensor of a known library. Anything else is returned unchanged, for NumPy to try."""
    library = type(vectors).__module__.partition(".")[0]
    if library == "pandas" and hasattr(getattr(vectors, "dtype", None), "pyarrow_dtype"):
        return from_arrow(getattr(vectors, "array", vectors).__arrow_array__())
    if library == "pyarrow" and hasattr(vectors, "null_count"):
        return from_arrow(vectors)
    if library == "polars" and hasattr(vectors, "dtype"):
        return from_polars(vectors)
    return from_torch(vectors) if is_tensor(vectors) else vectors


def is_tensor(vectors: Any) -> bool:
    return hasattr(vectors, "detach") and hasattr(vectors, "device")


def bfloat16_bits(vectors: Any) -> np.ndarray | None:
    """Returns a uint16 view of bfloat16 values from PyTorch or ml_dtypes, or None for any other input."""
    if not str(getattr(vectors, "dtype", "")).endswith("bfloat16") or isinstance(vectors, np.ma.MaskedArray):
        return None
    if is_tensor(vectors):
        check_tensor(vectors)
        return np.asarray(vectors.detach().view(sys.modules["torch"].int16).numpy()).view(np.uint16)
    return np.asarray(vectors).view(np.uint16)


def common_length(lengths: np.ndarray) -> int:
    """Returns the length that all of a column's lists share, or raises ValueError. A missing list has the length -1."""
    if (lengths < 0).any():
        raise ValueError(f"row {(lengths < 0).argmax()} has no vector")
    if (is_other := lengths != lengths[0]).any():
        raise ValueError(f"row {is_other.argmax()} has {lengths[is_other.argmax()]} values, but row 0 has {lengths[0]}")
    return int(lengths[0])


def from_arrow(column: Any) -> Any:
    """Returns an Arrow column of lists as a matrix. A column of single values is returned unchanged."""
    chunks = [getattr(chunk, "storage", chunk) for chunk in getattr(column, "chunks", [column]) if len(chunk)]
    if not chunks or not hasattr(chunks[0], "value_lengths"):
        return column if chunks else []
    dim = common_length(np.concatenate([chunk.value_lengths().fill_null(-1).to_numpy() for chunk in chunks]))
    # A null value becomes NaN. rnnd's Rust code then refuses it, and names its row.
    parts = [chunk.flatten().to_numpy(zero_copy_only=False) for chunk in chunks]
    return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(len(column), dim)


def from_polars(column: Any) -> Any:
    """Returns a Polars column of lists or arrays as a matrix, and any other column as an array with one axis."""
    if not len(column) or not hasattr(column.dtype, "inner"):
        return column.to_numpy() if len(column) else []
    lists = column.arr if hasattr(column.dtype, "size") else column.list
    dim = common_length(lists.len().cast(int).fill_null(-1).to_numpy())
    return (column if hasattr(column.dtype, "size") else lists.to_array(dim)).to_numpy()


def check_tensor(tensor: Any) -> None:
    if tensor.device.type != "cpu":
        raise ValueError(f"the tensor is on {tensor.device}; move it with cpu()")
    if "sparse" in str(tensor.layout):
        raise ValueError("the tensor is sparse; make it dense with to_dense()")


def from_torch(tensor: Any) -> np.ndarray:
    check_tensor(tensor)
    # NumPy has no bfloat16 and no 8-bit floats, so PyTorch widens those types to float32 first.
    is_foreign = tensor.is_floating_point() and not str(tensor.dtype).endswith((".float16", ".float32", ".float64"))
    return np.asarray((tensor.detach().float() if is_foreign else tensor.detach()).numpy())
