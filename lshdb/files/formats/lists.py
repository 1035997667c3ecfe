"""Formats without a header: baskets, LIBSVM, UCI bag of words, and lines of text."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from lshdb.files.batches import ColumnRows, RowBatch, runs
from lshdb.files.description import SPACES, Description, FormatTraits, Layout
from lshdb.files.formats.base import FoundTable, LineFormat, TextFile
from lshdb.files.listener import InputError
from lshdb.files.source import Source
from lshdb.files.streams import delimited
from lshdb.files.streams.text import Text

_NO_BASKET = ("#", "%", "\x1a")  # the marks of a comment, and the Ctrl-Z that ends a DOS file


class _ListFormat(LineFormat):
    """A format of plain lines. The `format` option names it, or else `sniff.syntax` guesses it."""

    def recognises(self, text: Text) -> bool:
        return text.source.options.format == self.name

    def suits_name(self, description: Description, suffix: str) -> bool:
        # Such files are often named as CSV, and their copies stay as they are under that name.
        return suffix in delimited.SUFFIXES


class TextLinesFormat(_ListFormat):
    """A text on each line."""

    name = "lines"
    traits = FormatTraits(
        row_unit="line",
        layout=Layout("rows", text=("text",)),
        layout_note="a text a line, keyed FILE:NUMBER",
    )

    def read(self, file: TextFile, description: Description) -> FoundTable:
        return FoundTable(description, _texts(file.text))


class BasketsFormat(_ListFormat):
    """The items of a set on each line."""

    name = "baskets"
    traits = FormatTraits(
        row_unit="line",
        layout=Layout("rows", elements="elements"),
        layout_note="a basket a line, split at {}, keyed FILE:NUMBER",
    )

    def read(self, file: TextFile, description: Description) -> FoundTable:
        cut, header = file.dialect, file.text.source.options.header or 0
        start = header + 1 if header else cut.start
        description = replace(
            description, delimiter=cut.delimiter, quoted=cut.quoted, header=header, start=start
        )
        return FoundTable(description, _baskets(file.text, description))


class LibsvmFormat(_ListFormat):
    """A label and `index:value` features on each line."""

    name = "libsvm"
    traits = FormatTraits(
        row_unit="line",
        has_weights=True,
        layout=Layout("rows", elements="elements", meta="meta"),
        layout_note="LIBSVM: a set of non-zero features a line, keyed FILE:NUMBER",
    )

    def read(self, file: TextFile, description: Description) -> FoundTable:
        return FoundTable(description, _libsvm(file.text))


class BagOfWordsFormat(_ListFormat):
    """The UCI bag of words, with a line for each word of each document."""

    name = "bow"
    traits = FormatTraits(
        has_weights=True,
        layout=Layout("pairs", "document", cells=("word",)),
        layout_note="UCI bag of words: a set of word numbers a document",
    )

    def read(self, file: TextFile, description: Description) -> FoundTable:
        return FoundTable(description, _bag_of_words(file.text))

    def copy_obstacle(self, source: Source, description: Description) -> str | None:
        return "a bag of words has no line for a document"


def _texts(text: Text) -> Iterator[RowBatch]:
    """Yields each line that is not blank as a row with the field `text`."""
    return _each_line(
        text, ("text",), lambda line: None if line.isspace() else (line.rstrip("\n"),)
    )


def _baskets(text: Text, description: Description) -> Iterator[RowBatch]:
    """Yields each line's items as `elements`. `# words` is a comment, whereas `#tag` is an item."""

    def spaced(line: str) -> tuple[Any, ...] | None:
        """Returns the row of a line whose items are split at spaces, or None if it has none."""
        items = line.split()
        return (items,) if items and items[0] not in _NO_BASKET else None

    def checked(grid: delimited.Grid) -> Iterator[tuple[Any, ...] | InputError]:
        """Yields each basket as (items, first line, last line), and an error for a bad one."""
        for line, end, cells in grid.trimmed():
            if line in grid.faults:
                yield text.source.error(grid.faults[line], line)
            elif cells[0].partition(" ")[0] not in _NO_BASKET:
                yield list(filter(None, cells)), line, end

    if description.delimiter == SPACES:
        yield from _each_line(text, ("elements",), spaced, description.start)
        return
    for grid in delimited.grids(text, description, description.start):
        for items, *place in runs(checked(grid), text.source.listener.bad):
            yield ColumnRows(("elements",), {"elements": items}.__getitem__, *place)


def _libsvm(text: Text) -> Iterator[RowBatch]:
    """Yields the indices of each line's non-zero features, with its label as metadata."""

    def parse(line: str) -> tuple[Any, ...] | None:
        """Returns a line's elements and metadata, or None if it is blank or a comment."""
        if not (items := line.partition("#")[0].split()):
            return None
        meta = None if ":" in items[0] else {"label": items.pop(0)}
        elements = []
        for item in items:
            index, _, value = item.partition(":")
            try:
                if index != "qid" and float(value):
                    elements.append(int(index))
            except ValueError:
                raise ValueError(f"expected INDEX:VALUE, not {item[:40]!r}") from None
        return elements, meta

    return _each_line(text, ("elements", "meta"), parse)


def _bag_of_words(text: Text) -> Iterator[RowBatch]:
    """Yields a row for each `document word count` line below the three lines of counts.

    A word whose count is 0 is missing. A total that differs from the third count is bad input.
    """
    counts: list[int] = []
    entries = 0

    def parse(line: str) -> tuple[Any, ...] | None:
        """Returns a line's document and word, or None for a comment or one of the counts."""
        nonlocal entries
        items = line.split()
        if not items or delimited.is_comment(line):
            return None
        if len(counts) < 3:
            if len(items) > 1 or not items[0].isdecimal() or len(items[0]) > 20:
                raise text.source.error("a bag of words starts with three lines of counts")
            counts.append(int(items[0]))
            return None
        entries += 1
        try:
            document, word, count = map(int, items)
        except ValueError:
            raise ValueError("expected three integers: DOCUMENT WORD COUNT") from None
        return document, word if count else None

    yield from _each_line(text, ("document", "word"), parse)
    if len(counts) == 3 and entries != counts[2]:
        cause = f"has {entries:,} entries, but its third line promises {counts[2]:,}"
        text.source.listener.bad(text.source.error(cause))


def _each_line(
    text: Text,
    names: tuple[str, ...],
    parse: Callable[[str], tuple[Any, ...] | None],
    start: int = 1,
) -> Iterator[RowBatch]:
    """Yields the lines from `start` on as rows with the fields `names`.

    `parse` returns a line's fields, or None if it is no row, or raises `ValueError` if it is bad.
    """

    def parsed(first: int, lines: list[str]) -> Iterator[tuple[Any, ...] | InputError]:
        """Yields each row of a block as (line, *fields), and an error for a bad line."""
        for number, line in enumerate(lines, first):
            try:
                if text.damage and number in text.damage:
                    yield text.damage.pop(number)
                elif number >= start and line and (row := parse(line)):
                    yield number, *row
            except InputError:
                raise
            except ValueError as error:
                yield text.source.error(str(error), number)

    for block in text.lines():
        for numbers, *columns in runs(parsed(*block), text.source.listener.bad):
            yield ColumnRows(names, dict(zip(names, columns, strict=True)).__getitem__, numbers)
