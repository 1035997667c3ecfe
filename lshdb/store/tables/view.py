"""One committed state: its sets, and the runs that find them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from lshdb import kernels
from lshdb.errors import CorruptError
from lshdb.kernels.layout import (
    MATCH,
    OVERLAP,
    SIZES_PER_BLOCK,
    U64,
    BandSearch,
    Bitmap,
    Buffer,
    Counts,
    Flags,
    Hashes,
    Matches,
    Weights,
)
from lshdb.kernels.sources import Ids
from lshdb.kernels.values import Value
from lshdb.store.engine import keyspace
from lshdb.store.engine.header import RunInfo
from lshdb.store.engine.keyspace import (
    FIELDS,
    MEMBERS,
    POSTINGS,
    RUN,
    SETS,
    SIZES,
)
from lshdb.store.engine.mapping import Marks
from lshdb.store.tables import fields
from lshdb.store.tables.sets import Sets

_KEPT_BITMAPS = 32  # each takes a bit a set


class View(Sets):
    """What a search reads. The kernels' handles are made once for all the views of a commit."""

    _marks: Marks | None = None
    _scans = False

    def tree(self) -> kernels.Tree:
        if self.cached_tree is None:
            pages = self.shared.handles.get("pages")
            if pages is None and not self._writes():
                pages = self.environment.map.pages(self.txn, self.shared.record)
                self.shared.handles["pages"] = pages
            self.cached_tree = kernels.Tree(self.txn, keyspace.damage, pages)
        return self.cached_tree

    def get(self, key: bytes) -> Buffer | None:
        if self.state.records[key[0]] or keyspace.in_header(key):
            return kernels.look_up(self.tree(), key)
        return None

    def _from(self, start: bytes) -> Iterator[tuple[Buffer, Buffer]]:
        return kernels.records_from(self.tree(), start)

    def _writes(self) -> bool:
        return (writer := self.environment.writer) is not None and writer() is self

    def expect_few_reads(self) -> None:
        """Turns read-ahead off, unless the process is scanning or writing."""
        environment = self.environment
        if environment.map.reads_ahead and environment.writer is None:
            scans = any(getattr(user(), "_scans", False) for user in environment.users.copy())
            environment.map.read_ahead(scans)

    def expect_many_reads(self) -> None:
        self._scans = True
        self.environment.map.read_ahead(True)

    def scan_batches(self, table: int) -> Iterator[tuple[list[bytes], list[bytes]]]:
        self.expect_many_reads()
        return super().scan_batches(table)

    def page(self, first: int, count: int) -> list[tuple[int, Value]]:
        self.expect_many_reads()
        return super().page(first, count)

    def keys(self, ids: Iterable[int]) -> list[Value]:
        return kernels.read_keys(self.tree(), SETS, ids)

    def runs(self, table: int) -> tuple[kernels.Run, ...]:
        runs: tuple[kernels.Run, ...] | None = self.shared.handles.get(table)
        if runs is None:
            runs = self.shared.handles[table] = self._open_runs(table, self.state.runs[table])
        return runs

    def _open_runs(self, table: int, infos: list[RunInfo]) -> tuple[kernels.Run, ...]:
        """Blocks never change, so the marks on those that were checked outlast the commit."""
        marks = self.environment.map.checked
        if self._writes():  # it keeps its own, since a rollback frees its runs' numbers
            marks = self._marks = self._marks or {}
        before, now, runs = marks.get(table, {}), {}, []
        for number, _, floor in infos:
            name = RUN.pack(table, number)
            fences = self.require(name)
            flags = before.get(number, bytearray())
            if len(flags) < len(fences) // 8:  # new, or a merge is adding to it
                flags = flags.ljust(len(fences) // 8, b"\0")
            now[number] = flags
            runs.append(kernels.Run(name, fences, floor, flags))
        marks[table] = now
        return tuple(runs)

    def _sizes(self) -> kernels.Sizes:
        sizes: kernels.Sizes | None = self.shared.handles.get(SIZES)
        if sizes is None:
            count = -(-self.state.next_id // SIZES_PER_BLOCK)
            sizes = self.shared.handles[SIZES] = kernels.Sizes(bytes([SIZES]), count)
        return sizes

    def _words(self) -> int:
        """Of a bitmap that covers every block of sizes."""
        return -(-self.state.next_id // SIZES_PER_BLOCK) * SIZES_PER_BLOCK // 64 + 1

    def bitmap(self, ids: Ids) -> Bitmap:
        bits = np.zeros(self._words(), U64)
        np.bitwise_or.at(bits, ids >> 6, np.uint64(1) << (ids & 63).astype(U64))
        return bits

    def having(self, field: object, values: frozenset[Any]) -> Bitmap:
        """The sets whose field has one of these scalar values, or one that hashes alike."""
        runs = self.runs(FIELDS)
        kept: dict[object, Bitmap] = self.shared.handles.setdefault("having", {})
        found = kept.get((field, values))
        if found is None:
            keys = sorted(key for value in values if (key := fields.key(field, value)) is not None)
            found = kernels.holders(runs, self.tree(), np.array(keys, U64), self._words())
            if len(kept) >= _KEPT_BITMAPS:
                kept.clear()
            kept[field, values] = found
        return found

    def frequencies(self, hashes: Hashes) -> Counts:
        """How many sets hold each."""
        return kernels.frequencies(self.runs(POSTINGS), self.tree(), hashes)

    def rank(
        self,
        table: int,
        queries: list[Hashes],
        metric: int,
        k: int | None,
        threshold: float,
        skip: Flags | None = None,
        weights: Sequence[Weights | int] | None = None,
        allowed: Bitmap | None = None,
    ) -> list[Matches]:
        """For each query, the best of the sets that its keys lead to."""
        where = self.runs(table), self._sizes(), self.tree()
        return kernels.rank(*where, queries, metric, k, threshold, skip, weights, allowed)

    def search_bands(
        self,
        table: int,
        queries: list[Hashes],
        search: BandSearch,
        skip: Flags | None,
        allowed: Bitmap | None,
    ) -> list[tuple[Matches, bool]]:
        """For each query its exact matches, and True; or, if they cost too much, its candidates."""
        runs = self.runs(table)
        return kernels.search_bands(
            runs, self._sizes(), self.tree(), MEMBERS, queries, search, skip, allowed
        )

    def verify(self, query: Hashes, found: Matches, metric: int, threshold: float) -> Matches:
        """The candidates that reach the threshold, with their exact scores, best first."""
        return kernels.verify(self.tree(), MEMBERS, query, found, metric, threshold)

    def overlaps(self, query: Hashes, ids: list[int]) -> list[int]:
        """How many of the sorted hashes each set holds."""
        sets = np.array([(0, id, 0, self.size(id)) for id in ids], MATCH)
        found = self.verify(query, sets, OVERLAP, 0)
        counts = dict(found[["id", "overlap"]].tolist())
        return [counts.get(id, 0) for id in ids]


def pages(
    lend: Callable[[], AbstractContextManager[View]], length: int
) -> Iterator[list[tuple[int, Value]]]:
    """The ids and keys that there are at the first step. No view is held between steps.

    A transaction reads none ahead, since its caller may write meanwhile. Any other state must stay
    the same, and at the end its count shows whether damage has hidden a set.
    """
    with lend() as view:
        first, stop, unseen, changing = 0, view.state.next_id, view.state.sets, view._writes()
    while first < stop:
        with lend() as view:
            page = [item for item in view.page(first, 1 if changing else length) if item[0] < stop]
        if not page:
            break
        yield page
        first, unseen = page[-1][0] + 1, unseen - len(page)
    if unseen and not changing:
        raise CorruptError("the index is damaged: its keys do not add up")
