"""SQLite databases, opened for reading only."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lshdb.files.batches import ColumnRows, RowBatch
from lshdb.files.source import Source

_BATCH_ROWS = 2000


def read_only(path: str) -> sqlite3.Connection:
    """Opens the database at `path` so that it cannot be changed."""
    uri = f"{Path(path).resolve().as_uri()}?mode=ro"
    return sqlite3.connect(uri, uri=True, check_same_thread=False)


def quoted(name: str) -> str:
    """Returns a name as an SQL identifier."""
    return '"' + name.replace('"', '""') + '"'


class Database:
    """An open database. A row's line is its rowid, or else its number."""

    def __init__(self, source: Source) -> None:
        self._source = source
        if not source.is_plain_file:
            raise source.error("is an SQLite database, which must be a plain file to be read")
        with self._failures():
            self._connection = read_only(source.file.path)

    def close(self) -> None:
        """Closes the connection."""
        self._connection.close()

    def names(self, views: bool) -> list[str]:
        """Returns the names of the user's own tables, and of the views too if `views` is set."""
        query = """SELECT name FROM sqlite_master WHERE type IN ('table', ?)
                   AND name NOT LIKE 'sqlite!_%' ESCAPE '!'"""
        with self._failures():
            found = self._connection.execute(query, ["view" if views else "table"])
            return [name for (name,) in found]

    def read(self, name: str) -> tuple[list[str], Iterator[RowBatch]]:
        """Returns a table's column names, and its rows in the order of their rowids."""
        table = quoted(name)
        with self._failures():
            try:
                cursor = self._connection.execute(f"SELECT _rowid_, * FROM {table} ORDER BY 1")
            except sqlite3.OperationalError:
                cursor = self._connection.execute(f"SELECT NULL, * FROM {table}")
        names = [column for column, *_ in cursor.description[1:]]
        return names, self._batches(cursor, names)

    def _batches(self, cursor: sqlite3.Cursor, names: list[str]) -> Iterator[RowBatch]:
        """Yields the rows of a cursor whose first column is the rowid, or null."""
        first = 1
        with self._failures():
            while rows := cursor.fetchmany(_BATCH_ROWS):
                ids, *columns = map(list, zip(*rows, strict=True))
                lines: Any = range(first, first + len(rows)) if None in ids else ids
                yield ColumnRows(names, dict(zip(names, columns, strict=True)).__getitem__, lines)
                first += len(rows)

    @contextmanager
    def _failures(self) -> Iterator[None]:
        """Turns what SQLite raises in the block into an `InputError`."""
        try:
            yield
        except sqlite3.Error as error:
            raise self._source.error(f"is not a readable SQLite database: {error}") from None
