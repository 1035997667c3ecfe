"""Where a table starts, and whether its first row names the columns."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from lshdb.files import fields
from lshdb.files.formats.delimited import is_comment, width
from lshdb.files.options import Options
from lshdb.files.sniff import names
from lshdb.files.source import Source

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?")
_FIGURE = re.compile(r"[-+$€£(]?\.?\d[\d.,:/ TZ+eE-]*[%)]?|(?i:true|false)")  # dates too
_IDENTIFIER = re.compile(r"[^\W\dA-Z]\w*")
_MISSING = {"", "na", "n/a", "nan", "null", "none", "-", "?", ".", "\\n", "inf", "-inf"}
_MOST_TITLES = 30
_MOST_COLUMNS = 100  # that are looked at
_BY_CHANCE = 0.05


class Row(NamedTuple):
    """A row's first and last lines, and its trimmed cells."""

    line: int
    end: int
    cells: list[str]


class Header(NamedTuple):
    """`line` is 0 and `cells` None if there is no header. The rows begin at `start`."""

    line: int
    start: int
    cells: list[str] | None
    names: tuple[str, ...]


def is_number(cell: str) -> bool:
    """Whether a cell is a decimal number."""
    return _NUMBER.fullmatch(cell) is not None


def detect(source: Source, sample: list[Row], start: int) -> Header:
    """The header of the table whose first rows, from the line `start` on, are `sample`."""
    options = source.options
    rows = body(sample, options)
    if not rows:
        return Header(0, start, None, ())
    first, rest = rows[0], [row.cells for row in rows[1:]]
    if first is not sample[0]:
        source.warn(
            f"the table starts at line {first.line}, and what is above is left out "
            "(--header LINE overrides)"
        )
    is_short = options.header != 0 and lacks_row_names(first, rows[1:])
    cells = [""] * is_short + first.cells
    if not _has_header(source, first.line, cells, rest):
        if options.header is None:
            source.note("no header, so fields are named 1, 2, ... (--header LINE overrides)")
        count = max(len(row.cells) for row in rows)
        return Header(0, first.line, None, tuple(fields.distinct([""] * count)))
    if is_short and rest[0][0] != "1":
        source.warn("the header is one cell short, so the first column is taken for row names")
    spaced = (" ".join(cell.split()) for cell in cells)
    return Header(first.line, first.end + 1, cells, tuple(fields.distinct(spaced)))


def _has_header(source: Source, line: int, first: list[str], rest: list[list[str]]) -> bool:
    options = source.options
    found = verdict(first, rest, options) if options.header is None else bool(options.header)
    if found is not None:
        return found
    shown = f"line {line} ({fields.listed(first[:4])})"
    if options.format != "columns":
        raise source.error(
            f"cannot tell whether {shown} is a header. Pass --header {line} if it names the "
            "columns, and is not to be compared, or --header 0 if it is data"
        )
    # Here the names show in the keys, and a value is all that a column can lose.
    source.warn(f"{shown} is taken for the header (--header 0 makes it data)")
    return True


def body(sample: list[Row], options: Options) -> list[Row]:
    """The sample without the titles above the table."""
    if options.header is not None or len(sample) < 2:
        return sample
    widths = Counter(width(row.cells) for row in sample)
    usual = max(widths, key=lambda count: (widths[count], count))
    for at, (row, below) in enumerate(pairwise(sample)):
        count, set_apart = width(row.cells), below.line > row.end + 1
        if count > 1 and names.any_reserved(row.cells, options):
            return sample[at:]
        if usual == 1 and at == 0 and set_apart and _has_gap_only_at_top(sample, options):
            continue
        if (count != usual or set_apart) and _is_above_header(sample[at:], usual):
            continue
        if count >= usual or lacks_row_names(row, sample[at + 1 :]):
            return sample[at:]
        if 2 * count > usual and not set_apart and not is_comment(row.cells[0]):
            return sample[at:]
    return sample[-1:]


def _has_gap_only_at_top(sample: list[Row], options: Options) -> bool:
    """In a table of one column, only an empty row tells a title from the header."""
    unbroken = sample[-1].line - sample[1].line == len(sample) - 2
    return unbroken and not names.any_reserved(sample[0].cells, options)


def _is_above_header(rows: list[Row], usual: int) -> bool:
    """Whether the first full row below the top one is plainly the header."""
    if names.are_usual(filter(None, rows[0].cells)) and width(rows[0].cells) >= usual:
        return False
    for at, row in enumerate(rows[1:_MOST_TITLES], 1):
        if width(row.cells) == usual:
            rest = [below.cells for below in rows[at + 1 :]]
            words = [cell for cell in row.cells if cell]
            if not rest or any(map(_FIGURE.fullmatch, words)):
                return False
            return _names_figures(_columns(row.cells, rest)) or (
                usual > 1 and all(map(names.is_usual, words))
            )
    return False


def lacks_row_names(first: Row, rest: list[Row]) -> bool:
    """Whether the header is one short, as R writes it above rows that begin with their names."""
    count = len(first.cells)
    if not rest or rest[0].line > first.end + 1 or {len(row.cells) for row in rest} != {count + 1}:
        return False
    labels = [row.cells[0] for row in rest]
    is_counted = labels == [str(n + 1) for n in range(len(rest))]
    if not all(labels) or len(set(labels)) < len(labels) or not any(r.cells[-1] for r in rest):
        return False
    if is_comment(first.cells[0]) or not all(first.cells) or any(map(is_number, first.cells)):
        return False
    if count == 1:  # It may as well be a title, or a header above commas that are not quoted.
        return is_counted and len(rest) > 1
    is_keyed = fields.plain(first.cells[0]) in names.KEY
    return is_counted or (len(rest) > 1 and not is_keyed and not names.are_usual(rest[0].cells))


def verdict(first: list[str], rest: list[list[str]], options: Options) -> bool | None:
    """Whether `first` is a header, by the strongest evidence; None if there is none."""
    if names.any_asked(first, options):
        return True
    columns = _columns(first, [row for row in rest if row != first])
    words = [cell for cell in first if cell and not is_number(cell)]
    if not words:
        return first[0] == "" or _are_numbered(first, columns)
    if _names_figures(columns) or all(names.any_reserved([cell], options) for cell in words):
        return True
    # In a lake, a column called `x` may well have the value x.
    shortest = 2 if options.format == "columns" and columns[1:] else 1
    recurring = sum(cell in values for cell, values in columns if len(cell) >= shortest)
    if names.are_usual(words) and recurring < max(len(columns), 1):
        return True
    if recurring:
        return all(map(names.is_usual, words))
    if names.any_reserved(first, options) or _are_years(first, rest):
        return True
    if any(map(_is_like, columns)):
        return False
    if any(" " not in cell and all(map(_is_sentence, values)) for cell, values in columns):
        return len(rest) > 1 or None
    if (first[0] == "" and all(row[0] for row in rest)) or _chance(columns) < _BY_CHANCE:
        return True
    if _are_letters(first, rest) or _are_identifiers(words, columns):
        return True
    return False if any(len(cell.split()) > 8 for cell in words) else None


def _columns(first: list[str], rest: list[list[str]]) -> list[tuple[str, list[str]]]:
    """Each cell of the first row that is not empty, with the values below it, if there are any."""
    found = []
    for at, cell in enumerate(first[:_MOST_COLUMNS]):
        values = [row[at] for row in rest if at < len(row) and row[at].lower() not in _MISSING]
        if cell and values:
            found.append((cell, values))
    return found


def _names_figures(columns: Sequence[tuple[str, list[str]]]) -> bool:
    """Whether a word stands above a column of numbers or dates."""
    return any(
        cell.lower() not in _MISSING
        and not _FIGURE.fullmatch(cell)
        and all(map(_FIGURE.fullmatch, values))
        for cell, values in columns
    )


def _are_numbered(first: list[str], columns: list[tuple[str, list[str]]]) -> bool:
    """Whether these are the names that pandas gives to columns, above something else."""
    is_range = first == [str(n) for n in range(len(first))]
    return is_range and any(not any(map(str.isdecimal, values)) for _, values in columns)


def _are_years(first: list[str], rest: list[list[str]]) -> bool:
    """Whether the columns are named for years that go up, as in a wide table of statistics."""

    def years(row: list[str]) -> list[str]:
        return [cell for cell in row if re.fullmatch(r"(19|20)\d\d", cell)]

    found = years(first)
    is_alone = all(len(years(row)) < len(found) for row in rest)
    return len(found) > 1 and found == sorted(set(found)) and is_alone


def _are_letters(first: list[str], rest: list[list[str]]) -> bool:
    """Whether the columns are lettered, as in `a,b,c`, and the letters are not values."""
    letters = [cell for cell in first if len(cell) == 1 and cell.isalpha()]
    cells = {cell for row in rest for cell in row}
    is_run = len(letters) > 1 and "".join(letters).lower() in "abcdefghijklmnopqrstuvwxyz"
    is_apart = first[2:] != [] or all(len(cell) > 1 for cell in cells)
    return is_run and is_apart and cells.isdisjoint(letters)


def _are_identifiers(words: list[str], columns: list[tuple[str, list[str]]]) -> bool:
    """Whether these are spelt as in a program, unlike a column below them, and one is usual."""
    unlike = [
        not any(map(_IDENTIFIER.fullmatch, values)) for cell, values in columns if cell in words
    ]
    is_usual = any(map(names.is_usual, words))
    is_contrast = any(unlike) if is_usual else len(unlike) > 1 and all(unlike)
    return is_contrast and all(map(_IDENTIFIER.fullmatch, words))


def _is_sentence(cell: str) -> bool:
    return len(cell.split(maxsplit=4)) > 4


def _shape(cell: str) -> str:
    """A cell with a sign for each run of digits, of capitals and of small letters."""
    runs = re.sub(r"[^\W\dA-Z_]+", "a", re.sub(r"[A-Z]+", "A", cell[:40]))
    return re.sub(r"\d+", "9", runs)


def _is_like(column: tuple[str, list[str]]) -> bool:
    """Whether a cell is a number, a sentence or a code such as `D1`, among its like."""
    cell, values = column
    if _FIGURE.fullmatch(cell):
        return all(map(_FIGURE.fullmatch, values))
    if _is_sentence(cell) and all(map(_is_sentence, values)):  # unless it is a form's question
        return not cell.endswith(("?", ":")) or any(value[-1] == cell[-1] for value in values)
    return "9" in (shape := _shape(cell)) and all(_shape(value) == shape for value in values)


def _chance(columns: list[tuple[str, list[str]]]) -> float:
    """How likely a row of data is to be as unlike the others as the first row is.

    By Good and Turing, a new kind of value turns up about as often as kinds seen only once did.
    """
    chance = 1.0
    for cell, values in columns:
        chances = [1.0]
        for kind in (str, _shape, lambda value: len(value.split()) > 1, len):
            seen = Counter(map(kind, values))
            if kind(cell) not in seen:
                chances.append((list(seen.values()).count(1) + 1) / (len(values) + 1))
        chance *= min(chances)
    return chance
