"""One committed state: its sets, and the runs that find them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from lshdb import kernels
from lshdb.errors import CorruptError
from lshdb.kernels.layout import (
    MATCH,
    OVERLAP,
    SIZES_PER_BLOCK,
    U32,
    U64,
    BandSearch,
    Bitmap,
    Buffer,
    Counts,
    Entries,
    Flags,
    Hashes,
    MappedPages,
    Matches,
    Weights,
)
from lshdb.kernels.sources import Ids
from lshdb.kernels.values import Value
from lshdb.store.engine import keyspace
from lshdb.store.engine.header import RunInfo
from lshdb.store.engine.keyspace import (
    MEMBERS,
    POSTINGS,
    RUN,
    SETS,
    SIZES,
)
from lshdb.store.engine.mapping import VerifiedBlocks
from lshdb.store.tables import log, tombstones
from lshdb.store.tables import runs as run_tables
from lshdb.store.tables.sets import Sets, size_blocks


class View(Sets):
    """A read transaction with all that a search needs: the sets, and the runs that find them.

    The kernels' handles on runs, sizes and pages are made once for all the views of a commit.
    """

    _verified: VerifiedBlocks | None = None
    scans = False  # whether this view has asked for read-ahead

    def tree(self) -> kernels.Tree:
        """Returns the handle through which the kernels read this transaction's records.

        It reads the mapped pages directly where it can, which is until the transaction writes, and
        otherwise asks py-lmdb.
        """
        if self.cached_tree is None:
            pages = None if self.writes else self.mapped_pages()
            self.cached_tree = kernels.Tree(self.txn, keyspace.damage, pages)
        return self.cached_tree

    def mapped_pages(self) -> MappedPages | None:
        """Returns the pages of the commit that this transaction began from, if they can be read."""
        shared = self.shared
        if shared.pages is None:
            shared.pages = self.environment.map.pages(self.txn, shared.record, self.is_writing())
        return shared.pages

    def get(self, key: bytes) -> Buffer | None:
        """Returns the value under the key, or None. It reads the mapped pages where it can."""
        if self.state.records[key[0]] or keyspace.in_header(key):
            return kernels.look_up(self.tree(), key)
        return None

    def _from(self, start: bytes) -> Iterator[tuple[Buffer, Buffer]]:
        """Iterates over the keys and stored values from `start` on, through the kernels."""
        return kernels.records_from(self.tree(), start)

    def is_writing(self) -> bool:
        """Returns whether this is the environment's open write transaction."""
        return (writer := self.environment.writer) is not None and writer() is self

    def expect_few_reads(self) -> None:
        """Turns read-ahead off, unless the process is scanning or writing."""
        environment = self.environment
        if environment.map.reads_ahead and environment.writer is None:
            scanning = any(getattr(user(), "scans", False) for user in environment.users.copy())
            environment.map.read_ahead(scanning)

    def expect_many_reads(self) -> None:
        """Turns read-ahead on, and keeps it on for as long as this view is open."""
        self.scans = True
        self.environment.map.read_ahead(True)

    def scan_batches(self, table: int) -> Iterator[tuple[list[bytes], list[bytes]]]:
        """Turns read-ahead on, and iterates over a table's records as lists of keys and values."""
        self.expect_many_reads()
        return super().scan_batches(table)

    def page(self, first: int, count: int) -> list[tuple[int, Value]]:
        """Turns read-ahead on, and returns up to `count` ids from `first` on, with their keys."""
        self.expect_many_reads()
        return super().page(first, count)

    def keys(self, ids: Iterable[int]) -> list[Value]:
        """Returns the key of the set with each id."""
        return kernels.read_keys(self.tree(), SETS, ids)

    def runs(self, table: int) -> tuple[kernels.Run, ...]:
        """Returns the kernels' handles on the table's runs, oldest first, and the log's last."""
        runs = self.shared.runs.get(table)
        if runs is None:
            runs = self._open_runs(table, self.state.runs[table])
            if len(recent := self.recent(table)):
                runs += (run_tables.in_memory(recent),)
            self.shared.runs[table] = runs
        return runs

    def _open_runs(self, table: int, infos: list[RunInfo]) -> tuple[kernels.Run, ...]:
        """Makes the kernels' handles on runs, each with flags for its blocks that were verified.

        Blocks never change, so the flags are kept from one commit to the next.
        """
        verified = self.environment.map.checked
        if self.is_writing():  # its flags are its own: a rollback frees its runs' numbers
            verified = self._verified = self._verified or {}
        before = verified.get(table, {})
        now = verified[table] = {run.number: before.get(run.number, bytearray()) for run in infos}
        return tuple([self._open_run(table, run, now) for run in infos])

    def _open_run(self, table: int, run: RunInfo, verified: dict[int, bytearray]) -> kernels.Run:
        """Makes the handle on one run. `verified` has its flags, which may need lengthening."""
        name = RUN.pack(table, run.number)
        fences, flags = bytes(self.require(name)), verified[run.number]
        if len(flags) < len(fences) // 8:  # new, or a merge is adding to it
            flags = verified[run.number] = flags.ljust(len(fences) // 8, b"\0")
        return kernels.Run(name, fences, run.floor, flags)

    def _sizes(self) -> kernels.Sizes:
        """Returns the kernels' handle on the sizes table."""
        sizes = self.shared.sizes
        if sizes is None:
            count = size_blocks(self.state.next_id)
            sizes = self.shared.sizes = kernels.Sizes(bytes([SIZES]), count)
        return sizes

    def bitmap_words(self) -> int:
        """Returns the length, in 64-bit words, of a bitmap that covers every block of sizes."""
        return size_blocks(self.state.next_id) * SIZES_PER_BLOCK // 64 + 1

    def bitmap(self, ids: Ids) -> Bitmap:
        """Returns a bitmap over all the sets, in which the bits of these ids are set."""
        bits = np.zeros(self.bitmap_words(), U64)
        np.bitwise_or.at(bits, ids >> 6, np.uint64(1) << (ids & 63).astype(U64))
        return bits

    def allowed(self, wanted: Bitmap | None = None) -> Bitmap | None:
        """Returns the bitmap `wanted` less the deleted sets that the runs still list.

        None stands for all the sets, in the argument and in the result. A kernel that reads the
        runs must be given this. It may be cached, and must not be changed.
        """
        if not self.state.tombstones:
            return wanted
        live = self.shared.live
        if live is None:
            live = self.shared.live = ~tombstones.bitmap(self, self.bitmap_words())
        return live if wanted is None else wanted & live

    def live_bitmap(self) -> Bitmap:
        """Returns a bitmap of the sets that exist. It is cached, and must not be changed."""
        if self.shared.existing is None:
            count = self.state.next_id
            exists = np.zeros(64 * self.bitmap_words(), bool)
            exists[:count] = True
            if self.state.sets + self.state.tombstones < count:  # some sets have been erased
                sizes = np.concatenate([*map(self.size_block, range(size_blocks(count)))])
                exists[:count] = sizes[:count] > 0
                if np.count_nonzero(exists) < self.state.sets:  # and some are empty
                    unsure = np.flatnonzero(~exists[:count]).astype(U32)
                    found = self.get_many(kernels.record_keys(SETS, unsure))
                    exists[[int.from_bytes(key[1:], "big") for key in found]] = True
            bits = np.packbits(exists, bitorder="little").view(U64)
            live = self.allowed()
            self.shared.existing = bits if live is None else bits & live
        return self.shared.existing

    def recent(self, table: int) -> Entries:
        """Returns the table's sorted entries that are in no stored run, but in the log."""
        return log.entries(self, table)

    def is_merged(self, table: int) -> bool:
        """Returns whether the table is at most one whole run, and lists no deleted set."""
        stored = self.state.runs[table]
        is_whole = len(stored) <= 1 and not any(run.floor for run in stored)
        return is_whole and not self.state.tombstones and not len(self.recent(table))

    def merged(self, table: int) -> Iterator[run_tables.Piece]:
        """Yields all the table's entries for the sets that exist, as pieces with ascending keys."""
        pieces = run_tables.merged(self, table, self.state.runs[table], self.recent(table))
        live = self.allowed()
        return pieces if live is None else (partial(_only, live, piece) for piece in pieces)

    def frequencies(self, hashes: Hashes) -> Counts:
        """Returns for each of the hashes how many sets hold it, from the postings."""
        return kernels.frequencies(self.runs(POSTINGS), self.tree(), hashes, self.allowed())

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
        """Returns for each query the best `k` sets that reach the threshold, or all if `k` is None.

        A query is a sorted array of keys in `table`, and a set's score comes from how many of them
        it is listed under, or from their `weights`. Sets flagged in `skip`, or missing from the
        bitmap `allowed`, are left out.
        """
        if weights is not None and self.state.tombstones:  # the kernel would count deleted sets
            weights = [
                kernels.idf(given, self.frequencies(query)) if isinstance(given, int) else given
                for query, given in zip(queries, weights, strict=True)
            ]
        where = self.searchable(table)
        return kernels.rank(
            *where, queries, metric, k, threshold, skip, weights, self.allowed(allowed)
        )

    def searchable(self, table: int) -> tuple[tuple[kernels.Run, ...], kernels.Sizes, kernels.Tree]:
        """Returns the handles that a kernel needs to search a table: its runs, sizes and tree."""
        return self.runs(table), self._sizes(), self.tree()

    def search_bands(
        self,
        table: int,
        queries: list[Hashes],
        search: BandSearch,
        skip: Flags | None,
        allowed: Bitmap | None,
    ) -> list[tuple[Matches, bool]]:
        """Searches a band table for each query, and verifies the candidates against their members.

        For each query it returns the exact matches and True; or, if verifying would cost too much,
        the candidates and False. Sets flagged in `skip`, or missing from `allowed`, are left out.
        """
        where = self.searchable(table)
        return kernels.search_bands(*where, MEMBERS, queries, search, skip, self.allowed(allowed))

    def verify(self, query: Hashes, found: Matches, metric: int, threshold: float) -> Matches:
        """Returns the candidates that reach the threshold, scored exactly, best first."""
        return kernels.verify(self.tree(), MEMBERS, query, found, metric, threshold)

    def overlaps(self, query: Hashes, ids: list[int]) -> list[int]:
        """Returns for each id how many of the query's sorted hashes that set holds."""
        sets = np.array([(0, id, 0, self.size(id)) for id in ids], MATCH)
        found = self.verify(query, sets, OVERLAP, 0)
        counts = dict(found[["id", "overlap"]].tolist())
        return [counts.get(id, 0) for id in ids]


def _only(sets: Bitmap, piece: run_tables.Piece) -> Entries:
    """Returns the piece's entries whose ids are in the bitmap."""
    entries = piece()
    ids = entries["id"]
    # An id out of range is damage. It meets the last word, and stays for the caller to notice.
    is_kept: Flags = sets.take(ids >> 6, mode="clip") >> (ids & 63) & 1 != 0
    return entries[is_kept]


def pages(
    lend: Callable[[], AbstractContextManager[View]], length: int
) -> Iterator[list[tuple[int, Value]]]:
    """Yields lists of up to `length` ids with their keys, for the sets there are at the start.

    Each list is read from a view that `lend` gives, and none is held between lists. In a write
    transaction a list has one set, since the caller may write meanwhile. Otherwise `lend` must give
    the same state each time, and `CorruptError` is raised at the end if damage has hidden a set.
    """
    with lend() as view:
        stop, unseen, changing = view.state.next_id, view.state.sets, view.is_writing()
    first = 0
    while first < stop:
        with lend() as view:
            found = view.page(first, 1 if changing else length)
        page = [(id, key) for id, key in found if id < stop]
        if not page:
            break
        yield page
        last_id, _ = page[-1]
        first, unseen = last_id + 1, unseen - len(page)
    if unseen and not changing:
        raise CorruptError("the index is damaged: its keys do not add up")
