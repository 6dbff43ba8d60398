"""The tables of a store's SQLite database, and the steps that make them or bring an older database up to date."""

import json
import sqlite3
import uuid
from collections.abc import Iterable, Mapping
from typing import Any

from ._metadata import field_rows

VERSION = 2

# A document that is replaced gets a new number, and numbers only grow, unless the database is restored from a backup.
DOCUMENT_TABLES = (
    "TABLE documents (number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, text TEXT, metadata TEXT)",
    "TABLE vectors (number INTEGER PRIMARY KEY REFERENCES documents ON DELETE CASCADE, vector BLOB NOT NULL)",
)
# Version 1 had other tables of settings and fields, and none of writes.
DERIVED_TABLES = (
    "TABLE settings (metric TEXT NOT NULL, dim INTEGER)",
    """TABLE fields (number INTEGER REFERENCES documents ON DELETE CASCADE, name TEXT, position INTEGER, value,
    digits TEXT, PRIMARY KEY (number, name, position)) WITHOUT ROWID""",
    "INDEX fields_by_value ON fields (name, value, digits)",
    # Each write logs the numbers that it deleted, under a random mark. A database that has a mark therefore descends
    # from the very state that this write left.
    "TABLE writes (serial INTEGER PRIMARY KEY, mark TEXT NOT NULL, deleted BLOB NOT NULL)",
)


def insert_fields(connection: sqlite3.Connection, documents: Iterable[tuple[int, Mapping[str, Any]]]) -> None:
    """Makes the metadata of these numbered documents searchable."""
    rows = ((number, *row) for number, metadata in documents for row in field_rows(metadata))
    connection.executemany("INSERT INTO fields VALUES (?, ?, ?, ?, ?)", rows)


def upgrade(connection: sqlite3.Connection, metric: str) -> None:
    """Gives the database today's tables, in one transaction. A new database gets this `metric`."""
    with connection:
        run, dim = connection.execute, None
        run("BEGIN IMMEDIATE")
        # Another process may have upgraded the database while this one waited for its turn.
        if (version := run("PRAGMA user_version").fetchone()[0]) >= VERSION:
            return
        if version == 1:
            metric, dim = run("SELECT metric, dim FROM settings").fetchone()
            run("DROP TABLE settings")
            run("DROP TABLE fields")
            run("UPDATE documents SET text = '' WHERE text IS NULL")
        for table in DERIVED_TABLES if version else DOCUMENT_TABLES + DERIVED_TABLES:
            run(f"CREATE {table}")
        run("INSERT INTO settings VALUES (?, ?)", (metric, dim))
        run("INSERT INTO writes VALUES (NULL, ?, x'')", (uuid.uuid4().hex,))
        documents = run("SELECT number, metadata FROM documents")
        insert_fields(connection, ((number, json.loads(metadata)) for number, metadata in documents))
        run(f"PRAGMA user_version = {VERSION}")
