import random
from datetime import date, timedelta
from decimal import Decimal

import pytest

from lshdb.jobs.counters import counts_rows
from lshdb.jobs.spelling import spellings


def spelt(*texts):
    return spellings(texts)


@pytest.mark.parametrize(
    "texts",
    [
        ["ohio", "OHIO", " Ohio\t", "Ｏｈｉｏ"],
        ["new york", "New  York", "new\u00a0york", "New\nYork"],
        ["istanbul", "İSTANBUL"],
        ["josé", "JOSE\u0301"],
        ["101", "101.0", "101.", "+101", "1.01e2", "1.01E+02"],
        ["0", "0.0", "-0.0", "-0"],
        ["-0.5", "-.5", "−0.50", "-5e-1"],
        ["100000", "1e+05", "100,000", "100,000.00"],
        ["0.3", "0.30000000000000004"],
        ["1234.5", "1234,5", "1.234,50"],
        ["1234567.5", "1 234 567,5", "1\u202f234\u202f567,50", "1'234'567.5", "12,34,567.5"],
        ["2020-01-02", "2020-1-2", "2020/01/02", "2020-01-02 00:00:00", "2020-01-02T00:00:00.000Z"],
        ["2020-01-02", "2 Jan 2020", "02-JAN-20", "02jan2020", "January 2nd, 2020", "02.01.2020"],
        ["2020-01-02", "1/2/2020", "1/2/20", "1/2/2020 12:00:00 AM"],
        ["2020-01-02 15:04:00", "2020-01-02T15:04", "1/2/2020 3:04 PM", "2020-01-02T20:34+05:30"],
        ["", " ", "NA", "n/a", "NULL", "None", "NaN", "#N/A", "\\N", "-", "<NA>", "NaT"],
    ],
    ids=lambda texts: texts[1],
)
def test_spellings_of_one_value_become_the_first(texts):
    assert spelt(*texts) == [texts[0]] * len(texts)


@pytest.mark.parametrize(
    "texts",
    [
        ["007", "7", "07"],
        ["9007199254740993", "9007199254740992.0"],
        ["1234567890123456.5", "1234567890123456.7"],
        ["0.12345678901234567891", "0.12345678901234567892"],
        ["jose", "josé", "jos\ud800"],
        ["1.2.10", "01.02.2010"],
        ["2020-02-30", "2020-03-01", "2 maybe 2020", "0001-01-01T00:00+01:00"],
        ["2020-01-02", "2020-01-02 00:00:01"],
        ["1e999", "1e998", "9" * 5000 + ".0", "9" * 4999 + ".0"],
    ],
    ids=lambda texts: texts[0],
)
def test_different_values_stay_apart(texts):
    assert len(set(spelt(*texts)) - {""}) == len(texts)


def test_the_column_settles_what_a_cell_leaves_open():
    assert spelt("03/04/2020", "25/04/2020")[0] == "2020-04-03"
    assert spelt("03/04/2020", "04/25/2020")[0] == "2020-03-04"
    assert spelt("1,500", "2,25")[0] == "1.5"
    assert spelt("1,500", "2.25")[0] == "1500"
    assert spelt("1 500", "2 000,25")[0] == spelt("1’500")[0] == "1500"
    assert spelt("612 345 678", "+34 612 345 679") == ["612 345 678", "+34 612 345 679"]
    assert spelt("NO", "Yes", "NA") == spelt("F", "T", "") == ["false", "true", ""]
    assert spelt("NO", "SE") == ["no", "se"]
    assert spelt("F", "M") == ["f", "m"]


def test_random_numbers_and_dates_come_out_as_python_reads_them():
    rng = random.Random(0)
    numbers = [round(rng.uniform(-1, 1) * 10 ** rng.randint(-3, 9), 4) for _ in range(300)]
    for form in ("{!r}", "{:.4f}", "{:,.4f}", "{:.14e}"):
        assert list(map(Decimal, spelt(*map(form.format, numbers)))) == [
            Decimal(repr(number)) for number in numbers
        ]
    days = [date(1970, 1, 1) + timedelta(rng.randrange(30_000)) for _ in range(300)]
    for form in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%m-%d-%Y", "%d %B %Y", "%b %d, %Y"):
        assert spelt(*(day.strftime(form) for day in days)) == list(map(str, days))


def test_what_counts_rows():
    def counts(numbers):
        return counts_rows(list(map(str, numbers)))

    assert counts(range(3)) and counts(range(1, 500)) and counts(range(1001, 5000))
    assert counts(random.Random(0).sample(range(1, 100), 70))
    assert not counts(range(1900, 2020))
    assert not counts([*range(1, 50), 7])
    assert not counts(range(0, 500, 5))
    assert not counts([2, 1, 3])
    assert not counts([]) and not counts(["1", "2", "x"])


@pytest.mark.parametrize(
    ("column", "first"),
    [
        (["1E2", "4B7"], "1e2"),
        (["1E2", "101", "4B7"], "1e2"),
        (["2E1", "3E4", "lobby"], "2e1"),
        (["12E3", "0042"], "12e3"),
        (["1.10", "1.2.3"], "1.10"),
        (["250.10", "V58.1"], "250.10"),
        (["2E1", "3.5", "unknown"], "20"),
        (["1e3", "1e6"], "1000"),
        (["2e+01", "4B7"], "20"),
        (["101.0", "4B7"], "101"),
        (["1.10", "2.5kg", "02.01.2020"], "1.1"),
    ],
    ids=str,
)
def test_the_column_decides_whether_a_cell_is_a_number_or_a_code(column, first):
    assert spellings(column)[0] == first
