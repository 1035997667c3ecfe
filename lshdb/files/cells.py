"""Delimited text: the delimiter, quoted cells, and where the header is."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice

from lshdb.files import fields
from lshdb.files.source import Source, suffix

Cells = tuple[int, list[str]]

SUFFIXES = (".csv", ".tsv", ".tab", ".psv")
SPACES = " "
_DELIMITERS = "\t;,|"  # Commas turn up inside cells most often, so they lose a tie with two.
_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", SPACES: "spaces"}
_SAMPLE = 200
_MAX_CELL_LINES = 1_000_000
_MAX_COLUMNS = 1_000_000
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?")


def is_number(cell: str) -> bool:
    """Whether a cell is a decimal number."""
    return _NUMBER.fullmatch(cell) is not None


def is_comment(line: str) -> bool:
    """Whether a line of a space-separated file is a comment."""
    return line.startswith(("#", "%"))


def name_of(delimiter: str) -> str:
    """A delimiter, for a message."""
    return _NAMES.get(delimiter, repr(delimiter))


class Grid:
    """A delimited file as rows of trimmed cells. Empty rows are left out."""

    def __init__(self, source: Source) -> None:
        self._source = source
        lines = source.head.split("\n")
        declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "))  # Excel's own convention.
        self._skip = 1 if declared else 0
        if source.options.header:
            self._skip = source.options.header - 1
        lines = lines[self._skip :][: _SAMPLE * 2]
        self.delimiter = (
            source.options.delimiter or (declared and declared[1]) or _sniff(source, lines)
        )
        self.sample = _sample(lines, self.delimiter, self._skip + 1)

    def rows(self) -> Iterator[Cells]:
        """Every row, with the number of its first line."""
        source = self._source
        lines = (line for line in source.lines() if line[0] > self._skip)
        return _split(lines, self.delimiter, source.bad, source.options.max_line // 8)

    def body(self) -> list[Cells]:
        """The sample without the titles above the table."""
        if self._source.options.header is not None or not self.sample:
            return self.sample
        widths = Counter(_width(cells) for _, cells in self.sample)
        usual = max(widths, key=lambda width: (widths[width], width))
        for index, (line, cells) in enumerate(self.sample[:-1]):
            width = _width(cells)
            set_apart = self.sample[index + 1][0] > line + 1 + "".join(cells).count("\n")
            if usual == 1 and index == 0 and set_apart and self._has_gap_only_at_top():
                continue
            if width >= usual or (width > 1 and fields.any_known(cells, self._source.options)):
                return self.sample[index:]
            if 2 * width > usual and not set_apart and not is_comment(cells[0]):
                return self.sample[index:]
        return self.sample[-1:]

    def _has_gap_only_at_top(self) -> bool:
        """In a table of one column, only an empty row tells a title from the header."""
        rest = self.sample[1:]
        unbroken = rest[-1][0] - rest[0][0] == len(rest) - 1
        return unbroken and not fields.any_known(self.sample[0][1], self._source.options)

    def is_ragged(self) -> bool:
        """Whether rows differ in length as baskets do, rather than as a table with a flaw."""
        body = self.body()
        if len(body) < 2 or any(fields.any_known(row[1], self._source.options) for row in body[:1]):
            return False
        widths = Counter(len(cells) for _, cells in body)
        return max(widths.values()) < 0.8 * len(body)

    def has_header(self) -> bool:
        """Whether the table's first row names its columns. It does unless it looks like data."""
        options, body = self._source.options, self.body()
        if options.header is not None or not body:
            return bool(options.header)
        first, rest = body[0][1], [cells for _, cells in body[1:]]
        if fields.any_known(first, options):
            return True
        if all(is_number(cell) for cell in first if cell):
            return first[0] == ""  # A data frame with an index and numbered columns.
        if options.format in ("columns", "rows") or first in rest:
            return True
        return not any(
            cell and row[column : column + 1] == [cell]
            for column, cell in enumerate(first)
            for row in rest
        )

    def table(self) -> tuple[list[str], Iterator[fields.Row]]:
        """The names of the columns, and the rows below the header. Without one, names count up."""
        source, body = self._source, self.body()
        if not body:
            # Nothing parsed in the sample: let the first real row or error speak.
            start = list(islice(rows := self.rows(), 1))
            if not start:
                return [], iter(())
            body, rows = start, chain(start, rows)
        else:
            rows = (row for row in self.rows() if row[0] >= body[0][0])
            if body[0] is not self.sample[0]:
                source.note(f"the table starts at line {body[0][0]} (--header LINE overrides)")
        if not self.has_header():
            source.note("no header, so fields are named 1, 2, ... (--header LINE overrides)")
            names = [str(n + 1) for n in range(max(len(cells) for _, cells in body))]
            return names, self._named(rows, names, None)
        _, header = next(rows, (0, []))
        names = _distinct(header)
        return names, self._named(rows, names, header)

    def _named(
        self, rows: Iterator[Cells], names: list[str], header: list[str] | None
    ) -> Iterator[fields.Row]:
        for line, cells in rows:
            if len(cells) > len(names) and any(cells[len(names) :]):
                if header is not None or len(cells) > _MAX_COLUMNS:
                    self._source.bad(
                        line,
                        f"{_width(cells)} cells under a header of {len(names)}; quote cells that "
                        f"hold {name_of(self.delimiter)}, or check --header and --delimiter",
                    )
                    continue
                names = [str(n + 1) for n in range(len(cells))]
            if cells != header or len(cells) == 1:  # Concatenated files repeat their header.
                yield line, dict(zip(names, cells, strict=False))


def _width(cells: list[str]) -> int:
    return next((len(cells) - n for n, cell in enumerate(reversed(cells)) if cell), 0)


def _distinct(header: list[str]) -> list[str]:
    """Names for every column: an unnamed one gets its position, a repeated one `name#position`."""
    names: dict[str, None] = {}
    for position, cell in enumerate(header, 1):
        name = " ".join(cell.split()) or str(position)
        while name in names:
            name += f"#{position}"
        names[name] = None
    return list(names)


def _sample(lines: list[str], delimiter: str, first: int = 1) -> list[Cells]:
    rows = _split(enumerate(lines, first), delimiter, lambda line, cause: None, 1 << 20)
    return list(islice(rows, _SAMPLE))


def _sniff(source: Source, lines: list[str]) -> str:
    """The delimiter that cuts the most lines, and cuts them most evenly."""
    default = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".psv": "|"}.get(suffix(source.name))
    if default is None:
        lines = [line for line in lines if not is_comment(line)]
    scores = {}
    most = 1
    for delimiter in _DELIMITERS:
        widths = [len(cells) for _, cells in _sample(lines, delimiter)]
        cut = Counter(width for width in widths if width > 1)
        most = max(most, len(widths))
        if 4 * cut.total() >= len(widths) > 0:
            scores[delimiter] = cut.total() + max(cut.values())
    if scores:
        best = max(scores, key=scores.__getitem__)
        if (
            best in ("\t", ",", default)
            or scores[best] > most
            or source.options.format == "baskets"
        ):
            return best
        if not fields.any_known(lines[:1], source.options) and best in "".join(lines[:3]):
            return best
    return default or ("," if source.options.format == "columns" else SPACES)


def _split(
    lines: Iterable[tuple[int, str]], delimiter: str, bad: Callable[[int, str], None], limit: int
) -> Iterator[Cells]:
    lines = iter(lines)
    quoted = _Quoted(lines, delimiter, limit)
    for number, line in lines:
        if delimiter == SPACES:
            cells = [] if is_comment(line) else line.split()
        elif '"' not in line:
            cells = [cell.strip() for cell in line.split(delimiter)]
        else:
            try:
                cells = quoted.parse(line)
            except csv.Error as error:
                bad(number, str(error))
                continue
        if any(cells) and cells != ["\x1a"]:  # DOS ends a file with Ctrl-Z.
            yield number, cells


class _Quoted:
    """Parses a row that has quotes, taking more lines while one is open."""

    def __init__(self, lines: Iterator[tuple[int, str]], delimiter: str, limit: int) -> None:
        self._lines = lines
        self._delimiter = delimiter
        self._limit = limit
        self._padding = re.compile(rf'(?<!")("+) +(?={re.escape(delimiter)}|$)')
        csv.field_size_limit(2**31 - 1)

    def parse(self, line: str) -> list[str]:
        taken = [line]
        with suppress(csv.Error):
            return self._strictly(self._feed(taken))
        with suppress(csv.Error):  # Spaces may pad a closing quote.
            return self._strictly(self._padding.sub(r"\1", text) for text in self._feed(taken))
        if len(taken) == 1 and self._delimiter == "\t":  # Many writers of TSV never quote.
            return [cell.strip() for cell in line.split("\t")]
        span = f" in this line or the next {len(taken) - 1}" if taken[1:] else ""
        raise csv.Error(f'a quote (") is stray or not closed{span}')

    def _strictly(self, lines: Iterable[str]) -> list[str]:
        # A lenient parser would let one stray quote swallow the rows after it.
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=True)
        return [cell.strip() for cell in next(reader)]

    def _feed(self, taken: list[str]) -> Iterator[str]:
        """The lines in `taken`, then further ones, which are added to it."""
        size = 0
        for count, line in enumerate(taken, 1):
            yield line + "\n"
            size += len(line)
            if count == len(taken) and size <= self._limit and count < _MAX_CELL_LINES:
                taken.extend(text for _, text in islice(self._lines, 1))
