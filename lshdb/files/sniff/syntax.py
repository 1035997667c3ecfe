"""What kind of text a file is: JSON, a table, baskets, LIBSVM, a bag of words or prose."""

import re
from collections import Counter

from lshdb.files.description import SPACES, suffix
from lshdb.files.formats import delimited, jsons
from lshdb.files.formats.text import HEAD, Text
from lshdb.files.sniff import heading, names
from lshdb.files.sniff.dialect import Dialect
from lshdb.files.typed_json import DECODER

_PAGES = (".html", ".htm", ".xhtml")
_DOCUMENTS = (".md", ".rst", ".tex", ".eml", ".py", ".c", ".h", ".js", ".java", *_PAGES)
_PAGE = re.compile(r"(?i)\s*(<\?xml[^>]*>\s*)?<(!doctype html|html[\s>])")
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*[-\d"\[\]{])')
_JSON_DOCUMENT = re.compile(r"\s*(\[\s*[\[{]|[\[{][ \t]*\n|\[\s*\]\s*$)")
_SENTENCE_END = re.compile(r"[^\W\d]{2}[.!?](\s|$)|[\u3002\uff01\uff1f]")
_LIBSVM = re.compile(r"\s*([-+\d.,eE]+)(\s+qid:\d+)?(\s+\d+:[-+\d.eE]+)*\s*")


def undelimited(text: Text) -> str | None:
    """The format, if it can be told without cutting lines into cells."""
    options, ending = text.source.options, suffix(text.source.file.name)
    if options.format in ("libsvm", "bow", "lines"):
        return options.format
    is_open = not (options.format or options.named_fields or options.delimiter or options.header)
    is_page = ending in _PAGES or (ending not in _DOCUMENTS and _PAGE.match(text.head))
    if options.format == "files" or (is_open and ending in _DOCUMENTS):
        return "html" if is_page else "text"
    if is_page and is_open and ending not in (*delimited.SUFFIXES, *jsons.SUFFIXES, ".xls"):
        return "html"
    if is_page and ending not in _PAGES and not options.delimiter:
        raise text.source.error("is a web page, not a table; --format files reads it as one text")
    if is_open and re.match(r"\s*<\?xml ", text.head):
        raise text.source.error(
            "is XML; convert it, or pass --format files to compare it, tags too"
        )
    looks_json = _JSON.match(text.head) and not (options.delimiter or ending in delimited.SUFFIXES)
    if options.format != "baskets" and (ending in jsons.SUFFIXES or looks_json):
        return "json" if _is_json_document(text, ending) else "jsonl"
    return None


def _is_json_document(text: Text, ending: str) -> bool:
    """As against JSON Lines. A file of one line may be either, so its value has to decide."""
    if _JSON_DOCUMENT.match(text.head):
        return True
    start, size = text.head.lstrip(), HEAD
    if start.startswith("[") and ending != ".json" and ending in jsons.SUFFIXES:
        return False
    # A line of JSON Lines has to be held whole in any case, whereas an array is streamed.
    while "\n" not in start.rstrip() and len(text.source.peek(size)) == size:
        if size > text.source.options.max_line or (start[:1] == "[" and ending == ".json"):
            return ending == ".json"
        size = min(2 * size, text.source.options.max_line + 1)
        if not _is_within_a_line(text.source.peek(size), size):  # else spare the decoded copies
            start = text.peek(size).lstrip()
    first, _, rest = start.partition("\n")
    if not rest.strip() and ending == ".json":
        return True
    try:
        value = DECODER.decode(first)
    except (ValueError, RecursionError):
        return ending == ".json"
    return not rest.strip() and isinstance(value, dict | list)


def _is_within_a_line(data: bytes, size: int) -> bool:
    return len(data) == size and b"\n" not in data and b"\r" not in data


def delimited_format(text: Text, dialect: Dialect) -> str:
    """The format. A table is `csv`, or if it has only numbers `pairs`, `edges` or `numbers`."""
    source, options = text.source, text.source.options
    if options.format or options.named_fields:
        return "baskets" if options.format == "baskets" else "csv"
    body = heading.body(dialect.sample, options)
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
        is_named = (
            not is_spaced and heading.verdict(first, [r.cells for r in body[1:]], options) is True
        )
    if is_named and body[1:]:
        return "csv"
    sentences = sum(_SENTENCE_END.search(line) is not None for line in data)
    is_table = suffix(source.file.name) in delimited.SUFFIXES or dialect.delimiter == "\t"
    if not (is_table or options.delimiter or options.header) and 5 * sentences > len(data):
        if options.prose:
            return {"files": "text"}.get(options.prose, options.prose)
        raise source.error(
            "looks like prose. Pass --format files (the file is one text), lines (a text a line) "
            "or baskets (a set of items a line)"
        )
    if is_even and width > 1 and all(map(heading.is_number, first)) and not options.header:
        rows = [row.cells for row in body if len(row.cells) == width]
        if not heading.verdict(first, rows[1:], options):
            return _numbers(rows, lines)
    if is_spaced and options.prose == "lines" and not options.delimiter:
        return "lines"
    if is_spaced and not (is_even and width == 2 and body[0] is dialect.sample[0]):
        return _spaced_baskets(text, dialect)
    # Rows that differ in length as baskets do, rather than as a table with a flaw.
    return "baskets" if rows_that_wide < 0.8 * len(body) and not _has_row_names(body) else "csv"


def _spaced_baskets(text: Text, dialect: Dialect) -> str:
    if dialect.sample[1:] and all(len(row.cells) == 1 for row in dialect.sample):
        text.source.warn("each line is read as one element; if it has several, pass --delimiter")
    return "baskets"


def _has_row_names(body: list[heading.Row]) -> bool:
    return body[2:] != [] and heading.lacks_row_names(body[0], body[1:])


def _is_libsvm(lines: list[str]) -> bool:
    """Whether most lines are a label and then `index:value` items."""
    starts = [line[:200].rpartition(" ")[0] if len(line) > 200 else line for line in lines]
    good = [start for line in starts if _LIBSVM.fullmatch(start := line.partition("#")[0])]
    return 2 * len(good) > len(lines) and any(":" in start for start in good)


def _is_bow(lines: list[str]) -> bool:
    """Whether three counts stand above triples of numbers."""
    rows = [line.split() for line in lines[:8]]
    widths = [len(row) for row in rows]
    numeric = all(item.isdecimal() for row in rows for item in row)
    return numeric and widths[:3] == [1, 1, 1] and set(widths[3:]) == {3}


def _numbers(rows: list[list[str]], lines: list[str]) -> str:
    """The format of rows of numbers that are all as long."""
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
