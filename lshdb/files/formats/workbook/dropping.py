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
# The row number in the reference of a row or a cell.
_NUMBER = re.compile(r"""(<(?:\w+:)?(?:row|c)\s(?:[^>]*?\s)?r=["'][A-Z]*)(\d+)""")
# A cell or a range, such as B2 or $A$1:$C$9.
_RANGE = re.compile(r"(?<![\w.])(\$?[A-Z]{1,3}\$?)(\d+)(?::(\$?[A-Z]{1,3}\$?)(\d+))?(?![\w(])")
# An attribute or an element that holds ranges.
_RANGES = re.compile(r"""(\s(?:sq)?ref=["']|<(?:\w+:)?(?:sqref|formula\d?)>)([^"'<]*)""")
# A link or a merged range, which goes when all its rows go, and a list of them that is left empty.
_ATTACHED = re.compile(r'<(?:\w+:)?(?:hyperlink|mergeCell)\s[^>]*?\bref="([^"]*)"[^>]*/>')
_EMPTIED = re.compile(r"<((?:\w+:)?(?:hyperlinks|mergeCells))\b[^>]*>\s*</\1>")
# The kinds of part that a sheet may refer to and still have its rows moved.
_MOVABLE = ("hyperlink", "printerSettings", "table")


def obstacle(source: IO[bytes], sheet: str) -> str | None:
    """Returns what in this workbook could go wrong if the sheet's rows moved, or None."""
    if not zipfile.is_zipfile(source):
        return "only .xlsx workbooks can be written"
    with zipfile.ZipFile(source) as book:
        if _BOOK not in book.namelist():
            return "only .xlsx workbooks can be written"
        part = _sheet_part(book, sheet)
        if _FORMULA.search(_part_text(book, part)):
            return f"the sheet {sheet!r} has formulas, which moving its rows could break"
        for kind, path in _relations(book, part).values():
            # Some libraries give every sheet a drawing, with no anchor and so nothing in it.
            is_blank = kind.lower().endswith("drawing") and (
                path not in book.namelist() or "nchor" not in _part_text(book, path)
            )
            if kind not in _MOVABLE and not is_blank:
                return f"the sheet {sheet!r} has pictures or notes, which would not move with rows"
        uses = re.compile(rf'{_sheet_reference(sheet)}|\ssheet="{re.escape(sheet)}"')
        others = set(book.namelist()) - {part, _BOOK, "xl/sharedStrings.xml"}
        for name in (name for name in others if re.fullmatch(r"xl/.*\.xml", name)):
            if uses.search(html.unescape(_part_text(book, name))):
                return f"formulas or charts elsewhere refer to the rows of {sheet!r}"
    return None


def drop_rows(source: IO[bytes], sink: IO[bytes], sheet: str, rows: Sequence[int]) -> int:
    """Copies a workbook without a sheet's `rows`, which ascend from 1. Returns how many went."""
    with zipfile.ZipFile(source) as book, zipfile.ZipFile(sink, "w") as new:
        part = _sheet_part(book, sheet)
        old = _part_text(book, part)
        edited = {part: "".join(_sheet_without(old, rows))}
        for kind, path in _relations(book, part).values():
            if kind == "table":
                edited[path] = _with_ranges_moved(_part_text(book, path), rows)
        edited[_BOOK] = re.sub(
            rf"({_sheet_reference(sheet, escaped=True)})([$A-Z\d:]+)",
            lambda found: found[1] + _moved(found[2], rows),
            _part_text(book, _BOOK),
        )
        for member in book.infolist():
            text = edited.get(member.filename)
            data = book.read(member) if text is None else text.encode(errors="surrogateescape")
            new.writestr(copy(member), data)
    return len(_ROW.findall(old)) - len(_ROW.findall(edited[part]))


def _part_text(book: zipfile.ZipFile, name: str) -> str:
    """Returns a file within the workbook as text that encodes to the same bytes."""
    return book.read(name).decode(errors="surrogateescape")


def _sheet_reference(sheet: str, escaped: bool = False) -> str:
    """Returns a pattern for how a formula names the sheet, in raw XML if `escaped`."""
    name = sheet.replace("'", "''")
    name = re.escape(html.escape(name, quote=False) if escaped else name)
    name = name.replace("'", "(?:.|&apos;)")
    return rf"(?<![\w.]){name}(?:'|&apos;)?!"


def _relations(book: zipfile.ZipFile, part: str) -> dict[str, tuple[str, str]]:
    """Returns the kind and the path of each part that `part` refers to, by the relation's id."""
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


def _sheet_part(book: zipfile.ZipFile, sheet: str) -> str:
    """Returns the path, within the workbook, of the XML file of the named sheet."""
    sheets = ElementTree.fromstring(book.read(_BOOK)).findall("{*}sheets/{*}sheet")
    [entry] = (entry for entry in sheets if entry.get("name") == sheet)
    [link] = (value for name, value in entry.items() if name.endswith("}id"))
    _, path = _relations(book, _BOOK)[link]
    return path


def _sheet_without(xml: str, rows: Sequence[int]) -> Iterator[str]:
    """Yields the pieces of a sheet's XML without `rows`, with the rows below renumbered."""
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
        """Returns the XML of a link or a merged range, or "" if all its rows are dropped."""
        numbers = list(map(int, re.findall(r"\d+", attached[1])))
        first, last = numbers[0], numbers[-1]
        is_gone = bisect_right(rows, last) - bisect_left(rows, first) > last - first
        return "" if is_gone else attached[0]

    rest = _EMPTIED.sub("", _ATTACHED.sub(unless_gone, xml[at:]))
    yield _with_ranges_moved(re.sub(r'(<(?:\w+:)?mergeCells) count="\d+"', r"\1", rest), rows)


def _with_ranges_moved(xml: str, rows: Sequence[int]) -> str:
    """Returns XML whose ranges on this sheet are adjusted for the dropping of `rows`."""

    def move(found: re.Match[str]) -> str:
        """Adjusts one attribute or element, unless it names another sheet or holds a string."""
        opening, ranges = found.groups()
        is_elsewhere = "!" in ranges or "&quot;" in ranges
        return opening + (ranges if is_elsewhere else _moved(ranges, rows))

    return _RANGES.sub(move, xml)


def _moved(ranges: str, rows: Sequence[int]) -> str:
    """Returns references such as `B2 A1:C9` as they must be once `rows` are dropped."""

    def move(found: re.Match[str]) -> str:
        """Adjusts one cell or range. A range keeps at least one row."""
        left, top, right, bottom = found.groups()
        first = int(top) - bisect_left(rows, int(top))
        if not right:
            return f"{left}{first}"
        last = int(bottom) - bisect_right(rows, int(bottom))
        return f"{left}{first}:{right}{max(first, last)}"

    return _RANGE.sub(move, ranges)
