"""Making a batch of sets ready to store. It touches no index, so any thread may do it."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeAlias

import numpy as np

from lshdb import kernels, limits
from lshdb.kernels.layout import U32, Entries, Hashes
from lshdb.kernels.sources import TEXT, Ids, Ragged
from lshdb.store.engine.keyspace import FIELDS
from lshdb.store.engine.scheme import Scheme
from lshdb.store.tables import codecs, fields
from lshdb.threads import ahead

CheckedSet: TypeAlias = tuple[bytes, bytes, bytes | None]
"""A set that has been checked: its key's record, its source, and its metadata's record."""

BATCH_BYTES = 1 << 21
GROUP_FROM = 1 << 14
_COLUMNS = itemgetter(0), itemgetter(1), itemgetter(2)
_SET_BYTES = 256  # what a set weighs beside its source


class PackedSets(NamedTuple):
    """Sets with distinct keys, and all that is stored for them but their ids."""

    drafts: int  # how many there were, with those that a later one of the same key replaced
    keys: list[bytes]
    lookups: list[bytes]
    metas: Sequence[bytes | None]
    sizes: list[int]
    chunks: list[bytes]
    owners: Ids  # for each chunk, the position of its set
    bounds: Hashes
    buffers: dict[int, bytes]  # by position
    entries: dict[int, Ragged | Entries]  # for each run table, as `Pending.add` takes them

    def weight(self) -> int:
        """About the bytes that a transaction holds for them until it commits."""
        entries = sum(len(e.values if isinstance(e, Ragged) else e) for e in self.entries.values())
        records = self.chunks, filter(None, self.metas), self.buffers.values(), self.keys, self.keys
        return 16 * entries + sum(sum(map(len, table)) for table in records)


def pack(scheme: Scheme, drafts: Sequence[CheckedSet]) -> PackedSets:
    """Needs at least one. The last draft with a key takes the place of the first."""
    latest = {codecs.lookup_key(draft[0]): draft for draft in drafts}
    keys, sources, metas = (list(map(column, latest.values())) for column in _COLUMNS)
    keep = scheme.config.keep_elements
    if keep and not scheme.keeps_texts:
        sources = [
            kernels.element_source(kernels.shingles(source)) if source[0] == TEXT else source
            for source in sources
        ]
    hashes, chunks, owners, bounds = kernels.pack_sources(sources, keep, codecs.CHUNK_BYTES)
    sizes = hashes.sizes().tolist()
    limits.check_set_size(largest := max(sizes))
    buffers = {
        position: scheme.buffers(hashes.row(position)).tobytes()
        for position, size in enumerate(sizes if scheme.is_buffered(largest) else ())
        if scheme.is_buffered(size)
    }
    entries = {table: _grouped(rows) for table, rows in derive(scheme, hashes, metas).items()}
    return PackedSets(
        len(drafts), keys, list(latest), metas, sizes, chunks, owners, bounds, buffers, entries
    )


def _grouped(keys: Ragged) -> Ragged | Entries:
    """Many keys are grouped here, to spare the writer's thread. Few wait there for others."""
    if len(keys.values) < GROUP_FROM:
        return keys
    return kernels.group_entries([(keys, np.arange(len(keys.offsets) - 1, dtype=U32))])


def derive(scheme: Scheme, hashes: Ragged, metas: Sequence[bytes | None]) -> dict[int, Ragged]:
    """Some sets' keys in each run table."""
    entries = scheme.keys_of(hashes)
    if FIELDS in scheme.tables and any(metas):
        entries[FIELDS] = fields.keys_of(metas)
    return entries


def weight(drafts: Iterable[CheckedSet]) -> int:
    return sum([len(source) + len(meta or b"") + _SET_BYTES for _, source, meta in drafts])


def batches(drafts: Iterable[CheckedSet]) -> Iterator[list[CheckedSet]]:
    """Lists that are worth a thread's while, and still fit the processor's cache."""
    batch, size = [], 0
    for draft in drafts:
        batch.append(draft)
        if (size := size + weight([draft])) >= BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def pack_all(scheme: Scheme, drafts: Iterable[CheckedSet]) -> Iterator[PackedSets]:
    """Draws the drafts on this thread, and packs them on the others."""
    return ahead(partial(pack, scheme), batches(drafts))
