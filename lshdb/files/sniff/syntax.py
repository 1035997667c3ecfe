"""Guesses whether plain lines are a table, baskets, LIBSVM, a bag of words or prose."""

import re
from collections import Counter
from typing import NamedTuple

from lshdb.files.description import SPACES, suffix
from lshdb.files.sniff import heading, names
from lshdb.files.sniff.dialect import Dialect
from lshdb.files.streams import delimited
from lshdb.files.streams.text import Text
from lshdb.keywords import option

_SENTENCE_END = re.compile(r"[^\W\d]{2}[.!?](\s|$)|[\u3002\uff01\uff1f]")
_LIBSVM = re.compile(r"\s*([-+\d.,eE]+)(\s+qid:\d+)?(\s+\d+:[-+\d.eE]+)*\s*")


class SyntaxGuess(NamedTuple):
    """The name of a text's format, and what the rows seem to be if it is a table of numbers."""

    format: str
    hint: str | None = None


def detect(text: Text, dialect: Dialect) -> SyntaxGuess:
    """Guesses the format of a text that no format has claimed, from how its lines are cut."""
    kind = _kind(text, dialect)
    if kind in ("pairs", "edges", "numbers"):
        return SyntaxGuess("csv", hint=kind)
    return SyntaxGuess(kind)


def _kind(text: Text, dialect: Dialect) -> str:
    """Returns a format's name, or for a table of bare numbers `pairs`, `edges` or `numbers`.

    Raises `InputError` for prose, unless the job has said how to read that.
    """
    source, options = text.source, text.source.options
    if options.format or options.named_fields:
        return "csv"
    body = heading.without_titles(dialect.sample, options)
    is_spaced = dialect.delimiter == SPACES
    if is_spaced and dialect.quoted:
        return "csv"
    if not body:
        return "baskets" if is_spaced and text.head.strip() else "csv"
    lines = [line for line in text.head.split("\n") if line.strip()]
    data = [line for line in lines if not delimited.is_comment(line)][:200]
    is_open = options.delimiter in (None, SPACES) and not options.header
    if is_open and _is_libsvm(data):
        return "libsvm"
    if is_open and _is_bow(data):
        return "bow"
    first = body[0].cells
    width, rows_that_wide = Counter(len(row.cells) for row in body).most_common(1)[0]
    is_even = rows_that_wide >= 0.9 * len(body)  # A few bad lines must not change the format.
    is_widest = len(first) == max(len(row.cells) for row in body) > 1
    is_named = names.any_reserved(first, options) or (is_widest and names.are_usual(first))
    if is_named and not is_even:  # One basket may have an item such as `set`.
        below = [row.cells for row in body[1:]]
        is_named = not is_spaced and heading.is_header(first, below, options) is True
    if is_named and body[1:]:
        return "csv"
    sentences = sum(1 for line in data if _SENTENCE_END.search(line))
    is_table = suffix(source.file.name) in delimited.SUFFIXES or dialect.delimiter == "\t"
    if not (is_table or options.delimiter or options.header) and 5 * sentences > len(data):
        if options.prose:
            return "text" if options.prose == "files" else options.prose
        raise source.error(
            f"looks like prose. Pass {option('format', 'files')} (the file is one text), "
            "lines (a text a line) or baskets (a set of items a line)"
        )
    if is_even and width > 1 and all(map(heading.is_number, first)) and not options.header:
        rows = [row.cells for row in body if len(row.cells) == width]
        if not heading.is_header(first, rows[1:], options):
            return _numbers(rows, lines)
    if is_spaced and options.prose == "lines" and not options.delimiter:
        return "lines"
    if is_spaced and not (is_even and width == 2 and body[0] is dialect.sample[0]):
        return _spaced_baskets(text, dialect)
    # Rows that differ in length as baskets do, rather than as a table with a flaw.
    return "baskets" if rows_that_wide < 0.8 * len(body) and not _has_row_names(body) else "csv"


def _spaced_baskets(text: Text, dialect: Dialect) -> str:
    """Returns "baskets", with a warning if no line has a space to be split at."""
    if dialect.sample[1:] and all(len(row.cells) == 1 for row in dialect.sample):
        text.source.warn(
            f"each line is read as one element; if it has several, pass {option('delimiter')}"
        )
    return "baskets"


def _has_row_names(body: list[heading.SampleRow]) -> bool:
    """Tells whether the first row is a header that is one cell short, as R writes it."""
    return len(body) > 2 and heading.lacks_row_names(body[0], body[1:])


def _is_libsvm(lines: list[str]) -> bool:
    """Tells whether most lines are a label and then `index:value` items."""
    starts = [line[:200].rpartition(" ")[0] if len(line) > 200 else line for line in lines]
    good = [start for line in starts if _LIBSVM.fullmatch(start := line.partition("#")[0])]
    return 2 * len(good) > len(lines) and any(":" in start for start in good)


def _is_bow(lines: list[str]) -> bool:
    """Tells whether three counts stand above triples of numbers, as in a UCI bag of words."""
    rows = [line.split() for line in lines[:8]]
    widths = [len(row) for row in rows]
    numeric = all(item.isdecimal() for row in rows for item in row)
    return numeric and widths[:3] == [1, 1, 1] and set(widths[3:]) == {3}


def _numbers(rows: list[list[str]], lines: list[str]) -> str:
    """Tells what equally long rows of numbers are: `baskets`, `pairs`, `edges` or `numbers`."""
    if len(rows[0]) > 4 and all(cell.isdecimal() for row in rows for cell in row):
        return "baskets"
    comments = " ".join(filter(delimited.is_comment, lines)).lower()
    if "directed" in comments:
        return "edges" if "undirected" in comments else "pairs"
    # An undirected graph lists each edge once, by custom with the lower node first.
    ascending = all(len(row) == 2 and (len(row[0]), row[0]) < (len(row[1]), row[1]) for row in rows)
    if ascending and len(rows) >= 100 and rows[0][0] == rows[1][0]:
        whole = [line.split() for line in lines if not delimited.is_comment(line)]
        if {row[0] for row in whole} & {row[-1] for row in whole}:
            return "edges"
    return "numbers"
