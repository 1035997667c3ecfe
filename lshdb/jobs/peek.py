"""Shows how a file would be read, without storing anything. It serves `lshdb peek`."""

from collections.abc import Sequence
from contextlib import closing
from itertools import chain, islice
from typing import Any, NamedTuple

from lshdb.files import Description, File, InputSet, Listener, Options, Table, tables
from lshdb.files.description import SPACES
from lshdb.files.sets import SetReader, prefixed
from lshdb.files.sniff.separator import is_bracketed

# The value of the `format` option for each file format that has no fields to choose among.
_FORMAT_FLAG_VALUES = {
    "text": "files",
    "html": "files",
    "baskets": "baskets",
    "libsvm": "libsvm",
    "bow": "bow",
    "lines": "lines",
}


class FilePreview(NamedTuple):
    """A table's file, how it is written, and its first sets.

    `flags` are the command-line words that would read it the same way, with nothing left to guess.
    """

    file: str
    description: Description
    sets: list[InputSet]
    flags: list[str]


def peek(
    files: Sequence[File], options: Options, listener: Listener, count: int
) -> FilePreview | None:
    """Returns a preview of the first table in the files, or None if they have no table.

    It reads no more than the first `count` sets need.
    """
    with closing(SetReader(listener)) as sets:
        for table in tables(files, options, listener):
            unprefixed = chain(sets.of(table), sets.rest())
            batches = (prefixed(batch, options.key_prefix) for batch in unprefixed)
            first = list(islice(chain.from_iterable(batch.records() for batch in batches), count))
            return FilePreview(table.label, table.description, first, _explicit_flags(table))
    return None


def _explicit_flags(table: Table) -> list[str]:
    """Returns the command-line words that state everything that was guessed about a table."""
    found, options = table.description, table.options
    layout = found.layout
    assert layout is not None
    # A value of None leaves its flag out, and "" gives the flag alone.
    flags: list[tuple[str, Any]] = [
        ("--format", _FORMAT_FLAG_VALUES.get(found.format, layout.kind))
    ]
    if found.encoding not in (None, "ascii"):
        flags.append(("--encoding", found.encoding))
    flags += [("--delimiter", _delimiter_argument(found.delimiter)), ("--table", found.table)]
    if found.header or not found.typed:
        flags.append(("--header", found.header))
    if layout.kind == "columns":
        flags += [("--column", name) for name in layout.cells]
    elif found.format not in _FORMAT_FLAG_VALUES:
        flags.append(("--key-field", layout.key))
        if found.roles.key and not layout.key:
            flags.append(("--number-rows", ""))
        flags += [("--text-field", name) for name in layout.text]
        if layout.kind != "rows" or len(layout.cells) > 1:
            flags += [("--elements-field", name) for name in layout.cells]
        flags.append(("--elements-field", layout.elements))
        flags += [("--meta-field", name) for name in layout.meta_fields]
        cells = table.sample.get(layout.elements, ())
        bracketed = (isinstance(cell, str) and is_bracketed(cell) for cell in cells)
        if options.separator or not any(bracketed):
            flags.append(("--separator", _delimiter_argument(layout.separator)))
    flags.append(("--key-prefix", options.key_prefix or None))
    words = []
    for flag, value in flags:
        if value is not None:
            words += [flag] if value == "" else [flag, str(value)]
    return words


def _delimiter_argument(mark: str | None) -> str | None:
    """Returns a delimiter or separator as its flag takes it: white space as `tab` or `space`."""
    return {"\t": "tab", SPACES: "space"}.get(mark or "", mark)
