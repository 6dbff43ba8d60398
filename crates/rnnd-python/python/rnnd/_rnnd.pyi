# The types of the native module, which is written in Rust. Its docstrings are the doc comments in that source, and
# `help(rnnd.Index)` shows them. `Manifest`, `HnswlibElements` and `main` are for the package's own use.

from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from typing import Any, Literal, NoReturn, SupportsIndex, TypeAlias, TypedDict, final, overload, type_check_only

import numpy as np
from _typeshed import SupportsRead, SupportsWrite
from numpy.typing import ArrayLike, NDArray
from typing_extensions import Buffer, Unpack

__all__ = [
    "Cursor",
    "Filter",
    "HnswlibElements",
    "Index",
    "Manifest",
    "__version__",
    "build",
    "build_shards",
    "duplicates",
    "from_bytes",
    "get_threads",
    "knn_graph",
    "load",
    "main",
    "pairs",
    "set_threads",
]

_Path: TypeAlias = str | PathLike[str]
_Key: TypeAlias = SupportsIndex | str
_Keys: TypeAlias = _Key | Iterable[_Key] | ArrayLike
_Labels: TypeAlias = _Key | Iterable[_Key | None] | ArrayLike
# The ways to say which rows are allowed: a filter, a function of a row's key (its unique name), or the allowed keys.
_Rows: TypeAlias = Filter | Callable[[Any], object] | _Keys
_Filter: TypeAlias = _Rows | Sequence[Filter] | None
_Progress: TypeAlias = bool | Callable[[float], object] | None
_Layout: TypeAlias = Literal["auto", "fast", "lean"]
_Store: TypeAlias = Literal["exact", "f16", "8bit"]
_Floats: TypeAlias = NDArray[np.float32]
# What a sharded index's list of files (its manifest) records of a shard: the hash of its rows and build settings, its
# number of rows, and its file's checksum.
_Record: TypeAlias = tuple[int, int, int]

__version__: str

@type_check_only
class _Reading(TypedDict, total=False):
    column: str | None
    id_column: str | None
    label_column: str | None
    limit: int | None
    dim: int | None
    input_format: str | None
    header: bool | None
    delimiter: str | None
    decimal: Literal["point", "comma"] | None
    encoding: str | None

def build(
    vectors: ArrayLike | _Path,
    metric: str | None = None,
    keys: _Keys | None = None,
    *,
    labels: _Labels | None = None,
    layout: _Layout = "auto",
    store: _Store = "exact",
    sample_queries: ArrayLike | None = None,
    memory: str | int | None = None,
    scratch: _Path | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: _Progress = None,
    **reading: Unpack[_Reading],
) -> Index: ...
def build_shards(
    vectors: ArrayLike | _Path,
    path: _Path,
    shards: int,
    metric: str | None = None,
    keys: _Keys | None = None,
    *,
    labels: _Labels | None = None,
    layout: _Layout = "auto",
    store: _Store = "exact",
    sample_queries: ArrayLike | None = None,
    memory: str | int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: _Progress = None,
    **reading: Unpack[_Reading],
) -> Index: ...
@overload
def pairs(
    vectors: ArrayLike,
    radius: float,
    metric: str = "l2",
    *,
    other: ArrayLike | None = None,
    recall: float | None = None,
    exact: bool = False,
    return_recall: Literal[False] = False,
    seed: int = 0,
    threads: int | None = None,
    progress: _Progress = None,
) -> tuple[NDArray[np.int64], NDArray[np.int64], _Floats]: ...
@overload
def pairs(
    vectors: ArrayLike,
    radius: float,
    metric: str = "l2",
    *,
    other: ArrayLike | None = None,
    recall: float | None = None,
    exact: bool = False,
    return_recall: Literal[True],
    seed: int = 0,
    threads: int | None = None,
    progress: _Progress = None,
) -> tuple[NDArray[np.int64], NDArray[np.int64], _Floats, float]: ...
@overload
def duplicates(
    vectors: ArrayLike,
    radius: float,
    metric: str = "l2",
    *,
    priority: ArrayLike | None = None,
    other: ArrayLike | None = None,
    recall: float | None = None,
    exact: bool = False,
    return_recall: Literal[False] = False,
    seed: int = 0,
    threads: int | None = None,
    progress: _Progress = None,
) -> NDArray[np.int64]: ...
@overload
def duplicates(
    vectors: ArrayLike,
    radius: float,
    metric: str = "l2",
    *,
    priority: ArrayLike | None = None,
    other: ArrayLike | None = None,
    recall: float | None = None,
    exact: bool = False,
    return_recall: Literal[True],
    seed: int = 0,
    threads: int | None = None,
    progress: _Progress = None,
) -> tuple[NDArray[np.int64], float]: ...
@overload
def knn_graph(
    vectors: ArrayLike,
    k: int = 15,
    metric: str = "euclidean",
    *,
    recall: float | None = None,
    exact: bool = False,
    return_recall: Literal[False] = False,
    seed: int = 0,
    threads: int | None = None,
    progress: _Progress = None,
) -> tuple[NDArray[np.int32], _Floats]: ...
@overload
def knn_graph(
    vectors: ArrayLike,
    k: int = 15,
    metric: str = "euclidean",
    *,
    recall: float | None = None,
    exact: bool = False,
    return_recall: Literal[True],
    seed: int = 0,
    threads: int | None = None,
    progress: _Progress = None,
) -> tuple[NDArray[np.int32], _Floats, float]: ...
def load(
    path: _Path | SupportsRead[bytes],
    mmap: bool = False,
    *,
    memory: str | int | None = None,
    scratch: _Path | None = None,
) -> Index: ...
def from_bytes(data: Buffer) -> Index: ...
def set_threads(threads: int | None) -> None: ...
def get_threads() -> int: ...
def main(args: list[str]) -> int: ...

@final
class Filter:
    def __and__(self, other: Filter, /) -> Filter: ...
    def __or__(self, other: Filter, /) -> Filter: ...
    def __rand__(self, other: Filter, /) -> Filter: ...
    def __ror__(self, other: Filter, /) -> Filter: ...
    def __invert__(self) -> Filter: ...
    def __bool__(self) -> NoReturn: ...
    @property
    def nbytes(self) -> int: ...

@final
class Cursor:
    def next_page(self, size: int = 10) -> tuple[NDArray[Any], _Floats]: ...
    def __iter__(self) -> Cursor: ...
    def __next__(self) -> tuple[Any, float]: ...

@final
class Index:
    def filter(
        self,
        keys: _Rows | None = None,
        *,
        labels: _Labels | None = None,
        mask: ArrayLike | None = None,
        exclude: _Rows | None = None,
        graph: bool = False,
    ) -> Filter: ...
    def cursor(
        self,
        query: ArrayLike,
        filter: _Rows | None = None,
        *,
        per_label: int | None = None,
        beam: int | None = None,
        exact: bool = False,
    ) -> Cursor: ...
    def count(self, filter: _Rows) -> int: ...
    def search(
        self,
        queries: ArrayLike,
        k: int = 10,
        beam: int | None = None,
        *,
        filter: _Filter = None,
        per_label: int | None = None,
        exact: bool = False,
        originals: ArrayLike | Callable[[NDArray[Any]], ArrayLike] | None = None,
        original_queries: ArrayLike | None = None,
        original_metric: str | None = None,
        candidates: int | None = None,
        threads: int | None = None,
    ) -> tuple[NDArray[Any], _Floats]: ...
    def neighbors(
        self, keys: _Keys, k: int = 10, beam: int | None = None, *, exact: bool = False, threads: int | None = None
    ) -> tuple[NDArray[Any], _Floats]: ...
    def range_search(
        self,
        queries: ArrayLike,
        radius: float,
        beam: int | None = None,
        *,
        filter: _Filter = None,
        per_label: int | None = None,
        exact: bool = False,
        threads: int | None = None,
    ) -> tuple[Any, Any]: ...
    def replace(
        self,
        label: _Key,
        vectors: ArrayLike,
        keys: _Keys | None = None,
        *,
        rebuild: bool = True,
        progress: _Progress = None,
    ) -> int: ...
    def labels(self, keys: _Keys | None = None) -> Any: ...
    def add(
        self,
        vectors: ArrayLike,
        keys: _Keys | None = None,
        *,
        labels: _Labels | None = None,
        rebuild: bool = True,
        progress: _Progress = None,
    ) -> None: ...
    def upsert(
        self,
        vectors: ArrayLike,
        keys: _Keys,
        *,
        labels: _Labels | None = None,
        rebuild: bool = True,
        progress: _Progress = None,
    ) -> int: ...
    def remove(
        self,
        keys: _Keys | None = None,
        *,
        labels: _Labels | None = None,
        missing_ok: bool = False,
        rebuild: bool = True,
        progress: _Progress = None,
    ) -> int: ...
    def merge(self, other: Index, *, progress: _Progress = None) -> None: ...
    def rebuild(self, *, progress: _Progress = None) -> None: ...
    def tune(self, recall: float = 0.95, k: int = 10, queries: ArrayLike | None = None) -> dict[str, Any]: ...
    def get(self, keys: _Keys) -> NDArray[Any]: ...
    def keys(self, filter: _Rows | None = None) -> NDArray[Any]: ...
    def label(self, key: _Key) -> str | None: ...
    def save(self, path: _Path | SupportsWrite[bytes]) -> None: ...
    def to_bytes(self) -> bytes: ...
    def export(self, path: _Path, to: Literal["hnswlib", "faiss"]) -> None: ...
    def verify(self) -> None: ...
    def stats(self) -> dict[str, Any]: ...
    @property
    def dim(self) -> int: ...
    @property
    def metric(self) -> str: ...
    @property
    def layout(self) -> str: ...
    @property
    def store(self) -> str: ...
    @property
    def beam(self) -> int: ...
    @property
    def rebuild_is_due(self) -> bool: ...
    @property
    def shards(self) -> int | None: ...
    def __len__(self) -> int: ...
    def __contains__(self, key: object, /) -> bool: ...

@final
class Manifest:
    def __new__(cls, data: bytes) -> Manifest: ...
    @staticmethod
    def sample_size(shards: int, dim: int) -> int: ...
    @staticmethod
    def is_own_name(name: str) -> bool: ...
    @staticmethod
    def train(sample: ArrayLike, metric: str, shards: int, text_keys: bool, seed: int) -> Manifest: ...
    @property
    def dim(self) -> int: ...
    @property
    def text_keys(self) -> bool: ...
    @property
    def names(self) -> list[str]: ...
    def default_beam(self, k: int) -> int: ...
    def assign(self, vectors: ArrayLike, keys: _Keys, threads: int) -> NDArray[np.uint32]: ...
    def template(self, sample: ArrayLike, layout: str, store: str, seed: int) -> bytes: ...
    def build_shard(
        self,
        shard: int,
        vectors: ArrayLike,
        keys: _Keys,
        folder: _Path,
        template: bytes,
        layout: str,
        store: str,
        seed: int,
        threads: int,
    ) -> tuple[str, _Record, str | None]: ...
    def with_files(self, files: list[_Record]) -> Manifest: ...
    def route(self, queries: ArrayLike, k: int, beam: int) -> NDArray[np.int64]: ...
    def open_shard(self, shard: int, path: _Path) -> Index: ...
    def to_bytes(self) -> bytes: ...
    def __getnewargs__(self) -> tuple[bytes]: ...

@final
class HnswlibElements:
    def __new__(
        cls, space: str, dim: int, capacity: int, m: int, ef_construction: int, seed: int
    ) -> HnswlibElements: ...
    @staticmethod
    def load(space: str, dim: int, path: _Path, capacity: int) -> HnswlibElements: ...
    @staticmethod
    def from_bytes(space: str, dim: int, data: bytes) -> HnswlibElements: ...
    def to_bytes(self, threads: int | None) -> bytes: ...
    def save(self, path: _Path, threads: int | None) -> None: ...
    def saved_size(self, threads: int | None) -> int: ...
    def figures(self) -> tuple[int, int, int, int]: ...
    def resize(self, capacity: int) -> None: ...
    def add(self, data: ArrayLike, ids: _Keys | None, replace_deleted: bool, allow_replace: bool) -> None: ...
    def rows(self, ids: _Keys) -> _Floats: ...
    def labels(self) -> list[int]: ...
    def mark(self, label: int, deleted: bool) -> None: ...
    def remove(self, label: int) -> None: ...
    def query(
        self, data: ArrayLike, k: int, ef: int | None, filter: _Filter, threads: int | None
    ) -> tuple[NDArray[np.uint64], _Floats]: ...
