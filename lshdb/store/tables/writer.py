"""Changing sets, and with them every table that is derived from their members."""

from collections.abc import Iterable, Sequence
from itertools import compress

import numpy as np

from lshdb import kernels, limits
from lshdb.errors import InvalidValueError
from lshdb.kernels.layout import (
    OVERLAP,
    REMOVED,
    SIZES_PER_BLOCK,
    U32,
    Entries,
    Hashes,
    SignatureValues,
)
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
    SIZES,
)
from lshdb.store.engine.lock import Lock
from lshdb.store.engine.records import Commit
from lshdb.store.tables import codecs, fields, members, packing, runs
from lshdb.store.tables.packing import CheckedSet, PackedSets
from lshdb.store.tables.runs import Pending
from lshdb.store.tables.sets import size_blocks
from lshdb.store.tables.view import View

PENDING_LIMIT = 1 << 24  # entries for one table; they take 12 bytes each while they wait
_DEFERRED_BYTES = 1 << 16  # of single puts that wait to be stored as one batch
_MERGE_STEPS = 32  # the file ends with about two steps' worth of free pages
MERGE_BYTES = 1 << 20, 1 << 26  # the least and the most for a step


class Writer(View):
    """A write transaction. After any exception it may be half done: close it.

    Entries for the run tables wait in memory until `flush` makes them one run a table. A change
    is recorded as removing the old keys and adding the new, and what stays the same cancels.
    """

    merges = True  # off for a large commit whose runs will all be merged at the end

    def __init__(self, environment: Environment, lock: Lock | None = None) -> None:
        """Begins the transaction. It takes over the lock, if given one, and frees it on closing."""
        super().__init__(environment, write=True)
        self.lock = lock
        self.pending = {table: Pending() for table in self.scheme.tables}
        self.changed_sizes: dict[int, SignatureValues] = {}
        self.deferred: list[CheckedSet] = []
        self._deferred_weight = 0

    def close(self) -> None:
        """Ends the transaction, discarding whatever is not committed, and releases the lock."""
        try:
            super().close()
        finally:
            if self.lock is not None:
                self.lock.release()

    def commit(self) -> None:
        """Stores all that waits in memory, and commits. Only `close` may follow."""
        self.settle()
        self.flush()
        self.save()

    def defer(self, checked: CheckedSet) -> None:
        """Queues a set, to be stored in one batch with those that follow.

        Call `settle` before any method other than `defer` and `commit`.
        """
        self.deferred.append(checked)
        self._deferred_weight += packing.weight([checked])
        if self._deferred_weight > _DEFERRED_BYTES:
            self.settle()

    def settle(self) -> None:
        """Stores the sets that `defer` has queued."""
        if sets := self.deferred:
            self.deferred, self._deferred_weight = [], 0
            self.store(packing.pack(self.scheme, sets))

    def store(self, packed: PackedSets) -> None:
        """Stores a batch of sets. Known keys have their sets replaced, and new ones get ids."""
        if found := self.get_many(packed.lookups):
            fresh = [
                position for position, lookup in enumerate(packed.lookups) if lookup not in found
            ]
            known = (int.from_bytes(found.get(lookup, b""), "big") for lookup in packed.lookups)
            ids = np.fromiter(known, U32)
            for stored_id in found.values():
                self._clear(int.from_bytes(stored_id, "big"))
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
                self._resize(id, size)
        else:
            self._size_newest(packed.sizes)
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
        self._size_newest(hashes.sizes().tolist())
        for table, keys in self.scheme.keys_of(hashes).items():
            self.post(table, keys, ids)

    def create(self, key_record: bytes) -> int:
        """Stores an empty set under a new key, and returns its id."""
        id: int = self._register_keys([codecs.lookup_key(key_record)]).item()
        self.add(NUMBERED.pack(SETS, id), key_record)
        return id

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
        self.state.next_id = stop
        self.state.sets += count
        for number in range(size_blocks(first), size_blocks(stop)):
            self.changed_sizes[number] = np.zeros(SIZES_PER_BLOCK, U32)
        return np.arange(first, stop, dtype=U32)

    def delete(self, key_record: bytes) -> bool:
        """Deletes the set whose key has this record, and returns whether there was one."""
        id = self.find(key_record)
        if id is not None:
            self._clear(id)
            self.remove(codecs.lookup_key(key_record))
            self.state.sets -= 1
        return id is not None

    def update(self, id: int, hashes: Hashes, elements: Sequence[ValueLike] | None) -> int:
        """Adds members to a set or discards them, and returns how many changed.

        `hashes` must ascend. With `elements`, one for each hash, they are added. With None they are
        discarded. The set's size, signature and keys in the run tables follow.
        """
        adding = elements is not None
        old_size, old_signature = self.size(id), self.signature(id)
        changed = members.edit(self, id, hashes, elements)
        if len(changed):
            size = old_size + (len(changed) if adding else -len(changed))
            limits.check_set_size(size)
            self._resize(id, size)
            signature = self._update_signature(id, changed, adding, old_size, old_signature)
            nothing = changed[:0]
            added, removed = (changed, nothing) if adding else (nothing, changed)
            self._post_one(id | REMOVED, removed, old_signature, old_size)
            self._post_one(id, added, signature, size)
        return len(changed)

    def holders(self, hashes: Hashes) -> list[int]:
        """Returns the ascending ids of the sets that hold any of the hashes.

        They come from the postings, or from a scan if the index has none.
        """
        if self.scheme.config.postings:
            [matches] = self.rank(POSTINGS, [hashes], OVERLAP, k=None, threshold=0)
            return sorted(matches["id"].tolist())
        ids = list(self.ids())
        return [id for id, count in zip(ids, self.overlaps(hashes, ids), strict=True) if count]

    def size_block(self, number: int) -> SignatureValues:
        """Returns one block of the sizes table, with this transaction's unwritten changes."""
        block = self.changed_sizes.get(number)
        return super().size_block(number) if block is None else block

    def runs(self, table: int) -> tuple[kernels.Run, ...]:
        """Writes what is pending, and returns handles on the table's runs, valid until a write."""
        # Any write may move values in memory, so handles serve one probe only.
        self.flush()
        self.shared = Commit(self.shared.record, self.state)
        return super().runs(table)

    def flush(self) -> None:
        """Writes the changed sizes, and each table's pending entries as a run, but no commit."""
        for number, block in self.changed_sizes.items():
            self.put(NUMBERED.pack(SIZES, number), block.tobytes())
        self.changed_sizes.clear()
        for table in self.pending:
            self._write_run(table)

    def post(self, table: int, keys: Ragged | Entries, ids: Ids) -> None:
        """Queues the keys of the sets `ids` for a run table, in either form of `Pending.add`."""
        self._queue(table).add(keys, ids)

    def _queue(self, table: int) -> Pending:
        """Returns the table's pending entries, after writing them as a run if they are too many."""
        if self.pending[table].weight > PENDING_LIMIT:
            self._write_run(table)
        return self.pending[table]

    def merge_step(self, table: int) -> bool:
        """Does one transaction's share of merging a table into one run, in place.

        Returns whether more steps are needed.
        """
        least, most = MERGE_BYTES
        size = min(max(sum(self.state.sizes) // _MERGE_STEPS, least), most)
        return runs.merge_step(self, table, size)

    def _write_run(self, table: int) -> None:
        """Writes the table's pending entries, if any, as a run, and does a merge that is due."""
        if self.pending[table].weight:
            pieces, self.pending[table] = self.pending[table].pieces(), Pending()
            runs.write(self, table, pieces)
            if self.merges:
                runs.merge_due(self, table)

    def _clear(self, id: int) -> None:
        """Removes all of a set but its record in the keys table, so that it can be replaced."""
        hashes = self.hashes(id)
        members.erase(self, id)
        if meta := self.get(name := NUMBERED.pack(METADATA, id)):
            if FIELDS in self.pending:
                keys = fields.keys_of([meta]).values
                self._queue(FIELDS).add_one(keys, id | REMOVED)
            self.remove(name)
        self.remove(NUMBERED.pack(SETS, id))
        self.remove(NUMBERED.pack(SIGNATURES, id))
        self._resize(id, 0)
        self._post_one(id | REMOVED, hashes, self.scheme.family.signature(hashes), len(hashes))

    def _resize(self, id: int, size: int) -> None:
        """Records a set's new size, and adjusts the index's count of elements."""
        number, slot = divmod(id, SIZES_PER_BLOCK)
        block = self._changing_sizes(number)
        self.state.elements += size - block.item(slot)
        block[slot] = size

    def _size_newest(self, sizes: list[int]) -> None:
        """Records the sizes of the new sets whose ids were given out last, a block at a time."""
        first, done = self.state.next_id - len(sizes), 0
        while done < len(sizes):
            number, slot = divmod(first + done, SIZES_PER_BLOCK)
            part = sizes[done : done + SIZES_PER_BLOCK - slot]
            self._changing_sizes(number)[slot : slot + len(part)] = part
            done += len(part)
        self.state.elements += sum(sizes)

    def _changing_sizes(self, number: int) -> SignatureValues:
        """Returns a writable copy of a block of sizes, which `flush` will store."""
        if number not in self.changed_sizes:
            self.changed_sizes[number] = self.size_block(number).copy()
        return self.changed_sizes[number]

    def _update_signature(
        self, id: int, changed: Hashes, adding: bool, old_size: int, old: SignatureValues
    ) -> SignatureValues:
        """Returns a set's new signature, and updates its buffers, after its members have changed.

        `changed` are the hashes that were added or discarded, and `old` is the signature from
        before. Buffers that run empty are rebuilt from the members, which counts as a fault.
        """
        scheme, family, key = self.scheme, self.scheme.family, NUMBERED.pack(SIGNATURES, id)
        if not scheme.is_buffered(self.size(id)):
            self.remove(key)
            touched = family.signature(changed)
            if adding:
                return np.minimum(old, touched)
            return family.signature(self.hashes(id)) if (touched == old).any() else old
        if not scheme.is_buffered(old_size):
            buffers = scheme.buffers(self.hashes(id))
        else:
            buffers = self.buffers(id)
            ran_empty = family.update_buffers(buffers, changed, adding) >= 0
            if ran_empty:
                self.state.faults += 1
                buffers = scheme.buffers(self.hashes(id))
        if self.get(key) != (record := buffers.tobytes()):
            self.put(key, record)
        return family.buffered_signature(buffers)

    def _post_one(self, id: int, hashes: Hashes, signature: SignatureValues, size: int) -> None:
        """Queues postings for the hashes, and the bands of a set of this signature and size.

        With the `REMOVED` bit in `id`, they are removals. An empty set has no entries.
        """
        if size == 0:
            return
        for table in self.scheme.tables:
            if table == POSTINGS:
                self._queue(table).add_one(hashes, id)
            elif table != FIELDS:
                self._queue(table).add_one(self.scheme.band_keys(table, signature, size), id)
