"""An SQLite database less some rows of one table. Its other tables and its indexes stay."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO

from lshdb.files.formats.sqlite.obstacles import indexes_of, obstacles, virtual_tables
from lshdb.files.formats.sqlite.reading import quoted, read_only


def obstacle(path: str, table: str) -> str | None:
    """Returns why deleting rows of this table would not be safe, or None if it would be."""
    with closing(read_only(path)) as database:
        try:
            return next(obstacles(database, table), None)
        except sqlite3.Error as error:
            return f"SQLite cannot tell what deleting from {table!r} would do ({error})"


def drop_rows(path: str, sink: IO[bytes], table: str, rowids: Iterable[int], scratch: Path) -> int:
    """Writes a copy of the database without these rows. Returns how many fewer the table has."""
    count = f"SELECT count(*) FROM {quoted(table)}"
    with copying(path, sink, scratch) as new:
        new.execute("PRAGMA secure_delete = ON")  # Or the rows stay in free pages.
        [before] = new.execute(count).fetchone()
        commands = dict.fromkeys(indexes_of(new, table), "rebuild")
        if any(one.name == table and one.is_full_text for one in virtual_tables(new)):
            commands[table] = "optimize"  # Until then it keeps the words of deleted rows.
        with new:
            new.executemany(f"DELETE FROM {quoted(table)} WHERE _rowid_ = ?", zip(rowids))
            for index, command in commands.items():
                new.execute(f"INSERT INTO {quoted(index)} ({quoted(index)}) VALUES (?)", [command])
        [after] = new.execute(count).fetchone()
    return int(before - after)


@contextmanager
def copying(path: str, sink: IO[bytes], scratch: Path) -> Iterator[sqlite3.Connection]:
    """Opens a copy of a database, with all its commits, which goes to `sink` after the block."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        copy = Path(folder, "copy")
        try:
            with closing(read_only(path)) as old, closing(sqlite3.connect(copy)) as new:
                old.backup(new)
                yield new
        except sqlite3.Error as error:
            raise OSError(str(error)) from error
        with copy.open("rb") as stream:
            shutil.copyfileobj(stream, sink)
