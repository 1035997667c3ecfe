"""Look-ups and scans that allow for damage to the keys and to LMDB's own pages.

These ask LMDB. The compiled ones read a tree's pages, if it has them, and so also survive a wrong
pointer or length, which can crash LMDB.
"""

from collections.abc import Callable, Iterator
from typing import Any

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from lshdb.kernels.layout import Buffer
from lshdb.kernels.reference.tree import Tree

Damage = Callable[[bytes, str], Exception]


def look_up(tree: Tree, key: bytes) -> Buffer | None:
    """`Tree.get`, which gives None only if no damage is hiding the record."""
    return through_lmdb(tree.txn, tree.damage, key)


def records_from(tree: Tree, start: bytes) -> Iterator[tuple[Buffer, Buffer]]:
    """Keys and stored values, unchecked, in order from `start` on. It ends with the transaction."""
    return scan_lmdb(tree.txn, start)


def through_lmdb(txn: Any, damage: Damage, key: bytes) -> Buffer | None:
    if (stored := txn.get(key)) is not None:
        return _unsealed(damage, key, stored)
    # A search that a damaged key has misled ends beside it, or between the wrong records.
    cursor = txn.cursor()
    after = cursor.item() if cursor.set_range(key) else None
    before = cursor.item() if cursor.prev() else None
    for neighbour, stored in filter(None, (before, after)):
        _unsealed(damage, neighbour, stored)
    if (before and bytes(before[0]) >= key) or (after and bytes(after[0]) <= key):
        raise damage(key, "cannot be looked up: the keys are out of order")
    return None


def scan_lmdb(txn: Any, start: bytes) -> Iterator[tuple[Buffer, Buffer]]:
    cursor = txn.cursor()
    return iter(cursor if cursor.set_range(start) else ())


def _unsealed(damage: Damage, key: Buffer, stored: Buffer) -> Buffer:
    if stored[-8:] != xxh3_64_digest(stored[:-8], xxh3_64_intdigest(key)):
        raise damage(bytes(key), "fails its checksum")
    return stored[:-8]
