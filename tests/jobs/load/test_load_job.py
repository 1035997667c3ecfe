"""`lshdb.load` and `lshdb.tune`: data in memory, warnings, and the keys that a load invents."""

import json
import random
import shutil
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import lshdb
from lshdb.files import source
from lshdb.jobs.load import batching
from lshdb.store.tables import packing

TEXTS = ["The ferry leaves at noon", "Snow is due on the hills", "Our bakery opens late"]
RECORDS = [{"id": n, "text": text} for n, text in enumerate(TEXTS)]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def texts():
    with lshdb.open("db", readonly=True) as db:
        return {key: db.text(key) for key in db}


def write(name, rows):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("".join(json.dumps({"text": row}) + "\n" for row in rows))
    return name


def load(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lshdb.InputWarning)
        return lshdb.load("db", *args, **options)


@pytest.mark.parametrize(
    "make",
    [
        list,
        iter,
        pd.DataFrame,
        pl.DataFrame,
        pl.LazyFrame,
        pa.Table.from_pylist,
        pa.RecordBatch.from_pylist,
        lambda rows: pd.DataFrame(rows).set_index("id"),
        lambda rows: pd.DataFrame(rows, index=[7, 3, 5]).astype({"id": float}),
        lambda rows: pd.DataFrame(rows).to_dict("list"),
        lambda rows: pd.DataFrame(rows).to_dict(),
        lambda rows: {row["id"]: row["text"] for row in rows},
    ],
)
def test_tables_in_memory(make, capsys):
    assert lshdb.load("db", make(RECORDS)) == (3, 0, 0, 0, [])
    assert texts() == dict(enumerate(TEXTS))
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("make", [list, tuple, np.array, pd.Series, pl.Series, pa.array])
def test_texts_in_memory(make):
    lshdb.load("db", make(TEXTS))
    assert texts() == {f"data:{n}": text for n, text in enumerate(TEXTS, 1)}


def test_sets_in_memory(db):
    frame = pd.DataFrame({"id": ["a", "b", "c"], "tags": [np.array([1, 2]), {3}, None]})
    with pytest.warns(lshdb.InputWarning, match="1 row with no value for 'tags'"):
        lshdb.load(db, frame)
    lshdb.load(db, [["x", "y"], ("z",)])
    expected = {"a": {1, 2}, "b": {3}, "c": set(), "data:1": {"x", "y"}, "data:2": {"z"}}
    assert {key: db.get(key) for key in db} == expected


def test_a_list_of_strings_is_paths_only_if_each_names_a_file():
    assert load([write("a.jsonl", TEXTS), write("b.jsonl", TEXTS[:1])]).sets == 4
    assert load(["a.jsonl", "and some words"]).sets == 2
    with pytest.raises(lshdb.InputError, match=r"c\.jsonl: No such file"):
        load(["a.jsonl", "c.jsonl"])
    with pytest.raises(lshdb.InputError, match=r"c\.txt: No such file"):
        load(["a.jsonl", "c.txt"])


def test_lines_that_nothing_cuts_are_a_warning():
    Path("ratings.dat").write_text("1::1193::5\n1::661::3\n2::1193::4\n")
    with pytest.warns(lshdb.InputWarning, match="each line is read as one element"):
        lshdb.load("db", "ratings.dat")


def test_options_are_the_flags():
    rows = [{"n": 1, "title": "Old maps", "year": 1999}]
    options = {"key_field": "n", "text_field": "title", "meta_field": ["year"]}
    lshdb.load("db", rows, tokenizer="char:3", minhash=lshdb.Bands(2, 8), alsh=None, **options)
    with lshdb.open("db") as db:
        assert (db.text(1), db.meta(1)) == ("Old maps", {"year": 1999})
        assert (db.config.tokenizer.unit, db.config.minhash.rows, db.config.alsh) == (
            "char",
            2,
            None,
        )


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (TEXTS, {"text_feild": "a"}, "no option 'text_feild'; did you mean 'text_field'"),
        (TEXTS, {"format": "csv"}, "format must be one of"),
        (TEXTS, {"header": "1"}, "header must be int"),
        (TEXTS, {"repeats": "skip"}, "repeats must be one of"),
        (TEXTS, {"tokenizer": "words"}, "word:N"),
        (RECORDS, {"text_field": "body"}, "has no field 'body'"),
        (["a", 5], {}, "line 2: expected a str"),
        (5, {}, "expected paths"),
    ],
)
def test_a_wrong_call_makes_no_index(source, options, message):
    with pytest.raises(lshdb.Error, match=message):
        lshdb.load("db", source, **options)
    assert not Path("db").exists()


def test_progress_and_warnings_reach_the_caller():
    Path("a.jsonl").write_text('"one"\n{oops\n"two"\n')
    heard = []
    with pytest.warns(lshdb.InputWarning, match="skipped 1 bad line"):
        loaded = lshdb.load("db", Path("a.jsonl"), skip_bad=True, progress=heard.append)
    assert (loaded.sets, loaded.bad_lines) == (2, 1)
    assert any("line 2: invalid JSON" in progress.note for progress in heard)
    assert [p for p in heard if p.stage == "loading"][-1][1:3] == (18, 18)


def test_long_texts_among_single_words_are_a_warning():
    long = " ".join(map(str, range(400)))
    with pytest.warns(lshdb.InputWarning, match="long texts .* single words"):
        lshdb.load("db", [*TEXTS * 1500, long])


@pytest.mark.parametrize(("options", "guessed"), [({}, True), ({"tokenizer": "word:1"}, False)])
def test_the_index_knows_who_chose_its_tokenizer(db, options, guessed):
    lshdb.load(db, TEXTS, **options)
    lshdb.load(db, RECORDS)
    with db._view() as view:
        assert (view.guessed_tokenizer, db.config.tokenizer.size) == (guessed, 1)


def test_two_files_of_one_name_keep_their_rows_and_can_be_loaded_again():
    write("train/0.jsonl", TEXTS), write("test/0.jsonl", ["A new bridge"])
    lshdb.load("db", "train")
    with pytest.warns(lshdb.InputWarning, match="begin with 'test/0.jsonl'"):
        lshdb.load("db", "test")
    expected = {f"0.jsonl:{n}": text for n, text in enumerate(TEXTS, 1)}
    expected["test/0.jsonl:1"] = "A new bridge"
    for again in ("test", "train", "test/0.jsonl", Path("train").resolve()):
        assert load(again).replaced
        assert texts() == expected


@pytest.mark.parametrize(("name", "options"), [("1.txt", {}), ("t.csv", {"format": "columns"})])
def test_documents_and_columns_of_one_name(name, options):
    def save(month, content):
        Path(month).mkdir(exist_ok=True)
        Path(month, name).write_text(content)
        return load(month, **options).replaced

    assert [save("may", "city\nKent"), save("june", "city\nKent"), save("may", "city\nTroy")] == [
        0,
        0,
        1,
    ]
    assert len(texts()) == 2


def test_an_edited_or_moved_file_replaces_its_rows_but_a_new_one_at_its_path_does_not():
    load(write("in/a.jsonl", TEXTS))
    load(write("in/a.jsonl", ["A row on top", *TEXTS[:2], "Our bakery is shut"]))
    shutil.move("in", "moved")
    load("moved/a.jsonl")
    assert list(texts()) == [f"a.jsonl:{n}" for n in range(1, 5)]
    for _ in range(2):
        load(write("moved/a.jsonl", ["News of June", "More news of June"]))
        assert len(texts()) == 6


def test_streams_are_told_apart_by_their_sets():
    long = [f"Row number {n}" for n in range(2500)]
    sources = [TEXTS, TEXTS[::-1], [*TEXTS[:2], "Another end"], long, [*long[:-1], "The end"]]
    for one in sources:
        load(one)
    stored = texts()
    assert len(stored) == 9 + 2501
    assert set(stored.values()) == {text for one in sources for text in one}
    for one in sources:
        load(one)
    assert texts() == stored


def test_sources_are_told_apart_without_their_elements():
    for one in (TEXTS, TEXTS[::-1], TEXTS):
        load(one, keep_elements=False)
    assert len(texts()) == 6


def test_a_mended_file_is_the_same_source(monkeypatch):
    monkeypatch.setattr(source, "BLOCK", 4096)
    rows = [f"Row number {n}" for n in range(1500)]
    with Path(write("a.jsonl", rows)).open("a") as file:
        file.write("{oops\n")
    with pytest.raises(lshdb.InputError):
        load("a.jsonl", batch=500)
    load(write("a.jsonl", ["Row nought", *rows[1:], "Mended"]))
    assert len(texts()) == 1501


@pytest.fixture
def slow_disk(monkeypatch):
    """Each commit lasts until the load has read as far ahead as it may. Lists what follows one."""
    afterwards = []

    @contextmanager
    def last(commit):
        try:
            yield lambda: False
        finally:
            commit()
            while afterwards:
                afterwards.pop()()

    monkeypatch.setattr(batching, "in_background", last)
    monkeypatch.setattr(packing, "BATCH_BYTES", 1000)
    return afterwards


@pytest.mark.parametrize("commit_bytes", [5000, batching.COMMIT_BYTES])
def test_rows_read_during_a_commit_all_reach_a_later_one(slow_disk, monkeypatch, commit_bytes):
    monkeypatch.setattr(batching, "COMMIT_BYTES", commit_bytes)
    rows = [f"Row number {n}" for n in range(305)]
    assert load(write("a.jsonl", rows), batch=50).sets == 305
    assert list(texts().values()) == rows


def test_a_bad_row_met_during_a_commit_leaves_that_commit(slow_disk):
    rows, notes = [{"id": n % 70, "text": f"Row number {n}"} for n in range(100)], []
    with pytest.raises(lshdb.InputError, match="came before"):
        load(rows, batch=50, progress=lambda progress: notes.append(progress.note))
    assert list(texts()) == list(range(50))
    assert any(note.startswith("committed 50 sets") for note in notes)


def test_texts_are_not_stored_under_a_tokenizer_that_has_been_replaced(slow_disk):
    with lshdb.open("db", create=True) as db:
        slow_disk.append(lambda: db.reindex(lshdb.Config(tokenizer=lshdb.Tokenizer("char", 4))))
        with pytest.raises(lshdb.StateError, match="another tokenizer"):
            load(TEXTS, batch=2)
        assert (len(db), db.check()) == (2, [])


def test_tune_gives_a_config_for_reindex(db):
    rng = random.Random(0)
    families = [rng.sample(range(10**6), 40) for _ in range(20)]
    db.put_many((n, [*families[n % 20], -n]) for n in range(100))
    trials, config = lshdb.tune(db, minhash=["30x1", lshdb.Bands(4, 32)], alsh="1x64")
    assert [trial.bands for trial in trials[:5]] == [None, "30x1", "4x32", None, "1x64"]
    assert (config.minhash, config.alsh) == (lshdb.Bands(4, 32), lshdb.Bands(1, 64))
    with pytest.warns(UserWarning, match="no minhash setting reaches"):
        lshdb.tune(db.path, minhash="30x1", alsh="1x64")
