"""`RnndVectorStore`, which implements LangChain's interface on a SQLite database and an rnnd index.

The database (in the `_database` module) holds every document and its vector, and a change writes only to it. The index
(in the `_follower` module) catches up with the database when a search needs it. Inside the store a document is known by
its *number*, which also names its vector in the index; the caller knows it by its string id.
"""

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

# For each metric, the function from a distance to a relevance score, which is the cosine if the vectors have norm 1.
# The distances are 1 - cosine under "cosine", squared Euclidean under "l2", and minus the dot product under "ip".
RELEVANCE: dict[str, Callable[[float], float]] = {
    "cosine": lambda distance: 1 - distance,
    "l2": lambda distance: 1 - distance / 2,
    "ip": lambda distance: -distance,
}
# A relevance that lies outside `[0, 1]` by less than this is put down to rounding, such as of unit vectors to float16.
ROUNDING = 1e-3

# A fork first takes the lock of every store, so it waits for the calls that are under way. The child then inherits no
# store that is locked or half changed.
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
    """Converts a distance to a relevance score, and clips a rounding error back into the range from 0 to 1.

    A score that is further outside that range is not clipped, so that LangChain can warn of it.
    """
    score = RELEVANCE[metric](distance)
    clipped = min(1.0, max(0.0, score))
    return clipped if abs(score - clipped) < ROUNDING else score


def checked_texts(texts: Iterable[Any]) -> list[str]:
    """Returns the texts as strings. A missing text, such as None or NaN from a data frame, raises ValueError."""

    def checked(at: int, text: Any) -> str:
        if not isinstance(text, str | bytes | int | float) or isinstance(text, float) and math.isnan(text):
            raise ValueError(f"text {at} is {text!r}, and no string; leave that document out, or give it a text")
        return text.decode() if isinstance(text, bytes) else str(text)

    return [checked(at, text) for at, text in enumerate(texts)]


class RnndVectorStore(VectorStore):
    """A LangChain vector store that keeps documents in SQLite, and searches their embeddings with an rnnd index.

    Args:
        embedding: The model that embeds documents and queries.
        folder: Where the store is kept. A store that is there is opened, and otherwise one is created. Every change is
            on the disk when its call returns, and several processes may share the folder. Without a folder, the store
            lives in memory.
        metric: "cosine" (1 - cosine), "l2" (squared Euclidean distance) or "ip" (minus the dot product). The default is
            the metric of the store in `folder`, or else "cosine". The scores of `similarity_search_with_score` and its
            `_by_vector` form are distances under this metric, so a lower score is nearer.

    Raises:
        ValueError: If `metric` is unknown or differs from that of the store in `folder`, or a later version of rnnd
            wrote that store.

    A `filter` is a dict of conditions on metadata fields, all of which must hold. A field takes a value, a list of
    allowed values, or a dict with the operators `$eq`, `$ne`, `$gt`, `$gte`, `$lt`, `$lte`, `$in`, `$nin` and
    `$exists`. `$and` and `$or` take a list of filters, and `$not` takes one. A field that holds a list also matches by
    any of its items. A document that lacks a field passes `$ne` and `$nin` on that field.

    Example:
        store = RnndVectorStore(embedding, "notes")
        store.add_texts(["The cat sleeps.", "Shares fell."], [{"year": 2023}, {"year": 2024}], ids=["cat", "shares"])
        found = store.similarity_search("stock market", k=1, filter={"year": {"$gte": 2024}})
    """

    def __init__(self, embedding: Embeddings, folder: Folder | None = None, *, metric: str | None = None) -> None:
        self.embedding, self._lock = embedding, threading.RLock()
        # Building an empty index checks the metric's name, and gives its standard spelling.
        wanted, path = build(np.empty((0, 1)), metric or "cosine").metric, None
        if wanted in ("hamming", "jaccard"):
            raise ValueError(f"{wanted} is a metric for packed bits, but LangChain's embeddings are floats")
        if folder is not None:
            (path := Path(folder).resolve()).mkdir(parents=True, exist_ok=True)
        self._database = Database(path, wanted)
        self._follower = Follower(self._database)
        if metric and wanted != self.metric:
            raise ValueError(f"the store in {folder} has the metric {self.metric}, and not {metric}")
        _stores.add(self)

    @classmethod
    def load(cls, folder: Folder, embedding: Embeddings) -> "RnndVectorStore":
        """Opens the existing store in `folder`, with the model `embedding`. Later changes are written there.

        Raises:
            FileNotFoundError: If the folder holds no store.
            ValueError: If a later version of rnnd wrote the store.
        """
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
        """Returns a store with the model `embedding`, to which the `texts` have been added.

        `kwargs` may hold the constructor's `folder` and `metric`. The other arguments and the errors are as in
        `add_texts`.
        """
        store = cls(embedding, **kwargs)
        store.add_texts(texts, metadatas, ids=ids)
        return store

    def save(self, folder: Folder | None = None) -> None:
        """Saves the index in the store's own folder, or copies the whole store to another `folder`.

        The documents of a store with a folder are always on the disk. Saving its index only means that the index need
        not be built again when the store is next opened and searched. A copy replaces any store that is in `folder`,
        and later changes do not go to it.

        Raises:
            ValueError: If the store is in memory and no `folder` is given.
            OSError: If the folder or the index cannot be written.
            sqlite3.Error: If the documents cannot be copied to `folder`.
        """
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
        """The model that embeds documents and queries."""
        return self.embedding

    @property
    def metric(self) -> str:
        """The name of the store's metric: "cosine", "l2" or "ip"."""
        with self._lock, self._database.transaction():
            return self._database.settings()[0]

    def count(self) -> int:
        """Returns the number of documents."""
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
        """Embeds and adds documents, and returns their ids. It adds either all of them or none.

        Args:
            texts: The documents' texts.
            metadatas: A dict for each document, with string keys and values that JSON can hold.
            ids: An id for each document. A document replaces any that has the same id. An id that is None or "", or
                every id if none are given, is generated.

        Raises:
            ValueError: If a text is missing, an id is repeated, the lists differ in length, the metadata is not JSON,
                or an embedding is not finite or has another dimension than the store's.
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
        """Adds documents whose embeddings are already made, and returns their ids.

        `vectors` has a row for each text. The other arguments and the errors are as in `add_texts`.
        """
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
        # A vector that the index refuses must not be stored, or every later search would fail. Searching an empty index
        # for the vectors applies the index's checks to them.
        build(rows[:0], self.metric).search(rows, 0)
        with self._lock, self._database.transaction(writes=True):
            self._database.upsert(names, texts, metadatas, rows)
        return names

    def delete(self, ids: Sequence[str] | None = None, *, filter: MetadataFilter = None, **kwargs: Any) -> bool:
        """Deletes the documents that have one of these `ids`, or that pass a metadata `filter`, and returns True.

        If both are given, a document must meet both. An id that is not in the store is ignored.

        Raises:
            ValueError: If neither ids nor a non-empty filter is given, `ids` is a single string, the filter is
                malformed, or there is any other argument.
        """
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
        """Returns the documents with these `ids`, in that order. An id that is not in the store is skipped."""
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
        """Returns the numbers and the distances of the nearest documents. The caller must be in a transaction."""
        if (index := self._follower.index()) is None:
            # The store has never had a vector. The filter is still evaluated, so that a malformed one raises.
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
        """Finds the `k` documents that are nearest to the vector `embedding`.

        Args:
            embedding: The query's vector.
            k: The most documents to return.
            filter: The conditions that a document's metadata must meet. The class's docstring describes them.
            beam: How many candidates the search keeps. A wider beam is slower and misses less.
            score_threshold: The least relevance to return, as in LangChain's retrievers. Relevance is not the returned
                distance: it is higher for nearer documents, and is the cosine if the vectors have norm 1.
            fetch_k: Ignored. Stores that filter after searching need it, but this store filters as it searches.

        Returns:
            A list of `(document, distance)`, from near to far.

        Raises:
            ValueError: If the filter is malformed, the vector has the wrong dimension or is not finite, or `k` or
                `beam` is out of range.
        """
        with self._lock, self._database.transaction():
            numbers, distances = self._nearest(embedding, k, filter, beam, score_threshold)
            return list(zip(self._database.documents(numbers), distances, strict=True))

    def similarity_search_with_score(
        self, query: str, k: int = 4, filter: MetadataFilter = None, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """Returns `(document, distance)` for each of the `k` documents that are nearest to the text `query`.

        The other arguments and the errors are as in `similarity_search_with_score_by_vector`.
        """
        return self.similarity_search_with_score_by_vector(self.embedding.embed_query(query), k, filter, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, filter: MetadataFilter = None, **kwargs: Any
    ) -> list[Document]:
        """Returns the `k` documents that are nearest to the vector `embedding`, from near to far.

        The other arguments and the errors are as in `similarity_search_with_score_by_vector`.
        """
        return [found for found, _ in self.similarity_search_with_score_by_vector(embedding, k, filter, **kwargs)]

    def similarity_search(self, query: str, k: int = 4, filter: MetadataFilter = None, **kwargs: Any) -> list[Document]:
        """Returns the `k` documents that are nearest to the text `query`, from near to far.

        The other arguments and the errors are as in `similarity_search_with_score_by_vector`.
        """
        return self.similarity_search_by_vector(self.embedding.embed_query(query), k, filter, **kwargs)

    def max_marginal_relevance_search_by_vector(
        self, embedding: list[float], k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """Returns `k` documents that are near the vector `embedding` and differ from each other.

        They are chosen from the `max(k, fetch_k)` nearest. `lambda_mult` goes from 0, for the most variety, to 1, for
        the least. `filter`, `beam`, `score_threshold` and the errors are as in
        `similarity_search_with_score_by_vector`.
        """
        with self._lock, self._database.transaction():
            numbers, _ = self._nearest(embedding, max(k, fetch_k), **kwargs)
            vectors = list(self._database.vectors(numbers))
            chosen = maximal_marginal_relevance(np.asarray(embedding, np.float32), vectors, lambda_mult, k)
            return self._database.documents([numbers[at] for at in chosen])

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """Returns `k` documents that are near the text `query` and differ from each other.

        The other arguments and the errors are as in `max_marginal_relevance_search_by_vector`.
        """
        embedding = self.embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(embedding, k, fetch_k, lambda_mult, **kwargs)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        return partial(relevance, self.metric)
