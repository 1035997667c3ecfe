"""One side of a match, read whole."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from lshdb.files import File, Listener, Options, RowBatch, fields, tables
from lshdb.jobs.spelling import spellings

_NUMBERED_BY_LINE = ("csv", "jsonl", "json", "lines")


class Records:
    """The rows of all the files' tables, by column. A field that a row lacks is None."""

    def __init__(self, label: str, files: Sequence[File], options: Options, listener: Listener):
        self.label, self.count = label, 0
        self.columns: dict[str, list[Any]] = {}
        self._batches: list[tuple[int, str, Sequence[int]]] = []  # first row, place, lines
        files = [file if file.data is None else replace(file, label=label) for file in files]
        listener.reading(f"reading {label}", files)
        for table in tables(files, options, listener):
            unit = "line" if table.description.format in _NUMBERED_BY_LINE else "row"
            self._add(table.description.names)
            for batch in table.batches():
                self._batches.append((self.count, f"{table.label}, {unit}", batch.lines))
                self._append(batch)

    def _add(self, names: Sequence[Any]) -> None:
        new = (name for name in map(str, names) if name not in self.columns)
        self.columns |= {name: [None] * self.count for name in new}

    def _append(self, batch: RowBatch) -> None:
        self._add(batch.names)
        for name in batch.names:
            self.columns[str(name)] += batch.column(name)
        self.count += len(batch)
        for cells in self.columns.values():
            cells += [None] * (self.count - len(cells))

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def field(self, wanted: str) -> str:
        """The field, or the dotted path into one, that the user means."""
        return str(fields.require(self.label, self.names, [wanted], self.columns)[0])

    def cells(self, field: str) -> list[Any]:
        if field in self.columns or not self.count:
            return self.columns.get(field, [])
        root, _, path = field.partition(".")
        return [fields.reach(cell, path) for cell in self.columns[root]]

    def texts(self, field: str) -> list[str]:
        cells = self.cells(field)
        return cells if fields.has_only(cells, str) else list(map(fields.text, cells))

    def spelt(self, field: str) -> list[str]:
        """The field's cells as text in one spelling, which is empty for a gap."""
        return spellings(self.texts(field))

    def taken(self, rows: Sequence[int]) -> list[Iterator[Any]]:
        """Each column's cells in these rows."""
        return [map(cells.__getitem__, rows) for cells in self.columns.values()]

    def place(self, row: int) -> str:
        """`a.csv, line 12`."""
        at = bisect_right(self._batches, row, key=lambda batch: batch[0]) - 1
        first, where, lines = self._batches[at]
        return f"{where} {lines[row - first]}"
