"""Converts the caller's vectors, keys and priorities to forms that the native module can read.

The native module (`rnnd._rnnd`, in Rust) calls `as_rows`, `as_keys`, `as_ranks` and `take_originals` by name. A *row*
is one vector, a *key* is the caller's unique name for a row, and a row's *priority* tells `rnnd.duplicates` which of
two near rows to prefer.
"""

import operator
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ._columns import bfloat16_bits, unwrapped

# The NumPy types that an index stores without conversion, by the names that the native module uses for them.
TYPES: dict[str, np.dtype] = {"f32": np.dtype("f4"), "f16": np.dtype("f2"), "u8": np.dtype("u1"), "i8": np.dtype("i1")}
# About this many values are converted at a time, so that the temporary arrays for the checks stay small.
CHUNK = 1 << 22
# This many rows at the start of each chunk are compared with the input, to tell whether float32 has rounded them.
ROUNDING_SAMPLE_ROWS = 256


def as_rows(
    vectors: Any, wanted: str | None, folder: Path | None, origin: list[float] | None
) -> tuple[np.ndarray, bool, bool]:
    """Converts `vectors` to an aligned, C-contiguous array with one or two axes.

    `wanted` is a name in `TYPES`. With None, a type in `TYPES` is kept, bfloat16 is returned as its bits in uint16, and
    any other type becomes float32. If a copy is needed and `folder` is given, the copy is an unnamed file there. If
    the vector `origin` is given, it is subtracted from each row before any rounding. Only a conversion to float32 may
    round; any other raises ValueError if it would change a value.

    Returns the array, whether it is a copy that nothing else refers to, and whether a sample shows that the conversion
    to float32 has rounded some rows differently from others.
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
        # A value that overflows float32 becomes infinite. The native module then refuses it, and names its row.
        with np.errstate(over="ignore", invalid="ignore"):
            converted[...] = given if origin is None else given - np.array(origin)
            if dtype == TYPES["f32"] and native.itemsize >= 4 and not is_rounded:
                # Rounding that moves every row by the same amount changes no distance, so it does not count.
                errors = converted[:ROUNDING_SAMPLE_ROWS] - given[:ROUNDING_SAMPLE_ROWS]
                is_rounded = bool((errors != errors[:1]).any())
        if dtype != TYPES["f32"] and dtype != native and not np.array_equal(converted, given):
            raise ValueError(f"the index holds {dtype}, which would change these {array.dtype} values; cast them first")
    return rows, True, is_rounded


def real_array(vectors: Any) -> np.ndarray:
    """Returns `vectors` as a NumPy array of real numbers with one or two axes, or raises ValueError."""
    vectors = unwrapped(vectors)
    if hasattr(vectors, "toarray"):
        raise ValueError("the vectors are sparse; make them dense with toarray()")
    if isinstance(vectors, np.ma.MaskedArray) and np.ma.is_masked(vectors):
        raise ValueError("some of the values are masked; fill them or leave their rows out")
    try:
        array = np.asarray(vectors)
        # A data frame's column of vectors arrives as an object array of arrays, which has to be stacked.
        if array.dtype == object:
            array = np.asarray(array.tolist())
    except (TypeError, ValueError) as error:
        raise ValueError(f"the vectors are not rows of numbers, all of one length: {error}") from error
    # Types from ml_dtypes, such as bfloat16, have none of NumPy's numeric kinds, but can be cast safely to float32.
    if array.dtype.kind not in "fiub" and not np.can_cast(array.dtype, np.float32):
        raise ValueError(f"the vectors must be real numbers, but are {array.dtype}")
    if array.ndim not in (1, 2):
        raise ValueError(f"the vectors must be one row or a matrix, but have the shape {array.shape}")
    return array


def empty(shape: tuple[int, ...], dtype: np.dtype, folder: Path | None) -> np.ndarray:
    """Allocates an array in memory, or, if `folder` is given, as a memory map of an unnamed file there."""
    if folder is None or 0 in shape:
        return np.empty(shape, dtype)
    with tempfile.TemporaryFile(dir=folder) as file:
        return np.asarray(np.memmap(file, dtype, "w+", shape=shape))


def as_ranks(priority: Any, count: int) -> np.ndarray:
    """Returns the rank of each of the `count` priorities, as float64. Equal priorities get equal ranks.

    The native module takes priorities as float64. Ranks keep the order of strings, dates and huge integers, which a
    cast would not.
    """
    if isinstance(priority, np.ma.MaskedArray) and np.ma.is_masked(priority):
        raise ValueError("some of the priorities are masked; fill them")
    categories = getattr(priority, "array", priority)
    if getattr(categories, "ordered", False):
        # An ordered categorical column of pandas is ranked by its category numbers (`codes`), where -1 means missing.
        priority = np.where(categories.codes < 0, np.nan, categories.codes)
    values = np.asarray(priority)
    if values.dtype.kind == "U" and not isinstance(priority, np.ndarray):
        # NumPy has turned any number or NaN in a list of strings into a string, which would hide a missing value.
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
    """Returns the vectors with these `keys` from the `originals` argument of `Index.search`.

    `originals` gives the caller's full-precision vectors, on which a search ranks its candidates again. It is a
    function of an array of keys, or a sequence whose positions are the keys.
    """
    if callable(originals):
        return originals(keys)
    if keys.dtype == object:
        raise ValueError("the index has text keys, so originals must be a function from keys to their rows")
    if int(keys.max()) >= len(originals):
        raise ValueError(f"the index has the key {keys.max()}, but there are only {len(originals)} originals")
    return originals[keys] if isinstance(originals, np.ndarray) else [originals[int(key)] for key in keys]


def as_keys(keys: Any) -> tuple[np.ndarray | list[str], bool]:
    """Converts one key, or an iterable of keys, to a contiguous uint64 array or a list of strings.

    Returns that, and whether the caller gave a single key rather than a collection.
    """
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
    """Returns `key` as an int that fits uint64, or raises ValueError."""
    if isinstance(key, bool | np.bool_):
        raise ValueError("keys must be all whole numbers or all strings; for booleans, use index.filter(mask=...)")
    if not hasattr(key, "__index__"):
        raise ValueError(f"keys must be all whole numbers or all strings, but one is {key!r}")
    if not 0 <= operator.index(key) < 1 << 64:
        raise ValueError(f"a number key must be from 0 to 2**64 - 1, but one is {key}; strings can hold any")
    return operator.index(key)
