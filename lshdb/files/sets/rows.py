"""Makes a set of each row: from a field of elements, from fields of text, or from its cells."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from lshdb.arrays import ListColumn
from lshdb.files import fields
from lshdb.files.batches import ABSENT, RowBatch, SetBatch
from lshdb.files.description import Layout, spelt
from lshdb.files.listener import InputError, Listener, counted
from lshdb.files.opening import Table
from lshdb.files.sets import list_cells
from lshdb.files.sniff import names as known
from lshdb.files.sniff import separator
from lshdb.keywords import option

_EXPORT_FIELDS = {"key", "elements", "text", "meta"}  # the fields that `export` writes


class RowConverter:
    """Converts each row of a table to a set, as a `rows` layout prescribes.

    Columns that already have the expected types pass through without being copied.
    """

    def __init__(self, table: Table, layout: Layout, listener: Listener) -> None:
        self._table = table
        self._layout = layout
        self._listener = listener
        self._file = table.file.label
        self._separator = layout.separator
        self._user_named_fields = bool(table.options.text_fields or table.options.elements_fields)
        self._seen_fields = set(table.description.names)
        self._faults: dict[int, str] = {}  # why each bad row of the current batch is bad
        self._empty_rows = 0

    def batches(self) -> Iterator[SetBatch]:
        """Yields a set for each good row, and reports bad and empty rows to the listener."""
        for batch in self._table.batches():
            self._faults = {}
            keys = self._keys(batch)
            elements, texts = self._contents(batch)
            name = "" if self._layout.key else self._table.name
            metas = self._metas(batch)
            sets = SetBatch(self._file, batch.lines, keys, elements, texts, metas, name)
            is_mixed = elements is not None and texts is not None and None in elements
            yield from self._uniform_runs(sets) if self._faults or is_mixed else [sets]
        if self._empty_rows:
            name = fields.listed(self._layout.text or [self._layout.elements])
            rows = counted(self._empty_rows, "row")
            self._listener.warn(self._file, f"{rows} with no value for {name}: read as empty")

    def _uniform_runs(self, sets: SetBatch) -> Iterator[SetBatch]:
        """Splits a batch into runs of texts and runs of elements, and reports its bad rows."""

        def kind(at: int) -> str:
            if at in self._faults:
                return "bad"
            return "texts" if sets.elements is None or sets.elements[at] is None else "elements"

        for found, group in groupby(range(len(sets.keys)), kind):
            positions = list(group)
            if found == "bad":
                for at in positions:
                    self._listener.bad(InputError(self._file, sets.lines[at], self._faults[at]))
            else:
                part = sets.part(positions[0], positions[-1] + 1)
                yield part._replace(elements=None) if found == "texts" else part

    def _keys(self, batch: RowBatch) -> list[Any]:
        """Returns each row's key, or FILE:NUMBER without a key field. Marks keyless rows bad."""
        if (name := self._layout.key) is None:
            return self._table.numbers(batch)
        keys = batch.keys(name)
        missing = (None,) if self._table.description.typed else (None, "")
        if any(value in keys for value in missing):
            advice = f"{option('number_rows', True)} keys every row by its number"
            cause = f"no value for the key {name!r}; {advice}"
            self._faults.update((at, cause) for at, key in enumerate(keys) if key in missing)
        return keys

    def _contents(self, batch: RowBatch) -> tuple[Sequence[Any] | None, list[Any] | None]:
        """Returns the rows' elements and their texts; either is None if no row has any.

        Unless the user named the fields, a row that lacks the layout's field falls back on another:
        a text in a file of elements, or elements in a file of texts. A row with neither is read as
        empty.
        """
        layout = self._layout
        roles, may_fall_back = self._table.description.roles, not self._user_named_fields
        if layout.takes_all:
            names = layout.text or layout.cells
            placed = {*names, *layout.meta_fields, *roles.counters}
            placed |= {roles.key, roles.meta, roles.row_name}
            unplaced = [name for name in batch.names if name not in placed]
            return self._combined(batch, [*names, *unplaced])
        self._warn_of_new_fields([name for name in batch.names if name not in self._seen_fields])
        if layout.cells or len(layout.text) > 1:
            return self._combined(batch, list(layout.text or layout.cells))
        text_names = [*roles.text, *known.TEXT] if may_fall_back else list(layout.text)
        texts = batch.either([*layout.text, *text_names]) if layout.text else None
        if layout.elements is None:
            assert texts is not None
            if None not in texts:
                return None, self._texts(texts)
            elements = batch.either(["elements"]) if may_fall_back else [None] * len(batch)
            elements = _only_where_missing(elements, texts)
        else:
            fallbacks = ["elements"] if may_fall_back else []
            is_export = (
                may_fall_back and "text" in batch.names and _EXPORT_FIELDS.issuperset(batch.names)
            )
            if not is_export and (buffers := self._buffers(batch, [*fallbacks, *text_names])):
                return buffers, None
            elements = batch.either([layout.elements, *fallbacks])
            if None not in elements:
                both = is_export and fields.has_only(batch.column("text"), str, type(None))
                return self._elements(elements), batch.column("text") if both else None
            texts = batch.either(text_names) if may_fall_back else [None] * len(batch)
            texts = _only_where_missing(texts, elements)
        for at, pair in enumerate(zip(elements, texts, strict=True)):
            if pair == (None, None):
                if at not in self._faults:
                    self._empty_rows += 1
                elements[at], texts[at] = ([], None) if layout.elements else (None, "")
        if not any(value is not None for value in elements):
            return None, self._texts(texts)
        has_texts = any(value is not None for value in texts)
        return self._elements(elements), self._texts(texts) if has_texts else None

    def _buffers(self, batch: RowBatch, fallbacks: list[Any]) -> ListColumn | None:
        """Returns the rows' elements as buffers, and counts the rows that have no value.

        Returns None if the batch has no such buffers, or if a row without a value might take one
        from a field that is named as one of `fallbacks` is.
        """
        name = self._layout.elements
        column = batch.list_column(name)
        if column is None or not column.missing:
            return column
        wanted = set(map(fields.plain, [name, *fallbacks]))
        if any(other != name and fields.plain(other) in wanted for other in batch.names):
            return None
        self._empty_rows += sum(at not in self._faults for at in column.missing)
        return column

    def _warn_of_new_fields(self, new_names: list[Any]) -> None:
        """Warns, once for each, of fields that first appear in later rows and are ignored."""
        self._seen_fields.update(new_names)
        used = {*_EXPORT_FIELDS, *known.TEXT, *map(fields.plain, self._table.description.names)}
        unused = [name for name in new_names if fields.plain(name) not in used]
        if unused and not self._user_named_fields:
            self._listener.warn(self._file, f"not compared: {fields.listed(unused)}, of later rows")

    def _texts(self, values: list[Any]) -> list[Any]:
        """Converts cells to texts, keeping None. Marks rows with bytes or JSON numbers bad."""
        if fields.has_only(values, str):
            return values
        # In JSON a number among texts is a fault. Elsewhere it is how a cell was typed.
        is_json = self._table.description.traits.is_json
        for at, value in enumerate(values):
            if isinstance(value, bytes) or (is_json and isinstance(value, int | float)):
                name = fields.listed(self._layout.text or ["text"])
                self._faults.setdefault(at, f"{name} must be a string, not {type(value).__name__}")
        return [None if value is None else fields.text(value) for value in values]

    def _elements(self, values: list[Any]) -> list[Any]:
        """Converts cells to lists of elements, keeping None. Marks rows bad where it cannot."""
        if fields.has_only(values, list):
            return values
        if self._layout.splits:
            self._check_separator(values)
        found = []
        for at, value in enumerate(values):
            if value is None or isinstance(value, list):
                found.append(value)
                continue
            try:
                found.append(self._split_cell(value))
            except ValueError as error:
                self._faults.setdefault(at, str(error))
                found.append([])
        return found

    def _split_cell(self, cell: Any) -> list[Any]:
        """Returns the elements listed in a string. Raises `ValueError` if it cannot be split."""
        if isinstance(cell, str) and self._layout.splits:
            return list_cells.elements(cell, self._separator, bool(self._table.options.separator))
        name = self._layout.elements or "elements"
        cause = f"{name!r} must be a list, not {type(cell).__name__}"
        if isinstance(cell, str):
            cause += f"; pass {option('separator')} to split it, or {option('text_field')}"
        raise ValueError(cause)

    def _check_separator(self, cells: list[Any]) -> None:
        """Checks the guessed separator against a batch of cells.

        Adopts one if the earlier cells showed none, and raises `InputError` if these cells show
        that the guess was wrong.
        """
        if self._table.options.separator:
            return
        if self._separator is None:
            if found := separator.detect(cells):
                self._separator = found
                self._listener.note(self._file, f"later cells are split at {spelt(found)}")
        elif (at := separator.doubted(cells, self._separator)) is not None:
            cause = f"the first cells were split at {spelt(self._separator)}, but a later one is"
            raise InputError(
                self._file, 0, f"{cause} {cells[at]!r:.60}; pass {option('separator')}"
            )

    def _combined(self, batch: RowBatch, names: list[Any]) -> tuple[Any, Any]:
        """Combines several fields of each row into one text, or into an element each.

        Returns the elements and the texts, with None for the kind that the layout does not use.
        """
        if self._layout.text:
            columns = (map(str.strip, batch.texts(name)) for name in names)
            return None, ["\n".join(filter(None, row)) for row in zip(*columns, strict=True)]
        rows: Iterator[Any] = zip(*map(batch.column, names), strict=True)
        if any(list in map(type, batch.column(name)) for name in names):
            rows = map(fields.flattened, rows)
        return [[cell for cell in map(fields.scalar, row) if cell != ""] for row in rows], None

    def _metas(self, batch: RowBatch) -> list[Any] | None:
        """Returns each row's metadata, or None if the layout keeps none."""
        layout = self._layout
        if layout.meta_fields:
            columns = (batch.values(name, ABSENT) for name in layout.meta_fields)
            rows = (zip(layout.meta_fields, row, strict=True) for row in zip(*columns, strict=True))
            return [
                {name: fields.jsonlike(value) for name, value in row if value is not ABSENT}
                for row in rows
            ]
        if layout.meta is None:
            return None
        metas = batch.column(layout.meta)
        if not self._table.description.traits.is_json:
            metas = list(map(fields.jsonlike, metas))
        if str in map(type, metas):
            metas = [
                (fields.parsed_object(meta) or None) if isinstance(meta, str) else meta
                for meta in metas
            ]
        return metas


def _only_where_missing(fallbacks: list[Any], preferred: list[Any]) -> list[Any]:
    """Returns `fallbacks`, with None in each row for which `preferred` has a value."""
    rows = zip(fallbacks, preferred, strict=True)
    return [fallback if value is None else None for fallback, value in rows]
