"""Where each row came from, kept off the heap."""

import pickle
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lshdb.jobs.dedup.reading import Batch
from lshdb.search.prefixes import Collection

_NUMBERED_BY_LINE = ("csv", "jsonl", "json", "lines", "baskets", "libsvm")


class Place(NamedTuple):
    """A line of a file, a position from 0 in a table in memory, or a key of an index."""

    file: str | None
    line: int | None
    row: int | None
    id: Any
    unit: str = "line"

    def __str__(self) -> str:
        parts = [
            self.file,
            None if self.line is None else f"{self.unit} {self.line}",
            None if self.row is None else f"row {self.row}",
            None if self.id is None else f"id {self.id}",
        ]
        return ", ".join(filter(None, parts))


class Ledger:
    """Rows are numbered as they come. Each may have a value, by which it is ranked."""

    def __init__(self) -> None:
        self.columns: set[str] = set()  # the fields of `Place` that some row has
        self._pages = Collection(np.uint8)
        self._sources: list[tuple[str | None, str]] = []
        self._firsts = [0]

    def __len__(self) -> int:
        return self._firsts[-1]

    def add(self, batch: Batch, values: Sequence[Any] | None = None) -> None:
        file, format = batch.table.file, batch.table.description.format
        page = np.frombuffer(pickle.dumps((batch.rows.lines, batch.ids(), values)), np.uint8)
        self._pages.extend(page, np.array([len(page)]))
        label = file.label if file.data is None else None
        self._sources.append((label, "line" if format in _NUMBERED_BY_LINE else "row"))
        self._firsts.append(len(self) + len(batch.rows))
        self.columns |= {"row"} if label is None else {"file", "line"}

    def places(self, rows: ArrayLike) -> list[Place]:
        return self._look_up(rows, self._place)

    def values(self, rows: ArrayLike) -> list[Any]:
        return self._look_up(rows, lambda number, page, at: page[2][at])

    def _place(self, number: int, page: Any, at: int) -> Place:
        (label, unit), line, id = self._sources[number], int(page[0][at]), page[1] and page[1][at]
        if label is None:
            return Place(None, None, line - 1, id)
        return Place(label, line or None, None, id, unit)

    def _look_up(self, rows: ArrayLike, read: Any) -> list[Any]:
        wanted = np.asarray(rows, np.int64)
        numbers = np.searchsorted(self._firsts, wanted, "right") - 1
        found: list[Any] = [None] * len(wanted)
        order, held, page = np.argsort(numbers), -1, None
        for i, number, row in zip(
            *(a.tolist() for a in (order, numbers[order], wanted[order])), strict=True
        ):
            if number != held:
                held, page = number, pickle.loads(self._pages[number].data)
            found[i] = read(number, page, row - self._firsts[number])
        return found
