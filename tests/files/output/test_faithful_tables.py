"""A copy of a Parquet, Arrow or SQLite file has all that the file had, or the job refuses."""

import datetime
import json
import shutil
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lshdb

TEXTS = ["rain in the north", "snow on the hills", "rain in the north", "fog by the sea", "hail"]
KEPT = [0, 1, 3, 4]
FAR = datetime.datetime(9999, 12, 31)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def dedup(source, output, **options):
    """Drops the third text, and returns the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        lshdb.dedup(source, output=output, **({"on": "text"} | options))
    return " ".join(str(warning.message) for warning in caught)


def refusal(source, output, **options):
    """Returns why the job refuses, having checked that it read no row and wrote nothing."""
    stages = []
    with pytest.raises(lshdb.InvalidValueError) as caught:
        dedup(source, output, progress=lambda now: stages.append(now.stage), **options)
    assert "reading" not in stages and not Path(output).exists()
    return str(caught.value)


def records(name):
    return list(map(json.loads, Path(name).read_text().splitlines()))


@pytest.mark.parametrize("kind", ["parquet", "feather"])
@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(1001, 1006),
        pd.RangeIndex(0, 5, name="order"),
        pd.RangeIndex(50, 0, -10, name="n"),
    ],
)
def test_an_index_that_pandas_stores_as_a_range_follows_its_rows(kind, index):
    frame = pd.DataFrame({"text": TEXTS, "n": 1}, index=index)
    getattr(frame, f"to_{kind}")(f"a.{kind}")
    for target in ("parquet", "feather"):
        dedup(f"a.{kind}", f"b.{target}", on=None)
        back = getattr(pd, f"read_{target}")(f"b.{target}")
        pd.testing.assert_frame_equal(back, frame.iloc[KEPT])
    dedup(f"a.{kind}", "b.jsonl")
    assert [list(row.values())[-1] for row in records("b.jsonl")] == list(index[KEPT])
    pairs = lshdb.match(f"a.{kind}", on="text")
    field = "order" if index.name == "order" else "__index_level_0__"
    assert [(row[f"left_{field}"], row[f"right_{field}"]) for row in pairs] == [
        (index[0], index[2])
    ]


def test_the_default_index_gains_no_column_unless_other_files_need_one():
    frame = pd.DataFrame({"text": [*TEXTS, "sleet all day"]})
    frame.to_parquet("a.parquet")
    dedup("a.parquet", "b.parquet")
    assert pl.read_parquet("b.parquet").columns == ["text"]
    Path("parts").mkdir()
    for start in (0, 2, 4):
        frame[start : start + 2].to_parquet(f"parts/{start}.parquet")
    dedup("parts", "new")
    assert pl.read_parquet("new/*.parquet")["__index_level_0__"].to_list() == [*KEPT, 5]


def test_far_dates_in_the_old_timestamps_of_spark_are_read_as_they_are():
    table = pa.table({"text": TEXTS, "until": [FAR] * 5, "ends": [[FAR]] * 5})
    pq.write_table(table, "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    dedup("a.parquet", "b.arrow")
    assert pl.read_ipc("b.arrow").rows() == [(TEXTS[at], FAR, [FAR]) for at in KEPT]
    dedup("a.parquet", "b.jsonl")
    assert {row["until"] for row in records("b.jsonl")} == {"9999-12-31T00:00:00"}
    assert lshdb.match("a.parquet", on="text")[0]["left_until"] == FAR


def test_far_dates_beside_nanoseconds_are_refused():
    table = pa.table({"text": TEXTS, "far": [FAR] * 5, "fine": pa.array([1] * 5, "timestamp[ns]")})
    pq.write_table(table, "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    assert "'fine' would lose nanoseconds" in refusal("a.parquet", "b.parquet")
    assert "'fine' loses its nanoseconds" in dedup("a.parquet", "b.csv")


def from_duckdb(columns):
    query = f"COPY (SELECT unnest(?) AS text, {columns}) TO 'a.parquet' (KV_METADATA {{k: 'v'}})"
    duckdb.execute(query, [TEXTS])


def test_the_types_of_duckdb_stay():
    from_duckdb(
        "1::TINYINT a, 2::INT b, 3::UBIGINT c, 1.5::DECIMAL(4, 1) d, 1.5::DECIMAL(30, 1) e, "
        "uuid() f, '{}'::JSON g, [{'x': MAP {1: 'a'}}] h, 'infinity'::TIMESTAMP i, 'ab'::BLOB j, "
        "TIMETZ '01:02:03+02' k, TIMESTAMPTZ '2020-01-01 00:00:00+02' l, NULL m"
    )
    dedup("a.parquet", "b.parquet")
    old, new = duckdb.read_parquet("a.parquet"), duckdb.read_parquet("b.parquet")
    assert new.types == old.types
    before, after = (table.project("COLUMNS(*)::VARCHAR").fetchall() for table in (old, new))
    assert after == [before[at] for at in KEPT]
    assert pq.read_metadata("b.parquet").metadata[b"k"] == b"v"


@pytest.mark.parametrize(
    "columns",
    [
        "INTERVAL 3 DAY x",
        "[INTERVAL 3 DAY] x",
        "1::VARIANT x",
        "TIME '01:02:03' y, TIMETZ '01:02:03+02' x",
    ],
)
def test_a_type_that_pyarrow_cannot_write_is_refused_and_named_in_a_conversion(columns):
    from_duckdb(columns)
    reason = refusal("a.parquet", "b.parquet")
    assert "would lose the type" in reason and "ends in .csv or .jsonl" in reason
    for target in ("b.arrow", "b.csv"):
        assert "the column 'x'" in dedup("a.parquet", target)


def test_keys_added_to_a_footer_and_the_order_of_the_rows_stay():
    table, order = pa.table({"text": TEXTS, "n": range(5)}), [pq.SortingColumn(1)]
    with pq.ParquetWriter("a.parquet", table.schema, sorting_columns=order) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"licence": "CC0"})
    dedup("a.parquet", "b.parquet")
    assert pl.read_parquet_metadata("b.parquet")["licence"] == "CC0"
    assert list(pq.read_metadata("b.parquet").row_group(0).sorting_columns) == order


@pytest.mark.parametrize("kind", ["file", "stream"])
def test_the_metadata_of_arrow_batches_stays(kind):
    table = pa.table({"text": TEXTS})
    footer = {"metadata": {"made": "today"}} if kind == "file" else {}
    with getattr(pa.ipc, f"new_{kind}")("a.arrow", table.schema, **footer) as writer:
        for number, batch in enumerate(table.to_batches(1)):
            writer.write_batch(batch, custom_metadata={"part": str(number)})
    dedup("a.arrow", "b.arrow")
    reader = getattr(pa.ipc, f"open_{kind}")("b.arrow")
    if kind == "file":
        assert reader.metadata == {b"made": b"today"}
        batches = map(reader.get_batch_with_custom_metadata, range(reader.num_record_batches))
    else:
        batches = reader.iter_batches_with_custom_metadata()
    found = [(len(batch), int(metadata["part"])) for batch, metadata in batches]
    assert found == [(1, 0), (1, 1), (0, 2), (1, 3), (1, 4)]


def test_a_second_arrow_stream_in_a_file_is_not_passed_over():
    pl.DataFrame({"text": TEXTS}).write_ipc_stream("a.arrows")
    Path("a.arrows").write_bytes(Path("a.arrows").read_bytes() * 2)
    with pytest.raises(lshdb.InputError, match="more follows the end of its stream"):
        dedup("a.arrows", "b.arrows")


def test_a_dropped_text_is_not_left_in_the_buffers_of_polars():
    secret = "a long note that only the dropped row has"
    notes = ["", "", secret, "", ""]
    frame = pl.DataFrame({"text": TEXTS, "note": notes, "notes": [[{"a": n}] for n in notes]})
    frame.write_ipc("a.arrow")
    dedup("a.arrow", "b.arrow")
    assert pl.read_ipc("b.arrow").equals(frame[KEPT])
    assert secret.encode() not in Path("b.arrow").read_bytes()


def database(script="", name="a.db"):
    """Returns an open connection to a database of the texts, which then runs `script`."""
    db = sqlite3.connect(name, isolation_level=None)
    db.execute("CREATE TABLE t (id INTEGER PRIMARY KEY, text)")
    db.executemany("INSERT INTO t VALUES (?, ?)", enumerate(TEXTS))
    db.executescript(script)
    return db


def query(name, sql):
    with closing(sqlite3.connect(name)) as db:
        return [value for (value,) in db.execute(sql)]


def test_the_log_of_a_killed_client_is_not_replayed_over_the_output():
    with closing(database("PRAGMA journal_mode = WAL; UPDATE t SET text = 'old'", "old.db")):
        shutil.copy("old.db-wal", "b.db-wal")
    database().close()
    assert "b.db-wal has changes" in refusal("a.db", "b.db")
    Path("b.db-wal").write_bytes(b"")
    dedup("a.db", "b.db")
    assert query("b.db", "SELECT id FROM t") == KEPT


@pytest.mark.parametrize(
    "index",
    [
        "fts5(text, content='t', content_rowid='id')",
        'FTS5 (text, content = "T")',
        "fts5(text, content=v, content_rowid=id)",
        "fts4(text, content=t)",
    ],
)
def test_a_full_text_index_of_the_table_is_rebuilt(index):
    database(
        f"CREATE VIEW v AS SELECT * FROM t; CREATE VIRTUAL TABLE [f i] USING {index};"
        "INSERT INTO [f i] ([f i]) VALUES ('rebuild')"
    ).close()
    dedup("a.db", "b.db", table="t")
    assert query("b.db", "SELECT text FROM [f i] WHERE [f i] MATCH 'rain'") == TEXTS[:1]
    assert query("b.db", "INSERT INTO [f i] ([f i]) VALUES ('integrity-check')") == []


def test_what_does_not_depend_on_the_rows_stays():
    database("""
        CREATE UNIQUE INDEX i ON t (lower(text), id) WHERE id > 0; CREATE VIEW v AS SELECT * FROM t;
        CREATE TABLE log (what); CREATE TABLE w (k PRIMARY KEY) WITHOUT ROWID;
        CREATE TRIGGER g AFTER INSERT ON t BEGIN INSERT INTO log VALUES ('delete on'); END;
        CREATE TRIGGER h AFTER DELETE ON log BEGIN DELETE FROM t; END;
        CREATE VIRTUAL TABLE f USING fts5(text); INSERT INTO f SELECT text FROM t;
        CREATE VIRTUAL TABLE r USING rtree(id, low, high); PRAGMA user_version = 7; ANALYZE
    """).close()
    schema = "SELECT sql FROM sqlite_master"
    for table in ("t", "f"):
        dedup("a.db", "b.db", table=table)
        assert query("b.db", f"SELECT text FROM {table}") == [TEXTS[at] for at in KEPT]
        assert query("b.db", schema) == query("a.db", schema)
        assert query("b.db", "PRAGMA user_version") == [7]
        assert query("b.db", "PRAGMA integrity_check") == ["ok"]


@pytest.mark.parametrize(
    ("script", "table", "reason"),
    [
        ("CREATE TRIGGER g AFTER DELETE /**/ ON t BEGIN SELECT 1; END", "t", "the trigger 'g'"),
        (
            "CREATE VIRTUAL TABLE f USING fts5(text, content='');"
            "INSERT INTO f (rowid, text) SELECT * FROM t",
            "t",
            "'f' keeps no texts",
        ),
        ("CREATE VIRTUAL TABLE f USING fts5(text, content=t)", "f", "kept elsewhere"),
        ("CREATE VIRTUAL TABLE f USING fts5(text)", "f_content", "inner data"),
        (
            "PRAGMA writable_schema = ON; INSERT INTO sqlite_master "
            "VALUES ('table', 'e', 'e', 0, 'CREATE VIRTUAL TABLE e USING vec0(v)')",
            "t",
            "vec0",
        ),
    ],
)
def test_what_depends_on_the_rows_is_refused(script, table, reason):
    database(script).close()
    assert reason in refusal("a.db", "b.db", table=table, on="2" if "_" in table else "text")


@pytest.mark.parametrize("name", ["a.csv", "a.json"])
def test_a_database_is_checked_whatever_its_name(name):
    database("CREATE TABLE u (x REFERENCES t)", name).close()
    assert "'u' refers" in refusal(name, f"new-{name}", table="t")


def test_a_folder_carries_an_open_database_whole_and_files_named_like_journals():
    Path("in").mkdir()
    for number in range(4):
        Path(f"in/{number}.jsonl").write_text(json.dumps({"text": TEXTS[number]}))
    for name in ("trip", "trip-journal", ".hidden"):
        Path("in", name).write_text(name)
    notes = []
    with closing(database("PRAGMA journal_mode = WAL; CREATE TABLE u (x)", "in/notes")):
        dedup("in", "out", progress=lambda now: notes.append(now.note))
    assert "in: not copied: '.hidden'" in notes
    others = {path.name for path in Path("out").iterdir() if path.suffix != ".jsonl"}
    assert others == {"notes", "trip", "trip-journal"}
    assert query("out/notes", "SELECT name FROM sqlite_master") == ["t", "u"]
