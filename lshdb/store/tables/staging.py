"""The sizes and entries that a write transaction keeps in memory, and how they reach the file."""

from functools import cached_property

import numpy as np

from lshdb import kernels
from lshdb.kernels.layout import SIZES_PER_BLOCK, U32, Entries, SignatureValues
from lshdb.kernels.sources import Ids, Ragged
from lshdb.store.engine import keyspace
from lshdb.store.engine.environment import Environment
from lshdb.store.engine.header import RunInfo
from lshdb.store.engine.keyspace import NUMBERED, SIZES
from lshdb.store.engine.records import Commit
from lshdb.store.tables import log, runs
from lshdb.store.tables.runs import Pending
from lshdb.store.tables.sets import NO_SIZES, size_blocks
from lshdb.store.tables.view import View

PENDING_LIMIT = 1 << 24  # entries for one table; they take 12 bytes each while they wait
READ_LIMIT = 1 << 12  # pending entries that a search sorts anew; more are written as a run first
_MERGE_STEPS = 32  # the file ends with about two steps' worth of free pages
MERGE_BYTES = 1 << 20, 1 << 26  # the least and the most for a step
_MERGE_PACE = 32  # bytes that a commit merges in place for each entry that it adds


class StagingView(View):
    """A write transaction whose sizes and entries wait in memory, where its searches find them.

    At the commit, each table's entries become one run; or, if they are few, all go into the log. A
    change is recorded as removing the old keys and adding the new, and what stays the same cancels.
    """

    merges = True  # off for a large commit whose runs will all be merged at the end

    def __init__(self, environment: Environment) -> None:
        super().__init__(environment, write=True)
        self.pending = {table: Pending() for table in self.scheme.tables}
        self._first_new_run = self.state.next_run
        self._committed_runs: dict[RunInfo, kernels.Run] = {}
        self._size_copies: dict[int, SignatureValues] = {}  # of the blocks read or changed
        self._unwritten_sizes: set[int] = set()
        self._size_handle: kernels.Sizes | None = None
        self._unsearched_sizes: set[int] = set()  # blocks that the handle does not have as they are

    def forget_reads(self) -> None:
        """Drops what earlier reads have cached. Call it between a change and the next read."""
        old, self.shared = self.shared, Commit(self.shared.record, self.state)
        self.shared.pages, self.shared.logged = old.pages, old.logged
        if old.live is not None and len(old.live) == self.bitmap_words():
            self.shared.live = old.live

    @cached_property
    def _committed(self) -> kernels.Tree | None:
        """The tree of the last commit, which no write moves; None if the map cannot be read."""
        pages = self.mapped_pages()
        return None if pages is None else kernels.Tree(None, keyspace.damage, pages)

    def size_block(self, number: int) -> SignatureValues:
        """Returns this transaction's own copy of one block of the sizes table."""
        block = self._size_copies.get(number)
        if block is None:
            block = self._size_copies[number] = super().size_block(number).copy()
        return block

    def extend_sizes(self, id_count: int) -> None:
        """Adds the blocks of sizes, all 0, that it takes to go from `next_id` to so many ids."""
        for number in range(size_blocks(self.state.next_id), size_blocks(id_count)):
            self._size_copies[number] = np.zeros(SIZES_PER_BLOCK, U32)
            self._unwritten_sizes.add(number)
            self._size_handle = None

    def resize(self, id: int, size: int) -> None:
        """Records a set's new size, and adjusts the index's count of elements."""
        number, slot = divmod(id, SIZES_PER_BLOCK)
        block = self._changing_sizes(number)
        self.state.elements += size - block.item(slot)
        block[slot] = size

    def size_newest(self, sizes: list[int]) -> None:
        """Records the sizes of the new sets whose ids were given out last, a block at a time."""
        first, done = self.state.next_id - len(sizes), 0
        while done < len(sizes):
            number, slot = divmod(first + done, SIZES_PER_BLOCK)
            part = sizes[done : done + SIZES_PER_BLOCK - slot]
            self._changing_sizes(number)[slot : slot + len(part)] = part
            done += len(part)
        self.state.elements += sum(sizes)

    def _changing_sizes(self, number: int) -> SignatureValues:
        """Returns a block of sizes for the caller to change."""
        self._unwritten_sizes.add(number)
        self._unsearched_sizes.add(number)
        return self.size_block(number)

    def _sizes(self) -> kernels.Sizes:
        """Returns the kernels' handle on the sizes, which holds this transaction's own blocks."""
        handle = self._size_handle
        if handle is None or handle.home is None:
            handle = kernels.Sizes(bytes([SIZES]), size_blocks(self.state.next_id))
            self._size_handle, handle.home = handle, self._committed
            self._unsearched_sizes = set(self._size_copies)
        for number in self._unsearched_sizes:
            handle.hold(number, self._size_copies[number].data)
        self._unsearched_sizes.clear()
        return handle

    def post(self, table: int, keys: Ragged | Entries, ids: Ids) -> None:
        """Queues the keys of the sets `ids` for a run table, in either form of `Pending.add`."""
        self._queue(table).add(keys, ids)

    def post_entries(self, table: int, entries: Entries) -> None:
        """Queues sorted entries for a run table."""
        self._queue(table).add_sorted(entries)

    def _queue(self, table: int) -> Pending:
        """Returns the table's pending entries, after writing them as a run if they are too many."""
        if self.pending[table].weight > PENDING_LIMIT:
            self._write_run(table)
        return self.pending[table]

    def runs(self, table: int) -> tuple[kernels.Run, ...]:
        """Returns handles on the table's runs, with what is pending. They last until a change."""
        # All tables at once: a write for a later one could move what this one's handles point to.
        if any(pending.weight > READ_LIMIT for pending in self.pending.values()):
            self.flush()
            self.forget_reads()
        return super().runs(table)

    def _open_run(self, table: int, run: RunInfo, verified: dict[int, bytearray]) -> kernels.Run:
        """Returns a handle on a run. That of a committed run serves the whole transaction."""
        if run.number >= self._first_new_run or self._committed is None:
            return super()._open_run(table, run, verified)
        if run not in self._committed_runs:
            self._committed_runs[run] = super()._open_run(table, run, verified)
            self._committed_runs[run].home = self._committed
        return self._committed_runs[run]

    def recent(self, table: int) -> Entries:
        """Returns the table's sorted entries that are in no stored run: logged or pending."""
        logged, pending = super().recent(table), self.pending[table].entries()
        if not len(logged) or not len(pending):
            return logged if len(logged) else pending
        return runs.merged_entries([logged, pending])

    def _take_over_log(self) -> None:
        """Moves the logged entries among the pending ones, and empties the log."""
        if self.state.log:
            for table, pending in self.pending.items():
                pending.add_sorted(log.entries(self, table))
            log.clear(self)

    def flush(self) -> None:
        """Writes the changed sizes, and each table's logged and pending entries as a run."""
        self._write_sizes()
        for table in self.pending:
            self._write_run(table)

    def flush_or_log(self) -> None:
        """Does as `flush`, but adds the pending entries to the log if that has room for them."""
        weight = sum([pending.weight for pending in self.pending.values()])
        if weight and not (self.scheme.format.log and log.has_room(self.state, weight)):
            self.flush()
            return
        self._write_sizes()
        waiting = self.pending.items()
        log.append(self, {table: pending.entries() for table, pending in waiting if pending.weight})

    def _write_sizes(self) -> None:
        """Stores the blocks of sizes that have changed."""
        for number in sorted(self._unwritten_sizes):
            block = self._size_copies[number].tobytes()
            # Ids are not given out again, so under churn most blocks come to hold only zeros.
            is_omitted = self.scheme.format.tombstones and block == NO_SIZES
            self.put(NUMBERED.pack(SIZES, number), b"" if is_omitted else block)
        self._unwritten_sizes.clear()

    def _write_run(self, table: int) -> None:
        """Writes the table's logged and pending entries as a run, and does a merge that is due."""
        self._take_over_log()  # its entries are older, so no run may overtake them
        pending, self.pending[table] = self.pending[table], Pending()
        if pending.weight:
            runs.write(self, table, pending.pieces())
            if self.merges:
                runs.merge_due(self, table)
                if self.scheme.format.floors and runs.overdue(self.state.runs[table]):
                    self._merge_in_place(table, _MERGE_PACE * pending.weight)

    def merge_step(self, table: int) -> bool:
        """Does one transaction's share of merging a table into one run, in place.

        Returns whether more steps are needed.
        """
        self.flush()
        return self._merge_in_place(table, sum(self.state.sizes) // _MERGE_STEPS)

    def _merge_in_place(self, table: int, size: int) -> bool:
        """Merges about `size` bytes of a table, within limits. Returns whether more are left."""
        least, most = MERGE_BYTES
        self._first_new_run = 0  # a committed run may gain blocks that its tree does not have
        return runs.merge_step(self, table, min(max(size, least), most))
