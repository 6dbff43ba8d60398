"""Keeps a vector store's search index in step with its SQLite database, which holds the authoritative data.

The store writes only to the database. Before a search it asks `Follower` for the index, which then takes in all the
writes since the last search together. The index's keys, which name its vectors, are the documents' *numbers* (their
primary keys). A new or replaced document gets a higher number than any before.

The database may have been changed by another process or restored from a backup, so no file name or counter proves that
an index matches it. Instead, the database logs each write with a random id, which identifies the *state* after it. If
the log contains the state that the index last matched, only the later writes are applied. Otherwise the index is
compared with the database vector by vector.
"""

import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._rnnd import Filter, Index, build, load
from ._database import Database, State

INDEX_NAME = "index.rnnd"
# A glob for the index file of a store in format version 1. That file's name has 32 hexadecimal digits.
OLDER_INDEX_NAMES = f"index-{'[0-9a-f]' * 32}.rnnd"
# A metadata filter is a dict of conditions that restricts a search. The documents that pass it are cached, for this
# many of the most recently used filters.
KEPT_FILTERS = 256
# This many vectors are compared at a time, so that a comparison never holds a second copy of all of them.
COMPARED_AT_ONCE = 4096


def saved_index(folder: Path) -> Index | None:
    """Loads the index that is saved in `folder`. Returns None if it is missing or damaged."""
    for path in [folder / INDEX_NAME, *folder.glob(OLDER_INDEX_NAMES)]:
        with suppress(OSError, ValueError):
            return load(path)
    return None


class Follower:
    """The index of one database, and a cache of its filters. Call its methods inside that database's transactions."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._index: Index | None = None
        # The state of the database that the index matches, and the highest document number that was in use by then.
        self._state: State | None = None
        self._highest = 0
        # The cache of filters, by the pickle of each metadata filter, from least to most recently used. An entry has
        # the highest document number that the filter has been evaluated on, the numbers that it allows, and the index's
        # `Filter` of those numbers.
        self._filters: dict[bytes, tuple[int, np.ndarray, Filter]] = {}

    def index(self) -> Index | None:
        """Brings the index up to date with the database, and returns it. It is None until a vector has been added."""
        database, state = self._database, self._database.state()
        if state == self._state:
            return self._index
        deleted = database.deleted_since(self._state) if self._state and self._index is not None else None
        # If the update below is interrupted, the missing state makes the next call compare all vectors.
        self._state = None
        if deleted is None:
            added, deleted = self._compare()
        else:
            added = database.numbers(after=self._highest)
        metric, dim = database.settings()
        if self._index is not None:
            self._index.remove(deleted, missing_ok=True, rebuild=False)
            self._index.add(database.vectors(added), added)
            if self._index.rebuild_is_due:
                self._index.rebuild()
        elif dim is not None:
            self._index = build(database.vectors(added), metric, added)
        self._state, self._highest = state, database.highest_number()
        return self._index

    def _compare(self) -> tuple[np.ndarray, np.ndarray]:
        """Compares the index with the database, and returns the numbers to add and to remove.

        If there is no index in memory yet, the one that is saved in the folder is loaded. A number whose vector differs
        is in both arrays. An index that cannot be reused is dropped, and every number is then to be added.
        """
        database, numbers = self._database, self._database.numbers()
        self._filters.clear()
        index = saved_index(database.folder) if self._index is None and database.folder else self._index
        keys = None if index is None else index.keys()
        if index is None or keys is None or keys.dtype != np.int64 or (index.metric, index.dim) != database.settings():
            self._index = None
            return numbers, numbers[:0]
        shared, equal = np.intersect1d(keys, numbers), [numbers[:0]]
        for start in range(0, len(shared), COMPARED_AT_ONCE):
            some = shared[start : start + COMPARED_AT_ONCE]
            equal.append(some[(index.get(some) == database.vectors(some)).all(axis=1)])
        matching = np.concatenate(equal)
        # An index that shares no vector with the database may be an unrelated file, with another type of values. One
        # that rounds its vectors would not hold later ones exactly. Neither is reused.
        self._index = index if len(matching) and index.store == "exact" else None
        if self._index is None:
            return numbers, numbers[:0]
        return np.setdiff1d(numbers, matching), np.setdiff1d(keys, matching)

    def filter(self, index: Index, filter: Any) -> Filter:
        """Returns a `Filter` that restricts searches of `index` to the documents that pass a metadata `filter`.

        A cached filter is evaluated only on the documents that have been added since its last use.
        """
        try:
            # The pickle is only a cache key, and is never loaded. `repr` would not do, since it shortens long arrays.
            name = pickle.dumps(filter)
        except (pickle.PicklingError, AttributeError, TypeError):
            return index.filter(self._database.passing(filter))
        kept = self._filters.pop(name, None)
        if kept is None or kept[0] < self._highest:
            numbers = self._database.passing(filter, after=kept[0] if kept else 0)
            if kept and not len(numbers):
                kept = self._highest, kept[1], kept[2]
            else:
                numbers = np.concatenate([kept[1], numbers]) if kept else numbers
                kept = self._highest, numbers, index.filter(numbers)
        self._filters[name] = kept
        if len(self._filters) > KEPT_FILTERS:
            del self._filters[next(iter(self._filters))]
        return kept[2]
