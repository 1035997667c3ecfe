"""What a file format provides. A new one subclasses `BinaryFormat` or `TextFormat`."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple

from lshdb.files.batches import RowBatch
from lshdb.files.description import Description, FormatTraits
from lshdb.files.listener import Listener
from lshdb.files.sniff import dialect, heading
from lshdb.files.source import Source
from lshdb.files.streams import cells
from lshdb.files.streams.text import Text


class FoundTable(NamedTuple):
    """A table as a format reads it, before the roles of its fields are guessed."""

    description: Description
    batches: Iterator[RowBatch]
    part: str = ""  # its name, if its file holds other tables too


class NewTable(NamedTuple):
    """A table for a format to write. Each row is a sequence of Python values, one for each name."""

    names: Sequence[str]
    batches: Iterable[Sequence[Sequence[Any]]]
    label: str  # the output's name, for messages
    suffix: str  # the output's extension
    scratch: Path  # a folder for temporary files, on the output's disk
    verbatim: bool  # forbids changing a text to keep a spreadsheet from computing it
    listener: Listener
    has_header: bool = True  # False if the names are only numbers, to leave out where possible

    def warn(self, name: str, loss: str) -> None:
        """Warns that a column is changed. `loss` completes the words "the column NAME"."""
        self.listener.warn(self.label, f"the column {name!r} {loss}")


class DroppedRows(NamedTuple):
    """The rows to leave out of a copy of one table. The three arrays are NumPy's, and ascend.

    A row's place is what the format's reader gave: the batch's `spans`, or else `lines` and `ends`.
    """

    description: Description
    positions: Any  # counted from 0 among the table's good rows
    firsts: Any  # the place where each begins
    lasts: Any  # the place where each ends
    table_rows: int  # how many good rows the table had when it was read
    table_end: int  # the place where the last of those ended
    scratch: Path  # a folder for temporary files, on the output's disk
    stores_row_labels: bool  # even `row_labels` that count from 0 need a column, as in other files


class AddedColumns(NamedTuple):
    """Columns to append to a copy of one table: NumPy arrays, with a value for each good row."""

    description: Description
    columns: Mapping[str, Any]
    firsts: Any  # the place where each row begins
    lasts: Any  # the place where each row ends
    width: int  # how many fields the table has so far
    stores_row_labels: bool  # as in `DroppedRows`


class Format:
    """What binary and text formats have in common: their names, and how they are written.

    By default a format cannot be written at all, and a job that would need to refuses to start.
    """

    name: str
    """The value of `Description.format` for its tables."""
    traits = FormatTraits()
    """What the sniffer and the jobs must know of its tables."""
    suffixes: tuple[str, ...] = ()
    """The extensions that mark a file in a folder as a table."""
    output_suffixes: tuple[str, ...] = ()
    """The extensions by which an output's name asks for this format."""
    unchecked_suffixes: tuple[str, ...] = ()
    """Texts with these extensions are copied without being read to ask `copy_obstacle`."""
    folder_suffixes: tuple[str, ...] = ()
    """The extensions that a folder of such files has by custom."""
    is_zipped = False
    """Whether its files are ZIP files, which must not be unpacked as archives."""
    is_compressed_within = False
    """Whether it compresses its own data, so that a new table must not be named `.gz`."""
    needs_names = True
    """Whether a new table must name its columns, rather than do without a header."""
    counted_unit = "rows"
    """What `drop_rows` counts to check its work, for messages."""

    def writes(self, suffix: str) -> bool:
        """Tells whether `write` can make a new table with this one of the `output_suffixes`."""
        return False

    def missing_library(self) -> str | None:
        """Returns what must be installed before `write` can work, or None if nothing must."""
        return None

    def write(self, stream: IO[bytes], table: NewTable) -> None:
        """Writes a new table to `stream`, taking every one of its batches."""
        raise NotImplementedError

    def loss(self, values: Sequence[Any]) -> str | None:
        """Returns how `write` would change these values of a column, for `NewTable.warn`."""
        return cells.loss_in_plain(values) or cells.loss_in_utf8(values)

    def suits_name(self, description: Description, suffix: str) -> bool:
        """Tells whether a copy of this table may have the extension without being converted."""
        return suffix in self.output_suffixes

    def copy_obstacle(self, source: Source, description: Description) -> str | None:
        """Returns why `drop_rows` could not copy this table faithfully, or None if it could.

        It is asked before a job starts its work, and a reason makes the job refuse.
        """
        return f"rows cannot be dropped from a file in the format {self.name}"

    def is_single_row(self, description: Description) -> bool:
        """Tells whether the whole file is one row, so that to drop the row is to drop the file."""
        return description.is_document

    def drop_rows(self, source: Source, sink: IO[bytes], dropped: DroppedRows) -> bool:
        """Copies the file to `sink` without the `dropped` rows, and with all else that it holds.

        Returns whether a count confirms that just those are gone. If not, nothing is published.
        """
        raise NotImplementedError

    def takes_columns(self, description: Description) -> bool:
        """Tells whether `add_columns` can extend this table, if it has no `copy_obstacle`."""
        return False

    def add_columns(self, source: Source, sink: IO[bytes], added: AddedColumns) -> bool:
        """Copies the file to `sink` with more columns, and with all else that it holds.

        Returns whether a count confirms that each row got its values.
        """
        raise NotImplementedError

    def translates(self, source: Source, target: "Format") -> bool:
        """Tells whether `translate` can write this file in the format `target`, types and all.

        If not, a conversion goes through Python values.
        """
        return False

    def translate(
        self, source: Source, sink: IO[bytes], dropped: DroppedRows, target: "Format"
    ) -> bool:
        """Does as `drop_rows`, but writes the format `target`."""
        raise NotImplementedError


class BinaryFormat(Format, ABC):
    """A format that a file's first bytes show."""

    magic = rb"(?!)"
    """A pattern for the first bytes of its files, if they alone are enough to tell."""
    certain_suffixes: tuple[str, ...] = ()
    """A file with one of these extensions that no binary format recognises is damaged."""
    journal_suffixes: tuple[str, ...] = ()
    """Added to the name of a file with the `magic`, these give its working files."""
    log_suffixes: tuple[str, ...] = ()
    """Those of the `journal_suffixes` whose files hold changes that the file itself lacks."""

    def recognises(self, source: Source, start: bytes) -> bool:
        """Tells whether a file that begins with `start`, once decompressed, has this format."""
        return re.match(self.magic, start, re.DOTALL) is not None

    @abstractmethod
    def read(self, source: Source) -> Iterator[FoundTable]:
        """Yields the file's tables that the options ask for. Each is read before the next."""

    def copy_with_log(self, path: str, sink: IO[bytes], scratch: Path) -> None:
        """Copies the file at `path` together with the rows that are still in its log."""
        raise NotImplementedError


class TextFile:
    """A text that is about to be read, with the guess at its delimiter made once, if at all."""

    def __init__(self, text: Text) -> None:
        self.text = text

    @cached_property
    def dialect(self) -> dialect.Dialect:
        """How the text's lines are cut into cells."""
        return dialect.detect(self.text)


class TextFormat(Format, ABC):
    """A format of text, in any encoding."""

    def recognises(self, text: Text) -> bool:
        """Tells whether the options, the file's name or `text.head` settle that it has this format.

        `sniff.syntax` decides among the formats of plain lines if no format claims the text.
        """
        return False

    @abstractmethod
    def read(self, file: TextFile, description: Description) -> FoundTable:
        """Returns the file's one table. `description` has its format and encoding so far."""


class LineFormat(TextFormat):
    """A text format whose rows are whole lines, so that a copy can keep the rest byte for byte."""

    counted_unit = "lines"

    def copy_obstacle(self, source: Source, description: Description) -> str | None:
        return None

    def drop_rows(self, source: Source, sink: IO[bytes], dropped: DroppedRows) -> bool:
        from lshdb.files.streams.line_copy import drop_lines

        firsts, lasts, description = dropped.firsts, dropped.lasts, dropped.description
        encoding = description.encoding or "ascii"
        read, written = drop_lines(source.blocks(), sink, firsts, lasts, encoding, description.bom)
        return read >= dropped.table_end and read - written == int((lasts - firsts + 1).sum())


def with_header(description: Description, header: heading.Header) -> Description:
    """Returns the description of a table of string cells under the header that was detected."""
    named = replace(description, names=header.names, headings=tuple(header.cells or ()))
    return replace(named, header=header.line, start=header.start, typed=False)
