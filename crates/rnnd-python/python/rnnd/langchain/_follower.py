"""An index that follows a store's database: it catches up when a search needs it, in one change for all new writes.

The index is never trusted by a name or a counter. Either the database's log of writes proves that the database has been
in the very state that the index was last brought to, or the index is compared with the database vector by vector.
"""

import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._rnnd import Filter, Index, build, load
from ._database import Database, State

INDEX_NAME = "index.rnnd"
# The index of a database of version 1 has 32 hexadecimal digits in its name.
OLDER_INDEX_NAMES = f"index-{'[0-9a-f]' * 32}.rnnd"
# This many filters are kept for their next use.
KEPT_FILTERS = 256
# This many vectors are compared at a time, so that they are never all in memory twice.
COMPARED_AT_ONCE = 4096


def saved_index(folder: Path) -> Index | None:
    """The index in `folder`, unless it is missing or damaged."""
    for path in [folder / INDEX_NAME, *folder.glob(OLDER_INDEX_NAMES)]:
        with suppress(OSError, ValueError):
            return load(path)
    return None


class Follower:
    """The index and the filters of one database. Its methods are called inside that database's transactions."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._index: Index | None = None
        # The state of the database that the index matches, and the highest number that a document had had by then.
        self._state: State | None = None
        self._highest = 0
        # For each filter, from the least recently used: the highest number that it has been asked about, the numbers
        # that it allows, and the index's filter for those.
        self._filters: dict[bytes, tuple[int, np.ndarray, Filter]] = {}

    def index(self) -> Index | None:
        """The index of the database's vectors; None until the store has had a vector."""
        database, state = self._database, self._database.state()
        if state == self._state:
            return self._index
        deleted = database.deleted_since(self._state) if self._state and self._index is not None else None
        # If what follows is interrupted, the next call compares all vectors.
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
        """The numbers that the index lacks, and those that it must lose. One with another vector is among both."""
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
        # An index that shares nothing with the database may be anyone's, with another type of rows or another store.
        self._index = index if len(matching) and index.store == "exact" else None
        if self._index is None:
            return numbers, numbers[:0]
        return np.setdiff1d(numbers, matching), np.setdiff1d(keys, matching)

    def filter(self, index: Index, filter: Any) -> Filter:
        """The `index`'s filter for a metadata filter. A kept one only has to be asked about the later documents."""
        try:
            # Unlike `repr`, a pickle shortens no long array. It only serves as a name, and is never loaded.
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
