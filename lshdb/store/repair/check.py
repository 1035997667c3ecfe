"""Checking an index: LMDB's pages, then checksums, then every table against the members."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from lshdb import kernels, tokenizer
from lshdb.errors import CorruptError
from lshdb.kernels.layout import (
    LAST_KEY,
    REMOVED,
    SIZES_PER_BLOCK,
    U32,
    U64,
    VACANT,
    Buffer,
    Entries,
    Hashes,
)
from lshdb.kernels.reference.signatures import avalanche
from lshdb.kernels.sources import PREPARED, Ragged, text_of
from lshdb.store.engine import keyspace
from lshdb.store.engine.header import RunInfo
from lshdb.store.engine.keyspace import CHUNK, NAMES, NUMBERED
from lshdb.store.engine.scheme import Scheme
from lshdb.store.tables import codecs, members, packing, runs
from lshdb.store.tables.view import View

MOST_PROBLEMS = 100
_BATCH = 1 << 18


def check(view: View) -> list[str]:
    """Each stage trusts what the one before has passed, so the first with problems is the last."""
    stages = (iter(view.environment.problems()), _records(view), _contents(view))
    for stage in stages:
        problems: list[str] = []
        try:
            problems.extend(islice(stage, MOST_PROBLEMS))
        except CorruptError as error:
            problems.append(str(error))
        if problems:
            return problems
    return []


def _records(view: View) -> Iterator[str]:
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
    """The sum of a hash of each entry, less the removals: equal for tables with equal contents."""

    def __init__(self) -> None:
        self.sum = 0

    def add(self, entries: Entries) -> None:
        hashes = avalanche(entries["key"] + avalanche((entries["id"] % REMOVED).astype(U64) + 1))
        self.sum += int(hashes.sum()) - 2 * int(hashes[entries["id"] >= REMOVED].sum())

    def value(self) -> int:
        return self.sum % 2**64


class Derived:
    """The fingerprints that the run tables should have, from the sets themselves."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        self._tables = {table: Fingerprint() for table in keyspace.RUN_TABLES}
        self._waiting: list[tuple[int, Hashes, bytes | None]] = []
        self._weight = 0

    def add(self, id: int, hashes: Hashes, meta: Buffer | None) -> None:
        self._waiting.append((id, hashes, None if meta is None else bytes(meta)))
        self._weight += len(hashes) + len(meta or b"") + 100
        if self._weight > _BATCH:
            self.tables()

    def tables(self) -> dict[int, Fingerprint]:
        if self._waiting:
            ids, hashes, metas = zip(*self._waiting, strict=True)
            for table, keys in packing.derive(self._scheme, Ragged.of(hashes), metas).items():
                self._tables[table].add(kernels.group_entries([(keys, np.array(ids, U32))]))
        self._waiting, self._weight = [], 0
        return self._tables


def _contents(view: View) -> Iterator[str]:
    scheme, state = view.scheme, view.state
    derived = Derived(scheme)
    counts = dict.fromkeys(
        (keyspace.METADATA, keyspace.SIGNATURES, keyspace.MEMBERS, keyspace.KEYS), 0
    )
    counts[keyspace.SIZES], elements = -(-state.next_id // SIZES_PER_BLOCK), 0
    for id in view.ids():
        stored = list(members.chunks(view, id))
        hashes = members.hashes_of([chunk for _, chunk in stored])
        yield from (f"set {id} {problem}" for problem in _set_problems(view, id, hashes))
        elements += len(hashes)
        counts[keyspace.KEYS] += 1
        counts[keyspace.MEMBERS] += len(stored)
        counts[keyspace.METADATA] += view.meta(id) is not None
        counts[keyspace.SIGNATURES] += scheme.is_buffered(len(hashes))
        derived.add(id, hashes, view.get(NUMBERED.pack(keyspace.METADATA, id)))

    for table, count in counts.items():
        if state.records[table] != count:
            yield f"table {NAMES[table]} has {state.records[table]} records; the sets need {count}"
    sizes = sum(int(view.size_block(number).sum()) for number in range(counts[keyspace.SIZES]))
    if sizes != elements:
        yield f"the sizes add up to {sizes}, the members to {elements}"
    if (state.sets, state.elements) != (counts[keyspace.KEYS], elements):
        yield f"the counters say {state.sets} sets of {state.elements} elements, wrongly"
    for table, expected in derived.tables().items():
        yield from _run_problems(view, table, expected)


def _set_problems(view: View, id: int, hashes: Hashes) -> Iterator[str]:
    scheme = view.scheme
    record = bytes(view.require(NUMBERED.pack(keyspace.SETS, id)))
    codecs.unpack_key(record)
    if view.find(record) != id or id >= view.state.next_id:
        yield "cannot be found by its key"
    if view.size(id) != len(hashes):
        yield f"has {len(hashes)} members and the size {view.size(id)}"
    if (hashes[1:] <= hashes[:-1]).any():
        yield "has members out of order"
    floor = -1
    for key, chunk in members.chunks(view, id):
        held, bound = members.hashes_of([chunk]), CHUNK.unpack(key)[2]
        if members.is_text([chunk]):
            if floor >= 0 or bound != LAST_KEY or not _text_holds(scheme, chunk, len(hashes)):
                yield "has a text that does not fit its size or the index"
        elif not len(held) or not floor < held.item(0) <= held.item(-1) <= bound:
            yield "has members in the wrong chunk"
        elif scheme.config.keep_elements:
            elements = kernels.unpack_elements(chunk)
            if kernels.hash_elements(elements).tobytes() != held.tobytes():
                yield "has elements that do not match their hashes"
        floor = bound
    if scheme.is_buffered(len(hashes)) and not _buffers_hold(view, id, hashes):
        yield "has signature buffers that do not match its members"


def _text_holds(scheme: Scheme, chunk: Buffer, size: int) -> bool:
    """A prepared form is not compared: another Python may rightly have made another."""
    source, rule = kernels.unpack_text(chunk), tokenizer.source(scheme.config.tokenizer, "")
    text_of(source)
    same_rule = (source[1] & ~PREPARED, source[2]) == (rule[1], rule[2])
    return scheme.keeps_texts and same_rule and members.size_of([chunk]) == size


def _buffers_hold(view: View, id: int, hashes: Hashes) -> bool:
    """The three invariants: a buffer is all pairs within its threshold, at most ℓ, at least 1."""
    stored, family = view.buffers(id), view.scheme.family
    deeper = family.new_buffers(view.scheme.config.buffer_depth + 1)
    family.update_buffers(deeper, hashes, True)
    vacant = np.uint64(VACANT)
    within = np.where(deeper[:, 1:] <= stored[:, :1], deeper[:, 1:], vacant)
    return bool(
        np.array_equal(within[:, :-1], stored[:, 1:])
        and (within[:, -1] == vacant).all()
        and (within[:, 0] != vacant).all()
    )


def _run_problems(view: View, table: int, expected: Fingerprint) -> Iterator[str]:
    found, records = Fingerprint(), 0
    for run in view.state.runs[table]:
        fences = view.fences(table, run)
        records += 1 + len(fences) - runs.first_block(run, fences)
        if run.number >= view.state.next_run:
            yield f"run {run.number} of table {NAMES[table]} is ahead of the counter of runs"
        if not _run_holds(view, table, run, found):
            yield f"run {run.number} of table {NAMES[table]} is out of order or miscounted"
    if records != view.state.records[table]:
        yield f"table {NAMES[table]} has records that belong to no run"
    if found.value() != expected.value():
        yield f"table {NAMES[table]} does not match the members"


def _run_holds(view: View, table: int, run: RunInfo, found: Fingerprint) -> bool:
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
        sound &= bool(ascending.all()) and previous < first and last[0] == fence
        count, previous = count + len(entries), last
        found.add(entries)
    return sound and (0 < count <= run.entries if run.floor else count == run.entries)
