import csv
import os
import random
import sqlite3
import zipfile
from contextlib import closing
from datetime import date
from itertools import zip_longest
from string import ascii_uppercase

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import lshdb
from lshdb.files import InputError, InputWarning
from lshdb.jobs import spelling


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([columns, *zip_longest(*columns.values())])
    return path


def keys(hits):
    return [hit.key for hit in hits]


@pytest.fixture
def lake(tmp_path):
    write(tmp_path / "lake/crime.csv", state=["Ohio", "Utah", "New York"], rate=[7.3, 3.2, 11.1])
    write(tmp_path / "lake/west/parks.csv", name=["Zion", "Acadia"], state=["Utah", "Maine"])
    return tmp_path / "lake"


def test_case_spacing_and_missing_marks_do_not_count(lake, tmp_path):
    own = write(tmp_path / "my.csv", state=["OHIO", "new  york", "NA", "", "Iowa", "UTAH", "Ohio"])
    assert lshdb.joins(lake, own, column="state") == [
        {"query": "my.csv:state", "key": "crime.csv:state", "score": 0.75, "overlap": 3, "size": 3}
        | {"counter": False, "shared": ["OHIO", "new  york", "UTAH"]},
        {"query": "my.csv:state", "key": "west/parks.csv:state", "score": 0.25, "overlap": 1}
        | {"size": 2, "counter": False, "shared": ["UTAH"]},
    ]


def test_numbers_join_by_value_and_codes_by_their_digits(tmp_path):
    write(tmp_path / "lake/t.csv", real=["101.0", "5.50"], plain=["7", "8"], code=["007", "NA"])
    assert keys(lshdb.joins(tmp_path / "lake", ["101", "5.5"])) == ["t.csv:real"]
    assert keys(lshdb.joins(tmp_path / "lake", ["007", "NA"])) == ["t.csv:code"]
    assert keys(lshdb.joins(tmp_path / "lake", [{"n": 7.0}])) == ["t.csv:plain"]


def test_typed_columns_join_their_spelling_in_a_text_file(tmp_path):
    text = {"f32": ["0.1", "2.3"], "whole": ["1.0", "2.0"], "day": ["2020-01-02", "2020-01-03"]}
    plain = write(tmp_path / "a/types.csv", **text, flag=["True", "False"])
    typed = {"f32": pa.array([0.1, 2.3], pa.float32()), "whole": [1, 2]}
    typed |= {"day": [date(2020, 1, 2), date(2020, 1, 3)], "flag": [True, False]}
    (tmp_path / "b").mkdir()
    pq.write_table(pa.table(typed), parquet := tmp_path / "b/types.parquet")
    for ours, theirs in ((plain, parquet), (parquet, plain)):
        hits = lshdb.joins(theirs.parent, ours)
        assert [(hit.query, hit.key, hit.score) for hit in hits] == [
            (f"{ours.name}:{name}", f"{theirs.name}:{name}", 1) for name in typed
        ]
    assert lshdb.joins(plain.parent, pa.table(typed))["score"].to_pylist() == [1] * 4


def test_years_come_before_six_hundred_row_counters_that_contain_them(tmp_path):
    for table in range(6):
        counters = {f"n{at}": range(at % 2, 2016 + table) for at in range(100)}
        write(tmp_path / f"lake/a{table}.csv", **counters)
    spans = {"wide": (1900, 2021), "close": (1990, 2021), "part": (2010, 2024)}
    write(tmp_path / "lake/z.csv", **{name: range(*span) for name, span in spans.items()})
    hits = lshdb.joins(tmp_path / "lake", list(map(str, range(1995, 2016))), k=5)
    assert keys(hits)[:3] == ["z.csv:close", "z.csv:wide", "z.csv:part"]
    assert [(hit.counter, hit.score) for hit in hits[3:]] == [(True, 1)] * 2


def test_a_counter_that_the_query_refers_to_is_no_accident(tmp_path):
    write(tmp_path / "lake/customers.csv", id=range(1, 501))
    write(tmp_path / "lake/stock.csv", row=range(1, 401), count=[7, 7, 300, 12])
    few = [7, 44, 300, 7, 12, 390]
    assert keys(lshdb.joins(tmp_path / "lake", [{"customer_id": n} for n in few], k=2)) == [
        *("customers.csv:id", "stock.csv:count")
    ]
    assert keys(lshdb.joins(tmp_path / "lake", [{"n": n} for n in few], k=1)) == ["stock.csv:count"]
    most = [{"buyer": n} for n in range(500, 20, -1)]
    assert keys(lshdb.joins(tmp_path / "lake", most, k=1)) == ["customers.csv:id"]


def test_the_order_is_that_of_brute_force(tmp_path):
    rng, words = random.Random(0), [letter * 3 for letter in ascii_uppercase[:25]]
    columns = {f"c{at}": rng.sample(words, rng.randint(1, 25)) for at in range(80)}
    write(tmp_path / "lake/t.csv", **columns)
    for size in (1, 4, 12):
        query = set(rng.sample(words, size))
        expected = sorted(
            (-len(query & set(values)), max(len(values) / size, size / len(values)), f"t.csv:{c}")
            for c, values in columns.items()
        )[:7]
        hits = lshdb.joins(tmp_path / "lake", sorted(query), k=7)
        assert [(-hit.overlap, hit.key) for hit in hits] == [(n, key) for n, _, key in expected]


def test_the_query_may_be_a_text_file_of_values(lake, tmp_path):
    (tmp_path / "my.txt").write_text("new york\nutah\nohio\nnorth of maine\n")
    [hit] = lshdb.joins(lake, tmp_path / "my.txt", k=1)
    assert (hit.key, hit.score) == ("crime.csv:state", 0.75)


def test_a_database_and_a_partitioned_table_in_the_lake(lake):
    pq.write_to_dataset(pa.table({"state": ["Utah", "Iowa"], "y": [1, 2]}), lake / "hive", ["y"])
    with closing(sqlite3.connect(lake / "shop.db")) as db:
        db.executescript(
            "create table a (state); insert into a values ('UTAH'), ('IOWA');"
            "create table b (state); insert into b values ('iowa'), ('utah');"
        )
    hits = lshdb.joins(lake, lake / "shop.db", table="a", k=2)
    assert [(hit.key, hit.score) for hit in hits] == [("hive:state", 1), ("shop.db:b:state", 1)]


def test_a_table_in_the_lake_does_not_find_itself(lake):
    assert keys(lshdb.joins(lake, lake / "west/parks.csv")) == ["crime.csv:state"]


def test_a_kept_index_reads_only_what_changed_and_forgets_what_is_gone(lake, tmp_path):
    def run(**options):
        seen = []
        hits = lshdb.joins(lake, ["Utah"], index=tmp_path / "db", progress=seen.append, **options)
        return sorted(keys(hits)), next(p.note for p in seen if p.note.startswith("read "))

    both = ["crime.csv:state", "west/parks.csv:state"]
    assert run() == (both, "read 2 files: 4 columns")
    assert run() == (both, "read 0 files, and kept 2 that had not changed: 4 columns")
    before = (crime := lake / "crime.csv").stat()
    crime.write_bytes(crime.read_bytes().replace(b"state", b"where"))
    os.utime(crime, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run() == (
        ["crime.csv:where", both[1]],
        "read 1 file, and kept 1 that had not changed: 4 columns",
    )
    (lake / "west/parks.csv").unlink()
    assert run()[0] == ["crime.csv:where"]
    assert run(header=0)[0] == ["crime.csv:1"]
    with lshdb.open(tmp_path / "db") as db:
        assert sorted(db) == ["crime.csv:1", "crime.csv:2"]
        assert db.check() == []


def test_another_index_is_refused_and_left_whole(lake, db):
    db.put("mine", ["utah"])
    with pytest.raises(lshdb.InvalidValueError, match="did not store"):
        lshdb.joins(lake, ["Utah"], index=db.path)
    assert list(db) == ["mine"]


def test_a_broken_table_stops_it_or_is_reported_every_time(lake, tmp_path):
    (lake / "broken.parquet").write_bytes(b"PAR1\x15\x04\x00\x00")
    (lake / "torn.jsonl").write_text('{"state": "Utah"}\n{"state": \n{"state": "Ohio"}\n')
    with pytest.raises(InputError, match=r"broken\.parquet"):
        lshdb.joins(lake, ["Utah"])
    for _ in range(2):
        with pytest.warns(InputWarning) as caught:
            hits = lshdb.joins(lake, ["Utah"], index=tmp_path / "db", skip_bad=True)
        assert len(hits) == 3
        assert {"skipped 1 bad line", "skipped 1 whole file"} <= {str(w.message) for w in caught}


def test_a_missing_column_or_lake_is_named_and_makes_no_index(lake, tmp_path):
    with pytest.raises(InputError, match=r"no field 'stat'.*state"):
        lshdb.joins(lake, lake / "crime.csv", column="stat", index=tmp_path / "db")
    with pytest.raises(InputError, match="lakes"):
        lshdb.joins(tmp_path / "lakes", lake / "crime.csv", index=tmp_path / "db")
    assert not (tmp_path / "db").exists()


def test_codes_that_look_like_numbers_join_only_codes(tmp_path):
    write(tmp_path / "lake/t.csv", seat=["1E3", "7A2", "9C4"], fare=[1000, 50, 8])
    for seats in (["1E3", "5E1", "7A2"], ["1E3", "5E1"]):
        assert keys(lshdb.joins(tmp_path / "lake", seats)) == ["t.csv:seat"]


def test_an_index_kept_under_other_rules_of_spelling_is_refilled(tmp_path, monkeypatch):
    write(tmp_path / "lake/t.csv", seat=["1E3", "7A2"], fare=[5, 8])
    with monkeypatch.context() as patch:
        patch.setattr(spelling, "VERSION", 1)
        patch.setattr(spelling, "_codes_among", lambda *_: [])
        assert lshdb.joins(tmp_path / "lake", ["1000"], index=tmp_path / "db")
    assert not lshdb.joins(tmp_path / "lake", ["1000"], index=tmp_path / "db")


def test_lost_leading_zeros_are_noted_and_the_score_stands(tmp_path):
    def run(lake, codes):
        seen = []
        hits = lshdb.joins(tmp_path / lake, [{"c": code} for code in codes], progress=seen.append)
        return [hit.score for hit in hits], [p.note for p in seen if "zeros" in (p.note or "")]

    whole, cut = ["00501", "04401", "07030", "90210"], ["501", "4401", "7030", "90210"]
    write(tmp_path / "whole/t.csv", zip=whole)
    write(tmp_path / "cut/t.csv", zip=cut, row=range(1, 5))
    theirs = ["t.csv:zip would score 1.0 for c, but it seems to have lost its leading zeros"]
    ours = [theirs[0].replace("but it", "but c")]
    assert run("cut", whole) == ([0.25], theirs)
    assert run("cut", whole[:3]) == ([], theirs)
    assert run("whole", cut) == ([0.25], ours)
    assert run("whole", cut[:3]) == ([], ours)
    assert run("whole", whole) == run("cut", cut) == ([1], [])
    assert run("cut", ["01", "02", "03"]) == ([], [])


def test_a_table_hides_no_other_whose_name_ends_like_its_own(tmp_path):
    (lake := tmp_path / "lake").mkdir()
    with zipfile.ZipFile(lake / "all.zip", "w") as archive:
        for name in ("a.csv", "data.csv", "old/a.csv"):
            archive.writestr(name, "state,n\nOhio,x\nUtah,y\n")
    hits = lshdb.joins(lake, lake / "all.zip", column="state")
    found = sorted(hit.key for hit in hits if hit.query == "a.csv:state")
    assert found == ["all.zip/data.csv:state", "all.zip/old/a.csv:state"]


@pytest.mark.filterwarnings("ignore::lshdb.files.InputWarning")
def test_a_table_with_a_skipped_line_does_not_find_itself(lake):
    (own := lake / "own.jsonl").write_text('{"state": "Ohio"}\n{"state": "Ohio"}\n{"sta\n')
    assert keys(lshdb.joins(lake, own, skip_bad=True)) == ["crime.csv:state"]
