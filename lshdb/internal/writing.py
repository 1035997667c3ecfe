"""Storing sets in bulk. Checking, packing and storing are apart, so each can have its thread.

Checking needs only the index's config, so it may also be done in another process.
"""

from collections.abc import Iterable, Sequence

from lshdb.index import Index
from lshdb.items import Items, Meta, checked_columns, checked_set, checked_sets, one_query
from lshdb.store.tables import packing
from lshdb.store.tables.codecs import (
    Keys,
    checked_keys,
    listed_keys,
    pack_key,
    pack_meta,
    unpack_key,
    unpack_meta,
)
from lshdb.store.tables.packing import CheckedSet, PackedSets, batches, weight
from lshdb.store.tables.writer import Writer
from lshdb.transaction import Transaction

__all__ = [
    "BulkWriter",
    "CheckedSet",
    "Items",
    "Keys",
    "Meta",
    "PackedSets",
    "batches",
    "check_key",
    "checked_columns",
    "checked_keys",
    "checked_set",
    "checked_sets",
    "fills_batch",
    "listed_keys",
    "merge_runs",
    "merges_in_place",
    "one_query",
    "plain_meta",
    "put_checked",
    "unpack_key",
    "weight",
]


def check_key(key: object) -> None:
    """Raises the error that an index would, if no set can have this key."""
    pack_key(key)


def plain_meta(meta: Meta) -> Meta:
    """Returns metadata as it would be read back, or raises the error that an index would."""
    return unpack_meta(pack_meta(meta))


def fills_batch(total_weight: int) -> bool:
    """Returns whether checked sets of this total `weight` are enough to be packed together."""
    return total_weight >= packing.BATCH_BYTES


def put_checked(db: Index, sets: Iterable[CheckedSet]) -> int:
    """Stores sets that have been checked, in one transaction, and returns their number."""
    with db.transaction() as tx:
        return tx._store(packing.pack_all(tx._scheme, sets))


class BulkWriter:
    """The steps of `put_many` and of a commit, one at a time, for an open transaction."""

    def __init__(self, tx: Transaction) -> None:
        self._tx = tx

    def pack(self, sets: Sequence[CheckedSet]) -> list[PackedSets]:
        """Hashes and sketches the sets, and returns them ready to store. Any thread may call it."""
        return [packing.pack(self._tx._scheme, sets)] if sets else []

    def store(self, packed: Iterable[PackedSets]) -> None:
        """Puts the sets, replacing those with the same keys. Needs the transaction's thread."""
        self._tx._store(packed)

    def flush(self, *, merge: bool) -> None:
        """Writes the waiting postings and band keys as runs, which leaves `commit` little but I/O.

        It needs the transaction's thread. Without `merge` the new runs are not merged with older
        ones, which saves time if `merge_runs` or a compaction is to follow.
        """
        with self._tx._view() as writer:
            writer.merges = merge
        self._tx._write(Writer.flush)

    def commit(self) -> None:
        """Commits now, from any thread. The end of the `with` block then has nothing to do."""
        self._tx._commit()


def merges_in_place(db: Index) -> bool:
    """Returns whether the index's format allows `merge_runs`. Format 1 must be compacted."""
    with db._view() as view:
        return view.scheme.format.floors


def merge_runs(db: Index) -> None:
    """Makes each table one run, in many small transactions and without a copy of the index."""
    with db._view() as view:
        tables = [table for table in view.scheme.tables if len(view.state.runs[table]) > 1]
    for table in tables:
        is_unfinished = True
        while is_unfinished:
            with db._transaction() as tx:
                is_unfinished = tx._write(Writer.merge_step, table)
