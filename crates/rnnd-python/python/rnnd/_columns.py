"""Other libraries' columns and tensors as NumPy matrices, with no loop over rows. It imports none of them."""

import sys
from typing import Any

import numpy as np


def unwrapped(vectors: Any) -> Any:
    """A matrix of the vectors, or else `vectors` as they are, for NumPy to try."""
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
    """The values as uint16 without a copy, if they are the bfloat16 of PyTorch or of ml_dtypes."""
    if not str(getattr(vectors, "dtype", "")).endswith("bfloat16") or isinstance(vectors, np.ma.MaskedArray):
        return None
    if is_tensor(vectors):
        check_tensor(vectors)
        return np.asarray(vectors.detach().view(sys.modules["torch"].int16).numpy()).view(np.uint16)
    return np.asarray(vectors).view(np.uint16)


def width(lengths: np.ndarray) -> int:
    """The one length of a column's lists, among which a missing one has -1."""
    if (lengths < 0).any():
        raise ValueError(f"row {(lengths < 0).argmax()} has no vector")
    if (is_other := lengths != lengths[0]).any():
        raise ValueError(f"row {is_other.argmax()} has {lengths[is_other.argmax()]} values, but row 0 has {lengths[0]}")
    return int(lengths[0])


def from_arrow(column: Any) -> Any:
    chunks = [getattr(chunk, "storage", chunk) for chunk in getattr(column, "chunks", [column]) if len(chunk)]
    if not chunks or not hasattr(chunks[0], "value_lengths"):
        return column if chunks else []
    dim = width(np.concatenate([chunk.value_lengths().fill_null(-1).to_numpy() for chunk in chunks]))
    # A null among the values becomes NaN, which is refused with its row.
    parts = [chunk.flatten().to_numpy(zero_copy_only=False) for chunk in chunks]
    return (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(len(column), dim)


def from_polars(column: Any) -> Any:
    if not len(column) or not hasattr(column.dtype, "inner"):
        return column.to_numpy() if len(column) else []
    lists = column.arr if hasattr(column.dtype, "size") else column.list
    dim = width(lists.len().cast(int).fill_null(-1).to_numpy())
    return (column if hasattr(column.dtype, "size") else lists.to_array(dim)).to_numpy()


def check_tensor(tensor: Any) -> None:
    if tensor.device.type != "cpu":
        raise ValueError(f"the tensor is on {tensor.device}; move it with cpu()")
    if "sparse" in str(tensor.layout):
        raise ValueError("the tensor is sparse; make it dense with to_dense()")


def from_torch(tensor: Any) -> np.ndarray:
    check_tensor(tensor)
    # NumPy has no bfloat16 and no floats of 8 bits.
    is_foreign = tensor.is_floating_point() and not str(tensor.dtype).endswith((".float16", ".float32", ".float64"))
    return np.asarray((tensor.detach().float() if is_foreign else tensor.detach()).numpy())
