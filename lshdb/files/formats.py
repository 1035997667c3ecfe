"""Detects a file's format and hands it to the reader for it."""

import re
from collections import Counter
from collections.abc import Iterator

from lshdb.files import cells, fielded, fields, jsons, lists, parquet
from lshdb.files.groups import Groups
from lshdb.files.options import Record
from lshdb.files.source import Source, suffix

_PLAIN = {"libsvm": lists.libsvm, "bow": lists.bow, "lines": lists.lines, "files": lists.whole}
_DOCUMENTS = (".md", ".rst", ".html", ".htm", ".tex", ".eml", ".py", ".c", ".h", ".js", ".java")
_SENTENCE_END = re.compile(r"[^\W\d]{2}[.!?](\s|$)|[\u3002\uff01\uff1f]")


def records(source: Source, links: Groups) -> Iterator[Record]:
    """The sets in one file, except for pairs and edges, which are gathered in `links`."""
    layout = source.options.format
    if layout in _PLAIN:
        return _PLAIN[layout](source)
    if source.is_parquet:
        return fielded.read(source, parquet.rows(source), links)
    if layout != "baskets" and jsons.looks_like_json(source):
        return fielded.read(source, jsons.rows(source), links)
    grid = cells.Grid(source)
    if layout is None and not fields.asked(source.options):
        layout = _detect(source, grid)
    if layout in _PLAIN:
        return _PLAIN[layout](source)
    if layout == "baskets":
        return lists.baskets(source, grid)
    names, rows = grid.table()
    if layout in ("pairs", "edges") and names:
        fielded.link(source, names, rows, links, both_ways=layout == "edges")
        return iter(())
    return fielded.read(source, rows, links, names)


def _detect(source: Source, grid: cells.Grid) -> str | None:
    """The format of a text file, or None for a table, whose fields decide."""
    body, ending = grid.body(), suffix(source.name)
    if ending in _DOCUMENTS:
        return "files"
    if not body:
        return "baskets" if grid.delimiter == cells.SPACES and source.head.strip() else None
    lines = [line for line in source.head.split("\n") if line.strip()]
    data = [line for line in lines if not cells.is_comment(line)][:200]
    if lists.looks_like_libsvm(data):
        return "libsvm"
    if lists.looks_like_bow(data):
        return "bow"
    is_spaced = grid.delimiter == cells.SPACES
    width, rows_that_wide = Counter(len(row) for _, row in body).most_common(1)[0]
    is_even = rows_that_wide >= 0.9 * len(body)  # A few bad lines must not change the format.
    if fields.any_known(body[0][1], source.options) and (is_even or not is_spaced) and body[1:]:
        return None
    sentences = sum(_SENTENCE_END.search(line) is not None for line in data)
    if ending not in cells.SUFFIXES and grid.delimiter != "\t" and 5 * sentences > len(data):
        raise source.error(
            "looks like prose. Pass --format files (the file is one text), lines (a text a line) "
            "or baskets (a set of items a line)"
        )
    if is_even and width > 1 and all(cells.is_number(cell) for cell in body[0][1]):
        return _numbers(source, [row for _, row in body if len(row) == width], lines)
    if is_spaced and not (is_even and width == 2 and body[0] is grid.sample[0]):
        return "baskets"
    return "baskets" if grid.is_ragged() else None


def _numbers(source: Source, rows: list[list[str]], lines: list[str]) -> str:
    """The format of rows of numbers that are all as long."""
    if len(rows[0]) > 4 and all(cell.isdecimal() for row in rows for cell in row):
        return "baskets"
    comments = " ".join(filter(cells.is_comment, lines)).lower()
    if "directed" in comments:
        return "edges" if "undirected" in comments else "pairs"
    # An undirected graph lists each edge once, by custom with the lower node first.
    ascending = all(len(row) == 2 and (len(row[0]), row[0]) < (len(row[1]), row[1]) for row in rows)
    if ascending and len(rows) >= 100 and rows[0][0] == rows[1][0]:
        whole = [line.split() for line in lines if not cells.is_comment(line)]
        if {row[0] for row in whole} & {row[-1] for row in whole}:
            return "edges"
    raise source.error(
        f"has {len(rows[0])} numbers a line. Pass --format edges (an undirected graph), pairs "
        "(a key and an element a line, or a directed graph), baskets (a set a line) or columns"
    )
