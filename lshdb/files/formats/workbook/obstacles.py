"""Checks that all that a workbook holds is of a kind known to survive the dropping of rows.

Whatever is not listed here is an obstacle. A reference to the sheet survives if it points above
or below the table's rows, or covers them all and has no stored result. One that picks out some of
the rows does not, since those may be dropped.
"""

import html
import re
from collections.abc import Iterator
from itertools import chain
from xml.etree import ElementTree

from lshdb.files.formats.workbook import references, sheet_xml
from lshdb.files.formats.workbook.package import BOOK, Package
from lshdb.files.formats.workbook.references import Area

# The kinds of part that the package and the workbook may link to, in lower case.
_PACKAGE_PARTS = """officedocument core-properties extended-properties custom-properties thumbnail
classificationlabels webextensiontaskpanes extensibility customxml extendedproperties
customproperties"""
_BOOK_PARTS = """worksheet chartsheet dialogsheet styles theme sharedstrings calcchain customxml
externallink connections person sheetmetadata featurepropertybag pivotcachedefinition slicercache
timelinecache xmlmaps volatiledependencies vbaproject attachedtoolbars rdrichvalue rdrichvaluetypes
rdrichvaluestructure rdarray rdsupportingpropertybag rdsupportingpropertybagstructure richstyles
richvaluerel rdrichvaluewebimage cellimage workbookmetadata jdeaddons woinfos customstorage"""
_SHEET_PARTS = ("hyperlink", "printerSettings", "table")
# Libraries leave such parts behind with no link to them, so that nothing reads them.
_LEFTOVER = re.compile(
    r"(?i).*(/|\.rels)|\[Content_Types\]\.xml|(\[trash\]|docProps|customXml)/.*|xl/sharedStrings\.xml"
    r"|xl/(media|theme|drawings|printerSettings|worksheets|persons)/.*|xl/calcChain\.xml"
)
# The elements of the sheet itself, and those within its `extLst`.
_ELEMENTS = """sheetPr dimension sheetViews sheetFormatPr cols sheetData sheetCalcPr sheetProtection
protectedRanges autoFilter sortState customSheetViews mergeCells phoneticPr conditionalFormatting
conditionalFormattings dataValidations hyperlinks printOptions pageMargins pageSetup headerFooter
rowBreaks colBreaks ignoredErrors drawing legacyDrawing legacyDrawingHF tableParts extLst PLV
sheetsCustomData"""
# The names that a spreadsheet defines for its own print areas, filters and views.
_BUILT_IN = re.compile(r"(?i)_xlnm\.|_FilterDatabase|Print_(Area|Titles)$|Z_\w+\.wvu\.")
_COMPUTED = re.compile(r"<(?!xm:)(?:\w+:)?f(?:\s[^>/]*)?>([^<]*)")  # in a cell or a chart
_SHEET_SPAN = re.compile(r"(?:'([^':<>]+):([^':<>]+)'|(?<![\w.])([\w.]+):([\w.]+))!")
_PIVOT_SOURCE = sheet_xml.elements("worksheetSource|rangeSet")
_LINK = sheet_xml.elements("hyperlink")
_SCALE_POINT = sheet_xml.elements("cfvo")


def obstacle(package: Package, sheet: str, start: int) -> str | None:
    """Returns what could go wrong if rows of a sheet went, from the row `start` on, or None."""
    try:
        return next(_Inspection(package, sheet, start).obstacles(), None)
    except (ElementTree.ParseError, KeyError, ValueError) as error:
        return f"its XML is not as expected ({error})"


class _Inspection:
    """Looks through a workbook for what depends on the rows of one `sheet`."""

    def __init__(self, package: Package, sheet: str, start: int) -> None:
        self._package = package
        self._sheet = sheet
        self._sheets = package.sheets()
        self._part = self._sheets[sheet]
        before, self._data, after = sheet_xml.split(package.text(self._part))
        self._rest = before + after
        filled = [
            number
            for number, row in sheet_xml.rows(self._data)
            if number >= start and sheet_xml.VALUE.search(row[0])
        ]
        # The first and the last row that may be dropped.
        self._first, self._last = (filled[0], filled[-1]) if filled else (start, start - 1)
        self._tables = [package.tree(path) for path in package.parts("table", self._part)]

    def obstacles(self) -> Iterator[str]:
        """Yields each obstacle, as a clause that names it."""
        yield from self._in_sheet()
        yield from self._in_rules()
        yield from self._in_names()
        yield from self._in_other_parts()
        yield from self._unknown_parts()

    def _misses_rows(self, area: Area) -> bool:
        """Tells whether an area lies wholly above the rows that may be dropped."""
        return area.bottom < self._first

    def _follows_rows(self, area: Area) -> bool:
        """Tells whether an area means the same whichever rows go: it has all of them, or none."""
        has_all = area.top <= self._first and area.bottom >= self._last
        return has_all or self._misses_rows(area) or area.top > self._last

    def _own_areas(self, escaped: str) -> list[Area]:
        """Returns the areas of the sheet to which a formula, as the XML has it, refers."""
        found = references.in_formula(html.unescape(escaped), self._sheet)
        return [area for area, is_own in found if is_own]

    def _in_sheet(self) -> Iterator[str]:
        """Yields the obstacles among the sheet's own cells, elements and parts."""
        subject = f"the sheet {self._sheet!r}"
        if sheet_xml.FORMULA.search(self._data):
            yield f"{subject} has formulas, which moving its rows could break"
        for kind, path in self._package.relations(self._part).values():
            # Some libraries give every sheet a drawing, with no anchor and so nothing in it.
            is_blank = kind.lower().endswith("drawing") and "nchor" not in self._package.text(path)
            if kind not in _SHEET_PARTS and not is_blank:
                yield f"{subject} has pictures or notes ({path}), which would not move with rows"
        root = ElementTree.fromstring(self._rest.encode(errors="surrogateescape"))
        for element in chain(root, root.iterfind("{*}extLst/{*}ext/*")):
            if (name := element.tag.rpartition("}")[2]) not in _ELEMENTS.split():
                yield f"{subject} has <{name}>, which is not known to follow its rows"
        for table in self._tables:
            area = references.area(table.attrib["ref"])
            if area.top >= self._first and table.get("headerRowCount") != "0":
                yield f"the table {table.get('displayName')!r} has its header among the rows"
        merges = sheet_xml.MERGE.finditer(self._rest)
        merged = (references.area(sheet_xml.attribute(one["attributes"], "ref")) for one in merges)
        tall = {area.text.partition(":")[0] for area in merged if area.bottom > area.top}
        for link in _LINK.finditer(self._rest):
            cell, target = (sheet_xml.attribute(link["attributes"], x) for x in ("ref", "location"))
            is_inner = not re.search(r"\s\w+:id=", link["attributes"])
            if is_inner and not all(map(self._misses_rows, self._own_areas(target))):
                yield f"the link in {cell} of {subject} points into its rows"
            if cell in tall and not self._misses_rows(references.area(cell)):
                yield f"the link in {cell} of {subject} is in a cell merged over several rows"

    def _in_rules(self) -> Iterator[str]:
        """Yields the obstacles among the sheet's validations and conditional formats."""
        for rule in sheet_xml.RULE.finditer(self._rest):
            ranges = sheet_xml.RANGES.search(rule[0])
            if ranges and not self._rule_survives(rule[0], references.areas(ranges[2])):
                kind = "validation" if rule["tag"].endswith("Validation") else "conditional format"
                yield f"the {kind} of {ranges[2]:.40} in {self._sheet!r} points into its rows"

    def _rule_survives(self, rule: str, applied: list[Area]) -> bool:
        """Tells whether a rule for the areas `applied` will mean the same once rows are gone."""
        for point in _SCALE_POINT.finditer(rule):
            areas = self._own_areas(sheet_xml.attribute(point["attributes"], "val"))
            if not all(map(self._misses_rows, areas)):
                return False
        # A formula is written for the top left cell of the areas, and shifts for the others.
        top, left = min(area.top for area in applied), min(area.left for area in applied)
        is_above = all(map(self._misses_rows, applied))
        keeps_left = all(area.left == left for area in applied) or any(
            area.left == left and (area.top < self._first or self._follows_rows(area))
            for area in applied
        )
        for _, formula in sheet_xml.RULE_FORMULA.findall(rule):
            for area, is_own in references.in_formula(html.unescape(formula), self._sheet):
                if area.has_relative_column and not keeps_left:
                    return False
                if area.has_relative_row and not is_above:
                    is_same_row = is_own and area.top == area.bottom == top
                    if not is_same_row or re.search(r"\$\d", area.text):
                        return False
                elif is_own and not self._follows_rows(area):
                    return False
        return True

    def _defined_names(self) -> list[tuple[str, str]]:
        """Returns each name that the user has defined, with its formula as the XML has it."""
        found = sheet_xml.DEFINED_NAME.finditer(self._package.text(BOOK))
        named = ((sheet_xml.attribute(one["attributes"], "name"), one["body"]) for one in found)
        return [
            (html.unescape(name), body or "") for name, body in named if not _BUILT_IN.match(name)
        ]

    def _in_names(self) -> Iterator[str]:
        """Yields the obstacles among the workbook's defined names."""
        for name, formula in self._defined_names():
            if not all(map(self._follows_rows, self._own_areas(formula))):
                yield f"the name {name!r} points into the rows of {self._sheet!r}"

    def _names_of_rows(self) -> set[str]:
        """Returns the tables and defined names whose values depend on the rows, in lower case."""
        found = {table.get("displayName", "").casefold() for table in self._tables}
        names = self._defined_names()
        while (
            more := {
                name.casefold()
                for name, formula in names
                if not all(map(self._misses_rows, self._own_areas(formula)))
                or found & _words(formula)
            }
            - found
        ):
            found |= more
        return found

    def _in_other_parts(self) -> Iterator[str]:
        """Yields the obstacles in other sheets, charts and pivot tables."""
        names = self._names_of_rows()
        spelt = re.escape(self._sheet.replace("'", "''"))
        mention = re.compile(rf"(?i)(?<![\w.]){spelt}'?!({references.AREA})?")
        labels = {path: f"the sheet {name!r}" for name, path in self._sheets.items()}
        passed = {self._part, BOOK, *self._package.parts("sharedStrings")}
        for path in self._package.archive.namelist():
            if path in passed or not re.fullmatch(r"xl/.*\.(xml|vml)", path):
                continue
            xml = self._package.text(path)
            text = html.unescape(xml) if "!" in xml else ""
            words = _words(" ".join(_COMPUTED.findall(xml)))
            sources = {
                html.unescape(sheet_xml.attribute(source["attributes"], attribute)).casefold()
                for source in _PIVOT_SOURCE.finditer(xml)
                for attribute in ("name", "sheet")
            }
            if (
                words & {*names, "indirect"}  # That function may build any reference.
                or sources & {*names, self._sheet.casefold()}
                or any(map(self._spans_sheet, _SHEET_SPAN.finditer(text)))
                or not all(
                    area and self._misses_rows(references.area(area))
                    for area in mention.findall(text)
                )
            ):
                where = labels.get(path, path)
                yield f"formulas or charts elsewhere refer to its rows, in {where}"

    def _spans_sheet(self, span: re.Match[str]) -> bool:
        """Tells whether a reference to a run of sheets, as in `Jan:Dec!B2`, takes in this one."""
        order = [name.casefold() for name in self._sheets]
        ends = [order.index(end.casefold()) for end in span.groups("") if end.casefold() in order]
        return len(ends) == 2 and min(ends) <= order.index(self._sheet.casefold()) <= max(ends)

    def _unknown_parts(self) -> Iterator[str]:
        """Yields the parts of the package whose meaning is not known."""
        package, waiting = self._package, []
        for owner, known in (("", _PACKAGE_PARTS), (BOOK, _BOOK_PARTS)):
            for kind, path in package.relations(owner).values():
                if kind.lower() not in known.split() and path in package:
                    yield f"its part {path} ({kind}) is not known to survive the dropping of rows"
                waiting.append(path)
        linked = set()
        while waiting:
            if (path := waiting.pop()) not in linked and path in package:
                linked.add(path)
                waiting += (link.path for link in package.relations(path).values())
        for path in package.archive.namelist():
            if path not in linked and not _LEFTOVER.fullmatch(path):
                yield f"its part {path} is not known to survive the dropping of rows"


def _words(escaped: str) -> set[str]:
    """Returns the names and functions in a formula, as the XML has it, in lower case."""
    bare = re.sub(r"""\"[^"]*"|'[^']*'!|\[[^\[\]]*\]""", " ", html.unescape(escaped))
    return set(re.findall(r"(?<![\w.\\])[\w.\\]+(?![\w.\\!])", bare.casefold()))
