"""Opening, compacting, reindexing and backing up."""

import random
from dataclasses import replace

import pytest
from model import METHODS, Model, contents, families

import lshdb
from lshdb import Bands, Config, Tokenizer

ITEMS = families(random.Random(6), 60)


def answers(db, methods=METHODS):
    queries = [members for _, members, _ in ITEMS[::6]]
    return [db.search_many(queries, threshold=0, method=method) for method in methods]


def bytes_on_disk(db):
    return sum(file.stat().st_size for file in db.path.rglob("data.mdb"))


def test_a_misspelt_path_raises_and_creates_nothing(tmp_path):
    for options in ({}, {"readonly": True}, {"config": Config()}):
        with pytest.raises(FileNotFoundError, match="plcaes") as caught:
            lshdb.open(tmp_path / "plcaes.lshdb", **options)
        assert isinstance(caught.value, lshdb.Error)
    assert list(tmp_path.iterdir()) == []


def test_a_misspelt_or_wrong_option_is_named_and_creates_nothing(tmp_path):
    path = tmp_path / "new.lshdb"
    with pytest.raises(TypeError, match="raedonly"):
        lshdb.open(path, create=True, raedonly=True)
    with pytest.raises(TypeError, match="sead"):
        lshdb.open(path, create=True, config=Config(sead=1))
    for name, value in (("config", {"seed": 1}), ("timeout", -1), ("readonly", True)):
        with pytest.raises(lshdb.Error, match=name):
            lshdb.open(path, create=True, **{name: value})
    assert list(tmp_path.iterdir()) == []


CHANGES = {
    "seed": 1,
    "minhash": None,
    "alsh": Bands(2, 64),
    "postings": False,
    "padding": 100,
    "keep_elements": False,
    "tokenizer": Tokenizer("char", 5),
    "buffer_depth": 2,
    "buffer_from": 0,
}


def test_a_config_that_differs_is_refused_by_field(db):
    db.put("x", [1])
    for field, value in CHANGES.items():
        with pytest.raises(lshdb.InvalidValueError, match=f": {field} is") as caught:
            lshdb.open(db.path, create=True, config=Config(**{field: value}))
        assert ";" not in str(caught.value)
    with lshdb.open(db.path, config=Config()) as same:
        assert list(same) == ["x"]


def test_config_and_contents_survive_reopening(make_index):
    db = make_index(**CHANGES | {"keep_elements": True})
    db.put_many(ITEMS)
    before = db.config, answers(db, ["alsh"])
    db.close()
    with lshdb.open(str(db.path), create=True) as again:
        assert (again.config, answers(again, ["alsh"])) == before
        assert contents(again) == ITEMS


def test_create_leaves_other_peoples_files_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(lshdb.Error, match=r"notes\.txt"):
            lshdb.open(path, create=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_a_readonly_index_refuses_to_write_and_sees_others_write(db):
    with lshdb.open(db.path, readonly=True) as reader:
        db.put("x", [1])
        for call in (
            reader.transaction,
            reader.compact,
            lambda: reader.reindex(Config(seed=1)),
            lambda: reader.delete("x"),
        ):
            with pytest.raises(lshdb.StateError, match="read-only"):
                call()
        assert list(reader) == ["x"]


def test_compact_changes_no_answer_and_leaves_one_run_a_table(both_kernels, make_index):
    db, model = make_index(buffer_from=20), Model()
    for target in (db, model):
        target.put_many(ITEMS)
        target.delete(ITEMS[0][0])
        target.drop_features(range(0, 400, 7))
    before = answers(db)
    assert db.stats().tables["postings"].runs > 1
    db.compact()
    assert (answers(db), contents(db)) == (before, contents(model))
    stats = db.stats()
    assert [stats.tables[name].runs for name in ("postings", "minhash", "alsh")] == [1, 1, 1]
    assert stats.tables["postings"].entries == stats.elements
    db.put("later", ["new"])
    assert list(db) == [*model, "later"]


def test_compact_gives_space_back(make_index):
    db, fresh = make_index(), make_index()
    items = [(i, range(7 * i, 7 * i + 60)) for i in range(1200)]
    db.put_many(items)
    with db.transaction() as tx:
        for key, _ in items[::2]:
            tx.delete(key)
    fresh.put_many(items[1::2])
    assert bytes_on_disk(db) > 2 * bytes_on_disk(fresh)
    db.compact()
    assert bytes_on_disk(db) <= 1.1 * bytes_on_disk(fresh)
    assert db.stats().tables["sizes"] == fresh.stats().tables["sizes"]  # ids are dense again
    assert db.search(items[-1][1], 1) == [(1199, 1.0, 60, 60)]


def test_rewriting_an_empty_index(db):
    db.compact()
    db.reindex(Config(**CHANGES))
    assert (len(db), db.config) == (0, Config(**CHANGES))


@pytest.mark.parametrize("keep_elements", [True, False])
def test_reindex_equals_a_fresh_load(both_kernels, make_index, keep_elements):
    settings = {"seed": 9, "minhash": Bands(2, 20), "padding": 16, "buffer_from": 10}
    db = make_index(postings=False, alsh=None, keep_elements=keep_elements)
    fresh = make_index(keep_elements=keep_elements, **settings)
    db.put_many([("gone", [1]), *ITEMS])
    db.delete("gone")
    fresh.put_many(ITEMS)
    db.reindex(fresh.config)
    assert (db.config, answers(db)) == (fresh.config, answers(fresh))
    for key, _, meta in ITEMS:
        assert (db.meta(key), db.signature(key).tolist()) == (meta, fresh.signature(key).tolist())


def test_reindex_refuses_what_it_cannot_rebuild(db):
    db.put("x", text="one two three")
    db.reindex(replace(db.config, keep_elements=False))
    with pytest.raises(lshdb.StateError, match="keep_elements"):
        db.get("x")
    before = db.config, sorted(db.path.iterdir())
    for field, value in (("keep_elements", True), ("tokenizer", Tokenizer(size=1))):
        with pytest.raises(lshdb.InvalidValueError, match=field):
            db.reindex(replace(db.config, **{field: value}))
    assert (db.config, sorted(db.path.iterdir())) == before
    assert db.search(text="one two three") == [("x", 1.0, 1, 1)]


def test_a_backup_holds_the_last_commit_and_lives_its_own_life(db, tmp_path):
    db.put_many(ITEMS)
    with db.transaction() as tx:
        tx.put("uncommitted", ["new"])
        db.backup(tmp_path / "backups" / "copy")
    with lshdb.open(tmp_path / "backups" / "copy") as copy:
        assert (copy.config, contents(copy), answers(copy)) == (db.config, ITEMS, answers(db))
        copy.put("only here", [1])
        assert "only here" not in db
        assert copy.check() == []


def test_a_backup_overwrites_nothing(make_index, tmp_path):
    db, other = make_index(), make_index()
    other.put("precious", [1])
    (tmp_path / "file").write_text("mine")
    for target in (other.path, db.path, db.path / "inside", tmp_path / "file", tmp_path):
        with pytest.raises(lshdb.Error):
            db.backup(target)
    assert list(other) == ["precious"]
    assert (tmp_path / "file").read_text() == "mine"
