"""Where each row came from, kept in a temporary file so that memory does not grow with the rows."""

import pickle
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lshdb.files import RowBatch
from lshdb.files.opening import Table
from lshdb.internal.prefix_join import SetCollection


class RowLocation(NamedTuple):
    """A `line` of a `file`, a `row` from 0 of a table in memory, or an index and a key.

    `id` is the row's own id or the set's key. `unit` is what `line` counts: in a format without
    lines, such as Parquet, it is `row`.
    """

    file: str | None = None
    line: int | None = None
    row: int | None = None
    id: Any = None
    unit: str = "line"

    def __str__(self) -> str:
        parts = [
            self.file,
            None if self.line is None else f"{self.unit} {self.line}",
            None if self.row is None else f"row {self.row}",
            None if self.id is None else f"id {self.id}",
        ]
        return ", ".join(filter(None, parts))


class _BatchLocations(NamedTuple):
    """What is recorded of one batch. `file` is None for data in memory."""

    file: str | None
    unit: str
    lines: Any
    ids: Sequence[Any] | None
    values: Any

    def locate(self, position: int) -> RowLocation:
        """Returns the location of the row at this position in the batch."""
        line = int(self.lines[position])
        id = self.ids[position] if self.ids else None
        if self.file is None:
            return RowLocation(None, None, line - 1, id)
        return RowLocation(self.file, line or None, None, id, self.unit)


def row_ids(table: Table, rows: RowBatch) -> list[Any] | None:
    """Returns the id of each row, or None if the table has no field of ids."""
    key = table.description.roles.key
    return None if key is None else rows.keys(key)


class RowLocations:
    """Numbers rows from 0 as they are added, and remembers where each came from.

    Each may also have a value, by which the keep rule ranks it. Nothing may be added once a row
    has been looked up.
    """

    def __init__(self) -> None:
        self.fields: set[str] = set()  # those of `RowLocation` that some row has, but for `id`
        self._pickled_batches = SetCollection(np.uint8)
        self._first_rows = [0]  # of each batch, and of the next

    def __len__(self) -> int:
        return self._first_rows[-1]

    def add(self, table: Table, rows: RowBatch, values: Sequence[Any] | None = None) -> None:
        """Records the next rows, which come from `table`, and their `values` if they have any."""
        file = table.file.label if table.file.data is None else None
        unit = table.description.traits.row_unit
        batch = _BatchLocations(file, unit, rows.lines, row_ids(table, rows), values)
        pickled = np.frombuffer(pickle.dumps(batch), np.uint8)
        self._pickled_batches.extend(pickled, np.array([len(pickled)]))
        self._first_rows.append(len(self) + len(rows))
        self.fields |= {"row"} if file is None else {"file", "line"}

    def locate(self, rows: ArrayLike) -> list[RowLocation]:
        """Returns the locations of the rows with these numbers, in the order given."""
        found: list[Any] = [None] * np.size(rows)
        for slot, batch, position in self._by_batch(rows):
            found[slot] = batch.locate(position)
        return found

    def values(self, rows: ArrayLike) -> list[Any]:
        """Returns the values that were added with these rows, in the order given."""
        found: list[Any] = [None] * np.size(rows)
        for slot, batch, position in self._by_batch(rows):
            found[slot] = batch.values[position]
        return found

    def _by_batch(self, rows: ArrayLike) -> Iterator[tuple[int, _BatchLocations, int]]:
        """Yields for each of the rows its position in `rows`, its batch, and its position there.

        They come batch by batch, so that each batch is unpickled once.
        """
        wanted = np.asarray(rows, np.int64)
        numbers = np.searchsorted(self._first_rows, wanted, "right") - 1
        order = np.argsort(numbers)
        loaded = None
        for slot, number, row in zip(
            order.tolist(), numbers[order].tolist(), wanted[order].tolist(), strict=True
        ):
            if number != loaded:
                loaded, batch = number, pickle.loads(self._pickled_batches[number].data)
            yield slot, batch, row - self._first_rows[number]
