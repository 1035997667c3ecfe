"""Writing a new generation from an old one, in bounded memory. Damage raises and is not copied."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path

import numpy as np

from lshdb import kernels
from lshdb.config import Config
from lshdb.errors import CorruptError, InvalidValueError
from lshdb.kernels.layout import REMOVED, SIZES_PER_BLOCK, U32, Buffer, Entries, Signature
from lshdb.store.engine import generations, keyspace
from lshdb.store.engine.environment import Environment
from lshdb.store.engine.keyspace import (
    CHUNK,
    KEYS,
    MEMBERS,
    METADATA,
    NUMBERED,
    SETS,
    SIGNATURES,
    SIZES,
)
from lshdb.store.engine.records import Records
from lshdb.store.tables import codecs, members, runs
from lshdb.store.tables.codecs import PackedSet
from lshdb.store.tables.view import View
from lshdb.store.tables.writer import Writer

BATCH_BYTES = 1 << 26  # LMDB holds a transaction's values in memory until it commits


class Appender(Records):
    """Fills a new generation in key order, committing as it goes."""

    unsaved = 0

    def add(self, key: bytes, value: bytes, append: bool = True) -> None:
        # A run's fences sort before its blocks, and are known only after them.
        super().add(key, value, len(key) != keyspace.RUN.size or key[0] not in keyspace.RUN_TABLES)
        self.unsaved += len(key) + len(value) + 32
        if self.unsaved > BATCH_BYTES:
            self.save()
            self.close()
            self.environment.begin(self, write=True)
            self.unsaved = 0


@contextmanager
def _new_generation(path: Path, config: Config) -> Iterator[Environment]:
    generations.create(path, config)
    environment = Environment.hold(path)
    try:
        yield environment
    finally:
        environment.release()


def compact(source: View, path: Path) -> None:
    """Copies the live sets under dense ids, and merges each table's runs into one."""
    old_ids = np.fromiter(source.ids(), U32)
    new_ids = np.full(source.state.next_id + 1, REMOVED, U32)
    new_ids[old_ids] = np.arange(len(old_ids))

    def renumbered(id: Buffer) -> int:
        new = new_ids.item(min(int.from_bytes(id, "big"), len(new_ids) - 1))
        if new == REMOVED:
            raise CorruptError("the index is damaged: a record belongs to no set")
        return int(new)

    def copy(table: int) -> None:
        for key, value in source.scan_table(table):
            target.add(NUMBERED.pack(table, renumbered(key[1:])), bytes(value))

    with _new_generation(path, source.scheme.config) as new, Appender(new, write=True) as target:
        state = target.state
        state.sets = state.next_id = len(old_ids)
        state.elements, state.faults = source.state.elements, source.state.faults
        for key, id in source.scan_table(KEYS):
            target.add(key, renumbered(id).to_bytes(4, "big"))
        copy(SETS)
        copy(METADATA)
        _copy_sizes(source, target, old_ids)
        copy(SIGNATURES)
        for table in source.scheme.tables:
            batches = runs.merged(source, table, source.state.runs[table])
            runs.write(target, table, (_renumber(entries, new_ids) for entries in batches))
        for id, group in groupby(source.scan_table(MEMBERS), lambda record: record[0][1:5]):
            _copy_members(target, renumbered(id), list(group))
        target.save()


def _copy_sizes(source: View, target: Records, old_ids: Signature) -> None:
    sizes = np.frombuffer(b"".join(block for _, block in source.scan_table(SIZES)), U32)[old_ids]
    for number, first in enumerate(range(0, len(sizes), SIZES_PER_BLOCK)):
        block = sizes[first : first + SIZES_PER_BLOCK].tobytes()
        target.add(NUMBERED.pack(SIZES, number), block.ljust(4 * SIZES_PER_BLOCK, b"\0"))


def _renumber(entries: Entries, new_ids: Signature) -> Entries:
    # A removal that cancelled nothing is clipped to the last slot, which is no set's.
    entries["id"] = ids = new_ids.take(entries["id"], mode="clip")
    if ids.max(initial=0) == REMOVED:
        raise CorruptError("the index is damaged: a run names a set that is gone; try reindex")
    return entries


def _copy_members(target: Records, id: int, records: list[tuple[bytes, Buffer]]) -> None:
    stored = [chunk for _, chunk in records]
    if len(stored) > 1 and sum(map(len, stored)) < 0.9 * (len(stored) - 1) * codecs.CHUNK_BYTES:
        packed = _repack(stored, target.scheme.config.keep_elements)  # updates have thinned them
    else:
        packed = [(CHUNK.unpack(key)[2], bytes(chunk)) for key, chunk in records]
    members.write(target, id, packed)


def _repack(stored: list[Buffer], keep_elements: bool) -> list[tuple[int, bytes]]:
    elements = members.elements_of(stored) if keep_elements else None
    return kernels.pack_chunks(members.hashes_of(stored), elements, codecs.CHUNK_BYTES)


def reindex(source: View, path: Path, config: Config) -> None:
    """Loads the stored sets into a scratch generation, and compacts that.

    It reads no run, signature or key look-up, so it also mends damage to them.
    """
    old = source.scheme.config
    if source.state.sets and config.keep_elements and not old.keep_elements:
        raise InvalidValueError("keep_elements cannot be turned on: the elements were not kept")
    if source.state.sets and config.tokenizer != old.tokenizer:
        raise InvalidValueError(
            f"the tokenizer cannot change from {old.tokenizer}, since texts are not kept; "
            "start from dataclasses.replace(db.config, ...)"
        )
    sets = (_repacked_set(source, id, config.keep_elements) for id in source.ids())
    with _new_generation(generations.fresh_name(path.parent), config) as scratch:
        full = True
        while full:
            with Writer(scratch) as writer:
                writer.state.faults = source.state.faults
                limit, full = sum(writer.state.sizes) + BATCH_BYTES, False
                for packed in sets:
                    writer.store(packed)
                    if full := sum(writer.state.sizes) > limit:
                        break
                writer.commit()
        with View(scratch) as loaded:
            compact(loaded, path)


def _repacked_set(source: View, id: int, keep_elements: bool) -> PackedSet:
    key, meta = source.require(NUMBERED.pack(SETS, id)), source.get(NUMBERED.pack(METADATA, id))
    stored = source.chunks(id)
    hashes, chunks = members.hashes_of(stored), _repack(stored, keep_elements)
    return PackedSet(bytes(key), None if meta is None else bytes(meta), hashes, chunks)
