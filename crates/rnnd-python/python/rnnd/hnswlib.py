"""hnswlib's `Index` and `BFIndex`, on rnnd: `from rnnd import hnswlib`.

Added rows are built into the graph when a query or a save first needs them. `ef` sets the beam, and an `M` over 18
widens it further. `ef_construction` is only reported back, since the build has nothing to tune.
"""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._rnnd import HnswlibElements

__all__ = ["BFIndex", "Index"]

_CORES = os.cpu_count() or 1
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_Path = str | os.PathLike[str]
_Neighbors = tuple[NDArray[np.uint64], NDArray[np.float32]]


def _runtime_errors(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """hnswlib raises RuntimeError where the rest of rnnd raises ValueError."""

    @wraps(method)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            return method(*args, **kwargs)
        except ValueError as error:
            raise RuntimeError(str(error)) from error

    return call


def _labels(ids: ArrayLike) -> np.ndarray:
    """hnswlib casts whatever it gets, so that -1 is the highest label and "7" is 7."""
    array = np.asarray(ids)
    # NumPy would round a list of both small and huge numbers to floats.
    return np.array(ids, np.uint64) if array.dtype.kind == "f" else array.astype(np.uint64, copy=False)


class _Base:
    """What both kinds of index have."""

    def __init__(self, space: str, dim: int) -> None:
        if space not in ("l2", "ip", "cosine"):
            raise RuntimeError("Space name must be one of l2, ip, or cosine.")
        self._space, self._dim, self.num_threads = space, dim, _CORES
        self._elements: HnswlibElements | None = None

    @property
    def space(self) -> str:
        """One of "l2" (squared), "ip" (1 - dot product) and "cosine" (1 - cosine)."""
        return self._space

    @property
    def dim(self) -> int:
        """Values in a row."""
        return self._dim

    @property
    def _ready(self) -> HnswlibElements:
        if self._elements is None:
            raise RuntimeError("The index is not initiated; call init_index or load_index first.")
        return self._elements

    def _start(self, max_elements: int, m: int, ef_construction: int, seed: int) -> None:
        if self._elements is not None:
            raise RuntimeError("The index is already initiated.")
        self._elements = HnswlibElements(self._space, self._dim, max_elements, m, ef_construction, seed)

    def _figures(self) -> tuple[int, int, int, int]:
        return self._elements.figures() if self._elements else (0, 0, 0, 0)

    def _threads(self, asked: int = -1) -> int | None:
        """None for all cores, since more threads than those would only wait."""
        threads = asked if asked > 0 else self.num_threads
        return threads if 0 < threads < _CORES else None

    def set_num_threads(self, num_threads: int) -> None:
        """Sets the threads that building and batches of queries use."""
        self.num_threads = num_threads

    def get_current_count(self) -> int:
        """The number of elements, with those that are marked as deleted."""
        return self._figures()[0]

    def get_max_elements(self) -> int:
        """The most elements that may be added. No memory is set aside for them."""
        return self._figures()[1]

    @_runtime_errors
    def save_index(self, path_to_index: _Path) -> None:
        """Writes an rnnd index, which `load_index`, `rnnd.load` and the command line open, but hnswlib does not."""
        self._ready.save(path_to_index, self._threads())

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_elements": self._elements and self._elements.to_bytes(self._threads())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._elements = state["_elements"] and HnswlibElements.from_bytes(self._space, self._dim, state["_elements"])

    def __repr__(self) -> str:
        return f"<hnswlib.{type(self).__name__}(space={self._space!r}, dim={self._dim})>"


class Index(_Base):
    """An approximate index: `Index(space, dim)`, or `Index(index)` for a copy."""

    def __init__(
        self, space: "str | Index | None" = None, dim: int | None = None, *, index: "Index | None" = None
    ) -> None:
        original = space if isinstance(space, Index) else index
        if original is not None:
            self.__setstate__(original.__getstate__())
        elif isinstance(space, str) and dim is not None:
            super().__init__(space, dim)
            self.ef, self._allow_replace_deleted = 10, False
        else:
            raise TypeError("Index takes a space and a dim, or another Index")

    @_runtime_errors
    def init_index(
        self,
        max_elements: int,
        M: int = 16,
        ef_construction: int = 200,
        random_seed: int = 100,
        allow_replace_deleted: bool = False,
    ) -> None:
        """Makes the index ready for up to `max_elements` elements."""
        self._start(max_elements, M, max(ef_construction, M), random_seed)
        self._allow_replace_deleted = allow_replace_deleted

    @_runtime_errors
    def load_index(self, path_to_index: _Path, max_elements: int = 0, allow_replace_deleted: bool = False) -> None:
        """Opens an rnnd index, or one that hnswlib saved, whose rows and labels are then built anew."""
        self._elements = HnswlibElements.load(self._space, self._dim, path_to_index, max_elements)
        self._allow_replace_deleted = allow_replace_deleted

    @_runtime_errors
    def add_items(
        self, data: ArrayLike, ids: ArrayLike | None = None, num_threads: int = -1, replace_deleted: bool = False
    ) -> None:
        """Adds rows, or updates those whose labels are there. Nothing is built yet, so `num_threads` is not used."""
        self._ready.add(data, None if ids is None else _labels(ids), replace_deleted, self._allow_replace_deleted)

    @_runtime_errors
    def knn_query(
        self, data: ArrayLike, k: int = 1, num_threads: int = -1, filter: Callable[[int], object] | None = None
    ) -> _Neighbors:
        """The labels and distances of each query's `k` nearest elements, among those that `filter` accepts."""
        return self._ready.query(data, k, self.ef, filter, self._threads(num_threads))

    def get_items(self, ids: ArrayLike | None = None, return_type: str = "numpy") -> Any:
        """The rows with these labels, normalised under cosine, as an array or as a "list"."""
        if return_type not in ("numpy", "list"):
            raise ValueError('return_type should be "numpy" or "list"')
        labels = _labels([] if ids is None else ids)
        if labels.ndim == 0:
            raise ValueError("get_items accepts a list of indices and returns a list of vectors")
        rows = _runtime_errors(self._ready.rows)(labels.reshape(-1)) if labels.size else np.empty(0, np.float32)
        return rows if return_type == "numpy" else rows.tolist()

    def get_ids_list(self) -> list[int]:
        """Every label, with those that are marked as deleted."""
        return self._ready.labels()

    @_runtime_errors
    def mark_deleted(self, label: int) -> None:
        """Leaves an element out of all results."""
        self._ready.mark(label, True)

    @_runtime_errors
    def unmark_deleted(self, label: int) -> None:
        """Undoes `mark_deleted`."""
        self._ready.mark(label, False)

    @_runtime_errors
    def resize_index(self, new_size: int) -> None:
        """Changes the most elements that may be added."""
        self._ready.resize(new_size)

    def set_ef(self, ef: int) -> None:
        """Sets how hard a query looks."""
        self.ef = ef

    def index_file_size(self) -> int:
        """The bytes that `save_index` would write."""
        return self._ready.saved_size(self._threads())

    @property
    def element_count(self) -> int:
        """See `get_current_count`."""
        return self._figures()[0]

    @property
    def max_elements(self) -> int:
        """See `get_max_elements`."""
        return self._figures()[1]

    @property
    def M(self) -> int:
        """As given. Over 18 it widens the beam, as more edges would."""
        return self._figures()[2]

    @property
    def ef_construction(self) -> int:
        """As given. It changes nothing."""
        return self._figures()[3]


class BFIndex(_Base):
    """An exact index."""

    @_runtime_errors
    def init_index(self, max_elements: int) -> None:
        """Makes the index ready for up to `max_elements` elements."""
        self._start(max_elements, 0, 0, 0)

    @_runtime_errors
    def load_index(self, path_to_index: _Path, max_elements: int = 0) -> None:
        """Opens an rnnd index, or one that hnswlib saved."""
        self._elements = HnswlibElements.load(self._space, self._dim, path_to_index, max_elements)

    @_runtime_errors
    def add_items(self, data: ArrayLike, ids: ArrayLike | None = None) -> None:
        """Adds rows, or updates those whose labels are there."""
        self._ready.add(data, None if ids is None else _labels(ids), False, False)

    @_runtime_errors
    def delete_vector(self, label: int) -> None:
        """Removes an element."""
        self._ready.remove(label)

    @_runtime_errors
    def knn_query(
        self, data: ArrayLike, k: int = 1, num_threads: int = -1, filter: Callable[[int], object] | None = None
    ) -> _Neighbors:
        """The labels and distances of each query's true `k` nearest elements, among those that `filter` accepts."""
        return self._ready.query(data, k, None, filter, self._threads(num_threads))
