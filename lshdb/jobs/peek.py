"""How a file would be read, without storing anything."""

from collections.abc import Sequence
from contextlib import closing
from itertools import chain, islice
from typing import Any, NamedTuple

from lshdb.files import Description, File, Listener, Options, Record, Table, tables
from lshdb.files.description import SPACES
from lshdb.files.sets import Sets, prefixed
from lshdb.files.sniff.separator import is_bracketed

_AS_FORMAT = {"text": "files", "html": "files"} | {
    name: name for name in ("baskets", "libsvm", "bow", "lines")
}


class Peeked(NamedTuple):
    """The first table of some files. `flags` would read it alike, with nothing left to guess."""

    file: str
    description: Description
    sets: list[Record]
    flags: list[str]


def peek(files: Sequence[File], options: Options, listener: Listener, count: int) -> Peeked | None:
    """Reads no more than the first `count` sets need. None if there is no table at all."""
    with closing(Sets(listener)) as sets:
        for table in tables(files, options, listener):
            batches = (prefixed(b, options.key_prefix) for b in chain(sets.of(table), sets.rest()))
            first = list(islice(chain.from_iterable(batch.records() for batch in batches), count))
            return Peeked(table.label, table.description, first, _flags(table))
    return None


def _flags(table: Table) -> list[str]:
    found, options = table.description, table.options
    layout = found.layout
    assert layout is not None
    flags: list[tuple[str, Any]] = [("--format", _AS_FORMAT.get(found.format, layout.kind))]
    if found.encoding not in (None, "ascii"):
        flags.append(("--encoding", found.encoding))
    flags += [("--delimiter", _mark(found.delimiter)), ("--table", found.table)]
    if found.header or not found.typed:
        flags.append(("--header", found.header))
    if layout.kind == "columns":
        flags += [("--column", name) for name in layout.cells]
    elif found.format not in _AS_FORMAT:
        flags.append(("--key-field", layout.key))
        flags.append(("--number-rows", "" if found.roles.key and not layout.key else None))
        flags += [("--text-field", name) for name in layout.text]
        if layout.kind != "rows" or layout.cells[1:]:
            flags += [("--elements-field", name) for name in layout.cells]
        flags.append(("--elements-field", layout.elements))
        flags += [("--meta-field", name) for name in layout.meta_fields]
        cells = table.sample.get(layout.elements, ())
        if options.separator or not any(isinstance(c, str) and is_bracketed(c) for c in cells):
            flags.append(("--separator", _mark(layout.separator)))
    flags.append(("--key-prefix", options.key_prefix or None))
    return [str(word) for pair in flags if pair[1] is not None for word in pair if word != ""]


def _mark(mark: str | None) -> str | None:
    return {"\t": "tab", SPACES: "space"}.get(mark or "", mark)
