"""Changing sets, and with them every table that is derived from their members."""

from collections.abc import Iterable, Sequence
from itertools import compress
from operator import attrgetter

import numpy as np

from lshdb import kernels, limits
from lshdb.errors import InvalidValueError
from lshdb.kernels.layout import OVERLAP, REMOVED, U32, Hashes
from lshdb.kernels.sources import Ids, Ragged
from lshdb.kernels.values import ValueLike
from lshdb.store.engine.environment import Environment
from lshdb.store.engine.keyspace import (
    FIELDS,
    MEMBERS,
    METADATA,
    NUMBERED,
    POSTINGS,
    SETS,
    SIGNATURES,
)
from lshdb.store.engine.lock import Lock
from lshdb.store.engine.records import Commit
from lshdb.store.tables import codecs, edits, members, packing, tombstones
from lshdb.store.tables.edits import SetEdit
from lshdb.store.tables.packing import CheckedSet, PackedSets
from lshdb.store.tables.staging import StagingView

DEFERRED_BYTES = 1 << 18  # of single puts that wait to be stored as one batch
QUEUE_LIMIT = 1 << 18  # edited sets, edited elements and deletions that may wait
ERASE_BATCH = 256  # sets
_NO_ELEMENTS = kernels.element_source([])
_UNSTORED = -1


class Writer(StagingView):
    """A write transaction. After any exception it may be half done: close it.

    Single puts, edits and deletions wait in queues, each under its key's lookup, and `settle`
    applies them in batches. Call it before any read, and before `store`.
    """

    def __init__(self, environment: Environment, lock: Lock | None = None) -> None:
        """Begins the transaction. It takes over the lock, if given one, and frees it on closing."""
        super().__init__(environment)
        self.lock = lock
        # Only a switch that never happened leaves this flag in a generation that takes writes.
        self._was_moved, self.state.moved = self.state.moved, False
        self.is_settled = True  # whoever changes anything clears it
        self._clear_queues()

    def _clear_queues(self) -> None:
        self._deletions: dict[bytes, int] = {}  # ids; these come before any put of the same key
        self._puts: dict[bytes, CheckedSet] = {}
        self._edits: dict[bytes, SetEdit] = {}
        self._put_bytes = self._queued = 0

    def close(self) -> None:
        """Ends the transaction, discarding whatever is not committed, and releases the lock."""
        try:
            super().close()
        finally:
            if self.lock is not None:
                self.lock.release()

    def commit(self) -> None:
        """Stores all that waits in memory, and commits any change. Only `close` may follow."""
        self._apply_queues()
        self.flush_or_log()
        # The next writer can begin from this state, and need not decode it again.
        if self.writes or self._was_moved:
            self.environment.left_by_writer = Commit(self.save(), self.state)
        else:
            self.environment.left_by_writer = Commit(self.shared.record, self.state)
            self.environment.left_by_writer.pages = self.shared.pages

    def settle(self) -> None:
        """Applies all that is queued, so that reads see it."""
        self._apply_queues()
        self.forget_reads()
        self.is_settled = True

    def defer(self, checked: CheckedSet) -> None:
        """Queues a set, to be stored in place of any with its key."""
        key_record, _, _ = checked
        lookup = codecs.lookup_key(key_record)
        self._edits.pop(lookup, None)
        self._puts[lookup] = checked
        self._put_bytes += packing.weight([checked])
        if self._put_bytes > DEFERRED_BYTES:
            self._apply_queues()

    def delete(self, key_record: bytes) -> bool:
        """Queues the deletion of the set with this key, and returns whether there is one."""
        lookup = codecs.lookup_key(key_record)
        if lookup in self._puts or self._queued > QUEUE_LIMIT:
            self._apply_queues()
        if lookup in self._deletions or (id := self.find(key_record)) is None:
            return False
        self._edits.pop(lookup, None)
        self._deletions[lookup] = id
        self._queued += 1
        return True

    def delete_many(self, ids: Ids) -> None:
        """Deletes distinct sets that exist, a queue's worth at a time. Nothing may be queued."""
        ids = np.sort(ids)
        for start in range(0, len(ids), QUEUE_LIMIT):
            batch = ids[start : start + QUEUE_LIMIT]
            names = kernels.record_keys(SETS, batch)
            lookups = (codecs.lookup_key(bytes(self.require(name))) for name in names)
            self._deletions = dict(zip(lookups, batch.tolist(), strict=True))
            self._apply_queues()

    def set_meta(self, id: int, record: bytes | None) -> None:
        """Replaces a set's metadata and its keys in the fields table. Nothing may be queued."""
        old = self.meta_record(id)
        if record == old:
            return
        if record is None:
            self.remove(NUMBERED.pack(METADATA, id))
        else:
            self.put(NUMBERED.pack(METADATA, id), record)
        if FIELDS in self.scheme.tables:
            self.post(FIELDS, packing.field_keys(self.scheme, [old]), np.array([id | REMOVED], U32))
            self.post(FIELDS, packing.field_keys(self.scheme, [record]), np.array([id], U32))

    def add_elements(self, key_record: bytes, hashes: Hashes, elements: Sequence[ValueLike]) -> int:
        """Queues additions to a set, which is made if need be, and returns how many are new.

        `hashes` are those of the elements, and must ascend.
        """
        edit = self._edit_of(key_record)
        if edit is None:
            # It stands among the puts, so that it gets its id in its turn.
            lookup = codecs.lookup_key(key_record)
            self._puts[lookup] = key_record, _NO_ELEMENTS, None
            edit = self._edits[lookup] = SetEdit(_UNSTORED, 0)
            self._queued += 1
        count = edit.add(self, hashes, elements)
        self._queued += count
        return count

    def discard_elements(self, key_record: bytes, hashes: Hashes) -> int:
        """Queues the removal of ascending hashes from a set, and returns how many it holds."""
        edit = self._edit_of(key_record)
        count = 0 if edit is None else edit.discard(self, hashes)
        self._queued += count
        return count

    def _edit_of(self, key_record: bytes) -> SetEdit | None:
        """Returns the queued edit of a set, which is begun if need be; None if there is no set."""
        if self._queued > QUEUE_LIMIT:
            self._apply_queues()
        lookup = codecs.lookup_key(key_record)
        edit = self._edits.get(lookup)
        if edit is None:
            if lookup in self._puts:
                self._apply_queues()
            if lookup not in self._deletions and (id := self.find(key_record)) is not None:
                edit = self._edits[lookup] = SetEdit(id, self.size(id))
                self._queued += 1
        return edit

    def drop_elements(self, hashes: Hashes) -> int:
        """Takes the ascending hashes out of every set, and returns how many sets changed.

        It finds them by the postings, or by a scan if the index has none.
        """
        self.settle()
        if self.scheme.config.postings:
            [matches] = self.rank(POSTINGS, [hashes], OVERLAP, k=None, threshold=0)
            ids = sorted(matches["id"].tolist())
        else:
            ids = list(self.ids())
            ids = list(compress(ids, self.overlaps(hashes, ids)))
        self.is_settled = False
        for batch in edits.batches(SetEdit(id, self.size(id)) for id in ids):
            for edit in batch:
                edit.discard(self, hashes)
            self._apply_edits(batch)
        return len(ids)

    def _apply_queues(self) -> None:
        """Applies the queued deletions, edits and puts, in that order."""
        deletions, puts, changed = self._deletions, self._puts, []
        for lookup, edit in self._edits.items():
            if edit.id == _UNSTORED:
                key_record, _, _ = puts[lookup]
                puts[lookup] = key_record, edit.added_source(), None
            elif edit.has_changed:
                changed.append(edit)
        self._clear_queues()
        if deletions:
            self._delete(deletions)
        if changed:
            for batch in edits.batches(sorted(changed, key=attrgetter("id"))):
                self._apply_edits(batch)
        if puts:
            self.store_many(packing.pack_all(self.scheme, puts.values()))
        if deletions and tombstones.are_too_many(self.state):
            self._purge()

    def _apply_edits(self, batch: list[SetEdit]) -> None:
        """Stores edits of distinct sets. Their sizes, signatures and entries follow."""
        for table, entries in edits.apply(self, batch):
            self.post_entries(table, entries)
        for edit in batch:
            self.resize(edit.id, edit.size)

    def store(self, packed: PackedSets) -> None:
        """Stores a batch of sets. Known keys have their sets replaced, and new ones get ids."""
        if found := self.get_many(packed.lookups):
            fresh = [
                position for position, lookup in enumerate(packed.lookups) if lookup not in found
            ]
            known = (int.from_bytes(found.get(lookup, b""), "big") for lookup in packed.lookups)
            ids = np.fromiter(known, U32)
            self._erase(sorted(int.from_bytes(stored, "big") for stored in found.values()))
            ids[fresh] = self._register_keys([packed.lookups[position] for position in fresh])
        else:
            ids = self._register_keys(packed.lookups)
        self.add_many(kernels.record_keys(SETS, ids), packed.keys)
        if any(packed.metas):
            named = compress(kernels.record_keys(METADATA, ids), packed.metas)
            self.add_many(list(named), list(filter(None, packed.metas)))
        for position, buffers in packed.buffers.items():
            self.add(NUMBERED.pack(SIGNATURES, ids[position]), buffers)
        names = kernels.record_keys(MEMBERS, ids[packed.owners], packed.bounds)
        self.add_many(names, packed.chunks, append=not found)
        if found:
            for id, size in zip(ids.tolist(), packed.sizes, strict=True):
                self.resize(id, size)
        else:
            self.size_newest(packed.sizes)
        for table, keys in packed.entries.items():
            self.post(table, keys, ids)

    def store_many(self, batches: Iterable[PackedSets]) -> int:
        """Stores each batch, and returns how many sets were given, repeated keys included."""
        count = 0
        for packed in batches:
            self.store(packed)
            count += packed.given
        return count

    def post_only(self, hashes: Ragged) -> None:
        """Adds sets, a row of hashes each, to the sizes and the run tables alone.

        They get the next ids, but neither keys nor members. It is for a scratch index that will
        only be ranked.
        """
        ids = self._new_ids(len(hashes.offsets) - 1)
        self.size_newest(hashes.sizes().tolist())
        for table, keys in self.scheme.keys_of(hashes).items():
            self.post(table, keys, ids)

    def _register_keys(self, lookups: list[bytes]) -> Ids:
        """Gives the next ids to new keys, stores them in the keys table, and returns them."""
        ids = self._new_ids(len(lookups))
        self.add_many(lookups, ids.byteswap().view("V4").tolist())
        return ids

    def _new_ids(self, count: int) -> Ids:
        """Returns the next `count` ids, and counts them as sets of size 0."""
        first, stop = self.state.next_id, self.state.next_id + count
        if stop > limits.MAX_SET_IDS:
            raise InvalidValueError(
                f"an index takes {limits.MAX_SET_IDS:,} sets; compact() reclaims deleted ones"
            )
        self.extend_sizes(stop)
        self.state.next_id = stop
        self.state.sets += count
        return np.arange(first, stop, dtype=U32)

    def _delete(self, ids_by_lookup: dict[bytes, int]) -> None:
        """Removes sets' keys, and leaves tombstones; or erases them, if the format has none."""
        ids, elements = sorted(ids_by_lookup.values()), self.state.elements
        self.remove_many(sorted(ids_by_lookup))
        if not self.scheme.format.tombstones:
            self._erase(ids)
        for id in ids:
            self.resize(id, 0)
        self.state.sets -= len(ids)
        if self.scheme.format.tombstones:
            tombstones.add(self, ids, elements - self.state.elements)

    def _purge(self) -> None:
        """Erases deleted sets, the lowest ids first, until those that are left take little room."""
        ids = self.deleted_ids()
        for start in range(0, len(ids), ERASE_BATCH):
            batch = ids[start : start + ERASE_BATCH].tolist()
            tombstones.remove(self, batch, self._erase(batch, are_deleted=True))
            if not tombstones.are_too_many(self.state):
                break

    def _erase(self, ids: list[int], are_deleted: bool = False) -> int:
        """Removes sets' entries and records, but for their sizes and those in the keys table.

        Returns how many members they had. Unless the sets `are_deleted`, and so have lost their
        sizes, it raises `CorruptError` if some are missing.
        """
        total = 0
        for start in range(0, len(ids), ERASE_BATCH):
            batch = ids[start : start + ERASE_BATCH]
            numbers = np.array(batch, U32)
            hashes = members.hashes_of_sets(self, numbers)
            sizes = hashes.sizes().tolist()
            if not are_deleted:
                self.require_sizes(batch, sizes)
            meta_keys = kernels.record_keys(METADATA, numbers)
            metas = self.get_many(meta_keys)
            keys = packing.derive(self.scheme, hashes, [metas.get(key) for key in meta_keys])
            buffered = compress(batch, map(self.scheme.is_buffered, sizes))
            self.remove_many(kernels.record_keys(SETS, numbers))
            self.remove_many(metas)
            self.remove_many(NUMBERED.pack(SIGNATURES, id) for id in buffered)
            members.erase_sets(self, numbers)
            for table, rows in keys.items():
                self.post(table, rows, numbers | np.uint32(REMOVED))
            total += sum(sizes)
        return total
