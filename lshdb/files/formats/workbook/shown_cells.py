"""What a sheet shows in cells for which calamine gives something else, or nothing."""

import html
import re
from typing import NamedTuple

from lshdb.files.formats.workbook import references, sheet_xml
from lshdb.files.formats.workbook.package import Package
from lshdb.files.formats.workbook.sheet_xml import attribute

# A number format of only zeros and literal text, such as 00000 or 000\-0000, and its pieces.
_PADDING = re.compile(r'(?:0|\\.|"[^"]*"|[- ()+])+')
_PIECE = re.compile(r'0|\\(.)|"([^"]*)"|([- ()+])')
_ERROR = re.compile(r"""t=["']e["']""")


class ShownCells(NamedTuple):
    """Corrections to a sheet's values. Rows and columns count from 1."""

    texts: dict[int, dict[int, str]]  # errors, and numbers with leading zeros, by row and column
    losses: dict[int, str]  # what a column loses outside its workbook


def find(package: Package, part: str, start: int) -> ShownCells:
    """Returns the corrections for the sheet in `part`, from the row `start` on."""
    _, data, after = sheet_xml.split(package.text(part))
    paddings, found = _paddings(package), ShownCells({}, {})
    for merge in sheet_xml.MERGE.finditer(after):
        area = references.area(attribute(merge["attributes"], "ref"))
        if area.bottom > max(area.top, start - 1):
            found.losses[area.left] = "has merged cells, whose value only their top row gets"
    if not (paddings or _ERROR.search(data) or sheet_xml.FORMULA.search(data)):
        return found
    for number, row in sheet_xml.rows(data):
        for column, cell in sheet_xml.cells(row[0]) if number >= start else ():
            kind, body = attribute(cell["attributes"], "t"), cell["body"] or ""
            padding = paddings.get(attribute(cell["attributes"], "s") or "0")
            value = sheet_xml.VALUE.search(body)
            if value is None:
                if kind != "str" and sheet_xml.FORMULA.search(body):
                    found.losses[column] = "has formulas that were never computed, and so are gaps"
            elif kind == "e":
                found.texts.setdefault(number, {})[column] = html.unescape(value[1])
            elif kind in ("", "n") and value[1].isdecimal() and padding:
                found.texts.setdefault(number, {})[column] = _padded(value[1], padding)
    return found


def _paddings(package: Package) -> dict[str, str]:
    """Returns the number formats that put zeros in front, by the number of each style with one."""
    found = {}
    for styles in map(package.tree, package.parts("styles")):
        formats = styles.iterfind("{*}numFmts/{*}numFmt")
        codes = {one.get("numFmtId"): one.get("formatCode", "").split(";")[0] for one in formats}
        for number, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
            code = codes.get(style.get("numFmtId"), "")
            if _PADDING.fullmatch(code) and _zeros(code) > 1:
                found[str(number)] = code
    return found


def _zeros(code: str) -> int:
    """Returns how many digits a number format shows at least."""
    return sum(piece[0] == "0" for piece in _PIECE.finditer(code))


def _padded(digits: str, code: str) -> str:
    """Returns a whole number as a format shows it. Its first place takes any further digits."""
    places = _zeros(code)
    digits = digits.zfill(places)
    first = len(digits) - places + 1
    parts = iter([digits[:first], *digits[first:]])
    return _PIECE.sub(
        lambda piece: next(parts) if piece[0] == "0" else "".join(piece.groups("")), code
    )
