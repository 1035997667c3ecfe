"""An SQLite database less some rows of one table. Its other tables and its indexes stay."""

import re
import shutil
import sqlite3
import tempfile
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import IO

_REFERRING = """SELECT name FROM sqlite_master, pragma_foreign_key_list(name) AS link
                WHERE type = 'table' AND link."table" = ? COLLATE NOCASE"""


def obstacle(path: str, table: str) -> str | None:
    """Returns why deleting rows of this table would not be safe, or None if it would be."""
    with closing(_read_only(path)) as database:
        query = "SELECT type, sql FROM sqlite_master WHERE tbl_name = ? COLLATE NOCASE"
        for kind, sql in database.execute(query, [table]).fetchall():
            if kind == "view":
                return f"{table!r} is a view, whose rows cannot be deleted"
            if kind == "trigger" and re.search(r"(?i)\bdelete\s+on\b", sql):
                return f"deleting from {table!r} would set off a trigger"
        if found := database.execute(_REFERRING, [table]).fetchone():
            [referring] = found
            return f"the table {referring!r} refers to the rows of {table!r}"
        try:
            database.execute(f"SELECT _rowid_ FROM {_quoted(table)} LIMIT 0")
        except sqlite3.OperationalError:
            return f"the table {table!r} has no rowids"
    return None


def drop_rows(path: str, sink: IO[bytes], table: str, rowids: Iterable[int], scratch: Path) -> int:
    """Writes a copy of the database without these rows. Returns how many fewer the table has."""
    count = f"SELECT count(*) FROM {_quoted(table)}"
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        copy = Path(folder, "copy")
        try:
            with closing(_read_only(path)) as old, closing(sqlite3.connect(copy)) as new:
                old.backup(new)
                new.execute("PRAGMA secure_delete = ON")  # Or the rows stay in free pages.
                [before] = new.execute(count).fetchone()
                with new:
                    new.executemany(f"DELETE FROM {_quoted(table)} WHERE _rowid_ = ?", zip(rowids))
                [after] = new.execute(count).fetchone()
        except sqlite3.Error as error:
            raise OSError(str(error)) from error
        with copy.open("rb") as stream:
            shutil.copyfileobj(stream, sink)
    return int(before - after)


def _read_only(path: str) -> sqlite3.Connection:
    return sqlite3.connect(f"{Path(path).resolve().as_uri()}?mode=ro", uri=True)


def _quoted(name: str) -> str:
    """Returns a name as an SQL identifier."""
    return '"' + name.replace('"', '""') + '"'
