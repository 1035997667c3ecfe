"""Checks that all that a database holds is of a kind known to survive the deleting of rows.

Other tables, indexes and views do. So do triggers that a deletion does not set off, and SQLite's
own virtual tables, of which a full-text index of the table is rebuilt.
"""

import re
import sqlite3
from collections.abc import Iterator
from typing import NamedTuple

from lshdb.files.formats.sqlite.reading import quoted

_FULL_TEXT = ("fts3", "fts4", "fts5")
_MODULES = (*_FULL_TEXT, "fts4aux", "fts5vocab", "fts3tokenize", "rtree", "rtree_i32", "geopoly")
# The tables in which those modules keep their data are named after theirs, with one of these.
_SHADOWS = "config content data docsize idx node parent rowid segdir segments stat"
_NAME = r"""("(?:[^"]|"")*"|'(?:[^']|'')*'|`[^`]*`|\[[^\]]*\]|[^\s,()]*)"""
_VIRTUAL = re.compile(rf"(?is)CREATE VIRTUAL TABLE\s*{_NAME}.*?\bUSING\s*{_NAME}(.*)")
_CONTENT = re.compile(rf"(?i)[(,]\s*content\s*=\s*{_NAME}")
_COMMENT = re.compile(r"(?s)/\*.*?\*/|--[^\n'\"]*\n")
_REFERRING = """SELECT name FROM sqlite_master, pragma_foreign_key_list(name) AS link
                WHERE type = 'table' AND link."table" = ? COLLATE NOCASE"""


class VirtualTable(NamedTuple):
    """A table that a module provides, such as a full-text index."""

    name: str
    module: str
    content: str | None  # where an index finds its texts: "" for nowhere, and None for in itself

    @property
    def is_full_text(self) -> bool:
        """Whether it is a full-text index."""
        return self.module in _FULL_TEXT


def virtual_tables(database: sqlite3.Connection) -> list[VirtualTable]:
    """Returns the database's virtual tables."""
    found = []
    for name, sql in database.execute("SELECT name, sql FROM sqlite_master WHERE type = 'table'"):
        if virtual := _VIRTUAL.match(_COMMENT.sub(" ", sql)):
            content = _CONTENT.search(virtual[3])
            module = _unquoted(virtual[2]).lower()
            found.append(VirtualTable(name, module, _unquoted(content[1]) if content else None))
    return found


def indexes_of(database: sqlite3.Connection, table: str) -> list[str]:
    """Returns the full-text indexes that read their texts from `table`, or from a view of it."""
    return [
        virtual.name
        for virtual in virtual_tables(database)
        if virtual.is_full_text and virtual.content and _reads(database, virtual.content, table)
    ]


def obstacles(database: sqlite3.Connection, table: str) -> Iterator[str]:
    """Yields each reason why deleting rows of this table would not be safe."""
    if database.execute(
        "SELECT 1 FROM sqlite_master WHERE type = 'view' AND name = ?", [table]
    ).fetchone():
        yield f"{table!r} is a view, whose rows cannot be deleted"
    for (referring,) in database.execute(_REFERRING, [table]).fetchall():
        yield f"the table {referring!r} refers to the rows of {table!r}"
    try:
        database.execute(f"SELECT _rowid_ FROM {quoted(table)} LIMIT 0")
    except sqlite3.OperationalError:
        yield f"the table {table!r} has no rowids"
    for virtual in virtual_tables(database):
        yield from _in_virtual_table(database, virtual, table)
    for _, _, trigger in _steps(database, f"DELETE FROM {quoted(table)} WHERE _rowid_ = 0"):
        if trigger:
            yield f"deleting from {table!r} would set off the trigger {trigger!r}"
    for index in indexes_of(database, table):
        # This fails if the index needs a tokenizer that is not here.
        database.execute(f"SELECT 1 FROM {quoted(index)} WHERE {quoted(index)} MATCH 'a' LIMIT 0")


def _in_virtual_table(
    database: sqlite3.Connection, virtual: VirtualTable, table: str
) -> Iterator[str]:
    """Yields the reasons why a virtual table may not survive the deleting of rows of `table`."""
    name = virtual.name
    if virtual.module not in _MODULES:
        yield f"its table {name!r} is of the module {virtual.module}, which may depend on the rows"
    elif table in (f"{name}_{shadow}" for shadow in _SHADOWS.split()):
        yield f"{table!r} holds the inner data of the table {name!r}"
    elif virtual.content is not None and name == table:
        yield f"{table!r} is a full-text index of rows that are kept elsewhere"
    elif virtual.content == "":
        others = f"""SELECT 1 FROM {quoted(f"{name}_docsize")}
                     WHERE _rowid_ NOT IN (SELECT _rowid_ FROM {quoted(table)}) LIMIT 1"""
        if not database.execute(others).fetchone():
            yield f"the full-text index {name!r} keeps no texts, and so cannot be rebuilt"


def _reads(database: sqlite3.Connection, name: str, table: str) -> bool:
    """Tells whether selecting from the table or view `name` reads `table`."""
    query = "SELECT 1 FROM sqlite_master WHERE name = ? COLLATE NOCASE"
    if not database.execute(query, [name]).fetchone():
        return False
    steps = _steps(database, f"SELECT * FROM {quoted(name)}")
    return any(action == sqlite3.SQLITE_READ and subject == table for action, subject, _ in steps)


def _steps(database: sqlite3.Connection, sql: str) -> list[tuple[int, str | None, str | None]]:
    """Compiles a statement without running it, and returns what it would do.

    Each step is an action, its table, and the trigger or view that it comes from, if any.
    """
    steps = []

    def note(action: int, subject: str | None, *more: str | None) -> int:
        steps.append((action, subject, more[-1]))
        return sqlite3.SQLITE_OK

    database.set_authorizer(note)
    try:
        database.execute(f"EXPLAIN {sql}").fetchall()
    finally:
        database.set_authorizer(lambda *_: sqlite3.SQLITE_OK)  # Python 3.10 does not take None.
    return steps


def _unquoted(name: str) -> str:
    """Returns the name that an SQL identifier or string spells."""
    mark = name[:1]
    return name[1:-1].replace(mark * 2, mark) if mark in ("'", '"', "`", "[") else name
