"""One set a row: from a field of elements, from fields of text, or from the cells themselves."""

import ast
import json
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

from lshdb.files import cells, fields
from lshdb.files.options import Record
from lshdb.files.source import Source


class _Roles(NamedTuple):
    """The fields that make a record. One of `elements`, `text` and `cells` is set."""

    key: Any
    elements: Any = None
    text: tuple[Any, ...] = ()
    cells: tuple[Any, ...] = ()
    takes_all: bool = False  # Fields that the first rows lack count too.


class RowReader:
    """Chooses fields from the first rows, says which, and applies the choice to every row.

    In a `typed` file, JSON or Parquet, elements come as lists. Elsewhere a cell is split.
    """

    def __init__(
        self, source: Source, names: list[Any], sample: list[dict[Any, Any]], typed: bool
    ) -> None:
        self._source = source
        self._typed = typed
        self._sample = sample
        self._meta_fields = fields.require(source, names, source.options.meta_fields)
        self._meta = fields.find(names, fields.META) if typed else None
        self._roles = self._choose(names)
        self._separator = source.options.separator
        if self._roles.elements and not typed and not self._separator:
            seen = "".join(row.get(self._roles.elements, "") for row in sample)
            self._separator = next((mark for mark in "|;," if mark in seen), cells.SPACES)
        self._describe(names)

    def records(self, rows: Iterator[fields.Row]) -> Iterator[Record]:
        """A record for each good row."""
        for number, (line, row) in enumerate(rows, 1):
            try:
                try:
                    record = self._record(self._roles, row, number, line)
                except KeyError:
                    record = self._record(self._adapt(row), row, number, line)
            except KeyError as error:
                self._source.bad(line, f"no field {error}")
            except ValueError as error:
                self._source.bad(line, str(error))
            else:
                yield record

    def _choose(self, names: list[Any]) -> _Roles:
        source, options = self._source, self._source.options
        key = fields.find_key(source, names)
        if options.text_fields:
            return _Roles(key, text=tuple(fields.require(source, names, options.text_fields)))
        if chosen := fields.require(source, names, options.elements_fields):
            return _Roles(key, chosen[0]) if len(chosen) == 1 else _Roles(key, cells=tuple(chosen))
        rest = [name for name in names if name not in (key, self._meta, *self._meta_fields)]
        elements, text = fields.find(rest, fields.ELEMENTS), fields.find(rest, fields.TEXT)
        if elements and text:
            both = any(elements in row and text in row for row in self._sample)
            if both and fields.plain(elements) != "elements":
                raise source.error(
                    f"has both {elements!r} and {text!r}; pass --elements-field {elements} "
                    f"or --text-field {text}"
                )
        if elements or text:
            return _Roles(key, elements) if elements else _Roles(key, text=(text,))
        lists = [n for n in rest if any(isinstance(row.get(n), list) for row in self._sample)]
        prose = options.format is None and any(self._is_prose(name) for name in rest)
        if len(lists) == 1 and not prose:
            return _Roles(key, lists[0])
        if rest and not lists and (prose or options.format or not self._typed):
            roles = _Roles(key, takes_all=True)
            return roles._replace(text=tuple(rest)) if prose else roles._replace(cells=tuple(rest))
        raise source.error(
            f"cannot tell which of its fields ({fields.listed(names)}) holds the sets; "
            "pass --elements-field or --text-field, or --format columns for a set a field"
        )

    def _is_prose(self, name: Any) -> bool:
        """Whether a field's values are phrases, which rarely match unless cut into words."""
        values = [
            value for row in self._sample if isinstance(value := row.get(name), str) and value
        ]
        return sum(len(value[:1000].split()) for value in values) >= 2 * len(values) > 0

    def _describe(self, names: list[Any]) -> None:
        key, elements, text, each, _ = self._roles
        parts = [f"key from {key!r}" if key else "keyed FILE:NUMBER"]
        if text:
            parts.append(f"text from {fields.listed(text)}")
        elif each:
            parts.append(f"an element a cell from {fields.listed(each)}")
        elif self._separator:
            parts.append(f"elements from {elements!r}, split at {cells.name_of(self._separator)}")
        else:
            parts.append(f"elements from {elements!r}")
        meta = self._meta_fields or ([self._meta] if self._meta else [])
        if meta:
            parts.append(f"metadata from {fields.listed(meta)}")
        if unused := [name for name in names if name not in (key, elements, *text, *each, *meta)]:
            parts.append(f"unused: {fields.listed(unused)}")
        self._source.note("a set a row: " + "; ".join(parts))

    def _adapt(self, row: dict[Any, Any]) -> _Roles:
        """The roles for an object that spells its fields otherwise than the first ones did."""
        key, elements, text, _, _ = roles = self._roles
        if key and key not in row:
            roles = roles._replace(key=fields.find(row, [fields.plain(key)]) or key)
        wanted = elements or (text[0] if len(text) == 1 else None)
        if wanted is None or wanted in row:
            return roles
        if name := fields.find(row, [fields.plain(wanted)]):
            return _Roles(roles.key, name) if elements else _Roles(roles.key, text=(name,))
        options = self._source.options
        if not options.elements_fields and not options.text_fields:
            if name := fields.find(row, ["elements"]):
                return _Roles(roles.key, name)
            if name := fields.find(row, ["text"]):
                return _Roles(roles.key, text=(name,))
        return roles

    def _record(self, roles: _Roles, row: dict[Any, Any], number: int, line: int) -> Record:
        key = row[roles.key] if roles.key else f"{self._source.name}:{number}"
        if key is None or (key == "" and not self._typed):
            raise ValueError(f"no value for the key {roles.key!r}")
        elements = text = None
        if roles.elements:
            elements = row[roles.elements]
            if not isinstance(elements, list):
                elements = self._split(elements, roles.elements)
        elif len(roles.text) == 1:
            text = row[roles.text[0]]
            if not isinstance(text, str):
                raise ValueError(f"{roles.text[0]!r} must be a string, not {_kind(text)}")
        else:
            names = roles.text or roles.cells
            if roles.takes_all:
                names = tuple(
                    n for n in row if n not in (roles.key, self._meta, *self._meta_fields)
                )
            if not any(name in row for name in names):
                raise ValueError("has a key and nothing else")
            values = [value for name in names if (value := fields.scalar(row.get(name))) != ""]
            if roles.text:
                text = "\n".join(map(str, values))
            else:
                elements = values
        meta = row.get(self._meta) if self._meta else None
        if self._meta_fields:
            meta = {name: _jsonlike(row[name]) for name in self._meta_fields if name in row}
        return Record(key, elements, text, meta, self._source.file, line)

    def _split(self, cell: Any, name: str) -> list[Any]:
        if not isinstance(cell, str) or not self._separator:
            advice = "; pass --separator to split it, or --text-field" * isinstance(cell, str)
            raise ValueError(f"{name!r} must be a list, not {_kind(cell)}{advice}")
        if cell[:1] + cell[-1:] in ("[]", "{}") and not self._source.options.separator:
            if (listed := _literal(cell)) is not None:
                return listed
            cell = cell[1:-1]  # As NumPy and PostgreSQL print arrays.
        parts = cell.split(None if self._separator == cells.SPACES else self._separator)
        return [element for part in parts if (element := part.strip().strip("'\""))]


def _literal(cell: str) -> list[Any] | None:
    """A list or set as JSON or Python writes it, which is how pandas saves one to CSV."""
    if "' '" in cell or "'\n '" in cell:  # Python would join these strings of NumPy's into one.
        return None
    for parse in (json.loads, ast.literal_eval):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                value = parse(cell)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
        if isinstance(value, list | set):
            return list(value)
    return None


def _kind(value: Any) -> str:
    return "null" if value is None else type(value).__name__


def _jsonlike(value: Any) -> Any:
    """Dates and decimals, which Parquet has, become strings."""
    kept = value is None or isinstance(value, str | bytes | int | float | list | dict)
    return value if kept else str(value)
