"""How lines are cut into cells."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate, chain, islice
from typing import NamedTuple

from lshdb.files.description import SPACES, suffix
from lshdb.files.formats import delimited
from lshdb.files.formats.text import Text
from lshdb.files.options import Options
from lshdb.files.sniff import heading, names
from lshdb.files.sniff.heading import Row

SAMPLE_ROWS = 200
_LEAST_LINES = 8
_USUAL = "\t;,|"  # Commas turn up inside cells most often, so they lose a tie with two.
_RARE = ">#^~\x01\x1f¦"
_QUOTED_NAMES = re.compile(r'"[^"\t,;]*"( "[^"\t,;]*")+\n')  # as R's write.table has them
_BY_SUFFIX = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".psv": "|"}


class Dialect(NamedTuple):
    """The delimiter, the first line that it applies to, and the first rows as it cuts them."""

    delimiter: str
    quoted: bool
    start: int
    sample: list[Row]


def detect(text: Text) -> Dialect:
    """The dialect that the flags give, the file declares, or its head shows."""
    options = text.source.options
    lines = re.findall(r".*\n|.+", text.first_lines((options.header or 0) + _LEAST_LINES))
    declared = re.fullmatch(r'"?sep=(.)"?\n?', lines[0].strip(" ")) if lines else None  # Excel's
    start = options.header or (2 if declared else 1)
    lines = lines[start - 1 :][: 2 * SAMPLE_ROWS]
    default = _BY_SUFFIX.get(suffix(text.source.file.name))
    delimiter = options.delimiter or (declared and declared[1])
    if delimiter in (None, SPACES) and lines[1:] and _QUOTED_NAMES.fullmatch(lines[0]):
        rows = sampled(delimited.split([(start, lines)], SPACES, True, 1 << 20))
        return Dialect(SPACES, True, start, rows)
    delimiter = delimiter or _sniff(lines, default, options)
    rows = _sample(lines, delimiter, start)
    quoted = _is_quoted(delimiter) or any(row.end > row.line for row in rows)
    return Dialect(delimiter, quoted, start, rows)


def _is_quoted(delimiter: str) -> bool:
    """Whether quotes can be taken for granted."""
    return delimiter not in ("\t", SPACES)


def sampled(grids: Iterable[delimited.Grid]) -> list[Row]:
    """The first good rows."""
    rows = chain.from_iterable(grid.trimmed() for grid in grids)
    return list(islice((Row(*row) for row in rows if row[2]), SAMPLE_ROWS))


def _sample(lines: list[str], delimiter: str, first: int = 1) -> list[Row]:
    return sampled(
        delimited.split([(first, list(lines))], delimiter, _is_quoted(delimiter), 1 << 20)
    )


def _sniff(lines: list[str], default: str | None, options: Options) -> str:
    """The delimiter that cuts the most lines, and cuts them most evenly."""
    whole = "".join(lines)
    data = lines if default else [line for line in lines if not delimited.is_comment(line)]
    cuts = {mark: _sample(data, mark) for mark in _USUAL if mark in whole}
    scores = {}
    for mark, rows in cuts.items():
        cut = sum(len(row.cells) > 1 for row in rows)
        is_one_odd_line = cut == 1 < len(rows) - 1 and mark != default
        if 4 * cut >= len(rows) > 0 and not is_one_odd_line:
            scores[mark] = _score(rows, data)
    best = max(scores, key=scores.__getitem__, default=None)
    if best is None or not _is_even(cuts[best]):
        for mark in _RARE:
            rows = _sample(lines, mark) if lines and mark in lines[0] else []
            if rows[1:] and _is_even(rows) and names.are_usual(rows[0].cells):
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


def _score(rows: list[Row], lines: list[str]) -> float:
    """The share of lines in rows that are cut, plus that in rows of the commonest such width.

    It counts lines and not rows, or a mark that tears quoted cells apart would gain by it.
    """
    filled = list(accumulate((not line.isspace() for line in lines), initial=0))
    by_width: Counter[int] = Counter()
    for row in rows:
        if len(row.cells) > 1:
            by_width[len(row.cells)] += filled[row.end] - filled[row.line - 1]
    return (by_width.total() + max(by_width.values())) / max(filled[rows[-1].end], 1)


def _is_even(rows: list[Row]) -> bool:
    widths = Counter(len(row.cells) for row in rows)
    return len(rows[0].cells) > 1 and widths[len(rows[0].cells)] >= 0.9 * len(rows)


def _is_one_column(rows: list[Row], options: Options) -> bool:
    """Whether the mark is only inside the cells: it spares a header, which is then no title."""
    first, rest = rows[0], rows[1:]
    if len(first.cells) > 1 or not rest or rest[0].line > first.end + 1:
        return False
    is_name = names.is_usual(first.cells[0]) or names.any_asked(first.cells, options)
    if not is_name and options.format != "columns":
        return False
    below = next((rest[at:] for at, row in enumerate(rest) if len(row.cells) > 1), rest)
    if heading.verdict(below[0].cells, [row.cells for row in below[1:]], options):
        return False
    return is_name or not _is_even(below)
