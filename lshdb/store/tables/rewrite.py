"""Writing a new generation from an old one, in bounded memory. Damage raises and is not copied."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import numpy as np

from lshdb import kernels, tokenizer
from lshdb.config import Config
from lshdb.errors import InvalidValueError
from lshdb.kernels.layout import LAST_KEY, SIZES_PER_BLOCK, U32, U64, Hashes
from lshdb.kernels.sources import TEXT, text_of
from lshdb.store.engine import formats, generations, header
from lshdb.store.engine.environment import Environment
from lshdb.store.engine.keyspace import (
    CHUNK,
    FIELDS,
    KEYS,
    MEMBERS,
    METADATA,
    NUMBERED,
    SETS,
    SIGNATURES,
    SIZES,
)
from lshdb.store.engine.records import Records
from lshdb.store.engine.scheme import IndexScheme
from lshdb.store.tables import codecs, members, packing
from lshdb.store.tables.copy_runs import copy_runs
from lshdb.store.tables.packing import CheckedSet
from lshdb.store.tables.renumbering import Renumbering, ids_in
from lshdb.store.tables.sets import GUESSED_TOKENIZER
from lshdb.store.tables.view import View
from lshdb.store.tables.writer import Writer

BATCH_BYTES = 1 << 26  # LMDB holds a transaction's values in memory until it commits
_LOAD_BATCHES = 4  # `reindex` commits this many times as much, as each commit leaves a run to merge
_RECORD_BYTES = 48  # about what a record takes beside its value


class Appender(Records):
    """Fills a new generation in key order, committing as it goes."""

    unsaved = 0

    def add(self, key: bytes, value: bytes) -> None:
        """Stores a new record, and commits if the transaction has grown large."""
        super().add(key, value)
        self._wrote(len(value))

    def add_many(self, keys: list[bytes], values: list[bytes], append: bool = False) -> None:
        """Stores new records of one table, and commits if the transaction has grown large."""
        super().add_many(keys, values, append)
        self._wrote(sum(map(len, values)) + _RECORD_BYTES * len(keys))

    def _wrote(self, size: int) -> None:
        """Counts bytes written. Past `BATCH_BYTES` it commits, and begins a new transaction."""
        self.unsaved += size
        if self.unsaved > BATCH_BYTES:
            self.save()
            self.close()
            self.environment.begin(self, write=True)
            self.unsaved = 0


@contextmanager
def _new_generation(path: Path, config: Config, version: int) -> Iterator[Environment]:
    """Creates an empty generation at `path`, and holds it open while the block fills it."""
    generations.create(path, config, version)
    environment = Environment.hold(path, durable=False)  # the switch syncs it
    try:
        with generations.syncing(path / "data.mdb"):
            yield environment
    finally:
        environment.release()


def _inherit(source: View, target: Records) -> None:
    """Copies the count of buffer faults and the notes to a new generation.

    The note that the tokenizer was guessed is dropped if the tokenizer has changed.
    """
    target.state.faults = source.state.faults
    same_tokenizer = target.scheme.config.tokenizer == source.scheme.config.tokenizer
    for name, note in source.notes().items():
        if name != GUESSED_TOKENIZER or same_tokenizer:
            target.put_note(name, note)


def compact(source: View, path: Path) -> None:
    """Writes a generation at `path` with the live sets under dense ids, and one run a table."""
    with _new_generation(path, source.scheme.config, source.scheme.version) as new:
        _Compaction(source).write(new)


def migrate(source: View, path: Path) -> None:
    """Writes a compacted generation at `path` in the newest format.

    The fields table is built anew from the metadata.
    """
    with _new_generation(path, source.scheme.config, header.VERSION) as new:
        _Compaction(source).write(new)
        if not _fields_are_outdated(source, new.scheme):
            return
        with View(new) as copied:
            batches = copied.scan_batches(METADATA)
            for first in batches:
                with Writer(new) as writer:
                    for keys, metas in chain([first], batches):
                        writer.post(FIELDS, packing.field_keys(new.scheme, metas), ids_in(keys))
                        if 16 * writer.pending[FIELDS].weight > BATCH_BYTES:
                            break
                    writer.commit()
        _merge_all(new)


def _fields_are_outdated(source: View, scheme: IndexScheme) -> bool:
    """Returns whether the fields table must be built anew for an index of this scheme."""
    return scheme.format.ordered_fields and not source.scheme.format.ordered_fields


class _Compaction:
    """A copy of a view into a new generation, in which the sets are renumbered without gaps."""

    def __init__(self, source: View) -> None:
        self.source = source
        self.ids = Renumbering(source)

    def write(self, environment: Environment) -> None:
        """Copies every table into the empty environment, and commits."""
        source = self.source
        with Appender(environment, write=True) as target:
            target.state.sets = target.state.next_id = len(self.ids.old_ids)
            target.state.elements = source.state.elements
            for keys, stored in source.scan_batches(KEYS):
                ids = self.ids.apply(np.frombuffer(b"".join(stored), ">u4").astype(U32))
                target.add_many(keys, ids.astype(">u4").view("V4").tolist(), append=True)
            self._copy_numbered(target, SETS)
            self._copy_numbered(target, METADATA)
            self._copy_sizes(target)
            self._copy_numbered(target, SIGNATURES)
            for table in source.scheme.tables:
                if table == FIELDS and _fields_are_outdated(source, target.scheme):
                    continue
                copy_runs(source, target, table, self.ids)
            self._copy_members(target)
            _inherit(source, target)
            target.save()

    def _copy_numbered(self, target: Records, table: int) -> None:
        """Copies a table that has one record for each set, under the new ids."""
        for keys, values in self.source.scan_batches(table):
            ids = self.ids.apply(ids_in(keys))
            target.add_many(kernels.record_keys(table, ids), values, append=True)

    def _copy_sizes(self, target: Records) -> None:
        """Writes the sizes table anew, without the slots of deleted sets."""
        stored = b"".join(block for _, block in self.source.scan_table(SIZES))
        sizes = np.frombuffer(stored, U32)[self.ids.old_ids]
        for number, first in enumerate(range(0, len(sizes), SIZES_PER_BLOCK)):
            block = sizes[first : first + SIZES_PER_BLOCK].tobytes()
            target.add(NUMBERED.pack(SIZES, number), block.ljust(4 * SIZES_PER_BLOCK, b"\0"))

    def _copy_members(self, target: Records) -> None:
        """Copies the members under the new ids, and repacks chunks that updates have thinned."""
        keep = self.source.scheme.config.keep_elements
        for keys, chunks in _whole_sets(self.source.scan_batches(MEMBERS)):
            ids = self.ids.apply(ids_in(keys))
            # A chunk's key is the table and the set's id, as in NUMBERED, and then the bound.
            stored = np.ndarray(len(keys), ">u8", b"".join(keys), NUMBERED.size, (CHUNK.size,))
            bounds: Hashes = stored.astype(U64)
            # Each set's chunks lie from its start to its stop.
            starts = np.flatnonzero(np.r_[True, ids[1:] != ids[:-1]])
            stops = np.r_[starts[1:], len(ids)]
            bounds[stops - 1] = LAST_KEY
            keys = kernels.record_keys(MEMBERS, ids, bounds)
            sizes = np.add.reduceat(np.fromiter(map(len, chunks), np.int64), starts)
            thinned = sizes < 0.9 * (stops - starts - 1) * codecs.CHUNK_BYTES
            # Backwards, since repacking a set shifts the positions of those after it.
            for start, stop in zip(starts[thinned][::-1], stops[thinned][::-1], strict=True):
                source = members.source_of(chunks[start:stop], keep)
                _, packed, owners, ends = kernels.pack_sources([source], keep, codecs.CHUNK_BYTES)
                keys[start:stop] = kernels.record_keys(MEMBERS, owners + ids[start], ends)
                chunks[start:stop] = packed
            target.add_many(keys, chunks, append=True)


def _whole_sets(
    batches: Iterable[tuple[list[bytes], list[bytes]]],
) -> Iterator[tuple[list[bytes], list[bytes]]]:
    """Regroups batches of chunks' keys and values, so that no set spans two batches."""
    keys, chunks = list[bytes](), list[bytes]()
    for more_keys, more_chunks in batches:
        ids = ids_in(more_keys)
        last_set = int(ids.searchsorted(ids[-1]))  # where the batch's last set begins
        if last_set > 0:
            yield keys + more_keys[:last_set], chunks + more_chunks[:last_set]
            keys, chunks = [], []
        elif keys and keys[-1][: NUMBERED.size] != more_keys[0][: NUMBERED.size]:
            yield keys, chunks
            keys, chunks = [], []
        keys += more_keys[last_set:]
        chunks += more_chunks[last_set:]
    if keys:
        yield keys, chunks


def reindex(source: View, path: Path, config: Config) -> None:
    """Writes a generation at `path` by loading the stored sets anew, under `config`.

    It reads no run, signature or key look-up, so it mends damage to them.
    """
    old = source.scheme.config
    if source.state.sets and config.keep_elements and not old.keep_elements:
        raise InvalidValueError("keep_elements cannot be turned on: the elements were not kept")
    version = formats.oldest_for(config, source.scheme.format).version
    with _new_generation(path, config, version) as new:
        with Records(new, write=True) as target:
            _inherit(source, target)
            target.save()
        batches = packing.pack_all(new.scheme, _stored_sets(source, config))
        for first in batches:
            with Writer(new) as writer:
                writer.merges = False
                weight = 0
                for packed in chain([first], batches):
                    writer.store(packed)
                    weight += packed.weight()
                    if weight > _LOAD_BATCHES * BATCH_BYTES:
                        break
                writer.commit()
        _merge_all(new)


def _stored_sets(source: View, config: Config) -> Iterator[CheckedSet]:
    """Yields every stored set, ready to be packed under `config`.

    Raises `InvalidValueError` if the tokenizer is to change, and a set has no text.
    """
    old = source.scheme.config
    for key, chunks, meta in source.whole_sets():
        given = members.source_of(chunks, config.keep_elements)
        if config.tokenizer != old.tokenizer:
            if given[0] != TEXT:
                raise InvalidValueError(
                    f"the tokenizer cannot change from {tokenizer.spelling(old.tokenizer)}, since "
                    f"texts are not kept for all sets: {codecs.unpack_key(key)!r:.200} has none; "
                    "start from dataclasses.replace(db.config, ...)"
                )
            given = tokenizer.text_source(config.tokenizer, text_of(given))
        yield key, given, meta


def _merge_all(environment: Environment) -> None:
    """Merges each run table into a single run, in place, over as many commits as it takes."""
    for table in environment.scheme.tables:
        more = True
        while more:
            with Writer(environment) as writer:
                more = writer.merge_step(table)
                writer.commit()
