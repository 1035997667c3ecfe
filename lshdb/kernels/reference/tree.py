"""Reading records from LMDB's B+ tree, and checking their checksums."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from lshdb.errors import CorruptError
from lshdb.kernels import values
from lshdb.kernels.layout import Buffer, MappedPages
from lshdb.kernels.reference.records import checksum
from lshdb.kernels.values import Value

# Makes the error for a damaged record, given its key and what is wrong with it.
DamageReporter = Callable[[bytes, str], Exception]


class Tree:
    """The records of an LMDB transaction, which must stay open. Threads may share a reader's.

    The compiled class reads the `pages` itself, if it is given them, and then needs no GIL.
    `damage(key, fault)` makes the error for a record.
    """

    def __init__(self, txn: Any, damage: DamageReporter, pages: MappedPages | None = None) -> None:
        self.txn, self.damage = txn, damage

    def get(self, key: bytes) -> bytes | None:
        """Returns the value under the key, checked and without its checksum, or None if absent."""
        stored = self.txn.get(key)
        return None if stored is None else bytes(unsealed(self.damage, key, stored))


def unsealed(damage: DamageReporter, key: Buffer, stored: Buffer) -> Buffer:
    """Returns a stored value without its checksum, or raises `damage`'s error if that is wrong."""
    if stored[-8:] != checksum(key, stored[:-8]):
        raise damage(bytes(key), "fails its checksum")
    return stored[:-8]


def require(tree: Tree, name: bytes, number: int) -> bytes:
    """Returns the value under `name` and a big-endian u32. A missing record counts as damage."""
    key = name + number.to_bytes(4, "big")
    if (value := tree.get(key)) is None:
        raise tree.damage(key, "is missing")
    return value


def scan(tree: Tree, prefix: bytes) -> Iterator[bytes]:
    """Yields the checked values of the records whose keys begin with the prefix, in order."""
    cursor, start = tree.txn.cursor(), prefix
    while cursor.set_range(start):
        found, stored = cursor.item()
        key = bytes(found)
        if not key.startswith(prefix):
            return
        yield bytes(unsealed(tree.damage, key, stored))
        start = key + b"\0"


def read_keys(tree: Tree, table: int, ids: Iterable[int]) -> list[Value]:
    """Returns the key under which the user stored each of the sets with these ids.

    `table` is the number of the sets table, whose record for an id is the key's kind and bytes.
    """
    records = [require(tree, bytes([table]), id) for id in ids]
    if not all(records):
        raise CorruptError("the index is damaged: the key of a set is missing")
    return [values.decode(record[1:], record[0]) for record in records]
