"""Gathers elements that arrive in any order into whole sets, in bounded memory."""

import marshal
import sqlite3
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

from lshdb.errors import StorageError
from lshdb.files.batches import Record

SPILL_AFTER = 1_000_000
_SET_COST = 4  # A set takes about as much memory as so many elements.


class Groups:
    """Sets under construction. Past `SPILL_AFTER` elements they move to a temporary file."""

    def __init__(self) -> None:
        self._held: dict[bytes, tuple[Any, str, int, dict[Any, None]]] = {}
        self._count = 0
        self._spilled: sqlite3.Connection | None = None

    def add(self, key: str | bytes | int, elements: Iterable[Any], file: str, line: int) -> None:
        """Put elements into the set `key`. As in an index, 7, "7" and b"7" are one key."""
        name = key_bytes(key)
        group = self._held.get(name)
        if group is None:
            group = self._held[name] = (key, file, line, {})
            self._count += _SET_COST
        members = group[3]
        self._count -= len(members)
        members.update(dict.fromkeys(elements))
        self._count += len(members)
        if self._count > SPILL_AFTER:
            self._spill()

    def add_pairs(self, pairs: Iterable[tuple[Any, Any, int]], file: str) -> None:
        """`add` for each key, element and line of a batch. An empty string is no element."""
        held, count = self._held, self._count
        for key, element, line in pairs:
            group = held.get(name := key_bytes(key))
            if group is None:
                group = held[name] = (key, file, line, {})
                count += _SET_COST
            if element != "" and element not in group[3]:
                group[3][element] = None
                count += 1
        self._count = count
        if count > SPILL_AFTER:
            self._spill()

    def records(self) -> Iterator[Record]:
        """Every set, in order of first appearance. Call it once."""
        if self._spilled is None:
            for key, file, line, members in self._held.values():
                yield Record(key, list(members), None, None, file, line)
            return
        self._spill()
        query = """SELECT min(rowid) OVER (PARTITION BY name) AS first, part
                   FROM parts ORDER BY first, rowid"""
        try:
            for _, rows in groupby(self._spilled.execute(query), lambda row: row[0]):
                parts = (marshal.loads(row[1]) for row in rows)
                key, file, line, members = next(parts)
                for part in parts:
                    members.update(part[3])
                yield Record(key, list(members), None, None, file, line)
        except sqlite3.Error as error:
            raise _no_room(error) from None

    def close(self) -> None:
        """Remove the temporary file."""
        if self._spilled is not None:
            self._spilled.close()

    def _spill(self) -> None:
        try:
            if self._spilled is None:
                self._spilled = sqlite3.connect("")  # On disk, and gone even after a kill.
                self._spilled.execute("CREATE TABLE parts (name BLOB, part BLOB)")
            parts = ((name, marshal.dumps(group)) for name, group in self._held.items())
            self._spilled.executemany("INSERT INTO parts VALUES (?, ?)", parts)
        except sqlite3.Error as error:
            raise _no_room(error) from None
        self._held, self._count = {}, 0


def key_bytes(key: object) -> bytes:
    """The bytes by which keys are told apart."""
    if isinstance(key, bytes):
        return key
    try:
        return str(key).encode(errors="surrogatepass")
    except ValueError:  # Python refuses to write a huge integer in decimal.
        return b"%x" % key if isinstance(key, int) else b""


def _no_room(error: sqlite3.Error) -> StorageError:
    return StorageError(f"cannot group rows in a temporary file ({error}); TMPDIR sets its place")
