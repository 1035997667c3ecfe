"""Tables on disk and in memory, read back by other libraries."""

import bz2
import csv
import datetime
import decimal
import io
import json
import lzma
import random
import sys
import zlib

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lshdb.files.output import Outputs, side_by_side, subset, table_like, write_table
from lshdb.files.streams.compressing import packed

TEXTS = [
    "007",
    "+44 (0) 20",
    "@ann",
    "- a point",
    'a "b", c',
    "a\tb",
    "x\ry\nz",
    " 王 ",
    "-5",
    "-1.5e3",
    "-",
    "<r>&</r>",
    "_x0041_",
]
FORMULAS = ["=1+1", "+SUM(1)", "-[1]a!B2", "@SUM(A1)", "\t=1", " =1", "\r=1", "-2+cmd|x!A0"]


@pytest.fixture
def write(tmp_path):
    def write(name, names, rows):
        with Outputs() as outputs:
            assert write_table(outputs.table(tmp_path / name), names, iter(rows)) == len(rows)
        return tmp_path / name

    return write


def read_back(path):
    if path.suffix in (".csv", ".tsv"):
        with path.open(newline="", encoding="utf-8") as file:
            return list(csv.reader(file, delimiter="," if path.suffix == ".csv" else "\t"))
    if path.suffix == ".xlsx":
        return [list(row) for row in openpyxl.load_workbook(path).active.values]
    if path.suffix == ".json":
        rows = json.loads(path.read_bytes())
    elif path.suffix == ".jsonl":
        rows = list(map(json.loads, path.read_bytes().splitlines()))
    else:
        rows = (pl.read_parquet if path.suffix == ".parquet" else pl.read_ipc)(path).to_dicts()
    return [list(rows[0]), *(list(row.values()) for row in rows)]


@pytest.mark.parametrize("ending", ["csv", "tsv", "json", "jsonl", "parquet", "arrow"])
def test_texts_come_back_as_they_were(write, ending):
    rows = [[text, str(number)] for number, text in enumerate(TEXTS * 500)]
    assert read_back(write(f"t.{ending}", ["a,b", "n"], rows)) == [["a,b", "n"], *rows]


@pytest.mark.parametrize("ending", ["csv", "tsv"])
def test_a_formula_stays_text_in_a_delimited_file(write, ending):
    back = read_back(write(f"t.{ending}", ["=name", "n"], [[text, -2] for text in FORMULAS]))
    assert back == [["'=name", "n"], *([f"'{text}", "-2"] for text in FORMULAS)]


def test_a_workbook_has_no_formula_and_loses_no_digit(write):
    from python_calamine import CalamineWorkbook

    day = datetime.date(2024, 3, 5)
    values = [*TEXTS, *FORMULAS, "{=A1}", "http://example.org", 7, 0.25, True, day]
    path = write("t.xlsx", ["v"], [[value] for value in [*values, 2**60]])
    back = CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python()
    assert [row[0] for row in back] == ["v", *values, str(2**60)]
    cells = [row[0] for row in openpyxl.load_workbook(path).active]
    assert not any(cell.data_type == "f" or cell.hyperlink for cell in cells)
    with pytest.raises(ValueError, match=r"'v' in row 2 is longer .* write \.csv"):
        write("long.xlsx", ["v"], [["x" * 40_000]])
    assert [file.name for file in path.parent.iterdir()] == ["t.xlsx"]


def test_values_that_a_format_lacks_are_spelt_out(write):
    row = [None, float("nan"), datetime.date(2024, 3, 5), decimal.Decimal("1.10"), [1, "é"]]
    row += [np.int64(3), np.float64(0.5), b"ab", "\ud800"]
    names = list("abcdefghi")
    texts = ["", "", "2024-03-05", "1.10", '[1, "é"]', "3", "0.5", "ab", "\\ud800"]
    assert read_back(write("t.csv", names, [row]))[1] == texts
    typed = [None, None, "2024-03-05", "1.10", [1, "é"], 3, 0.5, "ab", "\ud800"]
    assert read_back(write("t.jsonl", names, [row]))[1] == typed
    assert read_back(write("t.parquet", names, [row]))[1][2:] == [
        *row[2:4], texts[4], 3, 0.5, b"ab", texts[8]
    ]  # fmt: skip


def test_a_column_gets_the_type_that_holds_all_its_rows(write):
    names = ["late", "widens", "mixed", "inexact", "huge", "nested"]
    rows = [[None, 1, 1, 2**60 + 1, 2**70, {"a": 1}]] * 4096 + [[5, 0.5, "x", 0.5, 1, {"b": "y"}]]
    table = pq.read_table(write("t.parquet", names, rows))
    first, last = (list(table.slice(at, 1).to_pylist()[0].values()) for at in (0, 4096))
    assert first == [None, 1.0, "1", str(2**60 + 1), str(2**70), {"a": 1, "b": None}]
    assert last == [5, 0.5, "x", "0.5", "1", {"a": None, "b": "y"}]


def test_an_empty_table_keeps_its_names(write):
    assert read_back(write("t.csv", ["a", "b"], [])) == [["a", "b"]]
    assert pq.read_table(write("t.parquet", ["a", "b"], [])).column_names == ["a", "b"]
    assert json.loads(write("t.json", ["a"], []).read_text()) == []
    assert read_back(write("one.csv", ["a"], [[None], ["x"]])) == [["a"], [""], ["x"]]
    assert pd.read_csv(write("t.csv.gz", ["a"], [[1]]))["a"].tolist() == [1]
    with pytest.raises(ValueError, match="both be named 'a'"):
        write("t.csv", ["a", "a"], [])


@pytest.mark.parametrize("size", [0, 5, 1 << 20, 2_200_000])
@pytest.mark.parametrize("compression", ["gzip", "gzip by zlib", "bzip2", "xz", "zstd"])
def test_compressed_bytes_come_back(monkeypatch, compression, size):
    if compression.endswith("zlib"):
        monkeypatch.setitem(sys.modules, "isal", None)
    data = (random.Random(0).randbytes(5003) * 500)[:size]
    file = io.BytesIO()
    with packed(file, compression.split()[0]) as stream:
        for start in range(0, size, 700_001):
            stream.write(memoryview(data)[start : start + 700_001])
    unpack = {
        "bzip2": bz2.decompress,
        "xz": lzma.decompress,
        "zstd": lambda raw: pa.input_stream(pa.py_buffer(raw), "zstd").read(),
    }.get(compression, lambda raw: zlib.decompress(raw, 31))  # Reads one member only.
    assert file.getvalue() and unpack(file.getvalue()) == data


@pytest.mark.parametrize("positions", [[0, 2, 3], []])
def test_a_subset_is_of_the_kind_given(positions):
    texts = list("abcd")
    kept = [texts[at] for at in positions]
    frame = pd.DataFrame({"t": pd.Categorical(texts)}, index=[9, 9, 7, 6])
    mask = np.isin(range(4), positions)
    pd.testing.assert_frame_equal(subset(frame, np.array(positions, int)), frame[mask])
    pd.testing.assert_series_equal(subset(frame["t"], positions), frame["t"][mask])
    assert subset(pl.DataFrame({"t": texts}), positions)["t"].to_list() == kept
    assert subset(pl.LazyFrame({"t": texts}), positions).collect()["t"].to_list() == kept
    assert subset(pl.Series(texts), positions).to_list() == kept
    for kind in (pa.string(), pa.string_view()):
        table = pa.table({"t": pa.array(texts, kind)}, metadata={"k": "v"})
        taken = subset(table, positions)
        assert taken.schema.equals(table.schema, True) and taken["t"].to_pylist() == kept
    assert subset(np.array(texts), positions).tolist() == kept
    assert subset(texts, positions) == kept and subset(tuple(texts), positions) == tuple(kept)


@pytest.mark.parametrize("orient", ["list", "dict", "index", "texts"])
def test_a_subset_of_a_dict_has_its_shape(orient):
    def shaped(frame):
        return frame["text"].to_dict() if orient == "texts" else frame.to_dict(orient)

    frame = pd.DataFrame({"id": [5, 6, 7], "text": ["a b", "c d", "e f"]}, index=list("xyz"))
    assert subset(shaped(frame), [0, 2]) == shaped(frame[::2])


def test_a_new_table_is_of_the_kind_given():
    names, rows = ["id", "score"], [(2**60 + 1, 1), (None, 0.5)]
    records = [dict(zip(names, row, strict=True)) for row in rows]
    assert table_like(["text"], names, rows) == table_like("a.csv", names, rows) == records
    assert table_like(pl.Series([1]), names, rows).to_dicts() == records
    assert table_like(pa.array([1]), names, rows).to_pylist() == records
    assert table_like(pd.Series([1]), names, rows).to_dict("records") == records
    for like in (pd.DataFrame(), pl.DataFrame(), pa.table({})):
        assert table_like(like, names, []).shape == (0, 2)
        assert table_like(like, ["mixed"], [(1,), ("x",)]).shape == (2, 1)


@pytest.mark.parametrize("kind", [pa.table, pl.from_arrow, pa.Table.to_pandas])
def test_two_frames_side_by_side_keep_their_types(kind):
    left = kind(pa.table({"n": pa.array([1, 2], pa.int8())}))
    right = kind(pa.table({"n": [2**60 + 1, 4]}))
    both = pa.table(side_by_side(left, right, [1, 0], [0, None], {"score": np.array([0.5, 0])}))
    assert both.to_pydict() == {"left_n": [2, 1], "right_n": [2**60 + 1, None], "score": [0.5, 0]}
    assert both.schema.types[0] == pa.int8()
    assert side_by_side(left, [{"n": 1}], [0], [0], {}) is None


@pytest.mark.filterwarnings("error")
def test_an_index_that_names_the_rows_comes_along():
    left = pd.DataFrame({"n": [1, 2]}, index=["Ann", "Bo"])
    right = pd.DataFrame({"id": [7, 8], "n": [3, 4]}).set_index("id", drop=False)
    assert side_by_side(left, right, [1], [0], {}).to_dict("records") == [
        {"left___index_level_0__": "Bo", "left_n": 2, "right_id": 7, "right_n": 3}
    ]
    lazy = pl.LazyFrame({"n": [1, 2]})
    assert side_by_side(lazy, lazy, [1], [0], {}).rows() == [(2, 1)]
