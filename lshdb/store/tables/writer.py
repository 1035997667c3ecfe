"""Changing sets, and with them every table that is derived from their members."""

from collections.abc import Iterable, Sequence

import numpy as np

from lshdb import kernels, limits
from lshdb.errors import InvalidValueError
from lshdb.kernels.layout import OVERLAP, REMOVED, SIZES_PER_BLOCK, U32, Hashes, Signature
from lshdb.kernels.sources import Ragged
from lshdb.kernels.values import ValueLike
from lshdb.store.engine.environment import Environment
from lshdb.store.engine.keyspace import METADATA, NUMBERED, POSTINGS, SETS, SIGNATURES, SIZES
from lshdb.store.engine.lock import Lock
from lshdb.store.engine.records import Commit
from lshdb.store.tables import codecs, members, runs
from lshdb.store.tables.codecs import PackedSet
from lshdb.store.tables.view import View

PENDING_LIMIT = 1 << 23  # entries for one table; they take 8 bytes each while they wait
_ARRAY_WEIGHT = 16  # what an array itself takes, in entries


class _Pending:
    """Entries that wait to become a run: arrays of keys, and for each array its id."""

    def __init__(self) -> None:
        self.keys: list[Hashes] = []
        self.ids: list[int] = []
        self.weight = 0


class Writer(View):
    """A write transaction. After any exception it may be half done: close it.

    Entries for the run tables wait in memory until `flush` makes them one run a table. A change
    is recorded as removing the old keys and adding the new, and what stays the same cancels.
    """

    def __init__(self, environment: Environment, lock: Lock | None = None) -> None:
        """Takes over the lock, if given one, and releases it on closing."""
        super().__init__(environment, write=True)
        self.lock = lock
        self.pending = {table: _Pending() for table in self.scheme.tables}
        self.changed_sizes: dict[int, Signature] = {}

    def close(self) -> None:
        try:
            super().close()
        finally:
            if self.lock is not None:
                self.lock.release()

    def commit(self) -> None:
        self.flush()
        self.save()

    def store(self, packed: PackedSet) -> None:
        id = self.find(packed.key)
        new = id is None
        if id is None:
            id = self.create(packed.key)
        else:
            self._clear(id)
            self.put(NUMBERED.pack(SETS, id), packed.key)
        if packed.meta is not None:
            self.add(NUMBERED.pack(METADATA, id), packed.meta)
        members.write(self, id, packed.chunks, append=new)
        size = len(packed.hashes)
        if self.scheme.is_buffered(size):
            self.add(NUMBERED.pack(SIGNATURES, id), self.scheme.buffers(packed.hashes).tobytes())
        self._resize(id, size)
        self._post(id, packed.hashes, self.scheme.family.signature(packed.hashes), size)

    def store_many(self, sets: Iterable[PackedSet]) -> int:
        count = 0
        for packed in sets:
            self.store(packed)
            count += 1
        return count

    def create(self, key_record: bytes) -> int:
        """Stores an empty set under a new key."""
        id = self.state.next_id
        if id >= limits.SET_IDS:
            raise InvalidValueError(
                f"an index takes {limits.SET_IDS:,} sets; compact() reclaims deleted ones"
            )
        self.state.next_id += 1
        self.state.sets += 1
        self.add(codecs.lookup_key(key_record), id.to_bytes(4, "big"))
        self.add(NUMBERED.pack(SETS, id), key_record)
        if id % SIZES_PER_BLOCK == 0:
            self.changed_sizes[id // SIZES_PER_BLOCK] = np.zeros(SIZES_PER_BLOCK, U32)
        return id

    def delete(self, key_record: bytes) -> bool:
        id = self.find(key_record)
        if id is not None:
            self._clear(id)
            self.remove(codecs.lookup_key(key_record))
            self.remove(NUMBERED.pack(SETS, id))
            self.state.sets -= 1
        return id is not None

    def update(self, id: int, hashes: Hashes, elements: Sequence[ValueLike] | None) -> int:
        """Adds the elements, or without them discards the hashes. Returns how many changed."""
        adding, old_size, old_signature = elements is not None, self.size(id), self.signature(id)
        changed = members.edit(self, id, hashes, elements)
        if len(changed):
            size = old_size + (len(changed) if adding else -len(changed))
            limits.check_set_size(size)
            self._resize(id, size)
            signature = self._update_signature(id, changed, adding, old_size, old_signature)
            self._post(id | REMOVED, changed[:0] if adding else changed, old_signature, old_size)
            self._post(id, changed if adding else changed[:0], signature, size)
        return len(changed)

    def holders(self, hashes: Hashes) -> list[int]:
        """The sets with any of the hashes: from the postings, or else by a scan."""
        if self.scheme.config.postings:
            return sorted(self.rank(POSTINGS, [hashes], OVERLAP, None, 0)[0]["id"].tolist())
        ids = list(self.ids())
        return [id for id, count in zip(ids, self.overlaps(hashes, ids), strict=True) if count]

    def size_block(self, number: int) -> Signature:
        block = self.changed_sizes.get(number)
        return super().size_block(number) if block is None else block

    def runs(self, table: int) -> tuple[kernels.Run, ...]:
        # Any write may move values in memory, so handles serve one probe only.
        self.flush()
        self.shared = Commit(self.shared.record, self.state)
        return super().runs(table)

    def flush(self) -> None:
        for number, block in self.changed_sizes.items():
            self.put(NUMBERED.pack(SIZES, number), block.tobytes())
        self.changed_sizes.clear()
        for table in self.pending:
            self._write_run(table)

    def _write_run(self, table: int) -> None:
        pending = self.pending[table]
        if pending.keys:
            entries = kernels.group_entries([(Ragged.of(pending.keys), np.array(pending.ids, U32))])
            pending.keys, pending.ids, pending.weight = [], [], 0
            runs.write(self, table, [kernels.sort_entries(entries)])
            runs.merge_due(self, table)

    def _clear(self, id: int) -> None:
        hashes = self.hashes(id)
        members.erase(self, id)
        self.remove(NUMBERED.pack(METADATA, id))
        self.remove(NUMBERED.pack(SIGNATURES, id))
        self._resize(id, 0)
        self._post(id | REMOVED, hashes, self.scheme.family.signature(hashes), len(hashes))

    def _resize(self, id: int, size: int) -> None:
        number, slot = divmod(id, SIZES_PER_BLOCK)
        block = self.changed_sizes.get(number)
        if block is None:
            block = self.changed_sizes[number] = self.size_block(number).copy()
        self.state.elements += size - block.item(slot)
        block[slot] = size

    def _update_signature(
        self, id: int, changed: Hashes, adding: bool, old_size: int, old: Signature
    ) -> Signature:
        """Brings a set's buffers in line with its members, which have already changed."""
        scheme, family, key = self.scheme, self.scheme.family, NUMBERED.pack(SIGNATURES, id)
        if not scheme.is_buffered(self.size(id)):
            self.remove(key)
            touched = family.signature(changed)
            if adding:
                return np.minimum(old, touched)
            return family.signature(self.hashes(id)) if (touched == old).any() else old
        if not scheme.is_buffered(old_size):
            buffers = scheme.buffers(self.hashes(id))
        elif family.update_buffers(buffers := self.buffers(id), changed, adding) >= 0:
            self.state.faults += 1
            buffers = scheme.buffers(self.hashes(id))
        if self.get(key) != (record := buffers.tobytes()):
            self.put(key, record)
        return family.buffered_signature(buffers)

    def _post(self, id: int, hashes: Hashes, signature: Signature, size: int) -> None:
        """Queues postings for the hashes, and the bands of a set of this signature and size."""
        if not size:
            return
        for table, pending in self.pending.items():
            keys = hashes if table == POSTINGS else self.scheme.band_keys(table, signature, size)
            pending.keys.append(keys)
            pending.ids.append(id)
            pending.weight += len(keys) + _ARRAY_WEIGHT
            if pending.weight > PENDING_LIMIT:
                self._write_run(table)
