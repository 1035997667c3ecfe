"""Formats without a header: baskets, LIBSVM, UCI bag of words, and lines of text."""

from collections.abc import Callable, Iterator
from typing import Any

from lshdb.files.batches import Columns, RowBatch, runs
from lshdb.files.description import SPACES, Description
from lshdb.files.formats import delimited
from lshdb.files.formats.text import Text
from lshdb.files.listener import InputError

_NO_BASKET = ("#", "%", "\x1a")


def lines(text: Text, description: Description) -> Iterator[RowBatch]:
    """Each line that is not blank, as a text."""
    return _each_line(
        text, ("text",), lambda line: None if line.isspace() else (line.rstrip("\n"),)
    )


def baskets(text: Text, description: Description) -> Iterator[RowBatch]:
    """The items of each line. `# words` is a comment, whereas `#tag` is an item."""

    def spaced(line: str) -> tuple[Any, ...] | None:
        items = line.split()
        return (items,) if items and items[0] not in _NO_BASKET else None

    def checked(grid: delimited.Grid) -> Iterator[tuple[Any, ...] | InputError]:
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
            yield Columns(("elements",), {"elements": items}.__getitem__, *place)


def libsvm(text: Text, description: Description) -> Iterator[RowBatch]:
    """The indices of each line's non-zero features, with its label as metadata."""

    def parse(line: str) -> tuple[Any, ...] | None:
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


def bow(text: Text, description: Description) -> Iterator[RowBatch]:
    """Three counts, then lines of `document word count`. A word that counts 0 is missing."""
    counts: list[int] = []
    entries = 0

    def parse(line: str) -> tuple[Any, ...] | None:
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
    if counts[2:] and entries != counts[2]:
        cause = f"has {entries:,} entries, but its third line promises {counts[2]:,}"
        text.source.listener.bad(text.source.error(cause))


def _each_line(
    text: Text,
    names: tuple[str, ...],
    parse: Callable[[str], tuple[Any, ...] | None],
    start: int = 1,
) -> Iterator[RowBatch]:
    """`parse` gives a line's fields, or None if it is no row, or raises `ValueError`."""

    def parsed(first: int, lines: list[str]) -> Iterator[tuple[Any, ...] | InputError]:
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
            yield Columns(names, dict(zip(names, columns, strict=True)).__getitem__, numbers)
