"""Writing a new generation from an old one, in bounded memory. Damage raises and is not copied."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import TypeAlias

import numpy as np

from lshdb import kernels, tokenizer
from lshdb.config import Config
from lshdb.errors import InvalidValueError
from lshdb.kernels.layout import REMOVED, SIZES_PER_BLOCK, U32, Buffer
from lshdb.kernels.sources import TEXT, text_of
from lshdb.store.engine import formats, generations, header
from lshdb.store.engine.environment import Environment
from lshdb.store.engine.keyspace import (
    FIELDS,
    KEYS,
    MEMBERS,
    METADATA,
    NUMBERED,
    RUN_TABLES,
    SIZES,
)
from lshdb.store.engine.records import Records
from lshdb.store.engine.scheme import IndexScheme
from lshdb.store.tables import codecs, members, packing
from lshdb.store.tables.appender import Appender
from lshdb.store.tables.copy_runs import copy_runs
from lshdb.store.tables.packing import CheckedSet, PackedSets
from lshdb.store.tables.renumbering import Renumbering, ids_in
from lshdb.store.tables.sets import GUESSED_TOKENIZER, NO_SIZES
from lshdb.store.tables.view import View
from lshdb.store.tables.writer import Writer

Report: TypeAlias = Callable[[str, int, int, str], None]
"""Is told of progress: the stage, how much of it is done, its total, and the unit of those."""

BATCH_BYTES = 1 << 26  # LMDB holds a transaction's values in memory until it commits
_LOAD_BATCHES = 4  # `reindex` commits this many times as much, as each commit leaves a run to merge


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


def compact(source: View, path: Path, report: Report) -> None:
    """Writes a generation at `path` with the live sets under dense ids, and one run a table."""
    with _new_generation(path, source.scheme.config, source.scheme.version) as new:
        _copy(source, new, partial(report, "compacting"))


def migrate(source: View, path: Path, report: Report) -> None:
    """Writes a compacted generation at `path` in the newest format.

    The fields table is built anew from the metadata.
    """
    with _new_generation(path, source.scheme.config, header.VERSION) as new:
        _copy(source, new, partial(report, "migrating"))
        if not _fields_are_outdated(source, new.scheme):
            return
        with View(new) as copied:
            done, total = 0, copied.state.records[METADATA]
            batches = copied.scan_batches(METADATA)
            for first in batches:
                with Writer(new) as writer:
                    for keys, metas in chain([first], batches):
                        writer.post(FIELDS, packing.field_keys(new.scheme, metas), ids_in(keys))
                        done += len(keys)
                        report("indexing the metadata", done, total, "sets")
                        if 16 * writer.pending[FIELDS].weight > BATCH_BYTES:
                            break
                    writer.commit()
        _merge_all(new, report)


def _fields_are_outdated(source: View, scheme: IndexScheme) -> bool:
    """Returns whether the fields table must be built anew for an index of this scheme."""
    return scheme.format.ordered_fields and not source.scheme.format.ordered_fields


def _copy(source: View, new: Environment, report: Callable[[int, int, str], None]) -> None:
    """Copies a view into an empty generation, and renumbers the sets without gaps."""
    source.expect_many_reads()
    ids = Renumbering(source)
    new_ids = None if ids.is_dense else ids.new_ids
    with Appender(new, source, BATCH_BYTES, report) as target:
        target.state.sets = target.state.next_id = len(ids.old_ids)
        target.state.elements = source.state.elements
        target.state.next_run = source.state.next_run  # a run that is copied keeps its number
        # In the order of the keys, so that each record is appended and the pages are full.
        for table in [*range(KEYS, MEMBERS), FIELDS, MEMBERS]:
            with target.filling(table):
                if table == SIZES:
                    _copy_sizes(source, target, ids)
                elif table == MEMBERS:
                    _copy_members(source, target, ids)
                elif table not in RUN_TABLES:
                    target.copy_table(table, new_ids)
                elif table in source.scheme.tables and not (
                    table == FIELDS and _fields_are_outdated(source, target.scheme)
                ):
                    copy_runs(source, target, table, ids)
        _inherit(source, target)
        target.save()


def _copy_sizes(source: View, target: Records, ids: Renumbering) -> None:
    """Writes the sizes table anew, without the slots of deleted sets."""
    stored = b"".join(block or NO_SIZES for _, block in source.scan_table(SIZES))
    sizes = np.frombuffer(stored, U32)[ids.old_ids]
    for number, first in enumerate(range(0, len(sizes), SIZES_PER_BLOCK)):
        block = sizes[first : first + SIZES_PER_BLOCK].tobytes()
        target.add(NUMBERED.pack(SIZES, number), block.ljust(4 * SIZES_PER_BLOCK, b"\0"))


def _copy_members(source: View, target: Appender, ids: Renumbering) -> None:
    """Copies the members under the new ids.

    A set is packed anew if updates have thinned its chunks, or the encodings change.
    """
    if source.scheme.compacts_members != target.scheme.compacts_members:
        for batch in source.chunk_batches():
            _repack(target, batch, ids)
        return
    new_ids = None if ids.is_dense else ids.new_ids
    start, seen = bytes([MEMBERS]), 0
    thin = kernels.thin_sets(source.tree(), MEMBERS, 9 * codecs.CHUNK_BYTES // 10)
    for id in thin[ids.new_ids.take(thin, mode="clip") < REMOVED].tolist():
        seen += target.copy_range(start, NUMBERED.pack(MEMBERS, id), new_ids)
        stored = source.chunks(id)
        _repack(target, {id: stored}, ids)
        start, seen = NUMBERED.pack(MEMBERS, id + 1), seen + len(stored)
    seen += target.copy_range(start, bytes([MEMBERS + 1]), new_ids)
    target.require_all(MEMBERS, seen)


def _repack(target: Appender, sets: Mapping[int, Sequence[Buffer]], ids: Renumbering) -> None:
    """Packs sets anew, given the chunks of each by its old id, and appends them."""
    keep = target.scheme.config.keep_elements
    sources = [kernels.unpack_source(stored, keep) for stored in sets.values()]
    _, chunks, owners, bounds = members.pack(target.scheme, sources)
    new_ids = ids.apply(np.fromiter(sets, U32))
    target.add_many(kernels.record_keys(MEMBERS, new_ids[owners], bounds), chunks, append=True)


def reindex(source: View, path: Path, config: Config, report: Report) -> None:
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
        fill(new, _reported(batches, source.state.sets, report), report)


def _reported(batches: Iterator[PackedSets], total: int, report: Report) -> Iterator[PackedSets]:
    """Yields the batches, and reports after each how many of the `total` sets are done."""
    done = 0
    for packed in batches:
        yield packed
        done += packed.given
        report("reindexing", done, total, "sets")


def fill(new: Environment, batches: Iterator[PackedSets], report: Report) -> int:
    """Stores sets in a generation that is not live yet, over many commits, and merges its runs.

    Returns how many sets were given.
    """
    count = 0
    for first in batches:
        with Writer(new) as writer:
            writer.merges = False
            weight = 0
            for packed in chain([first], batches):
                writer.store(packed)
                count += packed.given
                weight += packed.weight()
                if weight > _LOAD_BATCHES * BATCH_BYTES:
                    break
            writer.commit()
    _merge_all(new, report)
    return count


def _stored_sets(source: View, config: Config) -> Iterator[CheckedSet]:
    """Yields every stored set, ready to be packed under `config`.

    Raises `InvalidValueError` if the tokenizer is to change, and a set has no text.
    """
    old = source.scheme.config
    for key, chunks, meta in source.whole_sets():
        given = kernels.unpack_source(chunks, config.keep_elements)
        if config.tokenizer != old.tokenizer:
            if given[0] != TEXT:
                raise InvalidValueError(
                    f"the tokenizer cannot change from {tokenizer.spelling(old.tokenizer)}, since "
                    f"texts are not kept for all sets: {codecs.unpack_key(key)!r:.200} has none; "
                    "start from dataclasses.replace(db.config, ...)"
                )
            given = tokenizer.text_source(config.tokenizer, text_of(given))
        yield key, given, meta


def _merge_all(environment: Environment, report: Report) -> None:
    """Merges each run table into a single run, in place, over as many commits as it takes."""
    tables = environment.scheme.tables
    for done, table in enumerate(tables):
        more = True
        while more:
            report("merging", done, len(tables), "tables")
            with Writer(environment) as writer:
                more = writer.merge_step(table)
                writer.commit()
