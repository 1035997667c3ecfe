"""Writes a new table, as a stream of rows, in the format that the output's name asks for."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from itertools import islice
from pathlib import Path
from typing import IO, Any, Protocol

from lshdb.errors import InvalidValueError
from lshdb.files.fields import check_distinct, listed
from lshdb.files.formats import registry
from lshdb.files.formats.base import Format, NewTable
from lshdb.files.listener import Listener, SilentListener
from lshdb.files.streams.compressing import packed, split_name

_BATCH_ROWS = 4096
_DEFAULT_SUFFIX = ".csv"


class TableDestination(Protocol):
    """Where a table goes: in practice an `output.Output`, which lies above this module."""

    name: str

    @property
    def scratch(self) -> Path:
        """A folder for temporary files."""

    def open(self) -> AbstractContextManager[IO[bytes]]:
        """Opens the empty file for writing."""


def format_for_table(name: str) -> Format:
    """Returns the format in which a new table of this name is written.

    Raises `InvalidValueError` if the name gives none, or if the format's library is missing.
    """
    ending, compression = split_name(name)
    ending = ending or _DEFAULT_SUFFIX
    format = registry.for_output(ending)
    if format is None or not format.writes(ending):
        raise InvalidValueError(
            f"{name}: cannot write a table as {ending}; end the name with .csv, .tsv, .jsonl, "
            ".json, .parquet, .arrow or .xlsx"
        )
    if compression and format.is_compressed_within:
        raise InvalidValueError(f"{name}: {ending} is compressed within; end the name there")
    if library := format.missing_library():
        raise InvalidValueError(f"{name}: {ending} needs {library}")
    return format


def write_table(
    output: TableDestination,
    names: Sequence[str],
    rows: Iterable[Sequence[Any]],
    verbatim: bool = False,
    listener: Listener | None = None,
    has_header: bool = True,
) -> int:
    """Writes rows of Python values under `names`, and returns how many there were.

    A name without an extension gives CSV. There and in TSV, a text that a spreadsheet would
    run gets an apostrophe in front, unless `verbatim`. Other formats hold texts as they are.
    `listener` hears of every value that is changed. Without `has_header`, the names are left out
    of a format that can do without them.
    """
    format = format_for_table(output.name)
    check_distinct(names)
    ending, compression = split_name(output.name)
    count = 0

    def batches() -> Iterator[list[Sequence[Any]]]:
        """Yields the rows in batches, counting them and checking their length."""
        nonlocal count
        remaining = iter(rows)
        while batch := list(islice(remaining, _BATCH_ROWS)):
            if set(map(len, batch)) != {len(names)}:
                raise InvalidValueError(f"{output.name}: a row does not have {len(names)} cells")
            count += len(batch)
            for name, values in (
                zip(names, zip(*batch, strict=True), strict=True) if listener else ()
            ):
                if loss := format.loss(values):
                    table.warn(name, loss)
            yield batch

    table = NewTable(
        names,
        batches(),
        output.name,
        ending or _DEFAULT_SUFFIX,
        output.scratch,
        verbatim,
        listener or SilentListener(),
        has_header,
    )
    if not has_header and format.needs_names:
        table.listener.warn(
            output.name, f"the columns have no header, so are named {listed(names)}"
        )
    with output.open() as file, packed(file, compression) as stream:
        format.write(stream, table)
    return count
