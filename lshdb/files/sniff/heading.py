"""Detects where a table starts, and whether its first row names the columns."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from lshdb.files import fields
from lshdb.files.options import Options
from lshdb.files.sniff import names
from lshdb.files.source import Source
from lshdb.files.streams.delimited import is_comment, width
from lshdb.keywords import option

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?")
_FIGURE = re.compile(r"[-+$€£(]?\.?\d[\d.,:/ TZ+eE-]*[%)]?|(?i:true|false)")  # dates too
_IDENTIFIER = re.compile(r"[^\W\dA-Z]\w*")
_MISSING = {"", "na", "n/a", "nan", "null", "none", "-", "?", ".", "\\n", "inf", "-inf"}
_MAX_TITLE_ROWS = 30
_MAX_COLUMNS_EXAMINED = 100
_SIGNIFICANCE = 0.05  # A first row less likely than this to be data is a header.


class SampleRow(NamedTuple):
    """One of a table's first rows: its first and last lines, and its trimmed cells."""

    line: int
    end: int
    cells: list[str]


class Header(NamedTuple):
    """A table's header: its line, its cells as written, and the distinct field names they give.

    `line` is 0 and `cells` is None if there is no header. The data begins at the line `start`.
    """

    line: int
    start: int
    cells: list[str] | None
    names: tuple[str, ...]


class _HeadedColumn(NamedTuple):
    """A cell of the row that may be the header, and the values below it."""

    cell: str
    values: list[str]


def is_number(cell: str) -> bool:
    """Returns whether a cell is a decimal number, with a point or a comma."""
    return _NUMBER.fullmatch(cell) is not None


def detect(source: Source, sample: list[SampleRow], start: int) -> Header:
    """Returns the header of a table, given a `sample` of its rows from the line `start` on.

    Warns if titles are left out. Raises `InputError` if the first row could as well be data.
    """
    options = source.options
    rows = without_titles(sample, options)
    if not rows:
        return Header(0, start, None, ())
    first, rest = rows[0], [row.cells for row in rows[1:]]
    if first is not sample[0]:
        source.warn(
            f"the table starts at line {first.line}, and what is above is left out "
            f"({_header_advice()})"
        )
    count = max(len(row.cells) for row in rows)
    fields.check_width(source.file.label, count)
    if options.header is None and _is_row_of_groups(first.cells, rest):
        _doubt_row_of_groups(source, first, rows[1])
    is_short = options.header != 0 and lacks_row_names(first, rows[1:])
    cells = ["", *first.cells] if is_short else list(first.cells)
    if not _has_header(source, first.line, cells, rest):
        if options.header is None:
            source.note(f"no header, so fields are named 1, 2, ... ({_header_advice()})")
        return Header(0, first.line, None, tuple(fields.distinct([""] * count)))
    if is_short and rest[0][0] != "1":
        source.warn("the header is one cell short, so the first column is taken for row names")
    spaced = (" ".join(cell.split()) for cell in cells)
    return Header(first.line, first.end + 1, cells, tuple(fields.distinct(spaced)))


def _header_advice() -> str:
    """Returns the words that tell the user how to override a guess about the header."""
    unquoted = option("header", "LINE").replace("'", "")  # LINE stands for a number.
    return f"{unquoted} overrides"


def _is_row_of_groups(first: list[str], rest: list[list[str]]) -> bool:
    """Returns whether `first` has titles for groups of columns, above a row that names each.

    Such a title is followed by empty cells, or repeated, where the next row has different names.
    """
    if len(rest) < 2:
        return False
    second, below = rest[0], rest[1:]
    upper = [*first, *[""] * (len(second) - len(first))]
    is_spread = any(
        upper[at] in ("", upper[at - 1]) and second[at] not in ("", second[at - 1])
        for at in range(1, len(second))
    )
    words = [cell for cell in second[:_MAX_COLUMNS_EXAMINED] if cell]
    if not is_spread or any(map(_FIGURE.fullmatch, [*first[:_MAX_COLUMNS_EXAMINED], *words])):
        return False
    columns = _headed_columns(second, [row for row in below if row != second])
    if any(cell in values for cell, values in columns):
        return False
    return _has_word_above_figures(columns) or (len(words) > 1 and names.are_usual(words))


def _doubt_row_of_groups(source: Source, groups: SampleRow, header: SampleRow) -> None:
    """Raises `InputError` for a header in two rows, or only warns of it when reading columns."""
    doubt = (
        f"line {groups.line} ({fields.listed(groups.cells[:4])}) seems to hold titles above the "
        f"header. Pass {option('header', header.line)} if line {header.line} names the columns, "
        f"or {option('header', groups.line)} if line {groups.line} does"
    )
    if source.options.format != "columns":
        raise source.error(doubt)
    source.warn(doubt)


def _has_header(source: Source, line: int, first: list[str], rest: list[list[str]]) -> bool:
    """Returns whether `first`, the row at `line`, is the header of the rows in `rest`.

    The `header` option decides if it is set. Where the evidence is inconclusive this raises
    `InputError`, except when reading columns: then it warns and assumes a header.
    """
    options = source.options
    found = is_header(first, rest, options) if options.header is None else bool(options.header)
    if found is not None:
        return found
    shown = f"line {line} ({fields.listed(first[:4])})"
    if options.format != "columns":
        raise source.error(
            f"cannot tell whether {shown} is a header. Pass {option('header', line)} if it names "
            f"the columns, and is not to be compared, or {option('header', 0)} if it is data"
        )
    # A wrong guess is cheap here: it shows in the keys, and costs each column one value.
    source.warn(f"{shown} is taken for the header ({option('header', 0)} makes it data)")
    return True


def without_titles(sample: list[SampleRow], options: Options) -> list[SampleRow]:
    """Returns the sample without the titles and comments that stand above the table."""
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


def _has_gap_only_at_top(sample: list[SampleRow], options: Options) -> bool:
    """Returns whether the first row is no known field name, and no later rows are parted by gaps.

    In a table of one column, only an empty line below it tells a title from the header.
    """
    unbroken = sample[-1].line - sample[1].line == len(sample) - 2
    return unbroken and not names.any_reserved(sample[0].cells, options)


def _is_above_header(rows: list[SampleRow], usual: int) -> bool:
    """Returns whether the top row is a title, because a later row is plainly the header.

    Only the first later row with the table's `usual` number of cells is considered.
    """
    if names.are_usual(filter(None, rows[0].cells)) and width(rows[0].cells) >= usual:
        return False
    for at, row in enumerate(rows[1:_MAX_TITLE_ROWS], 1):
        if width(row.cells) == usual:
            rest = [below.cells for below in rows[at + 1 :]]
            words = [cell for cell in row.cells if cell]
            if not rest or any(map(_FIGURE.fullmatch, words)):
                return False
            return _has_word_above_figures(_headed_columns(row.cells, rest)) or (
                usual > 1 and all(map(names.is_usual, words))
            )
    return False


def lacks_row_names(first: SampleRow, rest: list[SampleRow]) -> bool:
    """Returns whether `first` is a header with no cell for a first column of row names.

    R's `write.table` writes such headers, one cell shorter than the rows in `rest`.
    """
    count = len(first.cells)
    if not rest or rest[0].line > first.end + 1 or {len(row.cells) for row in rest} != {count + 1}:
        return False
    labels = [row.cells[0] for row in rest]
    is_counted = labels == [str(number) for number in range(1, len(rest) + 1)]
    are_distinct = all(labels) and len(set(labels)) == len(labels)
    if not are_distinct or not any(row.cells[-1] for row in rest):
        return False
    if is_comment(first.cells[0]) or not all(first.cells) or any(map(is_number, first.cells)):
        return False
    if count == 1:  # It may as well be a title, or a header above commas that are not quoted.
        return is_counted and len(rest) > 1
    is_keyed = fields.plain(first.cells[0]) in names.KEY
    return is_counted or (len(rest) > 1 and not is_keyed and not names.are_usual(rest[0].cells))


def is_header(first: list[str], rest: list[list[str]], options: Options) -> bool | None:
    """Returns whether the row `first` is the header of `rest`, or None if nothing tells.

    The tests run from the strongest evidence to the weakest, and the first that applies decides.
    """
    if names.any_asked(first, options):
        return True
    columns = _headed_columns(first, [row for row in rest if row != first])
    words = [cell for cell in first if cell and not is_number(cell)]
    if not words:
        return first[0] == "" or _are_numbered(first, columns)
    if _has_word_above_figures(columns) or all(
        names.any_reserved([cell], options) for cell in words
    ):
        return True
    # A name that recurs below it suggests data. But in a lake of tables,
    # a column called `x` may well have the value x.
    shortest = 2 if options.format == "columns" and len(columns) > 1 else 1
    recurring = sum(cell in values for cell, values in columns if len(cell) >= shortest)
    if names.are_usual(words) and recurring < max(len(columns), 1):
        return True
    if recurring:
        return all(map(names.is_usual, words))
    if names.any_reserved(first, options) or _are_years(first, rest):
        return True
    if any(map(_resembles_values, columns)):
        return False
    if any(" " not in cell and all(map(_is_sentence, values)) for cell, values in columns):
        return True if len(rest) > 1 else None
    if (first[0] == "" and all(row[0] for row in rest)) or _chance_of_being_data(
        columns
    ) < _SIGNIFICANCE:
        return True
    if _are_letters(first, rest) or _are_identifiers(words, columns):
        return True
    return False if any(len(cell.split()) > 8 for cell in words) else None


def _headed_columns(first: list[str], rest: list[list[str]]) -> list[_HeadedColumn]:
    """Pairs each non-empty cell of `first` with the values below it in `rest`.

    Missing values such as `n/a` are left out, and so are columns that have no others.
    """
    found = []
    for at, cell in enumerate(first[:_MAX_COLUMNS_EXAMINED]):
        values = [row[at] for row in rest if at < len(row) and row[at].lower() not in _MISSING]
        if cell and values:
            found.append(_HeadedColumn(cell, values))
    return found


def _has_word_above_figures(columns: Sequence[_HeadedColumn]) -> bool:
    """Returns whether a word stands above some column of numbers, dates or booleans."""
    return any(
        cell.lower() not in _MISSING
        and not _FIGURE.fullmatch(cell)
        and all(map(_FIGURE.fullmatch, values))
        for cell, values in columns
    )


def _are_numbered(first: list[str], columns: list[_HeadedColumn]) -> bool:
    """Returns whether `first` is pandas' default header 0, 1, 2, ... above unlike data."""
    is_range = first == [str(number) for number in range(len(first))]
    return is_range and any(not any(map(str.isdecimal, values)) for _, values in columns)


def _are_years(first: list[str], rest: list[list[str]]) -> bool:
    """Returns whether `first` alone has a series of rising years, as in a table of statistics."""

    def years(row: list[str]) -> list[str]:
        return [cell for cell in row if re.fullmatch(r"(19|20)\d\d", cell)]

    found = years(first)
    is_alone = all(len(years(row)) < len(found) for row in rest)
    return len(found) > 1 and found == sorted(set(found)) and is_alone


def _are_letters(first: list[str], rest: list[list[str]]) -> bool:
    """Returns whether `first` letters the columns, as in `a,b,c`, and is not data."""
    letters = [cell for cell in first if len(cell) == 1 and cell.isalpha()]
    cells = {cell for row in rest for cell in row}
    is_run = len(letters) > 1 and "".join(letters).lower() in "abcdefghijklmnopqrstuvwxyz"
    is_apart = len(first) > 2 or all(len(cell) > 1 for cell in cells)
    return is_run and is_apart and cells.isdisjoint(letters)


def _are_identifiers(words: list[str], columns: list[_HeadedColumn]) -> bool:
    """Returns whether the first row's `words` look like identifiers, unlike the values below.

    One such column is enough if some word is a usual field name. Otherwise it takes all, and at
    least two.
    """
    unlike = [
        not any(map(_IDENTIFIER.fullmatch, values)) for cell, values in columns if cell in words
    ]
    is_usual = any(map(names.is_usual, words))
    is_contrast = any(unlike) if is_usual else len(unlike) > 1 and all(unlike)
    return is_contrast and all(map(_IDENTIFIER.fullmatch, words))


def _is_sentence(cell: str) -> bool:
    """Returns whether a cell has five words or more."""
    return len(cell.split(maxsplit=4)) > 4


def _character_pattern(cell: str) -> str:
    """Returns a cell with each run of digits, capitals or small letters as `9`, `A` or `a`."""
    runs = re.sub(r"[^\W\dA-Z_]+", "a", re.sub(r"[A-Z]+", "A", cell[:40]))
    return re.sub(r"\d+", "9", runs)


def _resembles_values(column: _HeadedColumn) -> bool:
    """Returns whether a column's top cell is a figure, sentence or code like all its values.

    A code is a pattern with digits, such as `D1`.
    """
    cell, values = column
    if _FIGURE.fullmatch(cell):
        return all(map(_FIGURE.fullmatch, values))
    if _is_sentence(cell) and all(map(_is_sentence, values)):  # unless it is a form's question
        return not cell.endswith(("?", ":")) or any(value[-1] == cell[-1] for value in values)
    return "9" in (shape := _character_pattern(cell)) and all(
        _character_pattern(value) == shape for value in values
    )


def _chance_of_being_data(columns: list[_HeadedColumn]) -> float:
    """Estimates the probability that a row of data stands out as much as the first row.

    This is the Good–Turing estimate: a new kind of value turns up about as often as the kinds seen
    only once did. Kinds are by value, character pattern, one word or several, and length.
    """
    chance = 1.0
    for cell, values in columns:
        chances = [1.0]
        for kind in (str, _character_pattern, lambda value: len(value.split()) > 1, len):
            seen = Counter(map(kind, values))
            if kind(cell) not in seen:
                chances.append((list(seen.values()).count(1) + 1) / (len(values) + 1))
        chance *= min(chances)
    return chance
