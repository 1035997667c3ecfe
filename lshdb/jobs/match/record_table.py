"""One table of a match, read into memory."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from lshdb.files import File, Listener, Options, RowBatch, fields, tables
from lshdb.jobs.spelling import spellings


class _BatchOrigin(NamedTuple):
    """Where a batch of rows came from."""

    first_row: int
    prefix: str  # such as "a.csv, line"
    lines: Sequence[int]


class RecordTable:
    """The rows of every table in some files, held in memory by column.

    A field that a row lacks is None. `label` names the whole in messages. If the rows
    `are_written` to a file, they are also kept as their files hold them, for `columns_at`.
    """

    def __init__(
        self,
        label: str,
        files: Sequence[File],
        options: Options,
        listener: Listener,
        are_written: bool = False,
    ) -> None:
        self.label, self.count = label, 0
        self.columns: dict[str, list[Any]] = {}
        self.row_labels: set[str] = set()  # the fields that only number the rows of their file
        self._originals: dict[str, list[Any]] = {}
        self._batches: list[_BatchOrigin] = []
        files = [file if file.data is None else replace(file, label=label) for file in files]
        listener.reading(f"reading {label}", files)
        for table in tables(files, options, listener):
            unit = table.description.traits.row_unit
            self._add_columns(table.description.names)
            self.row_labels.update(table.description.row_labels)
            for batch in table.batches():
                if are_written:
                    self._keep_originals(batch, listener)
                self._batches.append(
                    _BatchOrigin(self.count, f"{table.label}, {unit}", batch.lines)
                )
                self._append(batch)

    def _add_columns(self, names: Sequence[Any]) -> None:
        """Adds a column for each name that is new, with None for the rows already read."""
        new = (name for name in map(str, names) if name not in self.columns)
        self.columns |= {name: [None] * self.count for name in new}

    def _keep_originals(self, batch: RowBatch, listener: Listener) -> None:
        """Keeps the cells of a batch that is about to be appended, if they differ in its file."""
        for name in batch.names:
            cells = batch.originals(name, listener)
            if cells is not batch.column(name) or str(name) in self._originals:
                kept = self._originals.setdefault(str(name), [])
                kept += self.columns.get(str(name), [None] * self.count)[len(kept) :]
                kept += cells

    def _append(self, batch: RowBatch) -> None:
        """Appends a batch's rows, with None in the columns that it lacks."""
        self._add_columns(batch.names)
        for name in batch.names:
            self.columns[str(name)] += batch.column(name)
        self.count += len(batch)
        for cells in self.columns.values():
            cells += [None] * (self.count - len(cells))

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    def field(self, wanted: str) -> str:
        """Returns the field, or dotted path into one, that the user means by `wanted`.

        Raises `InputError` if there is none.
        """
        return str(fields.require(self.label, self.names, [wanted], self.columns)[0])

    def cells(self, field: str) -> list[Any]:
        """Returns each row's value of a field, or of a dotted path into one."""
        if field in self.columns or not self.count:
            return self.columns.get(field, [])
        root, _, path = field.partition(".")
        return [fields.reach(cell, path) for cell in self.columns[root]]

    def texts(self, field: str) -> list[str]:
        """Returns each row's value of a field as text."""
        cells = self.cells(field)
        return cells if fields.has_only(cells, str) else list(map(fields.text, cells))

    def normalized(self, field: str) -> list[str]:
        """Returns a field's values in their standard spelling, with "" for a missing one."""
        return spellings(self.texts(field))

    def columns_at(self, rows: Sequence[int], as_in_file: bool = False) -> list[Iterator[Any]]:
        """Returns, for each column, an iterator over its cells in the given rows.

        With `as_in_file`, a table whose rows `are_written` gives their `RowBatch.originals`.
        """
        columns = dict(self.columns)
        for name, kept in self._originals.items() if as_in_file else ():
            columns[name] = kept + columns[name][len(kept) :]
        return [map(cells.__getitem__, rows) for cells in columns.values()]

    def place(self, row: int) -> str:
        """Returns where a row was read, such as `a.csv, line 12`."""
        at = bisect_right(self._batches, row, key=lambda batch: batch.first_row) - 1
        first, where, lines = self._batches[at]
        return f"{where} {lines[row - first]}"
