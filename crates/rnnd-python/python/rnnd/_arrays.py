"""Whatever the caller gave, as the arrays that the native module reads in place."""

import operator
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ._columns import bfloat16_bits, unwrapped

# The types that an index keeps, by the library's names for them.
TYPES: dict[str, np.dtype] = {"f32": np.dtype("f4"), "f16": np.dtype("f2"), "u8": np.dtype("u1"), "i8": np.dtype("i1")}
# Values converted at a time, so that checks need little memory.
CHUNK = 1 << 22
# Rows of each chunk that tell whether its values were rounded.
PROBE = 256


def as_rows(
    vectors: Any, wanted: str | None, folder: Path | None, origin: list[float] | None
) -> tuple[np.ndarray, bool, bool]:
    """A contiguous array of one or two axes, whether it is a new one, and whether float32 has rounded its values.

    With `folder`, a new one is a file there. Any `origin` is subtracted before the rounding. Values that stay
    bfloat16 come as their bits, in uint16.
    """
    bits = bfloat16_bits(vectors) if wanted is None and origin is None else None
    array = real_array(vectors if bits is None else bits)
    native = array.dtype.newbyteorder("=")
    dtype = TYPES[wanted] if wanted else native if native in TYPES.values() or bits is not None else TYPES["f32"]
    if array.dtype == dtype and array.flags.c_contiguous and array.flags.aligned and origin is None:
        return array, False, False
    if origin is not None and len(origin) != array.shape[-1]:
        raise ValueError(f"wrong dimension: expected {len(origin)} values in a row, found {array.shape[-1]}")
    rows, is_rounded = empty(array.shape, dtype, folder), False
    step = max(1, CHUNK // max(1, array.shape[-1]))
    for start in range(0, len(array), step):
        given, converted = array[start : start + step], rows[start : start + step]
        # What overflows float32 is refused later, with its row.
        with np.errstate(over="ignore", invalid="ignore"):
            converted[...] = given if origin is None else given - np.array(origin)
            if dtype == TYPES["f32"] and native.itemsize >= 4 and not is_rounded:
                # Rows that are all rounded alike keep their distances.
                errors = converted[:PROBE] - given[:PROBE]
                is_rounded = bool((errors != errors[:1]).any())
        if dtype != TYPES["f32"] and dtype != native and not np.array_equal(converted, given):
            raise ValueError(f"the index holds {dtype}, which would change these {array.dtype} values; cast them first")
    return rows, True, is_rounded


def real_array(vectors: Any) -> np.ndarray:
    vectors = unwrapped(vectors)
    if hasattr(vectors, "toarray"):
        raise ValueError("the vectors are sparse; make them dense with toarray()")
    if isinstance(vectors, np.ma.MaskedArray) and np.ma.is_masked(vectors):
        raise ValueError("some of the values are masked; fill them or leave their rows out")
    try:
        array = np.asarray(vectors)
        # A data frame's column of vectors is an array of arrays.
        if array.dtype == object:
            array = np.asarray(array.tolist())
    except (TypeError, ValueError) as error:
        raise ValueError(f"the vectors are not rows of numbers, all of one length: {error}") from error
    # bfloat16 and its like are of no kind that NumPy knows, but cast safely.
    if array.dtype.kind not in "fiub" and not np.can_cast(array.dtype, np.float32):
        raise ValueError(f"the vectors must be real numbers, but are {array.dtype}")
    if array.ndim not in (1, 2):
        raise ValueError(f"the vectors must be one row or a matrix, but have the shape {array.shape}")
    return array


def empty(shape: tuple[int, ...], dtype: np.dtype, folder: Path | None) -> np.ndarray:
    if folder is None or 0 in shape:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile(dir=folder) as file:
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))


def as_ranks(priority: Any, count: int) -> np.ndarray:
    """Float64 numbers in the order of the `count` priorities, which that type itself might not tell apart."""
    if isinstance(priority, np.ma.MaskedArray) and np.ma.is_masked(priority):
        raise ValueError("some of the priorities are masked; fill them")
    categories = getattr(priority, "array", priority)
    if getattr(categories, "ordered", False):
        # An ordered column of pandas has its own order, in which the code -1 is a missing value.
        priority = np.where(categories.codes < 0, np.nan, categories.codes)
    values = np.asarray(priority)
    if values.dtype.kind == "U" and not isinstance(priority, np.ndarray):
        # NumPy has turned any number or NaN among the texts into a text.
        values = np.asarray(priority, object)
    if values.shape != (count,):
        raise ValueError(f"priority needs one value for each of the {count} rows, but has the shape {values.shape}")
    try:
        # Only NaN and NaT differ from themselves.
        if (missing := np.flatnonzero(~np.equal(values, values) if values.dtype.kind in "fmMO" else [])).size:
            raise ValueError(f"the priority of row {missing[0]} is missing")
        return np.unique(values, return_inverse=True)[1].astype(np.float64)
    except TypeError as error:
        raise ValueError(f"the priorities cannot be put in order, or one is missing: {error}") from error


def take_originals(originals: Any, keys: np.ndarray) -> Any:
    """The rows with these keys, from a function or from an array."""
    if callable(originals):
        return originals(keys)
    if keys.dtype == object:
        raise ValueError("the index has text keys, so originals must be a function from keys to their rows")
    if int(keys.max()) >= len(originals):
        raise ValueError(f"the index has the key {keys.max()}, but there are only {len(originals)} originals")
    return originals[keys] if isinstance(originals, np.ndarray) else [originals[int(key)] for key in keys]


def as_keys(keys: Any) -> tuple[np.ndarray | list[str], bool]:
    """Contiguous uint64 or a list of strings, and whether one key was given by itself."""
    if hasattr(keys, "__array__"):
        keys = np.asarray(keys)
        if keys.ndim > 1:
            raise ValueError(f"the keys must have one axis, but have the shape {keys.shape}")
        if keys.dtype.kind in "iu" and keys.min(initial=0) >= 0:
            unsigned = keys.view(np.uint64) if keys.dtype == np.int64 else keys
            return np.require(unsigned.reshape(-1), np.uint64, ["C", "A"]), keys.ndim == 0
        keys = keys.tolist()
    is_single = isinstance(keys, str | bytes) or not hasattr(keys, "__iter__")
    listed = [keys] if is_single else list(keys)
    if listed and all(isinstance(key, str) for key in listed):
        return listed, is_single
    return np.fromiter(map(number_key, listed), np.uint64, len(listed)), is_single


def number_key(key: Any) -> int:
    if isinstance(key, bool | np.bool_):
        raise ValueError("keys must be all whole numbers or all strings; for booleans, use index.filter(mask=...)")
    if not hasattr(key, "__index__"):
        raise ValueError(f"keys must be all whole numbers or all strings, but one is {key!r}")
    if not 0 <= operator.index(key) < 1 << 64:
        raise ValueError(f"a number key must be from 0 to 2**64 - 1, but one is {key}; strings can hold any")
    return operator.index(key)
