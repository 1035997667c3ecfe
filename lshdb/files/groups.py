"""Gathers elements that arrive in any order into whole sets, in bounded memory."""

import marshal
import sqlite3
from collections.abc import Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any

from lshdb.errors import StorageError
from lshdb.files.batches import InputSet

SPILL_AFTER = 1_000_000
_SET_COST = 4  # A set takes about as much memory as so many elements.


class Groups:
    """Sets under construction. Past `SPILL_AFTER` elements they move to a temporary file."""

    def __init__(self) -> None:
        # By the bytes of its key: a set's key, first file and line, and elements in their order.
        # These are plain tuples because `marshal` writes no other kind.
        self._held: dict[bytes, tuple[Any, str, int, dict[Any, None]]] = {}
        self._count = 0
        self._spilled: sqlite3.Connection | None = None

    def add(self, key: str | bytes | int, elements: Iterable[Any], file: str, line: int) -> None:
        """Puts elements into the set `key`. As in an index, 7, "7" and b"7" are one key."""
        name = key_bytes(key)
        group = self._held.get(name)
        if group is None:
            group = self._held[name] = (key, file, line, {})
            self._count += _SET_COST
        _, _, _, members = group
        self._count -= len(members)
        members.update(dict.fromkeys(elements))
        self._count += len(members)
        if self._count > SPILL_AFTER:
            self._spill()

    def add_pairs(self, pairs: Iterable[tuple[Any, Any, int]], file: str) -> None:
        """Adds each (key, element, line) of a batch. An empty string is no element."""
        held, count = self._held, self._count
        for key, element, line in pairs:
            group = held.get(name := key_bytes(key))
            if group is None:
                group = held[name] = (key, file, line, {})
                count += _SET_COST
            _, _, _, members = group
            if element != "" and element not in members:
                members[element] = None
                count += 1
        self._count = count
        if count > SPILL_AFTER:
            self._spill()

    def records(self) -> Iterator[InputSet]:
        """Yields every set, in order of first appearance. Call it once."""
        if self._spilled is None:
            for key, file, line, members in self._held.values():
                yield InputSet(key, list(members), None, None, file, line)
            return
        self._spill()
        query = """SELECT min(rowid) OVER (PARTITION BY name) AS first, part
                   FROM parts ORDER BY first, rowid"""
        try:
            for _, rows in groupby(self._spilled.execute(query), itemgetter(0)):
                parts = (marshal.loads(part) for _, part in rows)
                key, file, line, members = next(parts)
                for _, _, _, more in parts:
                    members.update(more)
                yield InputSet(key, list(members), None, None, file, line)
        except sqlite3.Error as error:
            raise _no_room(error) from None

    def close(self) -> None:
        """Removes the temporary file, if there is one."""
        if self._spilled is not None:
            self._spilled.close()

    def _spill(self) -> None:
        """Moves the sets that are in memory to the temporary file, where a set may be in parts."""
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
    """Returns the bytes by which keys are told apart, which are equal for 7, "7" and b"7"."""
    if isinstance(key, bytes):
        return key
    try:
        return str(key).encode(errors="surrogatepass")
    except ValueError:  # Python refuses to write a huge integer in decimal.
        return b"%x" % key if isinstance(key, int) else b""


def _no_room(error: sqlite3.Error) -> StorageError:
    """Returns the error to raise when the temporary file cannot be written or read."""
    return StorageError(f"cannot group rows in a temporary file ({error}); TMPDIR sets its place")
