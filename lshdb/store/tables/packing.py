"""Making a batch of sets ready to store. It touches no index, so any thread may do it."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from lshdb import kernels, limits
from lshdb.kernels.layout import U32, Entries, Hashes
from lshdb.kernels.sources import TEXT, Ids, Ragged
from lshdb.store.engine.keyspace import FIELDS
from lshdb.store.engine.scheme import IndexScheme
from lshdb.store.tables import codecs, fields, members
from lshdb.threads import map_in_threads

CheckedSet: TypeAlias = tuple[bytes, bytes, bytes | None]
"""A set that has been checked, as `(key, source, meta)`.

They are its key's record, its text or elements as the kernels take them, and its metadata's record.
It is a plain tuple, which is several times as fast to make as a named one. Unpack it to read it.
"""

BATCH_BYTES = 1 << 21
GROUP_FROM = 1 << 14  # keys in one table, from which a batch groups its own entries
_SET_BYTES = 256  # what a set weighs beside its source


class PackedSets(NamedTuple):
    """A batch of sets with distinct keys, as all the records to store but for their ids."""

    given: int  # how many sets were given, with those that a later one of the same key replaced
    keys: list[bytes]  # each set's record in the sets table
    lookups: list[bytes]  # each set's LMDB key in the keys table
    metas: Sequence[bytes | None]
    sizes: list[int]
    chunks: list[bytes]
    owners: Ids  # for each chunk, the position of its set
    bounds: Hashes  # for each chunk, the largest hash that it may hold
    buffers: dict[int, bytes]  # the signature buffers of the large sets, by position
    entries: dict[int, Ragged | Entries]  # for each run table, as `Pending.add` takes them

    def weight(self) -> int:
        """Estimates the bytes that a transaction holds for these sets until it commits."""
        entries = sum(
            len(keys.values if isinstance(keys, Ragged) else keys) for keys in self.entries.values()
        )
        # A set's key is stored twice: in the sets table, and in the keys table.
        records = self.chunks, filter(None, self.metas), self.buffers.values(), self.keys, self.keys
        return 16 * entries + sum(sum(map(len, table)) for table in records)


def pack(scheme: IndexScheme, sets: Sequence[CheckedSet]) -> PackedSets:
    """Hashes one or more sets, and makes their chunks, buffers and keys in the run tables.

    Of several sets with one key, the last is kept, in the position of the first.
    """
    lookups = [codecs.lookup_key(key) for key, _, _ in sets]
    latest = dict(zip(lookups, sets, strict=True))
    keys = [key for key, _, _ in latest.values()]
    sources = [source for _, source, _ in latest.values()]
    metas = [meta for _, _, meta in latest.values()]
    if scheme.config.keep_elements and not scheme.keeps_texts:
        sources = [
            kernels.element_source(kernels.shingles(source)) if source[0] == TEXT else source
            for source in sources
        ]
    hashes, chunks, owners, bounds = members.pack(scheme, sources)
    sizes = hashes.sizes().tolist()
    largest = max(sizes)
    limits.check_set_size(largest)
    buffers = {}
    if scheme.is_buffered(largest):  # most batches have no such set, and skip the loop
        for position, size in enumerate(sizes):
            if scheme.is_buffered(size):
                buffers[position] = scheme.buffers(hashes.row(position)).tobytes()
    entries = {table: _grouped(rows) for table, rows in derive(scheme, hashes, metas).items()}
    return PackedSets(
        len(sets), keys, list(latest), metas, sizes, chunks, owners, bounds, buffers, entries
    )


def _grouped(keys: Ragged) -> Ragged | Entries:
    """Returns a large batch's keys as grouped entries, and a small batch's unchanged.

    Grouping here spares the writer's thread. Small batches are better grouped there, together.
    """
    if len(keys.values) < GROUP_FROM:
        return keys
    return kernels.group_entries([(keys, np.arange(len(keys.offsets) - 1, dtype=U32))])


def derive(scheme: IndexScheme, hashes: Ragged, metas: Sequence[bytes | None]) -> dict[int, Ragged]:
    """Returns, by run table, a row of keys for each set, from its hashes and metadata record."""
    entries = scheme.keys_of(hashes)
    if FIELDS in scheme.tables and any(metas):
        entries[FIELDS] = field_keys(scheme, metas)
    return entries


def field_keys(scheme: IndexScheme, metas: Sequence[bytes | None]) -> Ragged:
    """Returns a row of keys in the fields table for each metadata record."""
    return fields.keys_of(scheme.format, metas)


def weight(sets: Iterable[CheckedSet]) -> int:
    """Estimates the bytes of memory that these sets take."""
    return sum([len(source) + len(meta or b"") + _SET_BYTES for _, source, meta in sets])


def batches(sets: Iterable[CheckedSet]) -> Iterator[list[CheckedSet]]:
    """Yields the sets in lists that are worth a thread's while, and fit the processor's cache."""
    batch, size = [], 0
    for checked in sets:
        batch.append(checked)
        size += weight([checked])
        if size >= BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def pack_all(scheme: IndexScheme, sets: Iterable[CheckedSet]) -> Iterator[PackedSets]:
    """Iterates over the sets as packed batches, in order.

    `sets` is consumed on the calling thread, and the batches are packed on others.
    """
    return map_in_threads(partial(pack, scheme), batches(sets))
