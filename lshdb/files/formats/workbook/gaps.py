"""Closes up long runs of empty rows, whose every cell calamine would hold in memory."""

import html
import io
import re
import zipfile
from collections.abc import Sequence
from typing import IO, NamedTuple

from lshdb.files.formats.workbook import sheet_xml
from lshdb.files.formats.workbook.package import Package
from lshdb.files.formats.workbook.sheet_xml import attribute

ODS_CONTENT = "content.xml"
_GAP_ROWS = 1000  # Fewer empty rows than this are not worth closing up.
_ROW_NUMBER = re.compile(r"""row\s(?:[^>]*?\s)?r=["'](\d+)""")
_ODS_TABLE = sheet_xml.elements("table")
_ODS_ROW = sheet_xml.elements("table-row")
_ODS_REPEATS = "table:number-rows-repeated"
_ODS_VALUE = re.compile(r"office:value-type=|<text:p\b")
# Many repeated rows that are not the last of their sheet, as the unused ones usually are.
_ODS_GAP = re.compile(r'rows-repeated="\d{4,}"(?:(?!</table:table>).)*?office:value-type=', re.S)


class ClosedSheet(NamedTuple):
    """The new XML of the part that holds a sheet, and the former number of each of its rows."""

    xml: str
    numbers: Sequence[int]


def last_row(xml: str) -> tuple[int, bool]:
    """Returns the number of the last row of an .xlsx sheet, and whether most above it are empty."""
    stated = list(map(int, _ROW_NUMBER.findall(xml)))
    last = max(stated, default=0)
    return last, last > 2 * len(stated) + _GAP_ROWS


def close_xlsx(xml: str) -> ClosedSheet:
    """Returns an .xlsx sheet with its rows numbered consecutively."""
    before, data, after = sheet_xml.split(xml)
    rows = dict(sheet_xml.rows(data))
    moved = (sheet_xml.renumbered(row[0], new) for new, row in enumerate(rows.values(), 1))
    return ClosedSheet(before + "".join(moved) + after, list(rows))


def has_ods_gap(content: str) -> bool:
    """Tells whether some sheet in the content of an .ods file has many empty rows above a value."""
    return _ODS_GAP.search(content) is not None


def close_ods(content: str, name: str | None) -> ClosedSheet:
    """Returns an .ods file's content with no rows but those of the named sheet that have values.

    The other sheets are emptied because calamine reads them all as soon as it opens the file.
    """
    numbers: list[int] = []
    next_number = 1

    def row_unless_empty(row: re.Match[str]) -> str:
        nonlocal next_number
        first = next_number
        next_number += int(attribute(row["attributes"], _ODS_REPEATS) or 1)
        if not _ODS_VALUE.search(row[0]):
            return ""
        numbers.extend(range(first, next_number))
        return row[0]

    def closed(table: re.Match[str]) -> str:
        is_wanted = html.unescape(attribute(table["attributes"], "table:name")) == name
        return _ODS_ROW.sub(row_unless_empty if is_wanted else "", table[0])

    return ClosedSheet(_ODS_TABLE.sub(closed, content), numbers)


def with_part(package: Package, path: str, xml: str) -> IO[bytes]:
    """Returns a copy of a workbook, in memory, with other XML in the part at `path`."""
    old, copy = package.archive, io.BytesIO()
    with zipfile.ZipFile(copy, "w") as new:
        for name in old.namelist():
            new.writestr(
                name, xml.encode(errors="surrogateescape") if name == path else old.read(name)
            )
    copy.seek(0)
    return copy
