"""The rows, cells and rules in a sheet's XML, found by patterns so that the rest can stay."""

import re
from collections.abc import Iterator

from lshdb.files.formats.workbook.references import column_number

PREFIX = r"(?:\w+:)?"
"""A pattern for the namespace in front of an element's name."""


def elements(names: str) -> re.Pattern[str]:
    """Returns a pattern for whole elements called one of `names`, which are parted by `|`.

    Its groups are the element's `tag`, its `attributes` and its `body`, which may be None.
    """
    opening = rf"<(?P<tag>{PREFIX}(?:{names}))(?=[\s/>])(?P<attributes>[^>]*?)"
    return re.compile(rf"{opening}(?:/>|>(?P<body>.*?)</(?P=tag)>)", re.DOTALL)


ROW = elements("row")
CELL = elements("c")
MERGE = elements("mergeCell")
RULE = elements("conditionalFormatting|dataValidation")
DEFINED_NAME = elements("definedName")
RULE_FORMULA = re.compile(rf"(<{PREFIX}(?:formula\d?|f)>)([^<]*)")
"""A formula within a rule: its opening tag, and its text."""
RANGES = re.compile(rf"""(\s(?:sq)?ref=["']|<{PREFIX}sqref(?:\s[^>]*)?>)([^"'<]*)""")
"""The ranges to which an element applies: what comes before them, and their text."""
FORMULA = re.compile(rf"<{PREFIX}f[\s>/]")
VALUE = re.compile(rf"<{PREFIX}(?:v|t)(?:\s[^>/]*)?>([^<]+)")
"""A cell's number or text, if it is not empty."""

# The row number in the reference of a row or a cell.
_NUMBER = re.compile(rf"""(<{PREFIX}(?:row|c)\s(?:[^>]*?\s)?r=["'][A-Z]*)(\d+)""")
_DATA_TAG = re.compile(rf"<({PREFIX}sheetData)\b[^>]*>")


def split(xml: str) -> tuple[str, str, str]:
    """Returns a sheet's XML in three pieces: before its rows, the rows, and after them."""
    opening = _DATA_TAG.search(xml)
    if opening is None or (end := xml.rfind(f"</{opening[1]}")) < 0:
        return xml, "", ""
    return xml[: opening.end()], xml[opening.end() : end], xml[end:]


def attribute(attributes: str, name: str) -> str:
    """Returns an attribute's value, still escaped, or "" if it is absent."""
    found = re.search(rf"""\s{name}=(?:"([^"]*)"|'([^']*)')""", attributes)
    return found[1] or found[2] or "" if found else ""


def rows(xml: str) -> Iterator[tuple[int, re.Match[str]]]:
    """Yields each `ROW` with its number from 1. A row that states none follows the one before."""
    number = 0
    for row in ROW.finditer(xml):
        number = int(attribute(row["attributes"], "r") or number + 1)
        yield number, row


def cells(row: str) -> Iterator[tuple[int, re.Match[str]]]:
    """Yields each `CELL` in a row's XML, with the number of its column from 1."""
    number = 0
    for cell in CELL.finditer(row):
        letters = attribute(cell["attributes"], "r").rstrip("0123456789")
        number = column_number(letters) if letters else number + 1
        yield number, cell


def renumbered(xml: str, number: int) -> str:
    """Returns the XML of a row or a cell as it is in the row `number`."""
    return _NUMBER.sub(rf"\g<1>{number}", xml)
