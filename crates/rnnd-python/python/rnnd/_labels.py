"""Converts labels and masks between the caller's lists or columns and the forms of `_rnnd`, the native (Rust) module.

A *label* is a string or whole number that several rows may share, such as a chunk's document, whereas a *key* is the
unique name of one row. The native module keeps every label as a string. A *mask* has a boolean for each row, which says
whether a search may return it. The native module calls `as_labels`, `flat_keys`, `label_array` and `as_mask` by name.
"""

import operator
from typing import Any

import numpy as np

# From this magnitude on, several whole numbers round to the same float64, so a float no longer identifies a label.
EXACT_FLOATS = 1 << 53


def listed(column: Any) -> list[Any]:
    """Returns the values of an iterable, or of a NumPy, pandas, Polars or Arrow column, as a Python list."""
    if getattr(column, "ndim", 1) != 1:
        raise ValueError(f"the labels must have one axis, but have the shape {column.shape}")
    convert = next(
        (getattr(column, name) for name in ("to_pylist", "to_list", "tolist") if hasattr(column, name)), None
    )
    return convert() if convert else list(column)


def is_missing(value: Any) -> bool:
    # pandas' NA is recognised by the name of its type, since pandas may not be installed and NA cannot be compared.
    return value is None or type(value).__name__ == "NAType" or isinstance(value, float) and np.isnan(value)


def digits(label: Any) -> str:
    """Returns a whole-number label as a decimal string, or raises ValueError for any other label."""
    # Whole floats are accepted, because pandas turns a column of integers into floats when a value is missing.
    if isinstance(label, float) and label.is_integer() and abs(label) < EXACT_FLOATS:
        return str(int(label))
    if isinstance(label, bool | np.bool_) or not hasattr(label, "__index__"):
        raise ValueError(f"labels must be all strings or all whole numbers, but one is {label!r}")
    return str(operator.index(label))


def as_labels(labels: Any) -> tuple[list[str | None], bool, bool]:
    """Converts one label, or a column of labels, to strings, with None for a missing label.

    Returns that list, whether the labels were whole numbers, and whether the caller gave a single label rather than a
    collection.
    """
    if isinstance(labels, np.generic) or isinstance(labels, np.ndarray) and labels.ndim == 0:
        labels = labels.item()
    is_single = isinstance(labels, str | bytes) or not hasattr(labels, "__iter__")
    values = [None if is_missing(value) else value for value in ([labels] if is_single else listed(labels))]
    if all(value is None or isinstance(value, str) for value in values):
        return values, False, is_single
    return [None if value is None else digits(value) for value in values], True, is_single


def flat_keys(keys: Any) -> tuple[Any, tuple[int, ...] | None]:
    """Flattens an array of keys that has several axes, such as the result of a batch search.

    Returns the flat keys and their original shape. Any other input is returned unchanged, with None for the shape.
    """
    return (keys.ravel(), keys.shape) if isinstance(keys, np.ndarray) and keys.ndim > 1 else (keys, None)


def label_array(labels: list[str | None], are_numbers: bool, shape: tuple[int, ...] | None) -> np.ndarray:
    """Turns stored labels back into an array for the caller, with this `shape`, or with one axis for None.

    The array is int64 if every label is a number that fits, and otherwise holds objects.
    """
    values: list[Any] = [int(label) if are_numbers and label is not None else label for label in labels]
    fits = are_numbers and all(value is not None and -(1 << 63) <= value < 1 << 63 for value in values)
    return np.array(values, np.int64 if fits else object).reshape(shape or len(values))


def as_mask(mask: Any) -> np.ndarray:
    """Returns `mask` as a contiguous boolean array with one axis, or raises ValueError."""
    if isinstance(mask, np.ma.MaskedArray) and np.ma.is_masked(mask):
        raise ValueError("some values of the mask are missing; fill them with True or False")
    array = np.asarray(mask)
    if array.dtype == object and array.ndim == 1:
        if any(is_missing(value) for value in array):
            raise ValueError("some values of the mask are missing; fill them with True or False")
        array = np.asarray(array.tolist())
    if array.ndim != 1 or array.dtype != bool and array.size:
        raise ValueError(f"a mask is one column of booleans, and this is {array.dtype} of the shape {array.shape}")
    # A boolean array that is a view of other data may hold bytes other than 0 and 1, which are not valid as Rust's
    # `bool`. The comparison makes a clean copy.
    return array.astype(np.uint8) != 0
