"""A new table as JSON Lines or as a JSON array, with an object for each row."""

from collections.abc import Sequence
from typing import IO, Any

from lshdb.files.formats.base import NewTable
from lshdb.files.streams.cells import as_json, as_utf8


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


def _objects(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """Returns each row as the text of a JSON object."""
    return [as_json(dict(zip(names, row, strict=True))) for row in rows]
