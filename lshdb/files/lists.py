"""Formats without field names: baskets, LIBSVM, UCI bag of words, and plain texts."""

import re
from collections.abc import Iterator

from lshdb.files import cells
from lshdb.files.groups import Groups
from lshdb.files.options import Record
from lshdb.files.source import Source

_NO_BASKET = re.compile(r"[#%\x1a]( |$)")
_LIBSVM = re.compile(r"\s*([-+\d.,eE]+)(\s+qid:\d+)?(\s+\d+:[-+\d.eE]+)*\s*")


def baskets(source: Source, grid: cells.Grid) -> Iterator[Record]:
    """One set a line. With `header`, that line and those above it are left out."""
    source.note(f"a basket a line, split at {cells.name_of(grid.delimiter)}, keyed FILE:NUMBER")
    rows = grid.rows()
    if grid.delimiter == cells.SPACES:  # Here `#tag` is an item, and only `# words` a comment.
        rows = ((line, items) for line, text in source.lines() if (items := text.split()))
    skip = source.options.header or 0
    rows = (row for row in rows if row[0] > skip and not _NO_BASKET.match(row[1][0]))
    for number, (line, items) in enumerate(rows, 1):
        elements = [item for item in items if item]
        yield Record(f"{source.name}:{number}", elements, None, None, source.file, line)


def looks_like_libsvm(lines: list[str]) -> bool:
    """Whether most lines are a label and then `index:value` items."""
    starts = [line[:200].rpartition(" ")[0] if len(line) > 200 else line for line in lines]
    good = [line for line in starts if _LIBSVM.fullmatch(line.partition("#")[0])]
    return 2 * len(good) > len(lines) and any(":" in line for line in good)


def libsvm(source: Source) -> Iterator[Record]:
    """The indices of each line's non-zero features, with its label as metadata."""
    source.note("LIBSVM: a set of non-zero features a line, keyed FILE:NUMBER")
    rows = ((n, items) for n, line in source.lines() if (items := line.partition("#")[0].split()))
    for number, (line, items) in enumerate(rows, 1):
        meta = None if ":" in items[0] else {"label": items.pop(0)}
        elements = []
        for item in items:
            index, _, value = item.partition(":")
            try:
                if index != "qid" and float(value):
                    elements.append(int(index))
            except ValueError:
                source.bad(line, f"expected INDEX:VALUE, not {item[:40]!r}")
                break
        else:
            yield Record(f"{source.name}:{number}", elements, None, meta, source.file, line)


def looks_like_bow(lines: list[str]) -> bool:
    """Whether three counts stand above triples of numbers."""
    rows = [line.split() for line in lines[:8]]
    widths = [len(row) for row in rows]
    numeric = all(item.isdecimal() for row in rows for item in row)
    return numeric and widths[:3] == [1, 1, 1] and set(widths[3:]) == {3}


def bow(source: Source) -> Iterator[Record]:
    """The words of each document: three counts, then lines of `document word count`."""
    source.note("UCI bag of words: a set of word numbers a document")
    counts: list[int] = []
    groups, entries = Groups(), 0
    try:
        for line, text in source.lines():
            items = text.split()
            if not items or cells.is_comment(text):
                continue
            if len(counts) < 3:
                if len(items) > 1 or not items[0].isdecimal() or len(items[0]) > 20:
                    raise source.error("a bag of words starts with three lines of counts", line)
                counts.append(int(items[0]))
                continue
            entries += 1
            try:
                document, word, count = map(int, items)
            except ValueError:
                source.bad(line, "expected three integers: DOCUMENT WORD COUNT")
            else:
                groups.add(document, [word] if count else [], source.file, line)
        if counts[2:] and entries != counts[2]:
            source.bad(0, f"has {entries:,} entries, but its third line promises {counts[2]:,}")
        yield from groups.records()
    finally:
        groups.close()


def lines(source: Source) -> Iterator[Record]:
    """Each line that is not blank, as a text."""
    source.note("a text a line, keyed FILE:NUMBER")
    texts = (line for line in source.lines() if line[1].strip())
    for number, (line, text) in enumerate(texts, 1):
        yield Record(f"{source.name}:{number}", None, text, None, source.file, line)


def whole(source: Source) -> Iterator[Record]:
    """The file as one text."""
    source.note("a text a file, keyed by its name")
    text = source.text() if source.head else ""  # Taking the head refuses a binary file.
    yield Record(source.name, None, text, None, source.file, 0)
