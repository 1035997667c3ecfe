"""A new table as JSON Lines or as a JSON array, with an object for each row; and more fields."""

from collections.abc import Sequence
from typing import IO, Any

from lshdb.files.formats.base import AddedColumns, NewTable
from lshdb.files.source import Source
from lshdb.files.streams.cells import as_json, as_utf8
from lshdb.files.streams.line_copy import edit_rows


def write_lines(stream: IO[bytes], table: NewTable) -> None:
    """Writes each row as an object on a line of its own."""
    for batch in table.batches:
        stream.write(as_utf8("\n".join(_objects(table.names, batch)) + "\n"))


def write_array(stream: IO[bytes], table: NewTable) -> None:
    """Writes the rows as one array of objects, one to a line."""
    stream.write(b"[")
    separator = "\n"
    for batch in table.batches:
        stream.write(as_utf8(separator + ",\n".join(_objects(table.names, batch))))
        separator = ",\n"
    stream.write(b"\n]\n")


def add_columns(source: Source, sink: IO[bytes], added: AddedColumns) -> bool:
    """Copies JSON Lines with more fields in each row. Returns whether every row was found.

    A bare string or array becomes an object, with the field that it is read as.
    """

    def extended(line: str, _: int, values: Sequence[Any]) -> str:
        """Returns a line with the new fields before its closing brace."""
        more = as_json(dict(zip(added.columns, values, strict=True))).removeprefix("{")
        old = line.rstrip()
        if not old.endswith("}"):
            field = "elements" if old.endswith("]") else "text"
            return '{"' + field + '": ' + old.lstrip("\ufeff") + ", " + more
        opening = old.removesuffix("}").rstrip()
        return opening + ("" if opening.endswith("{") else ", ") + more

    values = zip(*(column.tolist() for column in added.columns.values()), strict=True)
    rows = zip(added.firsts.tolist(), added.lasts.tolist(), values, strict=True)
    return edit_rows(source.blocks(), sink, rows, extended, added.description)


def _objects(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """Returns each row as the text of a JSON object."""
    return [as_json(dict(zip(names, row, strict=True))) for row in rows]
