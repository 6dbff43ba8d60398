"""Labels and masks as people hold them, turned into the lists and arrays that the native module reads."""

import operator
from typing import Any

import numpy as np

# Past this, a float may stand for several whole numbers.
EXACT_FLOATS = 1 << 53


def listed(column: Any) -> list[Any]:
    """The values of a list, or of a column of NumPy, pandas, Polars or Arrow, as Python's own."""
    if getattr(column, "ndim", 1) != 1:
        raise ValueError(f"the labels must have one axis, but have the shape {column.shape}")
    convert = next(
        (getattr(column, name) for name in ("to_pylist", "to_list", "tolist") if hasattr(column, name)), None
    )
    return convert() if convert else list(column)


def is_missing(value: Any) -> bool:
    # pandas' NA cannot be imported without pandas, and refuses to be compared.
    return value is None or type(value).__name__ == "NAType" or isinstance(value, float) and np.isnan(value)


def digits(label: Any) -> str:
    # A column of whole numbers becomes one of floats as soon as a value is missing.
    if isinstance(label, float) and label.is_integer() and abs(label) < EXACT_FLOATS:
        return str(int(label))
    if isinstance(label, bool | np.bool_) or not hasattr(label, "__index__"):
        raise ValueError(f"labels must be all strings or all whole numbers, but one is {label!r}")
    return str(operator.index(label))


def as_labels(labels: Any) -> tuple[list[str | None], bool, bool]:
    """Each label as text or None, whether the labels are whole numbers, and whether one was given by itself."""
    if isinstance(labels, np.generic) or isinstance(labels, np.ndarray) and labels.ndim == 0:
        labels = labels.item()
    is_single = isinstance(labels, str | bytes) or not hasattr(labels, "__iter__")
    values = [None if is_missing(value) else value for value in ([labels] if is_single else listed(labels))]
    if all(value is None or isinstance(value, str) for value in values):
        return values, False, is_single
    return [None if value is None else digits(value) for value in values], True, is_single


def flat_keys(keys: Any) -> tuple[Any, tuple[int, ...] | None]:
    """Keys with at most one axis, and the shape that they had if it had more, as the answer to a batch has."""
    return (keys.ravel(), keys.shape) if isinstance(keys, np.ndarray) and keys.ndim > 1 else (keys, None)


def label_array(labels: list[str | None], are_numbers: bool, shape: tuple[int, ...] | None) -> np.ndarray:
    """The labels as int64 if that holds them all, and otherwise as objects."""
    values: list[Any] = [int(label) if are_numbers and label is not None else label for label in labels]
    fits = are_numbers and all(value is not None and -(1 << 63) <= value < 1 << 63 for value in values)
    return np.array(values, np.int64 if fits else object).reshape(shape or len(values))


def as_mask(mask: Any) -> np.ndarray:
    """A contiguous array of booleans with one axis."""
    if isinstance(mask, np.ma.MaskedArray) and np.ma.is_masked(mask):
        raise ValueError("some values of the mask are missing; fill them with True or False")
    array = np.asarray(mask)
    if array.dtype == object and array.ndim == 1:
        if any(is_missing(value) for value in array):
            raise ValueError("some values of the mask are missing; fill them with True or False")
        array = np.asarray(array.tolist())
    if array.ndim != 1 or array.dtype != bool and array.size:
        raise ValueError(f"a mask is one column of booleans, and this is {array.dtype} of the shape {array.shape}")
    # A view of other bytes as booleans may hold values that Rust's booleans cannot.
    return array.astype(np.uint8) != 0
