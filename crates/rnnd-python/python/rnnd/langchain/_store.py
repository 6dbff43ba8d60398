"""`RnndVectorStore`: LangChain's interface on a SQLite database of documents, and an index that follows it."""

import math
import os
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.vectorstores import VectorStore
from langchain_core.vectorstores.utils import maximal_marginal_relevance

from .._labels import is_missing
from .._rnnd import build
from ._database import NAME, Database
from ._follower import INDEX_NAME, OLDER_INDEX_NAMES, Follower

MetadataFilter = Mapping[str, Any] | None
Folder = str | os.PathLike[str]

# For unit vectors, each turns its metric's distance into the cosine.
RELEVANCE: dict[str, Callable[[float], float]] = {
    "cosine": lambda distance: 1 - distance,
    "l2": lambda distance: 1 - distance / 2,
    "ip": lambda distance: -distance,
}
# A relevance that misses the range from 0 to 1 by less than this has only been rounded, as unit rows of float16 are.
ROUNDING = 1e-3

# A fork waits for the calls that are under way, so that the child gets no store that is locked or half changed.
_stores: "weakref.WeakSet[RnndVectorStore]" = weakref.WeakSet()
_forking = threading.local()


def _lock_all() -> None:
    _forking.locks = sorted((store._lock for store in list(_stores)), key=id)
    for lock in _forking.locks:
        lock.acquire()


def _unlock_all() -> None:
    while _forking.locks:
        _forking.locks.pop().release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock_all, after_in_parent=_unlock_all, after_in_child=_unlock_all)


def relevance(metric: str, distance: float) -> float:
    """A score that is truly outside the range from 0 to 1 stays there, so that LangChain can warn of it."""
    score = RELEVANCE[metric](distance)
    clipped = min(1.0, max(0.0, score))
    return clipped if abs(score - clipped) < ROUNDING else score


def checked_texts(texts: Iterable[Any]) -> list[str]:
    """The texts as strings. One that is missing, as None or NaN is in a data frame, is refused."""

    def checked(at: int, text: Any) -> str:
        if not isinstance(text, str | bytes | int | float) or isinstance(text, float) and math.isnan(text):
            raise ValueError(f"text {at} is {text!r}, and no string; leave that document out, or give it a text")
        return text.decode() if isinstance(text, bytes) else str(text)

    return [checked(at, text) for at, text in enumerate(texts)]


class RnndVectorStore(VectorStore):
    """Documents in SQLite, and an rnnd index of their embeddings.

    Without a `folder` it lives in memory. With one it opens the store there, or makes one, and every change is on the
    disk when its call returns; several processes may share it. `metric` is "cosine", "l2" or "ip": by default the
    folder's, or else cosine. Scores are that metric's distances, so lower is nearer.
    """

    def __init__(self, embedding: Embeddings, folder: Folder | None = None, *, metric: str | None = None) -> None:
        self.embedding, self._lock = embedding, threading.RLock()
        wanted, path = build(np.empty((0, 1)), metric or "cosine").metric, None
        if folder is not None:
            (path := Path(folder).resolve()).mkdir(parents=True, exist_ok=True)
        self._database = Database(path, wanted)
        self._follower = Follower(self._database)
        if metric and wanted != self.metric:
            raise ValueError(f"the store in {folder} has the metric {self.metric}, and not {metric}")
        _stores.add(self)

    @classmethod
    def load(cls, folder: Folder, embedding: Embeddings) -> "RnndVectorStore":
        """Opens the store that is in `folder`. Later changes are written there."""
        if not Path(folder, NAME).is_file():
            raise FileNotFoundError(f"{os.fspath(folder)} has no {NAME}, and so is no store")
        return cls(embedding, folder)

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> "RnndVectorStore":
        store = cls(embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def save(self, folder: Folder | None = None) -> None:
        """Saves the index in the store's own folder, which spares the next opening a build. Given another `folder`,
        it copies the whole store there, in place of any that was."""
        path = self._database.folder if folder is None else Path(folder).resolve()
        if path is None:
            raise ValueError("the store is in memory, so name the folder to save it in")
        with self._lock:
            with self._database.transaction():
                index = self._follower.index()
            if path != self._database.folder:
                path.mkdir(parents=True, exist_ok=True)
                self._database.copy_to(path)
        if index is not None:
            index.save(path / INDEX_NAME)
        for outdated in path.glob(OLDER_INDEX_NAMES):
            outdated.unlink(missing_ok=True)

    @property
    def embeddings(self) -> Embeddings:
        return self.embedding

    @property
    def metric(self) -> str:
        with self._lock, self._database.transaction():
            return self._database.settings()[0]

    def count(self) -> int:
        """The number of documents."""
        with self._lock, self._database.transaction():
            return self._database.count()

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Adds documents, in place of any with the same ids, and returns their ids. It adds all of them or none.

        A document whose id is None or "" gets a new one.
        """
        texts = checked_texts(texts)
        return self.add_vectors(texts, self.embedding.embed_documents(texts) if texts else [], metadatas, ids=ids)

    def add_vectors(
        self,
        texts: Sequence[str],
        vectors: Any,
        metadatas: Sequence[dict] | None = None,
        *,
        ids: Sequence[str | None] | None = None,
    ) -> list[str]:
        """Like `add_texts`, with embeddings that have been made already."""
        texts = checked_texts(texts)
        names = [
            uuid.uuid4().hex if is_missing(id) or id == "" else str(id)
            for id in ([None] * len(texts) if ids is None else ids)
        ]
        metadatas = [{}] * len(texts) if metadatas is None or len(metadatas) == 0 else list(metadatas)
        metadatas = [{} if is_missing(metadata) or not metadata else metadata for metadata in metadatas]
        for what, given in (("ids", names), ("metadatas", metadatas), ("vectors", vectors)):
            if len(given) != len(texts):
                raise ValueError(f"there are {len(given)} {what} for {len(texts)} texts")
        if len(set(names)) < len(names):
            raise ValueError("the ids of one call must differ")
        if not all(isinstance(one, Mapping) and all(isinstance(name, str) for name in one) for one in metadatas):
            raise ValueError("each document's metadata must be a dict, and the names in metadata must be strings")
        if not texts:
            return []
        rows = np.ascontiguousarray(vectors, "<f4").reshape(len(texts), -1)
        # A vector that the index would refuse later must not be stored.
        build(rows[:0], self.metric).search(rows, 0)
        with self._lock, self._database.transaction(writes=True):
            self._database.upsert(names, texts, metadatas, rows)
        return names

    def delete(self, ids: Sequence[str] | None = None, *, filter: MetadataFilter = None, **kwargs: Any) -> bool:
        """Deletes the documents that have one of these `ids`, or that pass a `filter`. Given both, a document must meet
        both. An id that is not there is no error."""
        if ids is None and not filter or isinstance(ids, str) or kwargs:
            raise ValueError("give the list of ids to delete, or a filter that is not empty, and nothing else")
        with self._lock, self._database.transaction(writes=True):
            numbers = self._database.passing(filter) if filter else None
            if ids is not None:
                named = np.array(self._database.numbers_of([str(id) for id in ids]), np.int64)
                numbers = named if numbers is None else np.intersect1d(named, numbers)
            self._database.delete([] if numbers is None else numbers.tolist())
        return True

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        with self._lock, self._database.transaction():
            return self._database.documents([str(id) for id in ids], by_id=True)

    def _nearest(
        self,
        vector: Any,
        k: int,
        filter: MetadataFilter = None,
        beam: int | None = None,
        score_threshold: float | None = None,
    ) -> tuple[list[int], list[float]]:
        """The numbers and the distances of the nearest documents. It is called inside a transaction."""
        if (index := self._follower.index()) is None:
            # There is nothing to find, but a faulty filter is refused all the same.
            self._database.passing({} if filter is None else filter)
            return [], []
        is_filtered = filter is not None and not (isinstance(filter, Mapping) and len(filter) == 0)
        allowed = self._follower.filter(index, filter) if is_filtered else None
        numbers, distances = index.search(np.asarray(vector, np.float32).ravel(), k, beam, filter=allowed)
        count = len(numbers)
        if score_threshold is not None:
            count = sum(relevance(index.metric, distance) >= score_threshold for distance in distances.tolist())
        return numbers[:count].tolist(), distances[:count].tolist()

    def similarity_search_with_score_by_vector(
        self,
        embedding: Sequence[float],
        k: int = 4,
        filter: MetadataFilter = None,
        *,
        beam: int | None = None,
        score_threshold: float | None = None,
        fetch_k: int | None = None,
    ) -> list[tuple[Document, float]]:
        """The `k` nearest documents that pass the `filter`, with their distances.

        A wider `beam` misses less. `score_threshold` is the least relevance to return, as in LangChain's retrievers; it
        is no distance. `fetch_k` has no effect: stores that filter what they have fetched need it, and this one filters
        as it searches.
        """
        with self._lock, self._database.transaction():
            numbers, distances = self._nearest(embedding, k, filter, beam, score_threshold)
            return list(zip(self._database.documents(numbers), distances, strict=True))

    def similarity_search_with_score(
        self, query: str, k: int = 4, filter: MetadataFilter = None, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        return self.similarity_search_with_score_by_vector(self.embedding.embed_query(query), k, filter, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, filter: MetadataFilter = None, **kwargs: Any
    ) -> list[Document]:
        return [found for found, _ in self.similarity_search_with_score_by_vector(embedding, k, filter, **kwargs)]

    def similarity_search(self, query: str, k: int = 4, filter: MetadataFilter = None, **kwargs: Any) -> list[Document]:
        return self.similarity_search_by_vector(self.embedding.embed_query(query), k, filter, **kwargs)

    def max_marginal_relevance_search_by_vector(
        self, embedding: list[float], k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """`k` of the `fetch_k` nearest, chosen to differ. It takes a `filter`, a `beam` and a `score_threshold` too."""
        with self._lock, self._database.transaction():
            numbers, _ = self._nearest(embedding, max(k, fetch_k), **kwargs)
            vectors = list(self._database.vectors(numbers))
            chosen = maximal_marginal_relevance(np.asarray(embedding, np.float32), vectors, lambda_mult, k)
            return self._database.documents([numbers[at] for at in chosen])

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        embedding = self.embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(embedding, k, fetch_k, lambda_mult, **kwargs)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        return partial(relevance, self.metric)
