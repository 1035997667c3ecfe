"""Checking an index: LMDB's pages, then checksums, then every table against the members."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from lshdb import kernels, tokenizer
from lshdb.errors import CorruptError
from lshdb.kernels.layout import (
    EMPTY_SLOT,
    LAST_KEY,
    REMOVED,
    U32,
    U64,
    Buffer,
    Entries,
    Hashes,
)
from lshdb.kernels.reference.signatures import avalanche
from lshdb.kernels.sources import PIECE_CHUNK, PLAIN_CHUNK, PREPARED, Ragged, text_of
from lshdb.store.engine import keyspace
from lshdb.store.engine.header import LOG_PREFIX, RunInfo
from lshdb.store.engine.keyspace import CHUNK, NAMES, NUMBERED
from lshdb.store.engine.scheme import IndexScheme
from lshdb.store.tables import codecs, members, packing, runs
from lshdb.store.tables.sets import size_blocks
from lshdb.store.tables.view import View

MOST_PROBLEMS = 100
_BATCH = 1 << 18  # hashes and bytes of metadata for which keys are derived at a time
_SET_WEIGHT = 100  # what a set adds to a batch beside those


def check(view: View) -> list[str]:
    """Returns a description of each problem found, up to `MOST_PROBLEMS`; none for a sound index.

    It checks pages, then records, then contents. Each stage trusts what the one before has passed,
    so it stops after the first that finds problems.
    """
    stages = (iter(view.environment.problems()), _record_problems(view), _content_problems(view))
    for stage in stages:
        problems: list[str] = []
        try:
            problems.extend(islice(stage, MOST_PROBLEMS))
        except CorruptError as error:
            problems.append(str(error))
        if problems:
            return problems
    return []


def _record_problems(view: View) -> Iterator[str]:
    """Yields a problem for each wrong checksum, and each table whose counters are wrong."""
    counts, sizes = [0] * 256, [0] * 256
    for key, stored in view.txn.cursor():
        if not keyspace.in_header(key):
            counts[key[0]] += 1
            sizes[key[0]] += len(key) + len(stored)
        try:
            keyspace.unseal(key, stored)
        except CorruptError as error:
            yield str(error)
    for table, name in enumerate(NAMES):
        expected = view.state.records[table], view.state.sizes[table]
        if (found := (counts[table], sizes[table])) != expected:
            yield f"table {name} has {found} records and bytes, not {expected}"
    if any(counts[len(NAMES) :]):
        yield "some records belong to no table"


class Fingerprint:
    """A hash of a run table's contents that does not depend on how they are split into runs.

    It is the sum of a hash of each addition, less that of each removal.
    """

    def __init__(self) -> None:
        self.sum = 0

    def add(self, entries: Entries) -> None:
        """Adds the entries' hashes to the sum, and subtracts those of the removals among them."""
        hashes = avalanche(entries["key"] + avalanche((entries["id"] % REMOVED).astype(U64) + 1))
        self.sum += int(hashes.sum()) - 2 * int(hashes[entries["id"] >= REMOVED].sum())

    def value(self) -> int:
        """Returns the fingerprint as a 64-bit number, for comparing."""
        return self.sum % 2**64


class ExpectedFingerprints:
    """The fingerprints that the run tables should have, computed from the sets themselves."""

    def __init__(self, scheme: IndexScheme) -> None:
        self._scheme = scheme
        self._tables = {table: Fingerprint() for table in keyspace.RUN_TABLES}
        self._waiting: list[tuple[int, Hashes, bytes | None]] = []
        self._weight = 0

    def add(self, id: int, hashes: Hashes, meta: Buffer | None) -> None:
        """Counts one set, given its hashes and its metadata's record. The work is batched."""
        self._waiting.append((id, hashes, None if meta is None else bytes(meta)))
        self._weight += len(hashes) + len(meta or b"") + _SET_WEIGHT
        if self._weight > _BATCH:
            self.tables()

    def tables(self) -> dict[int, Fingerprint]:
        """Processes the sets that are waiting, and returns each run table's fingerprint."""
        if self._waiting:
            ids, hashes, metas = zip(*self._waiting, strict=True)
            for table, keys in packing.derive(self._scheme, Ragged.of(hashes), metas).items():
                self._tables[table].add(kernels.group_entries([(keys, np.array(ids, U32))]))
        self._waiting, self._weight = [], 0
        return self._tables


def _content_problems(view: View) -> Iterator[str]:
    """Yields each way in which the tables and counters disagree with the sets' members."""
    scheme, state = view.scheme, view.state
    derived = ExpectedFingerprints(scheme)
    counts = dict.fromkeys(
        (keyspace.METADATA, keyspace.SIGNATURES, keyspace.MEMBERS, keyspace.KEYS), 0
    )
    counts[keyspace.SIZES] = size_blocks(state.next_id)
    elements, deleted = 0, view.deleted_ids().tolist()
    deleted_elements, tombstones = 0, set(deleted)
    for id in chain(view.ids(), deleted):
        stored = list(members.chunks(view, id))
        hashes = members.hashes_of([chunk for _, chunk in stored])
        problems = _set_problems(view, id, hashes, is_deleted=id in tombstones)
        yield from (f"set {id} {problem}" for problem in problems)
        if id in tombstones:
            deleted_elements += len(hashes)
        else:
            elements += len(hashes)
            counts[keyspace.KEYS] += 1
        counts[keyspace.MEMBERS] += len(stored)
        if view.meta(id) is not None:
            counts[keyspace.METADATA] += 1
        if scheme.is_buffered(len(hashes)):
            counts[keyspace.SIGNATURES] += 1
        derived.add(id, hashes, view.get(NUMBERED.pack(keyspace.METADATA, id)))

    for table, count in counts.items():
        if state.records[table] != count:
            yield f"table {NAMES[table]} has {state.records[table]} records; the sets need {count}"
    sizes = sum(int(view.size_block(number).sum()) for number in range(counts[keyspace.SIZES]))
    if sizes != elements:
        yield f"the sizes add up to {sizes}, the members to {elements}"
    if (state.sets, state.elements) != (counts[keyspace.KEYS], elements):
        yield f"the counters say {state.sets} sets of {state.elements} elements, wrongly"
    if state.tombstone_elements != deleted_elements:
        yield f"the counters say that deleted sets had {state.tombstone_elements} elements, wrongly"
    if sum(1 for _ in view.scan(LOG_PREFIX)) != len(state.log):
        yield f"the log does not have the {len(state.log)} records that it should"
    if (deleted and not scheme.format.tombstones) or (state.log and not scheme.format.log):
        yield "the index has tombstones or a log, which its format does not allow"
    for table, expected in derived.tables().items():
        yield from _run_problems(view, table, expected)


def _set_problems(view: View, id: int, hashes: Hashes, is_deleted: bool) -> Iterator[str]:
    """Yields the faults in one set's key, size, chunks and buffers, each to follow "set N"."""
    scheme = view.scheme
    record = bytes(view.require(NUMBERED.pack(keyspace.SETS, id)))
    codecs.unpack_key(record)  # raises if it is unreadable
    if (view.find(record) == id) == is_deleted or id >= view.state.next_id:
        yield "is deleted, yet found by its key" if is_deleted else "cannot be found by its key"
    if view.size(id) != (0 if is_deleted else len(hashes)):
        yield f"has {len(hashes)} members and the size {view.size(id)}"
    if (hashes[1:] <= hashes[:-1]).any():
        yield "has members out of order"
    stored = dict(members.chunks(view, id))
    bounds, chunks = [CHUNK.unpack(key)[2] for key in stored], list(stored.values())
    if not scheme.format.compact_members and any(chunk[3] != PLAIN_CHUNK for chunk in chunks):
        yield "has a chunk that its format does not allow"
    if not members.is_text(chunks):
        yield from _chunk_problems(scheme, bounds, chunks)
    elif bounds != [*range(len(bounds) - 1), LAST_KEY] or not _text_is_sound(
        scheme, chunks, len(hashes)
    ):
        yield "has a text that does not fit its size or the index"
    if scheme.is_buffered(len(hashes)) and not _buffers_are_sound(view, id, hashes):
        yield "has signature buffers that do not match its members"


def _chunk_problems(scheme: IndexScheme, bounds: list[int], chunks: list[Buffer]) -> Iterator[str]:
    """Yields the faults in the chunks of a set that is not a text, each to follow "set N"."""
    floor = -1  # the bound of the chunk before
    for bound, chunk in zip(bounds, chunks, strict=True):
        held = members.hashes_of([chunk])
        if members.is_text([chunk]) or not floor < held.item(0) <= held.item(-1) <= bound:
            yield "has members in the wrong chunk"
        elif chunk[3] != PLAIN_CHUNK and int.from_bytes(chunk[4:8], "little") != held[-1] >> 32:
            yield "has a chunk that misstates its last hash"
        elif scheme.config.keep_elements:
            elements = members.elements_of([chunk])
            if kernels.hash_elements(elements).tobytes() != held.tobytes():
                yield "has elements that do not match their hashes"
        floor = bound


def _text_is_sound(scheme: IndexScheme, chunks: list[Buffer], size: int) -> bool:
    """Returns whether a stored text has the set's size and the index's tokenizer settings.

    Its prepared form is not compared: another Python may rightly have normalised it otherwise.
    """
    source = kernels.unpack_source(chunks, True)
    text_of(source)  # raises if it is unreadable
    _, flags, shingle_size = source[:3]
    _, expected_flags, expected_size = tokenizer.text_source(scheme.config.tokenizer, "")[:3]
    same_rule = (flags & ~PREPARED, shingle_size) == (expected_flags, expected_size)
    is_alone = all(chunk[3] == PIECE_CHUNK for chunk in chunks[:-1])
    return scheme.keeps_texts and same_rule and members.size_of(chunks) == size and is_alone


def _buffers_are_sound(view: View, id: int, hashes: Hashes) -> bool:
    """Returns whether a set's stored buffers keep the invariants of buffered k-MinHash.

    Each buffer must hold exactly the set's values that are within its threshold, and there must be
    at least one of those and at most `buffer_depth`.
    """
    stored, family = view.buffers(id), view.scheme.family
    # A row is a threshold, then a buffer. One more slot shows a value that should have been kept.
    deeper = family.new_buffers(view.scheme.config.buffer_depth + 1)
    family.update_buffers(deeper, hashes, True)
    vacant = np.uint64(EMPTY_SLOT)
    within = np.where(deeper[:, 1:] <= stored[:, :1], deeper[:, 1:], vacant)
    return bool(
        np.array_equal(within[:, :-1], stored[:, 1:])
        and (within[:, -1] == vacant).all()
        and (within[:, 0] != vacant).all()
    )


def _run_problems(view: View, table: int, expected: Fingerprint) -> Iterator[str]:
    """Yields the faults in a table's runs, and one if they lack the `expected` fingerprint."""
    found, records = Fingerprint(), 0
    found.add(view.recent(table))
    for run in view.state.runs[table]:
        fences = view.fences(table, run)
        records += 1 + len(fences) - runs.first_block(run, fences)
        if run.number >= view.state.next_run:
            yield f"run {run.number} of table {NAMES[table]} is ahead of the counter of runs"
        if not _run_is_sound(view, table, run, found):
            yield f"run {run.number} of table {NAMES[table]} is out of order or miscounted"
    if records != view.state.records[table]:
        yield f"table {NAMES[table]} has records that belong to no run"
    if found.value() != expected.value():
        yield f"table {NAMES[table]} does not match the members"


def _run_is_sound(view: View, table: int, run: RunInfo, found: Fingerprint) -> bool:
    """Returns whether a run is sorted, and agrees with its fences and its count of entries.

    It also adds the run's entries to the fingerprint `found`.
    """
    sound, count, previous = True, 0, (0, -1)
    fences = view.fences(table, run)
    for number, fence in islice(enumerate(fences.tolist()), runs.first_block(run, fences), None):
        block = view.require(runs.block_key(table, run, number))
        entries = kernels.decode_blocks([block], run.floor, LAST_KEY)
        if not len(entries):
            return False
        keys, ids = entries["key"], entries["id"]
        ascending = (keys[1:] > keys[:-1]) | (keys[1:] == keys[:-1]) & (ids[1:] > ids[:-1])
        first, last = (keys.item(0), ids.item(0)), (keys.item(-1), ids.item(-1))
        sound &= bool(ascending.all()) and previous < first and keys.item(-1) == fence
        count, previous = count + len(entries), last
        found.add(entries)
    if run.floor:  # its count still includes the entries below the floor
        return sound and 0 < count <= run.entries
    return sound and count == run.entries
