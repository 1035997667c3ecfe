"""A workbook less some rows of one sheet. Its XML is edited, so styles and other sheets stay.

The rows below move up, as when Excel deletes a row, and so do the ranges that cover them.
`obstacles` has checked that nothing else depends on the rows.
"""

import html
import re
import zipfile
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import count
from typing import IO

from lshdb.files.formats.workbook import references, sheet_xml
from lshdb.files.formats.workbook.package import BOOK, Package, relations_path
from lshdb.files.formats.workbook.references import Area
from lshdb.files.formats.workbook.sheet_xml import PREFIX, attribute, elements
from lshdb.files.streams.archive_copy import zip_entry_like

# What belongs to some cells, and goes when they all go.
_ATTACHED = "hyperlink|mergeCell|ignoredError|protectedRange|conditionalFormatting|dataValidation"
_WITH_RANGES = elements(f"{_ATTACHED}|dimension|autoFilter|sortState")
_LISTS = (
    "hyperlinks|mergeCells|ignoredErrors|protectedRanges|conditionalFormattings|dataValidations"
)
_LIST_COUNT = re.compile(rf"""(<{PREFIX}(?:{_LISTS})\b[^>]*?)\scount=["']\d+["']""")
_EMPTIED = re.compile(rf"<({PREFIX}(?:{_LISTS}|ext|extLst))\b[^>]*>\s*</\1>")
_PAGE_BREAKS = elements("rowBreaks")
_RELATION = elements("Relationship")
_RELATION_ID = re.compile(r"""\s\w+:id=["']([^"']*)""")
_STRING = elements("si")
_STRING_USE = re.compile(
    rf"""\st=["']s["'][^>]*(?<!/)>\s*(?:<{PREFIX}f\b[^>]*>(?:[^<]*</{PREFIX}f>)?\s*)?<{PREFIX}v>\s*(\d+)"""
)


def drop_rows(package: Package, sink: IO[bytes], sheet: str, rows: Sequence[int]) -> int:
    """Copies a workbook without a sheet's `rows`, which ascend from 1. Returns how many went."""
    part = package.sheets()[sheet]
    before, data, after = sheet_xml.split(package.text(part))
    kept, gone = _rows_without(data, _merged_areas(after), rows)
    new_after = _with_ranges_moved(after, sheet, rows)
    edited = {part: _with_ranges_moved(before, sheet, rows) + kept + new_after}
    for path in package.parts("table", part):
        edited[path] = _table_moved(package.text(path), rows)
    edited[BOOK] = _names_moved(package.text(BOOK), sheet, rows)

    # What only the dropped rows used must not linger in the file.
    if links := set(_RELATION_ID.findall(after)) - set(_RELATION_ID.findall(new_after)):
        edited[relations_path(part)] = _RELATION.sub(
            lambda link: "" if attribute(link["attributes"], "Id") in links else link[0],
            package.text(relations_path(part)),
        )
    unused = set(map(int, _STRING_USE.findall("".join(gone))))
    for path in package.sheets().values() if unused else ():
        unused -= set(map(int, _STRING_USE.findall(kept if path == part else package.text(path))))
    for path in package.parts("sharedStrings") if unused else ():
        edited[path] = _strings_emptied(package.text(path), unused)

    with zipfile.ZipFile(sink, "w") as new:
        new.comment = package.archive.comment
        for member in package.archive.infolist():
            if (text := edited.get(member.filename)) is None:
                new.writestr(zip_entry_like(member), package.archive.read(member))
            else:
                new.writestr(zip_entry_like(member), text.encode(errors="surrogateescape"))
    return len(gone)


def _merged_areas(xml: str) -> list[Area]:
    """Returns the merged cells that a sheet's XML lists."""
    merges = sheet_xml.MERGE.finditer(xml)
    return [references.area(attribute(merge["attributes"], "ref")) for merge in merges]


def _rows_without(data: str, merged: list[Area], rows: Sequence[int]) -> tuple[str, list[str]]:
    """Returns the XML of a sheet's rows without `rows`, and the XML of each of those.

    The rows below are renumbered. A merged cell that loses its top row, which holds its value,
    gets the value in the first row that it keeps.
    """
    dropped = set(rows)
    heirs = defaultdict(list)  # by a dropped row: the columns that pass on, and to which rows
    for area in merged:
        if area.top in dropped and not area.is_gone(rows):
            heir = next(number for number in count(area.top) if number not in dropped)
            heirs[area.top].append((area.left, heir))
    inherited: dict[int, dict[int, str]] = defaultdict(dict)  # cells, by row and column
    kept, gone = [], []
    for number, row in _rows_and_heirs(data, inherited):
        if number in dropped:
            gone.append(row)
            cells = dict(sheet_xml.cells(row)) if number in heirs else {}
            for column, heir in heirs.get(number, ()):
                if column in cells:
                    inherited[heir][column] = cells[column][0]
        elif above := bisect_left(rows, number):
            kept.append(sheet_xml.renumbered(row, number - above))
        else:
            kept.append(row)
    return "".join(kept), gone


def _rows_and_heirs(data: str, inherited: dict[int, dict[int, str]]) -> Iterator[tuple[int, str]]:
    """Yields each row's number and XML, with the cells that `inherited` has for it by then.

    An empty row is absent from the XML, and is made if it inherits any.
    """

    def filled(number: int, attributes: str, body: str) -> tuple[int, str]:
        """Returns a row's number, and its XML with its inherited cells among its own."""
        cells = {column: cell[0] for column, cell in sheet_xml.cells(body)} | inherited.pop(number)
        attributes = re.sub(r"""\sspans=["'][^"']*["']""", "", attributes)
        return (
            number,
            f"<{tag}{attributes}>{''.join(map(cells.__getitem__, sorted(cells)))}</{tag}>",
        )

    tag = "row"
    for number, row in sheet_xml.rows(data):
        tag = row["tag"]
        while inherited and (absent := min(inherited)) < number:
            yield filled(absent, f' r="{absent}"', "")
        is_heir = number in inherited
        yield filled(number, row["attributes"], row["body"] or "") if is_heir else (number, row[0])
    for absent in sorted(inherited):
        yield filled(absent, f' r="{absent}"', "")


def _with_ranges_moved(xml: str, sheet: str, rows: Sequence[int]) -> str:
    """Returns the XML around a sheet's rows, adjusted for the dropping of `rows`."""

    def move(element: re.Match[str]) -> str:
        """Adjusts one element, or returns "" if it applied only to dropped rows."""
        kind, ranges = element["tag"].rpartition(":")[2], sheet_xml.RANGES.search(element[0])
        if ranges is None or kind not in _ATTACHED.split("|"):
            return _ranges_moved(element[0], rows)
        old = references.areas(ranges[2])
        new = [area.moved(rows) for area in old if not area.is_gone(rows)]
        if not new or (kind == "mergeCell" and len(set(new[0].text.split(":"))) == 1):
            return ""
        joined = " ".join(area.text for area in new)
        text = element[0][: ranges.start(2)] + joined + element[0][ranges.end(2) :]
        tops = min(area.top for area in old), min(area.top for area in new)
        return sheet_xml.RULE_FORMULA.sub(
            lambda found: found[1] + _formula_moved(found[2], sheet, rows, tops), text
        )

    xml = _PAGE_BREAKS.sub(lambda breaks: _breaks_moved(breaks[0], rows), xml)
    xml, emptied = _LIST_COUNT.sub(r"\1", _WITH_RANGES.sub(move, xml)), 1
    while emptied:
        xml, emptied = _EMPTIED.subn("", xml)
    return xml


def _ranges_moved(xml: str, rows: Sequence[int], least_rows: int = 1) -> str:
    """Returns XML with all its ranges adjusted. One that had `least_rows` keeps as many."""

    def move(found: re.Match[str]) -> str:
        moved = (
            area.moved(rows, min(least_rows, area.bottom - area.top + 1)).text
            for area in references.areas(found[2])
        )
        return found[1] + " ".join(moved)

    return sheet_xml.RANGES.sub(move, xml)


def _table_moved(xml: str, rows: Sequence[int]) -> str:
    """Returns a table's XML adjusted. Excel needs it to keep a row below its header."""
    own, sorting = re.match(rf"(?s)(.*?)(<{PREFIX}sortState\b.*|\Z)", xml).groups()  # type: ignore[union-attr]
    return _ranges_moved(own, rows, 2) + _ranges_moved(sorting, rows)


def _breaks_moved(xml: str, rows: Sequence[int]) -> str:
    """Returns a list of page breaks, each of which gives the row above it, adjusted."""

    def move(found: re.Match[str]) -> str:
        return found[1] + str(int(found[2]) - bisect_right(rows, int(found[2])))

    return re.sub(r"""(\sid=["'])(\d+)""", move, xml)


def _names_moved(xml: str, sheet: str, rows: Sequence[int]) -> str:
    """Returns the workbook's own XML with its defined names adjusted."""

    def move(name: re.Match[str]) -> str:
        formula = _formula_moved(name["body"] or "", sheet, rows)
        return f"<{name['tag']}{name['attributes']}>{formula}</{name['tag']}>"

    return sheet_xml.DEFINED_NAME.sub(move, xml)


def _formula_moved(
    escaped: str, sheet: str, rows: Sequence[int], tops: tuple[int, int] = (0, 0)
) -> str:
    """Returns a formula, as the XML has it, with its references to `sheet` adjusted.

    The formula of a rule is written for the rule's top row. `tops` has that row before and after.
    """
    old_top, new_top = tops

    def move(token: re.Match[str]) -> str:
        if not references.is_on(token, sheet):
            return token[0]
        area = references.area(token["area"])
        is_same_row = area.has_relative_row and area.top == area.bottom == old_top
        moved = area.with_rows(new_top, new_top) if is_same_row else area.moved(rows)
        return token[0].removesuffix(area.text) + moved.text

    old = html.unescape(escaped)
    new = references.TOKEN.sub(move, old)
    return escaped if new == old else html.escape(new, quote=False)


def _strings_emptied(xml: str, unused: set[int]) -> str:
    """Returns the shared strings with those numbered `unused` emptied, so that no number shifts."""
    numbers = count()

    def emptied(string: re.Match[str]) -> str:
        tag = string["tag"]
        text = tag.removesuffix("si") + "t"
        return f"<{tag}><{text}></{text}></{tag}>" if next(numbers) in unused else string[0]

    return _STRING.sub(emptied, xml)
