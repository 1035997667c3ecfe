"""Reading tables as batches of the cells that are compared."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from lshdb.files import File, Listener, Options, RowBatch, fields, tables
from lshdb.files.opening import Table
from lshdb.jobs.dedup.keep_rule import KeepRule
from lshdb.jobs.dedup.reading.cells import MAIN, ComparedCell, compared_cell, row_text
from lshdb.jobs.dedup.reading.field_choice import FieldChoice
from lshdb.kernels.layout import U64, Hashes


class ComparedBatch(NamedTuple):
    """Some `rows` of a `table`, with a column of `cells` for each field that is compared.

    `main` names the field that is compared with the main one of other tables, whatever they call
    it: thus one file's `body` meets another's `text`. `left_out` are the fields that are not
    compared, but for those that only name, number or rank the rows.
    """

    table: Table
    rows: RowBatch
    cells: dict[str, Sequence[ComparedCell]]
    main: str | None
    left_out: Sequence[Any]

    @property
    def columns(self) -> dict[str, Sequence[ComparedCell]]:
        """The cells, with the main field under the name `MAIN`, as they are shingled."""
        return {MAIN if name == self.main else name: cells for name, cells in self.cells.items()}

    @property
    def needs_main(self) -> bool:
        """Whether the main field is the table's one text, so that a row without it is empty."""
        return self.table.description.roles.text == (self.main,)

    def texts(self, separator: str = "\n") -> list[str]:
        """Returns each row's compared cells as one text, with `separator` between them."""
        return [row_text(cells, separator) for cells in zip(*self.cells.values(), strict=True)]

    def keep_values(self, keep: KeepRule) -> Sequence[Any] | None:
        """Returns the value by which `keep` orders each row, or None if it needs none."""
        if keep.field is not None:
            return self.rows.column(self.table.field(keep.field))
        return list(map(len, self.texts(""))) if keep.needs_values else None

    def left_out_digests(self) -> Hashes:
        """Returns for each row a hash of what it has in the fields that are left out."""
        digests = np.zeros(len(self.rows), U64)
        for name in self.left_out:
            seed = xxh3_64_intdigest(ascii(name).encode())
            hashes = [
                0 if value in (None, "") else xxh3_64_intdigest(_value_bytes(value), seed)
                for value in self.rows.column(name)
            ]
            digests += np.array(hashes, U64)
        return digests


class CellReader:
    """Reads the compared cells for one job, so that a field's name means the same in all tables.

    `on` are the fields that the user named, if any. `keep_field` is one that only ranks the rows.
    With `loose`, a nested value is read as one text, and fewer fields are chosen beside a text.
    """

    def __init__(
        self, options: Options, on: Sequence[str], keep_field: str | None, loose: bool
    ) -> None:
        self.options = options
        # The names so far of the fields that were compared, and of those that were left out.
        self.fields: dict[str, None] = {}
        self.left_out: dict[str, None] = {}
        self._on = on or (*options.text_fields, *options.elements_fields)
        self._choice = FieldChoice(options, keep_field, loose)
        self._loose = loose
        self._default_main: str | None = None

    def batches(self, files: Sequence[File], listener: Listener) -> Iterator[ComparedBatch]:
        """Yields the rows of every table in these files, a batch at a time."""
        for table in tables(files, self.options, listener, skip_files=True):
            yield from self.table_batches(table, table.batches(), listener)

    def table_batches(
        self, table: Table, batches: Iterable[RowBatch], listener: Listener
    ) -> Iterator[ComparedBatch]:
        """Yields these batches of one table with their compared cells, and skips empty ones.

        Unless the user named the fields, they are chosen for each batch, since a field may first
        appear late in a file. The listener is told of each new choice.
        """
        named = [table.field(name) for name in self._on] if table.description.names else []
        announced = None
        for number, rows in enumerate(filter(len, batches)):
            chosen = named or self._choice.compared(table, rows.names)
            if not named and chosen != announced:
                self._choice.announce(table, rows.names, chosen, listener)
                announced = chosen
            if number == 0:
                main = self._main_field(table, chosen)
            roots = (str(name).partition(".")[0] for name in named)
            accounted_for = {*chosen, *roots, *self._choice.labels(table, rows.names)}
            left_out = [name for name in rows.names if name not in accounted_for]
            self.fields.update(dict.fromkeys(map(str, chosen)))
            self.left_out.update(dict.fromkeys(map(str, left_out)))
            cells = {str(name): self._cells(table, rows, name) for name in chosen}
            yield ComparedBatch(table, rows, cells, main, left_out)

    def _main_field(self, table: Table, chosen: Sequence[str]) -> str | None:
        """Returns the table's main field: its one text, or its one compared field.

        Among several, it is the alphabetically first of the job's first table without one text.
        """
        texts: list[str] = [name for name in table.description.roles.text if name in chosen]
        if len(texts) == 1:
            return texts[0]
        self._default_main = self._default_main or min(chosen)
        return chosen[0] if len(chosen) == 1 else self._default_main

    def _cells(self, table: Table, rows: RowBatch, name: Any) -> Sequence[ComparedCell]:
        """Returns a field's cells. Lists of tags or items stay lists, to be taken as sets."""
        roles, column = table.description.roles, rows.column(name)
        if fields.has_only(column, str):
            return column
        is_text, has_sets = name in roles.text, name in roles.elements

        def cell(value: Any) -> ComparedCell:
            if (
                has_sets
                and isinstance(value, list)
                and (self._loose or dict not in map(type, value))
            ):
                return list(map(fields.text, value))
            return fields.text(value) if self._loose else compared_cell(value, is_text)

        return list(map(cell, column))


def _value_bytes(value: Any) -> bytes:
    """Returns bytes that only equal values share."""
    if isinstance(value, bytes):
        return value
    text = repr(value) if isinstance(value, dict | list) else fields.text(value)
    return text.encode(errors="surrogatepass")
