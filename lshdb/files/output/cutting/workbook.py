"""A workbook less some rows of one sheet. Its XML is edited, so styles and other sheets stay.

The rows below move up, as when Excel deletes a row, and so do the ranges that cover them.
"""

import html
import posixpath
import re
import zipfile
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from copy import copy
from typing import IO
from xml.etree import ElementTree

_BOOK = "xl/workbook.xml"
_FORMULA = re.compile(r"<(?:\w+:)?f[\s>/]")
_ROW = re.compile(r"<((?:\w+:)?row)\b([^>]*?)(?:/>|>.*?</\1>)", re.DOTALL)
_NUMBER = re.compile(r"""(<(?:\w+:)?(?:row|c)\s(?:[^>]*?\s)?r=["'][A-Z]*)(\d+)""")
_RANGE = re.compile(r"(?<![\w.])(\$?[A-Z]{1,3}\$?)(\d+)(?::(\$?[A-Z]{1,3}\$?)(\d+))?(?![\w(])")
_RANGES = re.compile(r"""(\s(?:sq)?ref=["']|<(?:\w+:)?(?:sqref|formula\d?)>)([^"'<]*)""")
_ATTACHED = re.compile(r'<(?:\w+:)?(?:hyperlink|mergeCell)\s[^>]*?\bref="([^"]*)"[^>]*/>')
_EMPTIED = re.compile(r"<((?:\w+:)?(?:hyperlinks|mergeCells))\b[^>]*>\s*</\1>")
_MOVABLE = ("hyperlink", "printerSettings", "table")


def obstacle(source: IO[bytes], sheet: str) -> str | None:
    """What in this workbook could go wrong if the sheet's rows moved, if anything."""
    if not zipfile.is_zipfile(source):
        return "only .xlsx workbooks can be written"
    with zipfile.ZipFile(source) as book:
        if _BOOK not in book.namelist():
            return "only .xlsx workbooks can be written"
        part = _part(book, sheet)
        if _FORMULA.search(_text(book, part)):
            return f"the sheet {sheet!r} has formulas, which moving its rows could break"
        for kind, path in _relations(book, part).values():
            # Some libraries give every sheet a drawing, with nothing in it.
            is_blank = kind.lower().endswith("drawing") and (
                path not in book.namelist() or "nchor" not in _text(book, path)
            )
            if kind not in _MOVABLE and not is_blank:
                return f"the sheet {sheet!r} has pictures or notes, which would not move with rows"
        uses = re.compile(rf'{_prefix(sheet)}|\ssheet="{re.escape(sheet)}"')
        others = set(book.namelist()) - {part, _BOOK, "xl/sharedStrings.xml"}
        for name in (name for name in others if re.fullmatch(r"xl/.*\.xml", name)):
            if uses.search(html.unescape(_text(book, name))):
                return f"formulas or charts elsewhere refer to the rows of {sheet!r}"
    return None


def cut(source: IO[bytes], sink: IO[bytes], sheet: str, rows: Sequence[int]) -> int:
    """Copy all but `rows`, which ascend from 1. Returns how many fewer the sheet has."""
    with zipfile.ZipFile(source) as book, zipfile.ZipFile(sink, "w") as new:
        part = _part(book, sheet)
        old = _text(book, part)
        edited = {part: "".join(_sheet(old, rows))}
        for kind, path in _relations(book, part).values():
            if kind == "table":
                edited[path] = _with_ranges_moved(_text(book, path), rows)
        edited[_BOOK] = re.sub(
            rf"({_prefix(sheet, escaped=True)})([$A-Z\d:]+)",
            lambda found: found[1] + _moved(found[2], rows),
            _text(book, _BOOK),
        )
        for member in book.infolist():
            text = edited.get(member.filename)
            data = book.read(member) if text is None else text.encode(errors="surrogateescape")
            new.writestr(copy(member), data)
    return len(_ROW.findall(old)) - len(_ROW.findall(edited[part]))


def _text(book: zipfile.ZipFile, name: str) -> str:
    return book.read(name).decode(errors="surrogateescape")


def _prefix(sheet: str, escaped: bool = False) -> str:
    """A pattern for how a formula names the sheet."""
    name = sheet.replace("'", "''")
    name = re.escape(html.escape(name, quote=False) if escaped else name)
    return rf"(?<![\w.]){name.replace(chr(39), '(?:.|&apos;)')}(?:'|&apos;)?!"


def _relations(book: zipfile.ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """The kind and path of each part that `part` refers to, by id."""
    folder, name = posixpath.split(part)
    if (listing := f"{folder}/_rels/{name}.rels") not in book.namelist():
        return {}
    return {
        link.attrib["Id"]: (
            link.attrib["Type"].rpartition("/")[2],
            posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
        )
        for link in ElementTree.fromstring(book.read(listing))
    }


def _part(book: zipfile.ZipFile, sheet: str) -> str:
    sheets = ElementTree.fromstring(book.read(_BOOK)).findall("{*}sheets/{*}sheet")
    [entry] = (entry for entry in sheets if entry.get("name") == sheet)
    [link] = (value for name, value in entry.items() if name.endswith("}id"))
    return _relations(book, _BOOK)[link][1]


def _sheet(xml: str, rows: Sequence[int]) -> Iterator[str]:
    at = number = 0
    for row in _ROW.finditer(xml):
        yield _with_ranges_moved(xml[at : row.start()], rows)
        at = row.end()
        given = re.search(r"""\sr=["'](\d+)""", row[2])
        number = int(given[1]) if given else number + 1
        above = bisect_left(rows, number)
        if above == bisect_right(rows, number):
            yield _NUMBER.sub(rf"\g<1>{number - above}", row[0]) if above else row[0]

    def unless_gone(attached: re.Match[str]) -> str:
        first, *_, last = map(int, re.findall(r"\d+", attached[1]) * 2)
        is_gone = bisect_right(rows, last) - bisect_left(rows, first) > last - first
        return "" if is_gone else attached[0]

    rest = _EMPTIED.sub("", _ATTACHED.sub(unless_gone, xml[at:]))
    yield _with_ranges_moved(re.sub(r'(<(?:\w+:)?mergeCells) count="\d+"', r"\1", rest), rows)


def _with_ranges_moved(xml: str, rows: Sequence[int]) -> str:
    def move(found: re.Match[str]) -> str:
        is_elsewhere = "!" in found[2] or "&quot;" in found[2]
        return found[0] if is_elsewhere else found[1] + _moved(found[2], rows)

    return _RANGES.sub(move, xml)


def _moved(ranges: str, rows: Sequence[int]) -> str:
    def move(found: re.Match[str]) -> str:
        first = int(found[2]) - bisect_left(rows, int(found[2]))
        if not found[3]:
            return f"{found[1]}{first}"
        last = int(found[4]) - bisect_right(rows, int(found[4]))
        return f"{found[1]}{first}:{found[3]}{max(first, last)}"

    return _RANGE.sub(move, ranges)
