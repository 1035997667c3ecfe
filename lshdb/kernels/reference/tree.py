"""The tree: finding records, and checking them."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from lshdb.errors import CorruptError
from lshdb.kernels import values
from lshdb.kernels.layout import Buffer, MappedPages
from lshdb.kernels.values import Value


class Tree:
    """The records of an LMDB transaction, which must stay open. Threads may share a reader's.

    The compiled class reads the `pages` itself, if it is given them, and then needs no GIL.
    `damage(key, fault)` makes the error for a record.
    """

    def __init__(
        self, txn: Any, damage: Callable[[bytes, str], Exception], pages: MappedPages | None = None
    ) -> None:
        self.txn, self.damage = txn, damage

    def get(self, key: bytes) -> bytes | None:
        """The value, checked and without its checksum."""
        stored = self.txn.get(key)
        return None if stored is None else _unsealed(self, key, stored)


def _unsealed(tree: Tree, key: bytes, stored: Buffer) -> bytes:
    value = bytes(stored[:-8])
    if stored[-8:] != xxh3_64_digest(value, xxh3_64_intdigest(key)):
        raise tree.damage(key, "fails its checksum")
    return value


def require(tree: Tree, name: bytes, number: int) -> bytes:
    key = name + number.to_bytes(4, "big")
    if (value := tree.get(key)) is None:
        raise tree.damage(key, "is missing")
    return value


def scan(tree: Tree, prefix: bytes) -> Iterator[bytes]:
    cursor, key = tree.txn.cursor(), prefix
    while cursor.set_range(key) and (key := bytes(cursor.item()[0])).startswith(prefix):
        yield _unsealed(tree, key, cursor.item()[1])
        key += b"\0"


def read_keys(tree: Tree, table: int, ids: Iterable[int]) -> list[Value]:
    """The value under the table and each big-endian u32: its kind, then its bytes."""
    records = [require(tree, bytes([table]), id) for id in ids]
    if not all(records):
        raise CorruptError("the index is damaged: the key of a set is missing")
    return [values.decode(record[1:], record[0]) for record in records]
