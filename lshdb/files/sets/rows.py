"""One set a row: from a field of elements, from fields of text, or from the cells themselves."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

from lshdb.files import fields
from lshdb.files.batches import ABSENT, RowBatch, SetBatch
from lshdb.files.description import Layout, spelt
from lshdb.files.listener import InputError, Listener, counted
from lshdb.files.opening import Table
from lshdb.files.sets import listing
from lshdb.files.sniff import names as known
from lshdb.files.sniff import separator

_EXPORTED = {"key", "elements", "text", "meta"}


class RowSets:
    """Applies a layout to every row. Columns of the expected types pass through untouched."""

    def __init__(self, table: Table, layout: Layout, listener: Listener) -> None:
        self._table = table
        self._layout = layout
        self._listener = listener
        self._file = table.file.label
        self._separator = layout.separator
        self._is_chosen = bool(table.options.text_fields or table.options.elements_fields)
        self._known = set(table.description.names)
        self._faults: dict[int, str] = {}  # of the batch in hand, by position
        self._missing = 0

    def batches(self) -> Iterator[SetBatch]:
        """A set for each good row."""
        for batch in self._table.batches():
            self._faults = {}
            keys = self._keys(batch)
            elements, texts = self._contents(batch)
            name = "" if self._layout.key else self._table.name
            metas = self._metas(batch)
            sets = SetBatch(self._file, batch.lines, keys, elements, texts, metas, name)
            is_mixed = elements is not None and texts is not None and None in elements
            yield from self._parts(sets) if self._faults or is_mixed else [sets]
        if self._missing:
            name = fields.listed(self._layout.text or [self._layout.elements])
            rows = counted(self._missing, "row")
            self._listener.warn(self._file, f"{rows} with no value for {name}: read as empty")

    def _parts(self, sets: SetBatch) -> Iterator[SetBatch]:
        """The runs of texts and of elements, between the bad rows."""

        def kind(at: int) -> str:
            is_text = sets.elements is None or sets.elements[at] is None
            return "bad" if at in self._faults else "texts" if is_text else "elements"

        for found, group in groupby(range(len(sets.keys)), kind):
            positions = list(group)
            if found == "bad":
                for at in positions:
                    self._listener.bad(InputError(self._file, sets.lines[at], self._faults[at]))
            else:
                part = sets.part(positions[0], positions[-1] + 1)
                yield part._replace(elements=None) if found == "texts" else part

    def _keys(self, batch: RowBatch) -> list[Any]:
        if (name := self._layout.key) is None:
            return self._table.numbers(batch)
        keys = batch.keys(name)
        missing = (None,) if self._table.description.typed else (None, "")
        if any(value in keys for value in missing):
            cause = f"no value for the key {name!r}; --number-rows keys every row by its number"
            self._faults.update((at, cause) for at, key in enumerate(keys) if key in missing)
        return keys

    def _contents(self, batch: RowBatch) -> tuple[list[Any] | None, list[Any] | None]:
        """The elements and the texts. A row may have the one that the first rows did not."""
        layout = self._layout
        roles, is_open = self._table.description.roles, not self._is_chosen
        if layout.takes_all:
            names = layout.text or layout.cells
            placed = {*names, *layout.meta_fields, *roles.counters}
            placed |= {roles.key, roles.meta, roles.row_name}
            return self._joined(batch, [*names, *(n for n in batch.names if n not in placed)])
        self._check_late([name for name in batch.names if name not in self._known])
        if layout.cells or layout.text[1:]:
            return self._joined(batch, list(layout.text or layout.cells))
        text_names = [*roles.text, *known.TEXT] if is_open else list(layout.text)
        texts = batch.either([*layout.text, *text_names]) if layout.text else None
        if layout.elements is None:
            assert texts is not None
            if None not in texts:
                return None, self._texts(texts)
            elements = batch.either(["elements"]) if is_open else [None] * len(batch)
            elements = [e if t is None else None for e, t in zip(elements, texts, strict=True)]
        else:
            elements = batch.either([layout.elements, *["elements"] * is_open])
            is_export = is_open and "text" in batch.names and _EXPORTED.issuperset(batch.names)
            if None not in elements:
                both = is_export and fields.has_only(batch.column("text"), str, type(None))
                return self._elements(elements), batch.column("text") if both else None
            texts = batch.either(text_names) if is_open else [None] * len(batch)
            texts = [t if e is None else None for e, t in zip(elements, texts, strict=True)]
        for at, pair in enumerate(zip(elements, texts, strict=True)):
            if pair == (None, None):
                self._missing += at not in self._faults
                elements[at], texts[at] = ([], None) if layout.elements else (None, "")
        if not any(value is not None for value in elements):
            return None, self._texts(texts)
        has_texts = any(value is not None for value in texts)
        return self._elements(elements), self._texts(texts) if has_texts else None

    def _check_late(self, late: list[Any]) -> None:
        self._known.update(late)
        used = {*_EXPORTED, *known.TEXT, *map(fields.plain, self._table.description.names)}
        unused = [name for name in late if fields.plain(name) not in used]
        if unused and not self._is_chosen:
            self._listener.warn(self._file, f"not compared: {fields.listed(unused)}, of later rows")

    def _texts(self, values: list[Any]) -> list[Any]:
        if fields.has_only(values, str):
            return values
        # In JSON a number among texts is a fault. Elsewhere it is how a cell was typed.
        is_json = self._table.description.format in ("json", "jsonl")
        for at, value in enumerate(values):
            if isinstance(value, bytes) or (is_json and isinstance(value, int | float)):
                name = fields.listed(self._layout.text or ["text"])
                self._faults.setdefault(at, f"{name} must be a string, not {type(value).__name__}")
        return [None if value is None else fields.text(value) for value in values]

    def _elements(self, values: list[Any]) -> list[Any]:
        if fields.has_only(values, list):
            return values
        if self._layout.splits:
            self._check_separator(values)
        found = []
        for at, value in enumerate(values):
            try:
                found.append(
                    value if value is None or isinstance(value, list) else self._split(value)
                )
            except ValueError as error:
                self._faults.setdefault(at, str(error))
                found.append([])
        return found

    def _split(self, cell: Any) -> list[Any]:
        if isinstance(cell, str) and self._layout.splits:
            return listing.elements(cell, self._separator, bool(self._table.options.separator))
        advice = "; pass --separator to split it, or --text-field" * isinstance(cell, str)
        name = self._layout.elements or "elements"
        raise ValueError(f"{name!r} must be a list, not {type(cell).__name__}{advice}")

    def _check_separator(self, cells: list[Any]) -> None:
        """The first rows may have had no separator to show, or have shown the wrong one."""
        if self._table.options.separator:
            return
        if self._separator is None:
            if found := separator.detect(cells):
                self._separator = found
                self._listener.note(self._file, f"later cells are split at {spelt(found)}")
        elif (at := separator.doubted(cells, self._separator)) is not None:
            cause = f"the first cells were split at {spelt(self._separator)}, but a later one is"
            raise InputError(self._file, 0, f"{cause} {cells[at]!r:.60}; pass --separator")

    def _joined(self, batch: RowBatch, names: list[Any]) -> tuple[Any, Any]:
        """Several fields as one text, or as an element each."""
        if self._layout.text:
            columns = (map(str.strip, batch.texts(name)) for name in names)
            return None, ["\n".join(filter(None, row)) for row in zip(*columns, strict=True)]
        rows: Iterator[Any] = zip(*map(batch.column, names), strict=True)
        if any(list in map(type, batch.column(name)) for name in names):
            rows = map(fields.flattened, rows)
        return [[cell for cell in map(fields.scalar, row) if cell != ""] for row in rows], None

    def _metas(self, batch: RowBatch) -> list[Any] | None:
        layout = self._layout
        if layout.meta_fields:
            columns = (batch.values(name, ABSENT) for name in layout.meta_fields)
            rows = (zip(layout.meta_fields, row, strict=True) for row in zip(*columns, strict=True))
            return [{n: fields.jsonlike(v) for n, v in row if v is not ABSENT} for row in rows]
        if layout.meta is None:
            return None
        metas = batch.column(layout.meta)
        if self._table.description.format not in ("jsonl", "json", "libsvm"):
            metas = list(map(fields.jsonlike, metas))
        if str in map(type, metas):
            metas = [fields.parsed_object(m) or None if isinstance(m, str) else m for m in metas]
        return metas
