"""Look-ups and scans that allow for damage to the keys and to LMDB's own pages.

These ask LMDB. The compiled ones read a tree's pages, if it has them, and so also survive a wrong
pointer or length, which can crash LMDB.
"""

from collections.abc import Iterator
from typing import Any

from lshdb.kernels.layout import Buffer
from lshdb.kernels.reference.tree import DamageReporter, Tree, unsealed


def look_up(tree: Tree, key: bytes) -> Buffer | None:
    """Returns the checked value under the key, without its checksum, or None if there is none.

    Unlike `Tree.get`, it raises an error if damage may be hiding the record.
    """
    return look_up_in_lmdb(tree.txn, tree.damage, key)


def records_from(tree: Tree, start: bytes) -> Iterator[tuple[Buffer, Buffer]]:
    """Iterates over the records from the key `start` on, in order, while the transaction lasts.

    It yields each key with its stored value, whose checksum is neither checked nor removed.
    """
    return scan_lmdb(tree.txn, start)


def look_up_in_lmdb(txn: Any, damage: DamageReporter, key: bytes) -> Buffer | None:
    """Does what `look_up` does, by asking an LMDB transaction.

    Before it returns None, it checks the records on both sides of the place where the key belongs.
    """
    if (stored := txn.get(key)) is not None:
        return unsealed(damage, key, stored)
    # A search that a damaged key has misled ends beside it, or between the wrong records.
    cursor = txn.cursor()
    after = cursor.item() if cursor.set_range(key) else None
    before = cursor.item() if cursor.prev() else None
    for neighbour, stored in filter(None, (before, after)):
        unsealed(damage, neighbour, stored)
    if (before and _key_of(before) >= key) or (after and _key_of(after) <= key):
        raise damage(key, "cannot be looked up: the keys are out of order")
    return None


def _key_of(record: tuple[Buffer, Buffer]) -> bytes:
    """Returns a copy of the key of a (key, value) pair from a cursor."""
    key, _stored = record
    return bytes(key)


def scan_lmdb(txn: Any, start: bytes) -> Iterator[tuple[Buffer, Buffer]]:
    """Does what `records_from` does, with a cursor of an LMDB transaction."""
    cursor = txn.cursor()
    return iter(cursor if cursor.set_range(start) else ())
