"""Documents, their metadata and their vectors in SQLite, which is all that a store needs to survive."""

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

from ._conditions import Condition, plain, stored

NAME = "documents.sqlite"
VERSION = 1
# Seconds to wait for another process's write.
PATIENCE = 600

# A document that is replaced gets a new number, and no number is used twice. So a number stands for one vector for
# good, and an index of any age can be brought up to date. The lineage names the database whose numbers those are.
TABLES = (
    "settings (metric TEXT NOT NULL, lineage TEXT NOT NULL, dim INTEGER)",
    "documents (number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, text TEXT, metadata TEXT)",
    "vectors (number INTEGER PRIMARY KEY REFERENCES documents ON DELETE CASCADE, vector BLOB NOT NULL)",
    """fields (number INTEGER REFERENCES documents ON DELETE CASCADE, name TEXT, value, PRIMARY KEY (number, name))
    WITHOUT ROWID""",
)


def connect(folder: Path | None) -> sqlite3.Connection:
    path = folder / NAME if folder else ":memory:"
    connection = sqlite3.connect(path, timeout=PATIENCE, isolation_level=None, check_same_thread=False)
    connection.execute("PRAGMA foreign_keys = ON")
    return connection


class Database:
    """It is for one thread at a time."""

    def __init__(self, folder: Path | None, metric: str) -> None:
        self.folder, self._process, self._connection = folder, os.getpid(), connect(folder)
        self._inherited: list[sqlite3.Connection] = []
        with self.transaction(writes=self._one("PRAGMA user_version") == 0):
            if self._one("PRAGMA user_version") == 0:
                for table in TABLES:
                    self._run(f"CREATE TABLE {table}")
                self._run("CREATE INDEX fields_by_value ON fields (name, value)")
                self._run("INSERT INTO settings VALUES (?, ?, NULL)", metric, uuid.uuid4().hex)
                self._run(f"PRAGMA user_version = {VERSION}")
            if self._one("PRAGMA user_version") > VERSION:
                raise ValueError(f"{folder} was written by a later rnnd; upgrade to open it")

    def _run(self, sql: str, *values: Any) -> sqlite3.Cursor:
        return self._connection.execute(sql, values)

    def _one(self, sql: str, *values: Any) -> Any:
        return self._run(sql, *values).fetchone()[0]

    @contextmanager
    def transaction(self, writes: bool = False) -> Iterator[None]:
        # SQLite's connection to a file may be neither used nor closed after a fork.
        if self.folder and self._process != os.getpid():
            self._inherited.append(self._connection)
            self._process, self._connection = os.getpid(), connect(self.folder)
        with self._connection:
            self._run("BEGIN IMMEDIATE" if writes else "BEGIN")
            yield

    def settings(self) -> tuple[str, str, int | None]:
        """The metric, the lineage, and the dimension once there has been a vector."""
        return self._run("SELECT metric, lineage, dim FROM settings").fetchone()

    def stamp(self) -> tuple[int, int]:
        """Changes when another connection has written."""
        return self._process, self._one("PRAGMA data_version")

    def delete(self, ids: Sequence[str]) -> list[int]:
        """Returns the numbers of those that were there."""
        numbers = [row[0] for id in ids for row in self._run("SELECT number FROM documents WHERE id = ?", id)]
        self._connection.executemany("DELETE FROM documents WHERE number = ?", zip(numbers))
        return numbers

    def insert(self, ids: Sequence[str], texts: Sequence[str], metadatas: Sequence[dict], vectors: np.ndarray) -> None:
        if (dim := self.settings()[2]) is None:
            self._run("UPDATE settings SET dim = ?", vectors.shape[1])
        elif dim != vectors.shape[1]:
            raise ValueError(f"the store has vectors of {dim} values, and these have {vectors.shape[1]}")
        first = self._one("SELECT coalesce(max(seq), 0) + 1 FROM sqlite_sequence")
        numbers, encode = range(first, first + len(ids)), json.JSONEncoder(default=plain).encode
        insert = self._connection.executemany
        insert(
            "INSERT INTO documents VALUES (?, ?, ?, ?)", zip(numbers, ids, texts, map(encode, metadatas), strict=True)
        )
        insert("INSERT INTO vectors VALUES (?, ?)", zip(numbers, (vector.data for vector in vectors), strict=True))
        pairs = zip(numbers, metadatas, strict=True)
        fields = ((number, name, stored(value)) for number, metadata in pairs for name, value in metadata.items())
        insert("INSERT INTO fields VALUES (?, ?, ?)", fields)

    def numbers(self, after: int = 0, condition: Condition = ("1", [])) -> np.ndarray:
        found = self._run(f"SELECT number FROM documents WHERE number > ? AND {condition[0]}", after, *condition[1])
        return np.fromiter((row[0] for row in found), np.int64)

    def count(self) -> int:
        return self._one("SELECT count(*) FROM documents")

    def vectors(self, numbers: Sequence[int] | np.ndarray) -> np.ndarray:
        vectors = np.empty((len(numbers), self.settings()[2] or 0), np.float32)
        for at, number in enumerate(numbers):
            vectors[at] = np.frombuffer(self._one("SELECT vector FROM vectors WHERE number = ?", int(number)), "<f4")
        return vectors

    def documents(self, keys: Sequence[Any], by_id: bool = False) -> list[Document]:
        """Those with these numbers or ids that are there, in order."""
        sql = f"SELECT id, text, metadata FROM documents WHERE {'id' if by_id else 'number'} = ?"
        rows = (row for key in keys for row in self._run(sql, key))
        return [Document(text, id=id, metadata=json.loads(metadata)) for id, text, metadata in rows]

    def copy_to(self, folder: Path) -> str:
        """Replaces the database in `folder`, whole or not at all, and returns the copy's lineage."""
        lineage = uuid.uuid4().hex
        # An unnamed database is a temporary file. The copy has its own lineage before anyone can see it.
        with closing(sqlite3.connect("", isolation_level=None)) as draft, closing(connect(folder)) as copy:
            self._connection.backup(draft)
            draft.execute("UPDATE settings SET lineage = ?", (lineage,))
            draft.backup(copy)
        return lineage
