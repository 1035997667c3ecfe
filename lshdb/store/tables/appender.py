"""Filling a new generation with the records of an old one."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lshdb import kernels
from lshdb.errors import CorruptError
from lshdb.kernels.sources import Ids
from lshdb.store.engine import keyspace
from lshdb.store.engine.environment import Environment
from lshdb.store.engine.keyspace import FIELDS, KEYS
from lshdb.store.engine.records import Records
from lshdb.store.tables.view import View

_RECORD_BYTES = 48  # about what a record takes beside its value
_STEPS = 8  # in which the records of one commit are copied, with a report after each


class Appender(Records):
    """Fills a new generation from the view `source` in key order, committing as it goes.

    It commits after about `batch_bytes`. `report` is told how many of the source's bytes have been
    dealt with, of how many, and the unit.
    """

    def __init__(
        self,
        environment: Environment,
        source: View,
        batch_bytes: int,
        report: Callable[[int, int, str], None],
    ) -> None:
        super().__init__(environment, write=True)
        self._source, self._batch_bytes, self._report = source, batch_bytes, report
        self._unsaved = self._done = self._table_end = 0

    @contextmanager
    def filling(self, table: int) -> Iterator[None]:
        """Counts what the block writes as progress through this table of the source."""
        self._table_end += self._source.state.sizes[table]
        yield
        self._advance(self._table_end)

    def _advance(self, done: int) -> None:
        """Reports progress, which cannot pass the end of the table that is being filled."""
        self._done = min(done, self._table_end)
        self._report(self._done, sum(self._source.state.sizes), "bytes")

    def add(self, key: bytes, value: bytes) -> None:
        """Stores a new record, and commits if the transaction has grown large."""
        super().add(key, value)
        self._wrote(len(value))

    def add_many(self, keys: list[bytes], values: list[bytes], append: bool = False) -> None:
        """Stores new records of one table, and commits if the transaction has grown large."""
        super().add_many(keys, values, append)
        self._wrote(sum(map(len, values)) + _RECORD_BYTES * len(keys))

    def copy_table(self, table: int, new_ids: Ids | None = None) -> None:
        """Copies all of a table's records, as `copy_range` does, and checks that none is hidden."""
        # The header's records follow those of FIELDS, under the same first byte.
        stop = bytes([FIELDS, 1] if table == FIELDS else [table + 1])
        self.require_all(table, self.copy_range(bytes([table]), stop, new_ids))

    def copy_range(self, start: bytes, stop: bytes, new_ids: Ids | None) -> int:
        """Copies a table's records from the key `start` up to `stop`, and returns how many it read.

        Given `new_ids`, their sets are renumbered or left out, as by `kernels.RecordCopier`.
        """
        table, step = start[0], self._batch_bytes // _STEPS + 1
        copier = kernels.RecordCopier(
            self._source.tree(), start, stop, new_ids, table == KEYS, step
        )
        while not copier.done:
            count, size = copier.copied, copier.size
            # Only the fields come before a record that is there already, that of the header.
            _, added = self._writing().cursor().putmulti(copier, True, False, table != FIELDS)
            if added != copier.copied - count:
                raise keyspace.damage(start, "or one after it is in the way")
            self.state.records[table] += added
            self.state.sizes[table] += copier.size - size
            self._wrote(copier.size - size)
        return copier.seen

    def require_all(self, table: int, seen: int) -> None:
        """Raises `CorruptError` unless the source's table should have just `seen` records."""
        if seen != (expected := self._source.state.records[table]):
            raise CorruptError(
                f"the index is damaged: table {keyspace.NAMES[table]} has {seen:,} records, "
                f"not {expected:,}"
            )

    def _wrote(self, size: int) -> None:
        """Counts bytes written. Past `batch_bytes` it commits, and begins a new transaction."""
        self._advance(self._done + size)
        self._unsaved += size
        if self._unsaved > self._batch_bytes:
            self.save()
            self.close()
            self.environment.begin(self, write=True)
            self._unsaved = 0
