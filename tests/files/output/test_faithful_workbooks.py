"""A copy of a workbook has all that it had, less the rows, or the job refuses."""

import csv
import datetime
import io
import tracemalloc
import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter

import lshdb
from lshdb import files

TEXTS = ["rain in the north", "snow on the hills", "rain in the north", "fog by the sea", "hail"]
SHEET = "Q1's sales"
AT = "'Q1''s sales'!"
pytestmark = pytest.mark.filterwarnings("ignore:.*(extension|not compared)")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def workbook(change=lambda book, sheet, other: None, name="a.xlsx"):
    """Writes the texts to rows 2 to 6 of the middle one of three sheets. Row 4 is the copy."""
    with xlsxwriter.Workbook(name) as book:
        other, sheet, _ = map(book.add_worksheet, ("Other", SHEET, "Last"))
        sheet.write_row(0, 0, ["id", "text", "amount"])
        for number, text in enumerate(TEXTS):
            sheet.write_row(number + 1, 0, [number, text, 10 * number])
        change(book, sheet, other)
    return name


def copied(name="a.xlsx", output="b.xlsx", **options):
    lshdb.dedup(name, output=output, **({"table": SHEET, "on": "text"} | options))
    return openpyxl.load_workbook(output) if output.endswith(".xlsx") else None


def edit(part, old, new):
    """Replaces text in a part of a.xlsx, or adds the part."""
    with zipfile.ZipFile(io.BytesIO(Path("a.xlsx").read_bytes())) as book:
        parts = {name: book.read(name).decode() for name in book.namelist()}
    assert old in parts.get(part, "")
    parts[part] = parts.get(part, "").replace(old, new)
    with zipfile.ZipFile("a.xlsx", "w") as book:
        for name, text in parts.items():
            book.writestr(name, text)


def table(sheet):
    columns = [{"header": name} for name in ("id", "text", "amount")]
    sheet.add_table("A1:C6", {"name": "Sales", "columns": columns})


def rule(sheet, cells, formula, **more):
    sheet.conditional_format(cells, {"type": "formula", "criteria": formula, **more})


def test_what_is_known_to_survive_does():
    def decorate(book, sheet, other):
        sheet.freeze_panes(1, 0)
        sheet.set_column("B:B", 40)
        sheet.set_row(4, 33, None, {"level": 1})
        sheet.autofilter("A1:C6")
        sheet.print_area("A1:C5")
        sheet.repeat_rows(0)
        sheet.set_h_pagebreaks([5])
        sheet.ignore_errors({"number_stored_as_text": "A4"})
        rule(sheet, "A2:C6", '=AND($C2>$C$1,$B2<>"B5",COUNTIF($B$2:$B$6,$B2)>COUNT(A:A))')
        rule(sheet, "B4", "=B4>1")
        rule(sheet, "A4", "=$C4>2", multi_range="A4 A6")
        sheet.conditional_format("C2:C6", {"type": "data_bar", "data_bar_2010": True})
        sheet.data_validation("C2:C1048576", {"validate": "list", "source": "=Other!$A$5:$A$6"})
        sheet.data_validation("A4", {"validate": "list", "source": ["A5", "b"]})
        book.define_name("everything", f"={AT}$A$1:$C$6")
        book.define_name("elsewhere", "=Other!$A$5")
        book.set_custom_property("checked", True)
        other.write_formula("A1", f"=elsewhere&{AT}A1")
        other.write_comment("A2", "a note")
        other.write_url("A3", f"internal:{AT}A1")

    book = copied(workbook(decorate))
    sheet = book[SHEET]
    assert [row[0] for row in sheet.values] == ["id", 0, 1, 3, 4]
    assert (sheet.freeze_panes, sheet.auto_filter.ref) == ("A2", "A1:C5")
    assert sheet.print_area.endswith("$A$1:$C$4") and sheet.print_title_rows == "$1:$1"
    assert (sheet.row_dimensions[4].height, sheet.row_breaks.brk[0].id) == (33, 4)
    assert {str(one.sqref): one.rules[0].formula for one in sheet.conditional_formatting} == {
        "A2:C5": ['AND($C2>$C$1,$B2<>"B5",COUNTIF($B$2:$B$5,$B2)>COUNT(A:A))'],
        "A5": ["$C5>2"],
        "C2:C5": [],
    }
    validations = sheet.data_validations.dataValidation
    assert [(str(one.sqref), one.formula1) for one in validations] == [
        ("C2:C1048576", "Other!$A$5:$A$6")
    ]
    names = {name: defined.value for name, defined in book.defined_names.items()}
    assert names == {"everything": f"{AT}$A$1:$C$5", "elsewhere": "Other!$A$5"}
    with zipfile.ZipFile("a.xlsx") as old, zipfile.ZipFile("b.xlsx") as new:
        changed = {name for name in old.namelist() if old.read(name) != new.read(name)}
        assert changed == {"xl/workbook.xml", "xl/worksheets/sheet2.xml"}
        assert b"ignoredError" not in new.read("xl/worksheets/sheet2.xml")


@pytest.mark.parametrize(
    ("cells", "merged", "labels"),
    [
        ("D4:D6", "D4:D5", [None, None, "label", None]),
        ("D3:E5", "D3:E4", [None, "label", None, None]),
        ("D4:D5", "", [None, None, "label", None]),
    ],
)
def test_the_rows_that_stay_keep_the_label_of_a_merged_cell(cells, merged, labels):
    sheet = copied(workbook(lambda book, sheet, _: sheet.merge_range(cells, "label")))[SHEET]
    assert str(sheet.merged_cells) == merged
    assert [cell.value for cell in sheet["D"][1:]] == labels


def test_a_label_passes_to_a_row_that_the_file_does_not_have():
    def merge(book, sheet, other):
        sheet.write_row("A8", [5, TEXTS[0], 1, "label"])

    workbook(merge)
    edit(
        "xl/worksheets/sheet2.xml",
        "</sheetData>",
        '</sheetData><mergeCells><mergeCell ref="D8:D10"/></mergeCells>',
    )
    sheet = copied()[SHEET]
    assert (str(sheet.merged_cells), sheet["D7"].value) == ("D7:D8", "label")


def through_a_name(book, sheet, other):
    book.define_name("amounts", f"={AT}$C$2:$C$6")
    book.define_name("total", "=SUM(amounts)")
    other.write_formula("A1", "=2*total")


def chart(book, sheet, other):
    bars = book.add_chart({"type": "bar"})
    bars.add_series({"values": f"={AT}$C$2:$C$6"})
    other.insert_chart("A1", bars)


@pytest.mark.parametrize(
    ("change", "part"),
    [
        (lambda b, s, o: (table(s), o.write_formula("A1", "=SUM(sales[amount])")), "sheet 'Other'"),
        (through_a_name, "sheet 'Other'"),
        (lambda b, s, o: o.write_formula("A1", "=SUM(Other:Last!C4)"), "sheet 'Other'"),
        (lambda b, s, o: o.write_formula("A1", "=INDIRECT(B1)"), "sheet 'Other'"),
        (lambda b, s, o: o.write_formula("A1", f"={AT.upper()}C4"), "sheet 'Other'"),
        (chart, "chart1.xml"),
        (lambda b, s, o: b.define_name("third", f"={AT}$B$4"), "name 'third'"),
        (lambda b, s, o: b.define_name("some", f"={AT}$2:$4"), "name 'some'"),
        (lambda b, s, o: rule(s, "A2:A6", "=$C2>$C$4"), "conditional format of A2:A6"),
        (lambda b, s, o: rule(s, "A3:A6", "=$C3>$C2"), "conditional format of A3:A6"),
        (lambda b, s, o: rule(s, "A2:A6", "=Other!A2"), "conditional format of A2:A6"),
        (
            lambda b, s, o: s.data_validation("D1", {"validate": "list", "source": "=$B$3:$B$4"}),
            "validation of D1",
        ),
        (lambda b, s, o: s.write_url("D1", f"internal:{AT}A5"), "link in D1"),
        (lambda b, s, o: s.add_sparkline("D2", {"range": "A2:C2"}), "<sparklineGroups>"),
        (lambda b, s, o: s.add_table("E4:F6"), "header among the rows"),
    ],
)
def test_what_points_into_the_rows_is_refused_by_name(change, part):
    stages = []
    with pytest.raises(lshdb.InputError, match=rf"{part}.*ends in \.csv"):
        copied(workbook(change), progress=lambda now: stages.append(now.stage))
    assert "reading" not in stages


@pytest.mark.parametrize(
    ("part", "old", "new", "named"),
    [
        ("xl/worksheets/sheet2.xml", "</sheetData>", "</sheetData><scenarios/>", "<scenarios>"),
        ("xl/revisions/revisionLog1.xml", "", "<a/>", "revisionLog1"),
        (
            "_rels/.rels",
            "</Relationships>",
            '<Relationship Id="s" Type="a/origin" Target="docProps/app.xml"/></Relationships>',
            r"app.xml \(origin\)",
        ),
    ],
)
def test_what_is_not_known_is_refused_by_name(part, old, new, named):
    workbook()
    edit(part, old, new)
    with pytest.raises(lshdb.InputError, match=named):
        copied()


def test_a_workbook_is_checked_whatever_its_name():
    with pytest.raises(lshdb.InputError, match="name 'third'"):
        copied(workbook(lambda b, s, o: b.define_name("third", f"={AT}$B$4"), "a.csv"), "b.csv")


def test_a_table_that_nothing_computes_from_follows_its_rows():
    assert copied(workbook(lambda b, s, o: table(s)))[SHEET].tables["Sales"].ref == "A1:C5"


def test_the_text_and_the_link_of_a_dropped_row_are_gone_from_the_file():
    secret = "what is the name of the capital of the country that lies north of Spain"

    def add(book, sheet, other):
        sheet.write_row("A7", ["shared", secret])
        sheet.write_url("C7", "https://example.org/secret")
        other.write("A1", "shared")

    book = copied(workbook(add), containing=[secret])
    assert book["Other"]["A1"].value == "shared" and book[SHEET]["B5"].value == TEXTS[-1]
    with zipfile.ZipFile("b.xlsx") as new:
        whole = b"".join(map(new.read, new.namelist()))
    assert b"capital" not in whole and b"example.org" not in whole


def test_a_conversion_has_the_errors_and_the_zeros_that_the_sheet_shows():
    def add(book, sheet, other):
        sheet.write_row("D1", ["zip", "ratio"])
        sheet.write("D2", 501, book.add_format({"num_format": "00000"}))
        sheet.write("D3", 5010001, book.add_format({"num_format": r"00000\-0000"}))
        sheet.write("D5", 501, book.add_format({"num_format": "0.00"}))
        sheet.write_formula("E2", "=1/0", None, "#DIV/0!")
        stamp = book.add_format({"num_format": "yyyy-mm-dd hh:mm"})
        sheet.write_datetime("E3", datetime.datetime(2024, 3, 5, 6, 7), stamp)

    copied(workbook(add), "b.csv")
    rows = [row[3:] for row in csv.reader(Path("b.csv").read_text().splitlines())]
    assert rows[1:4] == [["00501", "#DIV/0!"], ["00501-0001", "2024-03-05 06:07:00"], ["501", ""]]


def test_a_conversion_names_the_columns_that_lose_something():
    book = openpyxl.Workbook()
    for row in (["text", "total", "group"], *([text, "=1+1", "a"] for text in TEXTS)):
        book.active.append(row)
    book.active.merge_cells("C4:C5")
    book.save("a.xlsx")
    with pytest.warns(lshdb.InputWarning) as caught:
        copied(output="b.csv", table=None)
    said = " ".join(str(warning.message) for warning in caught)
    assert "'total' has formulas" in said and "'group' has merged cells" in said


def add_rows(xml):
    workbook()
    edit("xl/worksheets/sheet2.xml", "</sheetData>", f"{xml}</sheetData>")


@pytest.mark.parametrize("column", ["Z", "XFD"])
def test_a_stray_cell_far_away_is_read_without_the_empty_ones(column):
    add_rows(f'<row r="1048576"><c r="{column}1048576"><v>7</v></c></row>')
    tracemalloc.start()
    try:
        options, listener = files.Options(table=SHEET), files.Listener()
        for found in files.tables(files.find_files("a.xlsx", options, listener), options, listener):
            lines = [line for batch in found.batches() for line in batch.lines]
        assert tracemalloc.get_traced_memory()[1] < 40 << 20
    finally:
        tracemalloc.stop()
    assert lines == [2, 3, 4, 5, 6, 1048576]
    sheet = copied()[SHEET]
    assert (sheet["B4"].value, sheet[f"{column}1048575"].value) == (TEXTS[3], 7)


def test_a_sheet_too_wide_to_fill_in_is_refused():
    add_rows("".join(f'<row r="{n}"><c r="XFD{n}"><v>7</v></c></row>' for n in range(7, 3000)))
    with pytest.raises(lshdb.InputError, match="a cell in column XFD"):
        copied()


def test_a_stray_cell_far_away_in_an_ods_file_keeps_its_row():
    def row(*texts, skipped=0):
        cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
        gap = f'<table:table-cell table:number-columns-repeated="{skipped}"/>' if skipped else ""
        return f"<table:table-row>{gap}{''.join(map(cell.format, texts))}</table:table-row>"

    repeats = 'table:number-rows-repeated="1048573"'
    empty = f"<table:table-row {repeats}><table:table-cell/></table:table-row>"
    rows = row("id", "text") + row("a", TEXTS[0]) + empty + row("stray", skipped=1000)
    sheets = "".join(f'<table:table table:name="{name}">{rows}</table:table>' for name in "xy")
    with zipfile.ZipFile("a.ods", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f"<office:spreadsheet>{sheets}</office:spreadsheet>")
    options, listener = files.Options(table="y"), files.Listener()
    for found in files.tables(files.find_files("a.ods", options, listener), options, listener):
        [batch] = found.batches()
    assert list(batch.lines) == [2, 1048576]
    assert (batch.column("text"), batch.column("1001")) == ([TEXTS[0], ""], ["", "stray"])
