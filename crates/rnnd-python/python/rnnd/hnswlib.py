"""A replacement for hnswlib's `Index` and `BFIndex` that runs on rnnd. Use it as `from rnnd import hnswlib`.

It is for programs that were written for hnswlib; other programs should use `rnnd.build`. The terms are hnswlib's: an
*element* is a stored vector, and its *label* is its unique number. As in hnswlib, mistakes such as an unknown label or
a full index raise RuntimeError. Adding to or searching an index before `init_index` or `load_index` raises it too.

These things differ from hnswlib:

- `add_items` only stores the vectors. The next query or save builds them into the graph, and so takes longer.
- rnnd's search keeps about `1.5 * max(ef, k) + 10` candidates, and more if `M` is over 18.
- `ef_construction` is only reported back, since rnnd's build has nothing to tune.
- Saved files and pickles are in rnnd's format. hnswlib's files can be loaded too.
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
    """Wraps `method` so that it raises RuntimeError, as hnswlib does, where the rest of rnnd raises ValueError."""

    @wraps(method)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            return method(*args, **kwargs)
        except ValueError as error:
            raise RuntimeError(str(error)) from error

    return call


def _labels(ids: ArrayLike) -> np.ndarray:
    """Casts labels to uint64 as freely as hnswlib does, so that -1 is the highest label and "7" is 7."""
    array = np.asarray(ids)
    # NumPy reads a list that has both small and huge integers as floats, which rounds them. Such a list is converted
    # again, straight to uint64.
    return np.array(ids, np.uint64) if array.dtype.kind == "f" else array.astype(np.uint64, copy=False)


class _Base:
    """The state and the methods that `Index` and `BFIndex` share."""

    def __init__(self, space: str, dim: int) -> None:
        if space not in ("l2", "ip", "cosine"):
            raise RuntimeError("Space name must be one of l2, ip, or cosine.")
        self._space, self._dim, self.num_threads = space, dim, _CORES
        self._elements: HnswlibElements | None = None

    @property
    def space(self) -> str:
        """The distance: "l2" (squared Euclidean), "ip" (1 - dot product) or "cosine" (1 - cosine)."""
        return self._space

    @property
    def dim(self) -> int:
        """The number of values in a vector."""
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
        """Returns the element count, `max_elements`, `M` and `ef_construction`, or zeros before initialisation."""
        return self._elements.figures() if self._elements else (0, 0, 0, 0)

    def _threads(self, asked: int = -1) -> int | None:
        """Returns the number of threads for a call: `asked` if it is positive, and otherwise `num_threads`.

        A request for all cores or more gives None, which selects rnnd's default, since extra threads would only wait.
        If neither number is positive, the result is None too.
        """
        threads = asked if asked > 0 else self.num_threads
        return threads if 0 < threads < _CORES else None

    def set_num_threads(self, num_threads: int) -> None:
        """Sets the default number of threads for building the graph and for batches of queries."""
        self.num_threads = num_threads

    def get_current_count(self) -> int:
        """Returns the number of elements, including those that are marked as deleted."""
        return self._figures()[0]

    def get_max_elements(self) -> int:
        """Returns the most elements that the index may hold. No memory is reserved for them."""
        return self._figures()[1]

    @_runtime_errors
    def save_index(self, path_to_index: _Path) -> None:
        """Saves the index in a file, after building any added elements into the graph.

        The file is an rnnd index, which `load_index`, `rnnd.load` and the `rnnd` command open, but hnswlib does not.
        For a file that hnswlib opens, use `rnnd.load(path).export(other_path, "hnswlib")`.

        Raises:
            OSError: If the file cannot be written.
        """
        self._ready.save(path_to_index, self._threads())

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_elements": self._elements and self._elements.to_bytes(self._threads())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._elements = state["_elements"] and HnswlibElements.from_bytes(self._space, self._dim, state["_elements"])

    def __repr__(self) -> str:
        return f"<hnswlib.{type(self).__name__}(space={self._space!r}, dim={self._dim})>"


class Index(_Base):
    """An index for approximate search, with the interface of `hnswlib.Index`.

    Call `init_index` or `load_index` before using it.

    Args:
        space: The distance: "l2" (squared Euclidean), "ip" (1 - dot product) or "cosine" (1 - cosine).
        dim: The number of values in a vector.
        index: Another `Index` to copy, in place of `space` and `dim`. It may also be the first argument.

    Raises:
        RuntimeError: If `space` is unknown.
        TypeError: If neither `space` and `dim` nor another index is given.

    Example:
        vectors = np.random.default_rng(0).random((1000, 32))
        index = hnswlib.Index(space="cosine", dim=32)
        index.init_index(max_elements=1000)
        index.add_items(vectors)
        index.set_ef(50)
        labels, distances = index.knn_query(vectors[:3], k=5)
    """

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
        """Initialises an empty index.

        Args:
            max_elements: The most elements that it may hold. `resize_index` changes that limit.
            M: hnswlib's number of edges. It does not shape the graph here, but a value over 18 widens the search.
            ef_construction: A value that is only reported back, raised to `M` if it is lower.
            random_seed: The seed of the build's random choices.
            allow_replace_deleted: Whether `add_items` may be called with `replace_deleted=True`.

        Raises:
            RuntimeError: If the index is already initialised, or its `dim` is out of range.
        """
        self._start(max_elements, M, max(ef_construction, M), random_seed)
        self._allow_replace_deleted = allow_replace_deleted

    @_runtime_errors
    def load_index(self, path_to_index: _Path, max_elements: int = 0, allow_replace_deleted: bool = False) -> None:
        """Replaces the index's contents with those of a file that rnnd or hnswlib saved.

        From hnswlib's file only the elements and settings are read, and the next query or save builds the graph.
        The index keeps its own `space`, even if the file was saved with another.

        Args:
            path_to_index: The file's path.
            max_elements: The most elements that the index may hold. If it is 0, or less than the file holds, the saved
                limit stays.
            allow_replace_deleted: As in `init_index`.

        Raises:
            RuntimeError: If the file cannot be opened, is damaged, has another dimension, or is an rnnd index whose
                vectors are named by strings rather than numbers.
        """
        self._elements = HnswlibElements.load(self._space, self._dim, path_to_index, max_elements)
        self._allow_replace_deleted = allow_replace_deleted

    @_runtime_errors
    def add_items(
        self, data: ArrayLike, ids: ArrayLike | None = None, num_threads: int = -1, replace_deleted: bool = False
    ) -> None:
        """Adds elements, and updates those whose labels are already in the index.

        Args:
            data: One vector, or a matrix with a vector in each row.
            ids: A label for each vector. By default, the labels count up from the number of vectors added before, or
                after `load_index` from the number of elements loaded. A default label that is in use updates its
                element.
            num_threads: Ignored, since the graph is built by the next query or save.
            replace_deleted: Whether each new element replaces one that is marked as deleted, while there are any.

        Raises:
            RuntimeError: If the dimension or the number of labels is wrong, a value is not finite, or the index is
                full. Also if `replace_deleted` is True in an index without `allow_replace_deleted`, or if it is False
                in an index with that setting and one of the labels is marked as deleted. The vectors before a refused
                one stay added.
        """
        self._ready.add(data, None if ids is None else _labels(ids), replace_deleted, self._allow_replace_deleted)

    @_runtime_errors
    def knn_query(
        self, data: ArrayLike, k: int = 1, num_threads: int = -1, filter: Callable[[int], object] | None = None
    ) -> _Neighbors:
        """Finds the `k` nearest elements to each query.

        Args:
            data: One query, or a matrix with a query in each row.
            k: The number of elements to find for each query.
            num_threads: The number of threads, or -1 for the index's `num_threads`.
            filter: A function that says whether the element with a given label may be returned.

        Returns:
            `(labels, distances)`: two matrices with `k` columns and a row for each query, sorted from near to far.

        Raises:
            RuntimeError: If the dimension is wrong, a value is not finite, or fewer than `k` elements are available.
        """
        return self._ready.query(data, k, self.ef, filter, self._threads(num_threads))

    def get_items(self, ids: ArrayLike | None = None, return_type: str = "numpy") -> Any:
        """Returns the vectors whose labels are in the list `ids`. Under "cosine" they are normalised.

        The result is a float32 matrix if `return_type` is "numpy", and a list of lists if it is "list".

        Raises:
            RuntimeError: If a label is unknown or is marked as deleted.
            ValueError: If `ids` is a single label, or `return_type` is unknown.
        """
        if return_type not in ("numpy", "list"):
            raise ValueError('return_type should be "numpy" or "list"')
        labels = _labels([] if ids is None else ids)
        if labels.ndim == 0:
            raise ValueError("get_items accepts a list of indices and returns a list of vectors")
        rows = _runtime_errors(self._ready.rows)(labels.reshape(-1)) if labels.size else np.empty(0, np.float32)
        return rows if return_type == "numpy" else rows.tolist()

    def get_ids_list(self) -> list[int]:
        """Returns every label, including those that are marked as deleted."""
        return self._ready.labels()

    @_runtime_errors
    def mark_deleted(self, label: int) -> None:
        """Hides the element with this `label` from all results. It still counts towards `max_elements`.

        Raises:
            RuntimeError: If the label is unknown or is already marked as deleted.
        """
        self._ready.mark(label, True)

    @_runtime_errors
    def unmark_deleted(self, label: int) -> None:
        """Restores the element with this `label`, which `mark_deleted` has hidden.

        Raises:
            RuntimeError: If the label is unknown or is not marked as deleted.
        """
        self._ready.mark(label, False)

    @_runtime_errors
    def resize_index(self, new_size: int) -> None:
        """Sets `max_elements`, the most elements that the index may hold, to `new_size`.

        Raises:
            RuntimeError: If the index has more elements than that.
        """
        self._ready.resize(new_size)

    def set_ef(self, ef: int) -> None:
        """Sets `ef`, which is 10 at first. A higher value makes queries slower, and makes them miss less."""
        self.ef = ef

    def index_file_size(self) -> int:
        """Returns the size in bytes that `save_index` would write. It first builds any added elements."""
        return self._ready.saved_size(self._threads())

    @property
    def element_count(self) -> int:
        """The number of elements, including those that are marked as deleted."""
        return self._figures()[0]

    @property
    def max_elements(self) -> int:
        """The most elements that the index may hold."""
        return self._figures()[1]

    @property
    def M(self) -> int:
        """The `M` from `init_index` or the loaded file. It adds no edges here, but over 18 it widens the search."""
        return self._figures()[2]

    @property
    def ef_construction(self) -> int:
        """The `ef_construction` from `init_index` or the loaded file. It has no effect."""
        return self._figures()[3]


class BFIndex(_Base):
    """An index for exact search by brute force, with the interface of `hnswlib.BFIndex`.

    `space` and `dim` are as in `Index`. Call `init_index` or `load_index` before using it.

    Example:
        index = hnswlib.BFIndex(space="l2", dim=2)
        index.init_index(max_elements=3)
        index.add_items([[0, 0], [1, 0], [5, 5]])
        labels, distances = index.knn_query([4, 4], k=1)  # [[2]], [[2.0]]
    """

    @_runtime_errors
    def init_index(self, max_elements: int) -> None:
        """Initialises an empty index that may hold up to `max_elements` elements.

        Raises:
            RuntimeError: If the index is already initialised, or its `dim` is out of range.
        """
        self._start(max_elements, 0, 0, 0)

    @_runtime_errors
    def load_index(self, path_to_index: _Path, max_elements: int = 0) -> None:
        """Opens a file that rnnd or hnswlib saved. The arguments and errors are as in `Index.load_index`."""
        self._elements = HnswlibElements.load(self._space, self._dim, path_to_index, max_elements)

    @_runtime_errors
    def add_items(self, data: ArrayLike, ids: ArrayLike | None = None) -> None:
        """Adds the vectors in `data` with the labels `ids`, and updates those whose labels are already there.

        The arguments and errors are as in `Index.add_items`.
        """
        self._ready.add(data, None if ids is None else _labels(ids), False, False)

    @_runtime_errors
    def delete_vector(self, label: int) -> None:
        """Removes the element with this `label` for good.

        Raises:
            RuntimeError: If the label is unknown.
        """
        self._ready.remove(label)

    @_runtime_errors
    def knn_query(
        self, data: ArrayLike, k: int = 1, num_threads: int = -1, filter: Callable[[int], object] | None = None
    ) -> _Neighbors:
        """Finds the true `k` nearest elements to each query.

        The arguments, result and errors are as in `Index.knn_query`.
        """
        return self._ready.query(data, k, None, filter, self._threads(num_threads))
