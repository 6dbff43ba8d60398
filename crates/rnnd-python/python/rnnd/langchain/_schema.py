"""The tables of a vector store's SQLite database, and the steps that create them or upgrade an older database.

The `_database` module calls `upgrade` when it opens a database whose version is below `VERSION`. A document's *number*
is its primary key, and also names its vector in the search index.
"""

import json
import sqlite3
import uuid
from collections.abc import Iterable, Mapping
from typing import Any

from ._metadata import field_rows

VERSION = 2

# These tables are the same in every version. A document that is replaced gets a new number, and AUTOINCREMENT never
# reuses one, so a number identifies one vector. Only restoring the database from a backup breaks that rule.
DOCUMENT_TABLES = (
    "TABLE documents (number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, text TEXT, metadata TEXT)",
    "TABLE vectors (number INTEGER PRIMARY KEY REFERENCES documents ON DELETE CASCADE, vector BLOB NOT NULL)",
)
# An upgrade from version 1 creates these afresh: that version has other `settings` and `fields`, and no `writes`.
DERIVED_TABLES = (
    "TABLE settings (metric TEXT NOT NULL, dim INTEGER)",
    """TABLE fields (number INTEGER REFERENCES documents ON DELETE CASCADE, name TEXT, position INTEGER, value,
    digits TEXT, PRIMARY KEY (number, name, position)) WITHOUT ROWID""",
    "INDEX fields_by_value ON fields (name, value, digits)",
    # The log of writes. Each write adds a row with a *mark*, which is a random UUID, and the numbers of the documents
    # that it deleted. A database whose log has a write's mark must therefore descend from the state that the write
    # left, so a search index of that state can catch up by applying only the later writes.
    "TABLE writes (serial INTEGER PRIMARY KEY, mark TEXT NOT NULL, deleted BLOB NOT NULL)",
)


def insert_fields(connection: sqlite3.Connection, documents: Iterable[tuple[int, Mapping[str, Any]]]) -> None:
    """Adds the metadata of `documents`, which are `(number, metadata)`, to the table `fields`, for metadata filters."""
    rows = ((number, *row) for number, metadata in documents for row in field_rows(metadata))
    connection.executemany("INSERT INTO fields VALUES (?, ?, ?, ?, ?)", rows)


def upgrade(connection: sqlite3.Connection, metric: str) -> None:
    """Creates the tables, or upgrades them to `VERSION`, in one transaction. Only a new database takes `metric`."""
    with connection:
        run, dim = connection.execute, None
        run("BEGIN IMMEDIATE")
        # Another process may have upgraded the database while this one waited for the write lock.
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
