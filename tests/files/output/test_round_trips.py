"""A random table with awkward values, less some rows, reads back as exactly the rows that stay.

Each format is written and read here by a library other than the one that lshdb uses for it.
"""

import csv
import datetime
import json
import random
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl
import pytest
from openpyxl.utils.escape import unescape

from lshdb import files
from lshdb.files.output import FilteredCopy, Outputs

PIECES = [*"ab \t,;|\"'\\\n<>&é王🙂", "\r\n", "007", "1e5", "=2+3", "NULL", "true", "]]>", "\u2028"]
NAMES = ["id", "text", "note", "count", "amount", "flag", "day", "time"]
SOURCES = ["csv", "tsv", "jsonl", "json", "parquet", "arrow", "arrows", "xlsx", "sqlite"]
TARGETS = SOURCES[:-1]
POLARS = {"parquet": "parquet", "arrow": "ipc", "arrows": "ipc_stream"}


def random_rows(rng, kind):
    """Returns rows of such values as the format `kind` can hold."""

    def text():
        pieces = [piece for piece in PIECES if kind != "xlsx" or piece not in ("\r\n", "=2+3")]
        joined = "".join(rng.choices(pieces, k=rng.randint(1, 6)))
        return "a" if kind == "xlsx" and joined.isspace() else joined  # openpyxl would lose it.

    def row(number):
        time = datetime.datetime(1950, 1, 1) + datetime.timedelta(seconds=rng.randrange(2**32))
        time = time.replace(second=1, microsecond=0 if kind == "xlsx" else rng.choice([0, 1, 5000]))
        count = rng.choice([0, -1, 10**14 + 1, 7 if kind == "xlsx" else 2**63 - 1])
        amount = rng.choice([0.25, -1e-300, 1.5 if kind == "xlsx" else 0.1 + 0.2])
        values = [text(), count, amount, rng.random() < 0.5, time.date(), time]
        gappy = [None if rng.random() < 0.2 else value for value in values]
        return [number, f"{text()}w{text()}", *gappy]

    return [[held(value, kind) for value in row(number)] for number in range(rng.randint(4, 30))]


def held(value, kind):
    """Returns a value as the format `kind` is documented to hold it."""
    if kind in POLARS:
        return value
    if kind == "xlsx":
        if isinstance(value, datetime.datetime) and value.microsecond % 1000:
            return value.isoformat()
        is_long = isinstance(value, int) and value >= 10**15
        return str(value) if is_long else None if value == "" else value
    if isinstance(value, datetime.date):
        return value.isoformat()
    if kind in ("csv", "tsv") and not isinstance(value, str):
        return "" if value is None else json.dumps(value)
    return int(value) if kind == "sqlite" and isinstance(value, bool) else value


def write(path, rows):
    kind, objects = path.suffix[1:], [dict(zip(NAMES, row, strict=True)) for row in rows]
    if kind in ("csv", "tsv"):
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, "excel" if kind == "csv" else "excel-tab").writerows([NAMES, *rows])
    elif kind == "json":
        path.write_text(json.dumps(objects, indent=1))
    elif kind == "jsonl":
        path.write_text("".join(json.dumps(row) + "\n" for row in objects))
    elif kind in POLARS:
        getattr(pl.DataFrame(objects), f"write_{POLARS[kind]}")(path)
    elif kind == "xlsx":
        book = openpyxl.Workbook()
        for row in (NAMES, *rows):
            book.active.append(row)
        book.save(path)
    else:
        with closing(sqlite3.connect(path)) as db, db:
            db.execute(f"CREATE TABLE t ({', '.join(NAMES)})")
            db.executemany(f"INSERT INTO t VALUES ({', '.join('?' * len(NAMES))})", rows)


def cell_value(cell):
    """Returns the value of a cell of openpyxl, which gives times for dates and leaves escapes."""
    if isinstance(cell.value, datetime.datetime) and "h" not in cell.number_format:
        return cell.value.date()
    assert cell.data_type != "f"
    return unescape(cell.value) if isinstance(cell.value, str) else cell.value


def read(path):
    """Returns a file's header and its rows."""
    kind = path.suffix[1:]
    if kind in ("csv", "tsv"):
        with path.open(newline="", encoding="utf-8") as file:
            return list(csv.reader(file, "excel" if kind == "csv" else "excel-tab"))
    if kind == "xlsx":
        return [list(map(cell_value, row)) for row in openpyxl.load_workbook(path).active]
    if kind == "sqlite":
        with closing(sqlite3.connect(path)) as db:
            cursor = db.execute("SELECT * FROM t")
            return [[name for name, *_ in cursor.description], *map(list, cursor)]
    if kind in POLARS:
        objects = getattr(pl, f"read_{POLARS[kind]}")(path).to_dicts()
    else:
        data = path.read_bytes()
        objects = json.loads(data) if kind == "json" else list(map(json.loads, data.splitlines()))
    return [list(objects[0]), *(list(row.values()) for row in objects)]


def copy(source, target, dropped=(), added=None, **reading):
    """Copies a file less the rows `dropped`, or with the columns `added`. Returns the warnings."""
    options, listener = files.Options.of(**reading), files.Listener()
    with warnings.catch_warnings(record=True) as caught, Outputs() as outputs:
        warnings.simplefilter("always")
        copied = FilteredCopy(outputs, target, [source], options, listener, tuple(added or ()))
        for table in files.tables(copied.files, options, listener):
            for batch in table.batches():
                copied.note_rows(table, batch)
        copied.write_with(added) if added else copied.write(dropped)
    return [str(warning.message) for warning in caught if warning.category is files.InputWarning]


def with_types(rows):
    """Makes 1, 1.0 and True differ."""
    return [list(map(repr, row)) for row in rows]


def expected(rows, source, target):
    """Returns the rows of the format `source` as `target` should hold them."""
    if source == "xlsx" and target not in ("xlsx", *POLARS):  # A sheet spells a time with a space.
        rows = [[str(v) if isinstance(v, datetime.date) else v for v in row] for row in rows]
    return [[held(value, target) for value in row] for row in rows]


@pytest.mark.parametrize(
    ("source", "target"), [(a, b) for a in SOURCES for b in SOURCES if a == b or b in TARGETS]
)
def test_the_rows_that_stay_come_back(tmp_path, source, target, rounds):
    for seed in range(rounds(2, 15)):
        rng = random.Random(f"{source} {target} {seed}")
        rows = random_rows(rng, source)
        dropped = sorted(rng.sample(range(len(rows)), rng.randrange(len(rows))))
        old, new = tmp_path / f"{seed}.{source}", tmp_path / f"new.{target}"
        write(old, rows)
        said = copy(old, new, dropped)
        assert all("formulas" in message for message in said)
        kept = expected([row for at, row in enumerate(rows) if at not in dropped], source, target)
        assert with_types(read(new)) == with_types([NAMES, *kept]), seed


@pytest.mark.parametrize(
    ("source", "target"),
    [*((kind, kind) for kind in ("csv", "tsv", "jsonl", *POLARS)), ("xlsx", "parquet")],
)
def test_added_columns_leave_every_other_value(tmp_path, source, target, rounds):
    for seed in range(rounds(3, 15)):
        rows = random_rows(random.Random(f"{source} {seed}"), source)
        old, new = tmp_path / f"{seed}.{source}", tmp_path / f"new.{target}"
        write(old, rows)
        numbers = np.arange(len(rows))
        copy(old, new, added={"group": numbers // 2, "kept": numbers % 2 == 0})
        wider = [[*row, at // 2, at % 2 == 0] for at, row in enumerate(rows)]
        wanted = [[*NAMES, "group", "kept"], *expected(wider, source, target)]
        assert with_types(read(new)) == with_types(wanted), seed


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        (
            "a.csv",
            'id;text;n\r\n1;"é;\r\nb";2\r\n\r\n2;short\r\n3;long one;4;;',
            'id;text;n;g\r\n1;"é;\r\nb";2;0\r\n\r\n2;short;;1\r\n3;long one;4;2',
        ),
        (
            "a.jsonl",
            '{"text":"é", "n": 1.50}\r\n\n{ }\n"bare"',
            '{"text":"é", "n": 1.50, "g": 0}\r\n\n{"g": 1}\n{"text": "bare", "g": 2}',
        ),
    ],
)
def test_added_columns_leave_every_other_byte(tmp_path, name, old, new, encoding):
    (tmp_path / name).write_bytes(old.encode(encoding))
    copy(tmp_path / name, tmp_path / "new", added={"g": np.arange(3)})
    assert (tmp_path / "new").read_bytes() == new.encode(encoding)


@pytest.mark.parametrize(
    ("kind", "name", "cause"),
    [("csv", "note", "has a field 'note'"), ("sqlite", "g", r"cannot be added.* ends in \.csv")],
)
def test_columns_that_cannot_be_added_are_refused(tmp_path, kind, name, cause):
    write(tmp_path / f"a.{kind}", random_rows(random.Random(0), kind))
    with pytest.raises(files.InputError, match=cause), Outputs() as outputs:
        paths, options = [tmp_path / f"a.{kind}"], files.Options()
        FilteredCopy(outputs, tmp_path / "new", paths, options, files.Listener(), [name])


def test_nanoseconds_and_periods_are_converted_as_they_are(tmp_path):
    import pandas as pd
    import pyarrow as pa

    frame = pd.DataFrame({"at": pd.to_datetime([10**18 + 1]), "month": [pd.Period("2020-01")]})
    frame["span"] = pd.to_timedelta([1001])
    frame["clock"] = pd.array(pa.array([1001], "time64[ns]"), pd.ArrowDtype(pa.time64("ns")))
    frame.to_parquet(tmp_path / "a.parquet")
    assert copy(tmp_path / "a.parquet", tmp_path / "b.feather") == []
    pd.testing.assert_frame_equal(pd.read_feather(tmp_path / "b.feather"), frame)
    texts = ["2001-09-09T01:46:40.000000001", "2020-01", "0 days 00:00:00.000001001"]
    texts.append("00:00:00.000001001")
    for target in ("b.csv", "b.jsonl", "b.xlsx"):
        assert copy(tmp_path / "a.parquet", tmp_path / target) == []
        assert read(tmp_path / target)[1] == texts
    copy(tmp_path / "a.parquet", tmp_path / "c.arrow", added={"g": np.arange(1)})
    assert pd.read_feather(tmp_path / "c.arrow")[["at", "span"]].equals(frame[["at", "span"]])


@pytest.mark.parametrize(
    ("values", "source", "target", "loss"),
    [
        (["=2+3", "+44 20"], "parquet", "csv", "would run 1 cell of 'v' as formulas"),
        ([float("nan"), 1.0], "parquet", "jsonl", "'v' has NaN"),
        ([[float("nan")], []], "parquet", "xlsx", "'v' has NaN"),
        ([b"\xff", b""], "parquet", "csv", "'v' has bytes"),
        ([1, "one"], "jsonl", "parquet", "'v' has values that no one type holds"),
        (["\ud800", "a"], "jsonl", "csv", "'v' has half a surrogate pair"),
    ],
)
def test_a_conversion_names_the_column_that_it_changes(tmp_path, values, source, target, loss):
    old = tmp_path / f"a.{source}"
    if source == "parquet":
        pl.DataFrame({"v": values}).write_parquet(old)
    else:
        old.write_text("".join(json.dumps({"v": value}) + "\n" for value in values))
    [message] = copy(old, tmp_path / f"b.{target}")
    assert loss in message


def test_a_table_without_a_header_gains_none_where_it_can_do_without(tmp_path):
    old = Path(tmp_path, "a.csv")
    old.write_text("1,rain in the north\n2,snow on the hills\n")
    for target in ("b.tsv", "b.xlsx"):
        assert copy(old, tmp_path / target, [0], header=0) == []
        assert read(tmp_path / target) == [["2", "snow on the hills"]]
    [message] = copy(old, tmp_path / "b.jsonl", header=0)
    assert "are named '1', '2'" in message
