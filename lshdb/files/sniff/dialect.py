"""Detects the delimiter and the quoting of a delimited text file."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate, chain, islice
from typing import NamedTuple

from lshdb.files import fields
from lshdb.files.description import SPACES, suffix
from lshdb.files.options import Options
from lshdb.files.sniff import heading, names
from lshdb.files.sniff.heading import SampleRow
from lshdb.files.streams import delimited
from lshdb.files.streams.text import Text

SAMPLE_ROWS = 200
_LEAST_LINES = 8  # to read below the header before guessing
_MAX_ROW_LENGTH = 1 << 20
# The earlier wins a tie. Commas follow tabs and semicolons, being more often inside cells.
_USUAL_DELIMITERS = "\t;,|"
_RARE_DELIMITERS = ">#^~\x01\x1f¦"
_QUOTED_NAMES = re.compile(r'"[^"\t,;]*"( "[^"\t,;]*")+\n')  # as R's write.table has them
_BY_SUFFIX = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".psv": "|"}


class Dialect(NamedTuple):
    """How a file's lines split into cells.

    `start` is the first line to which that applies, and `sample` has the first rows from there.
    """

    delimiter: str
    quoted: bool
    start: int
    sample: list[SampleRow]


def detect(text: Text) -> Dialect:
    """Returns a file's dialect: from the options, else a `sep=` line, else its first lines."""
    options = text.source.options
    lines = re.findall(r".*\n|.+", text.first_lines((options.header or 0) + _LEAST_LINES))
    declared = re.fullmatch(r'"?sep=(.)"?\n?', lines[0].strip(" ")) if lines else None  # Excel's
    start = options.header or (2 if declared else 1)
    lines = lines[start - 1 :][: 2 * SAMPLE_ROWS]
    default = _BY_SUFFIX.get(suffix(text.source.file.name))
    delimiter = options.delimiter or (declared and declared[1])
    if default and options.format != "baskets":
        _refuse_wide_header(text, lines, delimiter or default)
    if delimiter in (None, SPACES) and len(lines) > 1 and _QUOTED_NAMES.fullmatch(lines[0]):
        rows = first_rows(delimited.split([(start, lines)], SPACES, True, _MAX_ROW_LENGTH))
        return Dialect(SPACES, True, start, rows)
    delimiter = delimiter or _guess_delimiter(lines, default, options)
    rows = _split_rows(lines, delimiter, start)
    quoted = _implies_quoting(delimiter) or any(row.end > row.line for row in rows)
    return Dialect(delimiter, quoted, start, rows)


def _refuse_wide_header(text: Text, lines: list[str], delimiter: str) -> None:
    """Raises `InputError` for a table with too many columns, before any time goes into its cells.

    Lines of numbers, or of differing length, are let pass, since they may be baskets.
    """
    if lines and len(lines[0]) > fields.MAX_COLUMNS and not lines[0][0].isdecimal():
        counts = {re.sub(r'"[^"]*"', "", line).count(delimiter) + 1 for line in lines}
        if len(counts) == 1:
            fields.check_width(text.source.file.label, counts.pop())


def _implies_quoting(delimiter: str) -> bool:
    """Returns whether files with this delimiter can be assumed to quote cells, as CSV does."""
    return delimiter not in ("\t", SPACES)


def first_rows(grids: Iterable[delimited.Grid]) -> list[SampleRow]:
    """Returns the first `SAMPLE_ROWS` non-empty rows of the grids, with their cells trimmed."""
    rows = chain.from_iterable(grid.trimmed() for grid in grids)
    filled = (SampleRow(line, end, cells) for line, end, cells in rows if cells)
    return list(islice(filled, SAMPLE_ROWS))


def _split_rows(lines: list[str], delimiter: str, first: int = 1) -> list[SampleRow]:
    """Returns the first rows that `delimiter` makes of `lines`, numbered from `first`."""
    return first_rows(
        delimited.split(
            [(first, list(lines))], delimiter, _implies_quoting(delimiter), _MAX_ROW_LENGTH
        )
    )


def _guess_delimiter(lines: list[str], default: str | None, options: Options) -> str:
    """Returns the delimiter that splits the most lines, into the most even rows.

    `default` is the delimiter that the file's suffix implies, if any. It is the answer when no
    other is convincing; without it, that is white space, or a comma when reading columns.
    """
    whole = "".join(lines)
    data = lines if default else [line for line in lines if not delimited.is_comment(line)]
    cuts = {mark: _split_rows(data, mark) for mark in _USUAL_DELIMITERS if mark in whole}
    scores = {}
    for mark, rows in cuts.items():
        cut = sum(len(row.cells) > 1 for row in rows)
        is_one_odd_line = cut == 1 < len(rows) - 1 and mark != default
        if 4 * cut >= len(rows) > 0 and not is_one_odd_line:
            scores[mark] = _score(rows, data)
    best = max(scores, key=scores.__getitem__, default=None)
    if best is None or not _is_rectangular(cuts[best]):
        for mark in _RARE_DELIMITERS:
            rows = _split_rows(lines, mark) if lines and mark in lines[0] else []
            if len(rows) > 1 and _is_rectangular(rows) and names.are_usual(rows[0].cells):
                return mark
    if best is not None:
        if best == default or options.format == "baskets":
            return best
        if not _is_one_column(cuts[best], options):
            if best in "\t," or scores[best] > 1:
                return best
            if not names.any_reserved(data[:1], options) and best in "".join(data[:3]):
                return best
        elif best == ",":
            return "\t"
    return default or ("," if options.format == "columns" else SPACES)


def _score(rows: list[SampleRow], lines: list[str]) -> float:
    """Rates from 0 to 2 how well a delimiter split `lines` into `rows`.

    The score is the share of lines in rows of several cells, plus the share in rows of the
    commonest such width. It counts lines and not rows, or a delimiter that tears quoted cells apart
    would gain by it.
    """
    filled = list(accumulate((not line.isspace() for line in lines), initial=0))
    by_width: Counter[int] = Counter()
    for row in rows:
        if len(row.cells) > 1:
            by_width[len(row.cells)] += filled[row.end] - filled[row.line - 1]
    return (by_width.total() + max(by_width.values())) / max(filled[rows[-1].end], 1)


def _is_rectangular(rows: list[SampleRow]) -> bool:
    """Returns whether the first row has several cells, and 90% of the rows have as many."""
    widths = Counter(len(row.cells) for row in rows)
    return len(rows[0].cells) > 1 and widths[len(rows[0].cells)] >= 0.9 * len(rows)


def _is_one_column(rows: list[SampleRow], options: Options) -> bool:
    """Returns whether a supposed delimiter is only a character in the cells of one column.

    The sign is an unsplit first row that reads as a column's name, not as a title above a table.
    """
    first, rest = rows[0], rows[1:]
    if len(first.cells) > 1 or not rest or rest[0].line > first.end + 1:
        return False
    is_name = names.is_usual(first.cells[0]) or names.any_asked(first.cells, options)
    if not is_name and options.format != "columns":
        return False
    below = next((rest[at:] for at, row in enumerate(rest) if len(row.cells) > 1), rest)
    if heading.is_header(below[0].cells, [row.cells for row in below[1:]], options):
        return False
    return is_name or not _is_rectangular(below)
