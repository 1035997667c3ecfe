"""The cells that `match` writes are those that it read."""

import csv
import datetime
import io

import openpyxl


def test_a_phone_number_is_written_as_it_is_and_a_quoted_cell_is_counted(sh):
    rows = 'name,phone\nAnn Lee,+44 20 7946 0001\nBo Chan,"=HYPERLINK(A1)"\n'
    result = sh("match", sh.write("a.csv", rows), sh.write("b.csv", rows))
    phones = [row["left_phone"] for row in csv.DictReader(io.StringIO(result.out))]
    assert phones == ["+44 20 7946 0001", "'=HYPERLINK(A1)"]
    assert "2 cells of 'left_phone', 'right_phone'" in result.err


def test_a_match_of_workbooks_keeps_the_types_of_their_cells(sh):
    rows = [
        ["Ann Lee", 7, 0.5, True, datetime.datetime(2024, 3, 5, 6, 7), datetime.time(8, 9), "007"],
        ["Bo Chan", -1, 2.5, False, datetime.datetime(2020, 1, 2), datetime.timedelta(2, 3), None],
    ]
    book = openpyxl.Workbook()
    for row in (["name", "count", "price", "flag", "date", "time", "code"], *rows):
        book.active.append(row)
    book.save("a.xlsx")
    sh("match", "a.xlsx", "a.xlsx", "-o", "b.xlsx")
    _, *pairs = openpyxl.load_workbook("b.xlsx").active.values
    assert [repr(list(pair[:14])) for pair in pairs] == [repr(row * 2) for row in rows]
