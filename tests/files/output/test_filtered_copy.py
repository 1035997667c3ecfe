"""The input less some rows. Each expected file is built apart, from the rows that should stay."""

import bz2
import csv
import datetime
import decimal
import gzip
import io
import json
import lzma
import os
import random
import resource
import sqlite3
import sys
import tarfile
import zipfile
from contextlib import closing
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.comments import Comment
from openpyxl.worksheet.table import Table

import lshdb
from lshdb import files
from lshdb.files.output import FilteredCopy, Outputs, write_table
from lshdb.files.streams import compression
from lshdb.files.streams.line_copy import drop_lines

TEXTS = ["first of the texts", "drop the second", "thé third one", "drop the fourth"]
ROWS = [{"id": number, "text": text} for number, text in enumerate(TEXTS)]
KEPT = [ROWS[0], ROWS[2]]
pytestmark = pytest.mark.filterwarnings("ignore::lshdb.InputWarning")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def put(name, data):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(data.encode() if isinstance(data, str) else data)
    return name


def jsonl(rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def tree(root):
    found = filter(Path.is_file, Path(root).rglob("*"))
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in found}


def drop(*paths, to=None, skip_bad=False, meanwhile=lambda: None, **reading):
    """Copies all but the rows that say "drop"."""
    target = Path(f"new-{paths[0]}") if to is None else to
    options, listener = files.Options.of(**reading), files.Listener(skip_bad)
    with Outputs() as outputs:
        copy, mask = FilteredCopy(outputs, target, paths, options, listener), []
        for table in files.tables(copy.files, options, listener, skip_files=True):
            for batch in table.batches():
                copy.note_rows(table, batch)
                cells = zip(*map(batch.texts, batch.names), strict=True)
                mask += ["drop" in " ".join(row) for row in cells]
        meanwhile()
        copy.write(np.flatnonzero(mask))
    return Path(target)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("a.jsonl", ['-{"text":"drop"}\n', '\n{ "text" : "é", "n": 1.50 }\n', "{bad\n",
                     '-{"text":"drop 2"}\n', ' \n{"text":"b\\n"}\n', '-{"text":"drop"}']),
        ("a.csv", ["Sales in May\n\nid;text\n", '1;"é; two\nlines"\n', '-2;"drop\n\n""it"""\n',
                   ";\n\n3;  padded cell \n", "4;too;many;cells\n", "-5;drop this\n", "6;no end"]),
    ],
)  # fmt: skip
def test_lines_stay_byte_for_byte(name, parts, encoding, end):
    def spelt(parts):
        return "".join(part.removeprefix("-") for part in parts).replace("\n", end).encode(encoding)

    flags = {"header": 3, "delimiter": ";"} if name == "a.csv" else {}
    copied = drop(put(name, spelt(parts)), skip_bad=True, **flags)
    assert copied.read_bytes() == spelt(part for part in parts if part[0] != "-")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-32-be"])
def test_lines_are_found_wherever_the_blocks_part(encoding):
    rng = random.Random(encoding)
    for _ in range(300):
        text = "".join(rng.choices("a\n\r\u0a0d\u0d00", k=rng.randint(0, 25)))
        old = text.splitlines(keepends=True)
        gone = [number for number in range(1, len(old) + 1) if rng.random() < 0.4]
        bom, step, sink = "\ufeff".encode(encoding), rng.randint(1, 12), io.BytesIO()
        data = bom + text.encode(encoding)
        blocks = (data[at : at + step] for at in range(0, len(data), step))
        counts = drop_lines(blocks, sink, np.array(gone, int), np.array(gone, int), encoding, bom)
        new = [line for number, line in enumerate(old, 1) if number not in gone]
        assert sink.getvalue() == bom + "".join(new).encode(encoding)
        assert counts == (len(old), len(new))


@pytest.mark.parametrize("layout", ["lines", "baskets"])
def test_lists_lose_their_lines(layout):
    copied = drop(put("a.txt", "a b\n\ndrop c\nd e\n"), format=layout)
    assert copied.read_text() == "a b\n\nd e\n"


SHAPES = {
    "array": lambda rows: rows,
    "strings": lambda rows: [row["text"] for row in rows],
    "wrapped": lambda rows: {"version": 1, "data": rows, "after": "é, ]"},
    "map": lambda rows: {f"k{row['id']}": row["text"] for row in rows},
    "index": lambda rows: {f"k{row['id']}": row for row in rows},
    "columns": lambda rows: {name: {str(r["id"]): r[name] for r in rows} for name in ROWS[0]},
    "lists": lambda rows: {name: [row[name] for row in rows] for name in ROWS[0]},
    "split": lambda rows: {
        "columns": ["id", "text"],
        "index": [row["id"] for row in rows],
        "data": [list(row.values()) for row in rows],
    },
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("indent", "encoding"), [(None, "utf-8"), (2, "utf-16"), (1, "cp1252")])
def test_a_json_document_keeps_its_layout(shape, indent, encoding):
    def spelt(rows):
        text = json.dumps(SHAPES[shape](rows), indent=indent, ensure_ascii=False)
        return text.replace("\n", "\r\n").encode(encoding)

    for gone in ({0}, {4}, {0, 1, 3, 4}, {1, 2}):
        rows = [{"id": n, "text": f"{'drop' if n in gone else 'keep'} thé {n}"} for n in range(5)]
        kept = [row for row in rows if row["id"] not in gone]
        assert drop(put("a.json", spelt(rows))).read_bytes() == spelt(kept)


def test_a_long_json_array_and_an_emptied_one():
    rows = [{"text": f"{'drop' if n % 3 else '王'} {'x' * 900}"} for n in range(4000)]
    copied = drop(put("a.json", json.dumps(rows, ensure_ascii=False)))
    assert copied.read_text() == json.dumps(rows[::3], ensure_ascii=False)
    assert json.loads(drop(put("b.json", json.dumps(rows[1:3], indent=1))).read_text()) == []


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zst"])
def test_compression_is_kept_unless_the_name_says_otherwise(ending):
    library = {"gz": gzip, "bz2": bz2, "xz": lzma}.get(ending) or compression.module("zstd")
    name = put(
        f"a.jsonl.{ending}", library.compress(jsonl(ROWS[:1])) + library.compress(jsonl(ROWS[1:]))
    )
    assert library.decompress(drop(name).read_bytes()) == jsonl(KEPT)
    assert library.decompress(drop(name, to="bare").read_bytes()) == jsonl(KEPT)
    assert drop(name, to="b.jsonl").read_bytes() == jsonl(KEPT)
    assert library.decompress(drop("b.jsonl", to=f"c.jsonl.{ending}").read_bytes()) == jsonl(KEPT)


def typed_table():
    moment = datetime.datetime(2024, 3, 5, tzinfo=datetime.timezone.utc)
    columns = {
        "text": pa.array(TEXTS, pa.large_string()),
        "kind": pa.array(list("abab")).dictionary_encode(),
        "small": pa.array([1, None, 3, 4], pa.uint8()),
        "price": [decimal.Decimal("1.10")] * 4,
        "when": pa.array([moment] * 4, pa.timestamp("ns", "Europe/Oslo")),
        "nested": [{"tags": [n, None]} for n in range(4)],
        "map": pa.array([[("k", n)] for n in range(4)], pa.map_(pa.string(), pa.int8())),
    }
    return pa.table(columns, metadata={"made by": "a test"})


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"compression": "zstd", "row_group_size": 1, "use_compliant_nested_type": False},
        {"compression": {"text": "lz4", "small": "gzip"}, "store_decimal_as_integer": True},
        {"compression": "none", "use_deprecated_int96_timestamps": True, "store_schema": False},
    ],
)
def test_parquet_keeps_its_schema_metadata_and_codecs(settings):
    pq.write_table(typed_table(), "a.parquet", **settings)
    old, new = pq.ParquetFile("a.parquet"), pq.ParquetFile(drop("a.parquet"))
    assert new.schema.equals(old.schema)
    assert new.schema_arrow.equals(old.schema_arrow, check_metadata=True)
    assert new.read().to_pylist() == old.read().to_pylist()[::2]
    chunks = (file.metadata.row_group(0).to_dict()["columns"] for file in (old, new))
    assert all(a["compression"] == b["compression"] for a, b in zip(*chunks, strict=True))


@pytest.mark.parametrize(("unit", "time"), [("us", 253402214400 * 10**6), ("ns", 10**18 + 1)])
def test_the_old_timestamps_of_spark_keep_far_years_and_nanoseconds(unit, time):
    table = pa.table({"text": TEXTS, "until": pa.array([time] * 4, pa.timestamp(unit))})
    pq.write_table(table, "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    new = pq.read_table(drop("a.parquet"), coerce_int96_timestamp_unit=unit)
    assert new["until"].cast(pa.int64()).to_pylist() == [time] * 2


def test_frames_of_pandas_and_polars_read_back_as_their_subsets():
    frame = pd.DataFrame(ROWS * 3000).astype({"id": "Int16"}).rename(index=str)
    frame.to_parquet("a.parquet", row_group_size=5000)
    pd.testing.assert_frame_equal(pd.read_parquet(drop("a.parquet")), frame[::2])
    frame = pl.DataFrame(ROWS).with_columns(kind=pl.col("text").cast(pl.Categorical))
    frame.write_parquet("b.parquet")
    frame.write_ipc("b.arrow")
    for back in (pl.read_parquet(drop("b.parquet")), pl.read_ipc(drop("b.arrow"))):
        assert back.schema == frame.schema and back.to_dicts() == frame[::2].to_dicts()


@pytest.mark.parametrize("codec", [None, "lz4", "zstd"])
@pytest.mark.parametrize("kind", ["file", "stream"])
def test_arrow_keeps_its_kind_and_codec(kind, codec):
    table, options = typed_table(), pa.ipc.IpcWriteOptions(compression=codec)
    with getattr(pa.ipc, f"new_{kind}")("a.arrow", table.schema, options=options) as writer:
        writer.write_table(table, 3)
    data = drop("a.arrow").read_bytes()
    new = getattr(pa.ipc, f"open_{kind}")(data).read_all()
    assert new.schema.equals(table.schema, True) and new.to_pylist() == table.to_pylist()[::2]
    assert (b"\x04\x22\x4d\x18" in data, b"\x28\xb5\x2f\xfd" in data) == (
        codec == "lz4",
        codec == "zstd",
    )


def workbook(change=lambda sheet: None):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "Q1 & Q2"
    for row in (["id", "text"], *(list(row.values()) for row in ROWS), [], [9, "the last one"]):
        sheet.append(row)
    book.create_sheet("other")["A1"] = "=1+1"
    change(sheet)
    book.save("a.xlsx")
    return "a.xlsx"


def test_a_workbook_keeps_its_styles_and_its_ranges_follow_their_rows():
    def decorate(sheet):
        sheet["A4"].number_format = "0.00"
        sheet["B3"].hyperlink, sheet["B4"].hyperlink = "mailto:gone", "mailto:kept"
        sheet.merge_cells("B5:C5")
        sheet.merge_cells("B7:C7")
        sheet.add_table(Table(displayName="rows", ref="A1:B5"))
        sheet.print_area = "A1:B7"

    book = openpyxl.load_workbook(drop(workbook(decorate), table="Q1 & Q2"))
    sheet = book.active
    rows = [("id", "text"), (0, TEXTS[0]), (2, TEXTS[2]), (None, None), (9, "the last one")]
    assert [row[:2] for row in sheet.values] == rows and book["other"]["A1"].value == "=1+1"
    assert sheet["A3"].number_format == "0.00" and sheet.tables["rows"].ref == "A1:B3"
    links = {c.coordinate: c.hyperlink.target for row in sheet for c in row if c.hyperlink}
    assert links == {"B3": "mailto:kept"} and str(sheet.merged_cells) == "B5:C5"
    assert sheet.print_area.endswith("$A$1:$B$5")


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda sheet: sheet.cell(7, 1, "=A3"), "has formulas"),
        (lambda sheet: setattr(sheet["A4"], "comment", Comment("note", "")), "notes"),
        (lambda sheet: sheet.parent["other"].cell(1, 1, "='Q1 & Q2'!A4"), "elsewhere refer"),
    ],
)
def test_a_workbook_that_would_break_is_refused_and_can_be_converted(change, reason):
    with pytest.raises(files.InputError, match=rf"{reason}.* ends in \.csv"):
        drop(workbook(change), table="Q1 & Q2", meanwhile=pytest.fail)
    rows = drop("a.xlsx", to="b.csv", table="Q1 & Q2").read_text().splitlines()
    assert [row.split(",")[1] for row in rows] == ["text", *TEXTS[::2], "the last one"]


def database(script=""):
    with closing(sqlite3.connect("a.db")) as db, db:
        db.executescript(f"CREATE TABLE t (id INTEGER PRIMARY KEY, text); {script}")
        db.executemany("INSERT INTO t VALUES (7 * :id - 7, :text)", ROWS)
    return "a.db"


def test_a_database_loses_only_those_rows():
    name = database(
        "CREATE INDEX i ON t (text); CREATE TABLE u AS SELECT 1; PRAGMA journal_mode=WAL"
    )
    with (
        closing(sqlite3.connect(name)) as old,
        closing(sqlite3.connect(drop(name, table="t"))) as new,
    ):
        assert list(new.iterdump()) == [line for line in old.iterdump() if "drop" not in line]
    assert b"drop" not in Path("new-a.db").read_bytes()


def test_a_database_that_is_open_is_copied_with_its_log_and_watched_through_it():
    with closing(sqlite3.connect(database("PRAGMA journal_mode=WAL"), isolation_level=None)) as db:
        db.execute("UPDATE t SET text = 'only in the log'")
        with closing(sqlite3.connect(drop("a.db"))) as new:
            assert list(new.iterdump()) == list(db.iterdump())
        with pytest.raises(files.InputError, match="changed during the run"):
            drop("a.db", to="b.db", meanwhile=lambda: db.execute("DELETE FROM t"))


@pytest.mark.parametrize(
    ("script", "table", "reason"),
    [
        ("CREATE TABLE u (x REFERENCES T)", "t", "'u' refers"),
        ("CREATE TRIGGER g AFTER DELETE ON t BEGIN DELETE FROM t; END", "t", "trigger"),
        ("CREATE VIEW v AS SELECT * FROM t", "v", "view"),
    ],
)
def test_a_database_that_would_break_is_refused(script, table, reason):
    with pytest.raises(files.InputError, match=reason):
        drop(database(script), table=table, meanwhile=pytest.fail)


def test_a_folder_keeps_its_shape():
    for place in ("state=OH/part-0", "state=NY/part-0", "state=drop/part-0"):
        Path("in", place).parent.mkdir(parents=True)
        pq.write_table(pa.Table.from_pylist(ROWS), f"in/{place}.parquet")
    for name in ("README.md", "_SUCCESS", "_metadata", "state=OH/.part-0.parquet.crc"):
        put(f"in/{name}", name)
    new = tree(drop("in"))
    assert new.keys() == tree("in").keys() - {"_metadata", "state=OH/.part-0.parquet.crc"}
    assert new["README.md"] == b"README.md"
    rows = pl.read_parquet("new-in/*/*.parquet", hive_partitioning=True).to_dicts()
    assert rows == [row | {"state": state} for state in ("NY", "OH") for row in KEPT]


def test_a_folder_of_documents_loses_whole_files():
    kept = {"a.txt": b"\xef\xbb\xbfOne.\r\n", "deep/b.html": b"<p>Two", "deep/empty.txt": b""}
    kept |= {f"many/{number}.txt": b"More." for number in range(70)}
    for name, data in (kept | {"c.txt": b"drop it", "gone/d.md": b"drop"}).items():
        put(f"in/{name}", data)
    assert tree(drop("in")) == kept


def test_several_inputs_keep_their_names_or_enough_of_their_paths():
    for name in ("x/a.jsonl", "x/b.jsonl", "y/a.jsonl"):
        put(name, jsonl(ROWS))
    assert tree(drop("y/a.jsonl", "x/b.jsonl", to="1")) == dict.fromkeys(
        ["a.jsonl", "b.jsonl"], jsonl(KEPT)
    )
    assert tree(drop("x/a.jsonl", "y/a.jsonl", to="2")).keys() == {"x/a.jsonl", "y/a.jsonl"}
    assert tree(drop("x", "y/a.jsonl", to="3")).keys() == {"x/a.jsonl", "x/b.jsonl", "a.jsonl"}
    assert tree(drop("x/a.jsonl", to="4/")).keys() == {"a.jsonl"}
    assert tree(drop("x/b.jsonl", to="4")).keys() == {"a.jsonl", "b.jsonl"}
    for paths, to, message in [
        (["x"], "-", "name a folder"),
        (["x/a.jsonl"], "x", "replace the input"),
        (["x/a.jsonl", "x/../x/a.jsonl"], "5", "twice"),
        (["x", "x/a.jsonl"], "5", "twice"),
    ]:
        with pytest.raises(lshdb.Error, match=message):
            drop(*paths, to=to)


def test_a_file_that_is_skipped_is_passed_through():
    put("in/a.jsonl", jsonl(ROWS))
    put("in/b.parquet", b"PAR1\x15 and no more")
    assert tree(drop("in", skip_bad=True)) == tree("in") | {"a.jsonl": jsonl(KEPT)}


def test_a_zip_file_keeps_its_members():
    with zipfile.ZipFile("a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("d/", (2001, 2, 3, 4, 5, 6)), "")
        archive.writestr("d/a.jsonl", jsonl(ROWS))
        archive.writestr("d/b.jsonl.gz", gzip.compress(jsonl(ROWS)), zipfile.ZIP_STORED)
        archive.writestr("README.md", "drop nothing")
    with zipfile.ZipFile("a.zip") as old, zipfile.ZipFile(drop("a.zip")) as new:
        for a, b in zip(old.infolist(), new.infolist(), strict=True):
            for field in ("filename", "date_time", "compress_type", "external_attr"):
                assert getattr(a, field) == getattr(b, field)
        assert new.read("d/a.jsonl") == gzip.decompress(new.read("d/b.jsonl.gz")) == jsonl(KEPT)
        assert new.read("README.md") == b"drop nothing"


@pytest.mark.parametrize(
    ("target", "mode"), [("b.tar.gz", "r:gz"), ("b.txz", "r:xz"), ("b.tar", "r:")]
)
def test_a_tar_file_keeps_its_members(target, mode):
    for number, text in enumerate(TEXTS):
        Path(put(f"in/{number}.txt", text)).chmod(0o600)
    Path("in/soft").symlink_to("0.txt")
    with tarfile.open("a.tar.gz", "w:gz") as archive:
        archive.add("in")
    with tarfile.open(drop("a.tar.gz", to=target), mode) as new:
        assert new.getnames() == ["in", "in/0.txt", "in/2.txt", "in/soft"]
        assert new.extractfile("in/2.txt").read() == TEXTS[2].encode()
        assert new.getmember("in/2.txt").mode == 0o600 and new.getmember("in/soft").issym()


def test_a_hard_link_in_a_tar_file_is_cut_like_any_member():
    os.link(put("in/a.jsonl", jsonl(ROWS)), "in/b.jsonl")
    with tarfile.open("a.tar", "w") as archive:
        archive.add("in")
    with tarfile.open(drop("a.tar")) as new:
        assert [new.extractfile(f"in/{n}.jsonl").read() for n in "ab"] == [jsonl(KEPT)] * 2


def test_standard_input_goes_to_standard_output(monkeypatch, capfdbinary):
    def piped(data, **more):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        drop("-", to="-", **more)
        return capfdbinary.readouterr().out

    assert piped(jsonl(ROWS)) == jsonl(KEPT)
    assert gzip.decompress(piped(gzip.compress(jsonl(ROWS)))) == jsonl(KEPT)
    assert pq.read_table(io.BytesIO(piped(pd.DataFrame(ROWS).to_parquet()))).to_pylist() == KEPT
    with pytest.raises(files.InputError, match="standard input, line 5"):
        piped(jsonl(ROWS) + b"{bad\n")
    assert capfdbinary.readouterr().out == b""


def test_the_name_of_another_format_converts():
    put("a.jsonl", jsonl([*ROWS, {"text": "@late field", "more": 1}]))
    rows = [*(row | {"more": None} for row in KEPT), {"id": None, "text": "@late field", "more": 1}]
    assert pq.read_table(drop("a.jsonl", to="b.parquet")).to_pylist() == rows
    with drop("b.parquet", to="c.tsv").open(encoding="utf-8") as file:
        assert list(csv.reader(file, delimiter="\t"))[2:] == [
            ["2", TEXTS[2], ""],
            ["", "@late field", "1"],
        ]
    with pytest.raises(files.InputError, match="1 bad line cannot be carried"):
        drop(put("d.jsonl", jsonl(ROWS) + b"{bad\n"), to="e.csv", skip_bad=True)


@pytest.mark.parametrize("change", ["same size and time", "append", "new file", "remove"])
def test_an_input_that_changes_meanwhile_stops_the_copy(change):
    path = Path(put("in/a.jsonl", jsonl(ROWS)))
    before = path.stat()

    def meanwhile():
        if change == "remove":
            return path.unlink()
        if change == "new file":
            return put("in/b.jsonl", jsonl(ROWS))
        path.write_bytes(jsonl(ROWS * 2 if change == "append" else ROWS[::-1]))
        while (
            path.stat().st_ctime_ns == before.st_ctime_ns
            or path.stat().st_mtime_ns != before.st_mtime_ns
        ):
            os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    with pytest.raises(files.InputError, match="changed during the run"):
        drop("in", meanwhile=meanwhile)
    assert os.listdir() == ["in"]  # noqa: PTH208


@pytest.mark.parametrize("name", ["a.jsonl", "a.json", "a.parquet"])
def test_the_counts_catch_what_the_file_system_does_not_tell(name, monkeypatch):
    def write(rows):
        spell = {"a.jsonl": jsonl, "a.json": json.dumps}.get(name)
        return put(name, spell(rows) if spell else pd.DataFrame(rows).to_parquet())

    monkeypatch.setattr("lshdb.files.output.inputs.Inputs.check", lambda self: None)
    with pytest.raises(files.InputError, match="not where they had been read"):
        drop(write(ROWS), meanwhile=lambda: write(ROWS[1:]))
    assert os.listdir() == [name]  # noqa: PTH208


@pytest.mark.parametrize(
    "name", ["a.jsonl", "a.jsonl.gz", "a.json.zst", "a.csv.xz", "a.parquet", "a.arrow", "a.xlsx"]
)
def test_a_write_that_the_system_refuses_leaves_nothing(name):
    rng = random.Random(0)
    put("rows.jsonl", jsonl({"text": rng.randbytes(200).hex(), "n": n} for n in range(200)))
    with Outputs() as outputs:
        rows = [["drop it"], *([rng.randbytes(200).hex()] for _ in range(200))]
        write_table(outputs.table(name), ["text"], rows)
    before, limits = tree("."), resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
        for source in (name, "rows.jsonl"):
            with pytest.raises(lshdb.StorageError, match=f"cannot write new-{name}: .*too large"):
                drop(source, to=f"new-{name}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert tree(".") == before
