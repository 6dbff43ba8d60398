"""An index that follows a database: it catches up when a search needs it, with one change for all that has come."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from .._rnnd import Filter, Index, build, load
from ._conditions import Condition
from ._database import Database

# Filters that are kept for their next use.
KEPT_FILTERS = 256


def index_path(folder: Path, lineage: str) -> Path:
    return folder / f"index-{lineage}.rnnd"


class Follower:
    """Its methods are called within the database's transactions."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._forget("")

    def _forget(self, lineage: str) -> None:
        self._lineage, self._highest, self._has_added = lineage, 0, True
        self._index: Index | None = None
        self._stamp: tuple[int, int] | None = None
        self._deleted: list[int] = []
        # From the least recently used: the highest number that each has been asked about, those it allows, and itself.
        self._filters: dict[str, tuple[int, np.ndarray, Filter]] = {}

    def note_change(self, deleted: list[int]) -> None:
        """After a write through the same connection, which does not change its stamp."""
        self._has_added = True
        self._deleted += deleted

    def index(self) -> Index | None:
        """None until the store has had a vector."""
        database, stamp = self._database, self._database.stamp()
        if stamp == self._stamp and not self._has_added:
            return self._index
        metric, lineage, dim = database.settings()
        if lineage != self._lineage:
            self._forget(lineage)
        if self._index is None and database.folder:
            # Without it, or with a damaged one, the index is built again.
            with suppress(OSError, ValueError):
                self._index = load(index_path(database.folder, lineage))
        if stamp == self._stamp or self._index is None:
            added = database.numbers(after=self._highest)
        else:
            ours, theirs = self._index.keys(), database.numbers()
            added, self._deleted = np.setdiff1d(theirs, ours), np.setdiff1d(ours, theirs).tolist()
            self._highest = int(theirs.max(initial=self._highest))
        # If this is interrupted, all numbers are compared next time.
        self._stamp = None
        if self._index is not None:
            self._index.remove(self._deleted, missing_ok=True)
            self._index.add(database.vectors(added), added)
        elif dim is not None:
            self._index = build(database.vectors(added), metric, added)
        self._highest = int(added.max(initial=self._highest))
        self._stamp, self._has_added, self._deleted = stamp, False, []
        return self._index

    def filter(self, index: Index, condition: Condition) -> Filter:
        """A document's metadata never changes under its number, so a kept filter needs only the later ones."""
        name = repr(condition)
        kept = self._filters.pop(name, None)
        if kept is None or kept[0] < self._highest:
            numbers = self._database.numbers(kept[0] if kept else 0, condition)
            if kept and not len(numbers):
                kept = self._highest, kept[1], kept[2]
            else:
                numbers = np.concatenate([kept[1], numbers]) if kept else numbers
                kept = self._highest, numbers, index.filter(numbers)
        self._filters[name] = kept
        if len(self._filters) > KEPT_FILTERS:
            del self._filters[next(iter(self._filters))]
        return kept[2]
