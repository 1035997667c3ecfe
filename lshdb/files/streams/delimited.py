"""CSV, TSV and the like: lines to cells, and cells to rows under a header."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import repeat
from operator import itemgetter
from typing import Any, NamedTuple

from lshdb.files.batches import RowBatch, runs
from lshdb.files.description import SPACES, Description, spelt
from lshdb.files.fields import MAX_COLUMNS
from lshdb.files.listener import InputError, Listener
from lshdb.files.source import Source
from lshdb.files.streams.text import Text, unix
from lshdb.keywords import option

SUFFIXES = (".csv", ".tsv", ".tab", ".psv")
_MAX_CELL_LINES = 1_000_000
_TAIL = 3  # rows at a table's end that may hold totals
_TOTAL = re.compile(r"(?i)((grand|sub) ?)?(totals?|totale|sum|summe|gesamt):?")


class OriginalCells(NamedTuple):
    """The rows of a `Grid` as the file has them, with their spacing or their types."""

    rows: Mapping[int, Sequence[Any]]  # by first line
    losses: Mapping[int, str]  # what even these values lack, by the position of their column


class Grid(NamedTuple):
    """Rows of untrimmed cells, with the first and the last line of each.

    A row that cannot be parsed is empty, and `faults` has the cause under its first line.
    """

    lines: Sequence[int]
    ends: Sequence[int]
    rows: list[list[str]]
    faults: dict[int, str]
    originals: Callable[[], OriginalCells] | None = None

    def trimmed(self) -> Iterator[tuple[int, int, list[str]]]:
        """Yields (first line, last line, trimmed cells) of each faulty or non-empty row."""
        for line, end, row in zip(self.lines, self.ends, self.rows, strict=True):
            cells = list(map(str.strip, row))
            if (any(cells) and cells != ["\x1a"]) or line in self.faults:  # DOS ends with Ctrl-Z.
                yield line, end, cells


class CellRows(RowBatch):
    """Rows of strings. A short row lacks its last fields."""

    def __init__(self, names: Sequence[str], rows: list[list[str]], *place: Any) -> None:
        super().__init__(*place)
        self._positions = {name: position for position, name in enumerate(names)}
        self._rows = rows
        self._label = ""
        self._original_cells: Callable[[], OriginalCells] | None = None

    def from_grid(self, grid: Grid, label: str) -> "CellRows":
        """Makes the batch take its `originals` from a grid of the file `label`, and returns it."""
        self._original_cells, self._label = grid.originals, label
        return self

    def _shortened(self, count: int) -> RowBatch:
        return CellRows(list(self._positions), self._rows[:count], self.lines[:count])

    def _names(self) -> Iterable[Any]:
        return self._positions

    def _values(self, name: Any, absent: Any) -> list[Any]:
        at = self._positions[name]
        try:
            return list(map(str.strip, map(itemgetter(at), self._rows)))
        except IndexError:
            return [row[at].strip() if at < len(row) else absent for row in self._rows]

    def _column(self, name: Any) -> list[Any]:
        return self.values(name, "")

    def _originals(self, name: Any, listener: Listener) -> list[Any]:
        if self._original_cells is None:
            return self.column(name)
        at, (by_line, losses) = self._positions[name], self._original_cells()
        if at in losses:
            listener.warn(self._label, f"the column {name!r} {losses[at]}")
        return [row[at] if at < len(row) else "" for row in map(by_line.__getitem__, self.lines)]


def is_comment(line: str) -> bool:
    """Tells whether a line of a space-separated file is a comment."""
    return line.startswith(("#", "%"))


def width(cells: list[str]) -> int:
    """Returns how many cells there are, without the empty ones at the end."""
    return next((len(cells) - empty for empty, cell in enumerate(reversed(cells)) if cell), 0)


def grids(text: Text, description: Description, start: int) -> Iterator[Grid]:
    """Yields a text's rows from the line `start` on, cut into cells as `description` says."""
    assert description.delimiter
    blocks = ((max(first, start), lines[max(start - first, 0) :]) for first, lines in text.lines())
    limit = text.source.options.max_line // 8
    written: dict[int, str] = {}  # the lines that are not yet in a grid, by number
    keeps_spacing = text.source.options.keeps_spacing and description.delimiter != SPACES

    def noted(block: tuple[int, list[str]]) -> tuple[int, list[str]]:
        """Returns a block, after adding its lines to `written`."""
        first, lines = block
        written.update(enumerate(lines, first))
        return block

    feed = map(noted, blocks) if keeps_spacing else blocks
    for grid in split(feed, description.delimiter, description.quoted, limit):
        if keeps_spacing:
            rows = dict(_untrimmed(grid, written, text.line_ends, description.delimiter))
            grid = grid._replace(originals=partial(OriginalCells, rows, {}))
        for line, end in zip(grid.lines, grid.ends, strict=True) if text.damage else ():
            for damaged in text.damage.keys() & range(line, end + 1):
                grid.faults[line] = text.damage.pop(damaged).cause
        yield grid


def _untrimmed(
    grid: Grid, written: dict[int, str], line_ends: Sequence[str], delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Yields the first line of each row, and its cells with all their spaces and line ends.

    The grid's lines are taken out of `written`. A row that parses only if the spaces before a quote
    are skipped stays as it is in the grid.
    """
    for first, last, cells in zip(grid.lines, grid.ends, grid.rows, strict=True):
        lines = [written.pop(n).removesuffix("\n") + line_ends[n - 1] for n in range(first, last)]
        lines.append(written.pop(last).removesuffix("\n"))
        exact = lines[0].split(delimiter)
        if '"' in lines[0]:
            with suppress(csv.Error):
                exact = next(csv.reader(lines, delimiter=delimiter, strict=True))
            if [unix(cell).strip() for cell in exact] != list(map(str.strip, cells)):
                exact = cells if first < last else [cell.removesuffix("\n") for cell in cells]
        yield first, exact


def batches(
    source: Source, grids: Iterable[Grid], description: Description, header: list[str] | None
) -> Iterator[RowBatch]:
    """Yields the rows of `grids`, which start below the `header`, and reports the bad ones.

    Without a header, a long row adds fields.
    """
    names, label = list(description.names), source.file.label

    def checked(grid: Grid) -> Iterator[tuple[Any, ...] | InputError]:
        """Yields each row of data as (cells, first line, last line), and an error for a bad one."""
        for line, end, cells in grid.trimmed():
            if line in grid.faults:
                yield source.error(grid.faults[line], line)
            elif width(cells) > (len(names) if header else MAX_COLUMNS):
                advice = f"check {option('header')}"
                if description.delimiter:
                    marks = spelt(description.delimiter)
                    advice = f"quote cells that hold {marks}, or {advice} and {option('delimiter')}"
                cause = f"{width(cells)} cells under a header of {len(names)}; {advice}"
                yield source.error(cause, line)
            elif header and len(cells) == 1 < len(header):  # a footer, or a line that was cut short
                cause = f"only one cell, {cells[0]!r:.40}, under a header of {len(header)}"
                if source.options.format != "columns":
                    yield source.error(cause, line)
                    continue
                source.warn(f"line {line} has {cause}")
                yield cells, line, end
            elif cells != header or len(cells) == 1:  # Concatenated files repeat their header.
                names.extend(str(at + 1) for at in range(len(names), width(cells)))
                yield cells, line, end

    last_rows: list[tuple[int, list[str]]] = []
    for grid in grids:
        last_rows = [*last_rows, *zip(grid.lines[-_TAIL:], grid.rows[-_TAIL:], strict=True)][
            -_TAIL:
        ]
        if _is_regular(grid, len(names), header):
            yield CellRows(names, grid.rows, grid.lines, grid.ends).from_grid(grid, label)
        else:
            for rows, lines, ends in runs(checked(grid), source.listener.bad):
                yield CellRows(names, rows, lines, ends).from_grid(grid, label)
    for line, cells in last_rows if header else ():
        if _is_total(cells[: len(names)]):
            source.warn(f"line {line} seems to hold totals, but is read as a row like the others")


def _is_total(cells: list[str]) -> bool:
    """Tells whether a row has a label such as `Total`, and beside it only figures and gaps."""
    label, *figures = [cell for cell in map(str.strip, cells) if cell] or [""]
    has_gaps = len(figures) + 1 < len(cells)
    is_labelled = has_gaps and _TOTAL.fullmatch(label) is not None
    return is_labelled and bool(figures) and all(re.search(r"\d", cell) for cell in figures)


def _is_regular(grid: Grid, columns: int, header: list[str] | None) -> bool:
    """Tells whether each row is plainly a full one of data, so that none need be checked alone."""
    if grid.faults or set(map(len, grid.rows)) != {columns} or not columns:
        return False
    first_cells = map(str.strip, map(itemgetter(0), grid.rows))
    return {"", "\x1a", header[0] if header else ""}.isdisjoint(first_cells)


def split(
    blocks: Iterable[tuple[int, list[str]]], delimiter: str, quoted: bool, limit: int
) -> Iterator[Grid]:
    """Cuts blocks of lines, each given with the number of its first line, into cells.

    A quoted cell may run on over further lines for `limit` characters. `quoted` is as in
    `Description`.
    """
    blocks = iter(blocks)
    further_lines = (lines for _, lines in blocks)
    parser = _QuoteParser(delimiter, quoted, limit, lambda: next(further_lines, []))
    for first, lines in blocks:
        numbers = range(first, first + len(lines))
        if delimiter == SPACES and not quoted:
            rows = [[] if is_comment(line) else line.split() for line in lines]
            yield Grid(numbers, numbers, rows, {})
        elif not any(map(str.__contains__, lines, repeat('"'))):
            yield Grid(numbers, numbers, list(map(str.split, lines, repeat(delimiter))), {})
        else:
            while lines:
                grid, lines = parser.parse(first, lines)
                first = grid.ends[-1] + 1
                yield grid


class _QuoteParser:
    """Parses lines that have quotes. It calls `more` for further lines while a quote is open."""

    def __init__(
        self, delimiter: str, quoted: bool, limit: int, more: Callable[[], list[str]]
    ) -> None:
        self._delimiter = delimiter
        self._quoted = quoted
        self._limit = limit
        self._more = more
        self._spans_lines = False
        padding = re.compile(rf'(?<!")("+) +(?={re.escape(delimiter)}|$)')
        self._spellings: list[Callable[[str], str]] = [
            str,
            lambda line: padding.sub(r"\1", line),  # Spaces may pad a closing quote.
            lambda line: line.replace('\\"', '""'),  # Spark and R escape with a backslash.
        ]
        csv.field_size_limit(2**31 - 1)

    def parse(self, first: int, lines: list[str]) -> tuple[Grid, list[str]]:
        """Returns the rows that start in `lines`, whose first has the number `first`.

        If the last row ran on into a further block, the rest of that block is returned too.
        """
        count = len(lines)
        with suppress(csv.Error):
            if not self._spans_lines and len(rows := list(self._reader(lines))) == count:
                numbers = range(first, first + count)
                return Grid(numbers, numbers, rows, {}), []
        self._spans_lines = True
        stops, rows, faults = [0], [], {}
        while (start := stops[-1]) < count:
            reader = self._reader(map(lines.__getitem__, range(start, count)))
            with suppress(csv.Error):
                for cells in reader:
                    if not self._quoted and start + reader.line_num > stops[-1] + 1:
                        break
                    rows.append(cells)
                    stops.append(start + reader.line_num)
            if (at := stops[-1]) < count:
                found, taken = self._odd_row(lines, at, len(rows[-1]) if rows else None)
                if found is None:
                    span = f" in this line or the next {taken - 1}" if taken > 1 else ""
                    faults[first + at] = f'a quote (") is stray or not closed{span}'
                rows.append(found or [])
                stops.append(at + taken)
        starts = [first + stop for stop in stops[:-1]]
        ends = [first + stop - 1 for stop in stops[1:]]
        return Grid(starts, ends, rows, faults), lines[stops[-1] :]

    def _reader(self, lines: Iterable[str]) -> Any:
        """Returns a strict `csv.reader` of these lines."""
        # A lenient parser would let one stray quote swallow the rows after it.
        return csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True)

    def _odd_row(
        self, lines: list[str], at: int, columns: int | None
    ) -> tuple[list[str] | None, int]:
        """Tries other styles of quoting on the row at `lines[at]`, which did not parse.

        Returns its cells, or None if no style fits, and how many lines it takes. `columns` is the
        length of the row above, if there is one.
        """
        plain = lines[at].split(self._delimiter)
        # Many writers of TSV never quote. There, a full row above another is a row.
        most = _MAX_CELL_LINES
        if not self._quoted and 1 < len(plain) == (columns or len(plain)):
            below = list(self._feed(lines, at, 2))[1:]
            if all(line.count(self._delimiter) + 1 == len(plain) for line in below):
                most = 1
        taken = 1
        for respell in self._spellings:
            reader = self._reader(map(respell, self._feed(lines, at, most)))
            with suppress(csv.Error):
                return next(reader), reader.line_num
            taken = max(taken, reader.line_num)
        return plain if taken == 1 and self._delimiter == "\t" else None, taken

    def _feed(self, lines: list[str], start: int, most: int) -> Iterator[str]:
        """Yields up to `most` lines from `start`, within the limit, extending `lines`."""
        size = 0
        for at in range(start, start + most):
            if at == len(lines) and size <= self._limit:
                lines += self._more()
            if at == len(lines) or size > self._limit:
                return
            yield lines[at]
            size += len(lines[at])
