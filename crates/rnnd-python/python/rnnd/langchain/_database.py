"""The SQLite database of a vector store: its documents, their metadata and their vectors.

The database is the store's only authoritative data; the `_follower` module can rebuild the search index from it. A
document has the caller's string *id*, and a *number*, which is its primary key and also names its vector in the index.
A new or replaced document gets a higher number than any before. Each write is recorded in a log, from which the index
learns what has been deleted. The `_schema` module defines the tables.
"""

import json
import os
import sqlite3
import uuid
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from langchain_core.documents import Document

from ._metadata import Selector, plain
from ._schema import VERSION, insert_fields, upgrade

NAME = "documents.sqlite"
# How long to wait for another process's write to finish.
BUSY_TIMEOUT_SECONDS = 600
# The log keeps this many writes, in about 5 MB plus 8 bytes for each document that they deleted. An index that is
# further behind must be compared with the database vector by vector.
LOGGED_WRITES = 100_000

# Identifies a state of the database, by the serial number and the mark (a random UUID) of the write that led to it.
State = tuple[int, str]


def connect(path: Path | str) -> sqlite3.Connection:
    connection = sqlite3.connect(path, timeout=BUSY_TIMEOUT_SECONDS, isolation_level=None, check_same_thread=False)
    connection.execute("PRAGMA foreign_keys = ON")
    # SQLite commits by deleting its journal. Only EXTRA then syncs the folder, so that a power cut cannot bring the
    # journal back and undo the commit.
    connection.execute("PRAGMA synchronous = EXTRA")
    # On macOS, a plain sync leaves the data in the disk's cache.
    connection.execute("PRAGMA fullfsync = ON")
    return connection


class Database:
    """A connection to the database in `folder`, or to one in memory if that is None.

    `metric` is used only if the database is new. Only one thread may use the object at a time, and its queries must run
    inside `transaction`.
    """

    def __init__(self, folder: Path | None, metric: str) -> None:
        self.folder, self._first_metric = folder, metric
        self._connection = connect(folder / NAME if folder else ":memory:")
        self._opened = self._process_and_file()
        self._inherited: list[sqlite3.Connection] = []
        self._check_version()

    def _process_and_file(self) -> tuple[int, int]:
        """Returns the process id and the database file's inode, which must stay the same for a connection to be used.

        A fork changes the first, and moving a backup over the file changes the second.
        """
        return (os.getpid(), os.stat(self.folder / NAME).st_ino) if self.folder else (0, 0)

    def _check_version(self) -> None:
        """Creates or upgrades the tables if needed. Raises ValueError if a later version of rnnd wrote them."""
        if (version := self._one("PRAGMA user_version")) > VERSION:
            raise ValueError(f"{self.folder} was written by a later rnnd; upgrade to open it")
        try:
            if version < VERSION:
                upgrade(self._connection, self._first_metric)
        except sqlite3.OperationalError as error:
            if version == 0 or "readonly" not in str(error):
                raise
            # An old store that is read-only cannot be upgraded in place. It is served from an upgraded temporary copy,
            # which is made read-only too.
            with closing(self._connection):
                self._connection.backup(copy := connect(""))
            upgrade(copy, self._first_metric)
            copy.execute("PRAGMA query_only = ON")
            self._connection = copy

    def _run(self, sql: str, *values: Any) -> sqlite3.Cursor:
        return self._connection.execute(sql, values)

    def _one(self, sql: str, *values: Any) -> Any:
        return self._run(sql, *values).fetchone()[0]

    @contextmanager
    def transaction(self, writes: bool = False) -> Iterator[None]:
        """Runs a `with` block as one transaction, after reconnecting if needed. `writes` takes the write lock first."""
        if self.folder and self._opened != self._process_and_file():
            # A child process may neither use nor close a connection that it inherited, so it keeps that connection in
            # `_inherited`, where the garbage collector will not close it.
            if self._opened[0] == os.getpid():
                self._connection.close()
            else:
                self._inherited.append(self._connection)
            self._connection, self._opened = connect(self.folder / NAME), self._process_and_file()
        if self.folder:
            # The file may have been restored from a backup with an older version of the tables.
            self._check_version()
        with self._connection:
            self._run("BEGIN IMMEDIATE" if writes else "BEGIN")
            yield

    def settings(self) -> tuple[str, int | None]:
        """Returns the metric and the dimension. The dimension is None until a vector has been added."""
        return self._run("SELECT metric, dim FROM settings").fetchone()

    def state(self) -> State:
        return self._run("SELECT serial, mark FROM writes ORDER BY serial DESC LIMIT 1").fetchone()

    def deleted_since(self, state: State) -> np.ndarray | None:
        """Returns the numbers of the documents that were deleted after `state`.

        The result is None if the log does not contain `state`: it is too old, or the database has been replaced.
        """
        if not self._one("SELECT count(*) FROM writes WHERE serial = ? AND mark = ?", *state):
            return None
        logged = self._run("SELECT deleted FROM writes WHERE serial > ?", state[0])
        return np.frombuffer(b"".join(row[0] for row in logged), "<i8")

    def highest_number(self) -> int:
        """Returns the highest number that any document has had, including deleted ones."""
        return self._one("SELECT coalesce(max(seq), 0) FROM sqlite_sequence")

    def numbers_of(self, ids: Sequence[str]) -> list[int]:
        """Returns the numbers of the documents with these `ids`. An unknown id is skipped."""
        return [row[0] for id in ids for row in self._run("SELECT number FROM documents WHERE id = ?", id)]

    def delete(self, numbers: Sequence[int]) -> None:
        """Deletes the documents with these `numbers`, and adds an entry to the log of writes.

        Every transaction that changes documents calls this once, even if it deletes none, so that the state changes.
        """
        self._connection.executemany("DELETE FROM documents WHERE number = ?", zip(numbers))
        self._run("INSERT INTO writes VALUES (NULL, ?, ?)", uuid.uuid4().hex, np.array(numbers, "<i8").tobytes())
        self._run("DELETE FROM writes WHERE serial <= ?", self.state()[0] - LOGGED_WRITES)

    def upsert(self, ids: Sequence[str], texts: Sequence[str], metadatas: Sequence[dict], vectors: np.ndarray) -> None:
        """Adds documents under new numbers, and deletes any that had the same ids."""
        if (dim := self.settings()[1]) is None:
            self._run("UPDATE settings SET dim = ?", vectors.shape[1])
        elif dim != vectors.shape[1]:
            raise ValueError(f"the store has vectors of {dim} values, and these have {vectors.shape[1]}")
        self.delete(self.numbers_of(ids))
        first = self.highest_number() + 1
        numbers, encode = range(first, first + len(ids)), json.JSONEncoder(default=plain).encode
        insert = self._connection.executemany
        insert(
            "INSERT INTO documents VALUES (?, ?, ?, ?)", zip(numbers, ids, texts, map(encode, metadatas), strict=True)
        )
        insert("INSERT INTO vectors VALUES (?, ?)", zip(numbers, (vector.data for vector in vectors), strict=True))
        insert_fields(self._connection, zip(numbers, metadatas, strict=True))

    def numbers(self, after: int = 0) -> np.ndarray:
        """Returns the documents' numbers that are above `after`, in ascending order."""
        found = self._run("SELECT number FROM documents WHERE number > ? ORDER BY number", after)
        return np.fromiter((row[0] for row in found), np.int64)

    def passing(self, filter: Any, after: int = 0) -> np.ndarray:
        """Returns the numbers above `after` of the documents that pass a metadata `filter`, in ascending order."""

        def read_fields(name: str, test: str, operand: Any) -> sqlite3.Cursor:
            sql = f"SELECT number, value, digits FROM fields WHERE name = ? AND {test} AND number > ?"
            return self._run(sql, name, operand, after)

        return Selector(lambda: self.numbers(after), read_fields).passing(filter)

    def count(self) -> int:
        return self._one("SELECT count(*) FROM documents")

    def vectors(self, numbers: Sequence[int] | np.ndarray) -> np.ndarray:
        vectors = np.empty((len(numbers), self.settings()[1] or 0), np.float32)
        for at, number in enumerate(numbers):
            vectors[at] = np.frombuffer(self._one("SELECT vector FROM vectors WHERE number = ?", int(number)), "<f4")
        return vectors

    def documents(self, keys: Sequence[Any], by_id: bool = False) -> list[Document]:
        """Returns the documents whose numbers, or with `by_id` whose ids, are `keys`. Unknown keys are skipped."""
        sql = f"SELECT id, text, metadata FROM documents WHERE {'id' if by_id else 'number'} = ?"
        rows = (row for key in keys for row in self._run(sql, key))
        return [Document(text, id=id, metadata=json.loads(metadata)) for id, text, metadata in rows]

    def copy_to(self, folder: Path) -> None:
        """Replaces the database in `folder` with a copy of this one, atomically."""
        with closing(connect(folder / NAME)) as copy:
            self._connection.backup(copy)
