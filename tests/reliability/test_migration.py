"""Old formats as released: reading, writing and migrating them. Kills during a merge in place."""

import random
import shutil
import time
import zipfile
from collections import Counter
from functools import partial

import pytest
import released
from test_kills import each_death
from trials import Child, checked_contents, command, contents, live

import lshdb
from lshdb.files.batches import SetBatch
from lshdb.internal import notes
from lshdb.jobs.load import batching
from lshdb.store.tables import rewrite, runs, staging


@pytest.fixture(params=[1, 2])
def version(request):
    return request.param


@pytest.fixture
def old(path, version):
    """Makes the released index at `path` anew."""

    def unpack():
        shutil.rmtree(path, ignore_errors=True)
        with zipfile.ZipFile(released.FIXTURES / f"format-{version}.zip") as archive:
            archive.extractall(path.parent, [n for n in archive.namelist() if "default/" in n])
        (path.with_name("default").rename(path) / "LOCK").touch()
        return path

    return unpack


def format_of(path):
    with lshdb.open(path, readonly=True) as db:
        assert db.search([1], where={"replaced": 1.0}) == [(3, 1.0, 1, 3)]
        return db.stats().format


def test_reading_changes_nothing_and_writing_keeps_the_format(old, version):
    data = live(path := old()) / "data.mdb"
    before = data.read_bytes()
    assert checked_contents(path) and format_of(path) == version
    for verb in ("info", "export", "check"):
        assert command(verb, path).code == 0
    assert data.read_bytes() == before
    with lshdb.open(path) as db:
        db.put("text", text="One two three four", meta={"n": 1})
        db.put("long", text="A text that format 3 would give to Zstandard. " * 20)
        db.add("large", range(5000, 5400))
        assert db.check() == []  # which refuses a chunk that the format does not allow
        lshdb.load(db, [{"key": n, "text": f"Text {n}"} for n in range(100, 160)], batch=7)
        db.compact()
        db.reindex(lshdb.Config(seed=5))
        assert db.get("text") == {"one two three", "two three four"} and db.check() == []
        assert (db.text("text") is not None) == ("fields" in db.stats().tables) == (version > 1)
    assert format_of(path) == version


def test_a_migration_keeps_everything_and_readers_follow(old, version):
    with lshdb.open(path := old()) as reader, lshdb.open(path) as db:
        before, answers = contents(db), released.answers(db)
        notes.write_note(db, "job", b"left")
        assert f"from format {version} to 3" in command("migrate", path).err
        generation = live(path)
        assert "already has format 3" in command("migrate", path).err and live(path) == generation
        assert (contents(reader), released.answers(reader)) == (before, answers)
        assert reader.stats().tables["fields"].entries and reader.check() == []
        assert notes.read_note(db, "job") == b"left"
        db.put("text", text="Kept now")
        assert (reader.text("text"), reader.check(), format_of(path)) == ("Kept now", [], 3)


def test_a_migration_makes_the_members_smaller(old):
    with lshdb.open(old()) as db:
        before = db.stats().tables["members"].bytes
        db.migrate()
        assert db.stats().tables["members"].bytes < before / 2


@pytest.mark.parametrize("verb", ["compact", "migrate", "reindex"])
def test_a_rewrite_reports_its_progress_and_may_be_stopped_there(old, version, verb):
    def stop(progress):
        raise KeyboardInterrupt

    with lshdb.open(path := old()) as db:
        before, generation, reports = contents(db), live(path), []
        rewrite = partial(db.reindex, db.config) if verb == "reindex" else getattr(db, verb)
        with pytest.raises(KeyboardInterrupt):
            rewrite(progress=stop)
        assert (live(path), db.stats().format) == (generation, version)
        with pytest.raises(lshdb.InvalidTypeError, match="progress"):
            rewrite(progress=True)
        rewrite(progress=reports.append)
        assert contents(db) == before and live(path) != generation
    first = [report for report in reports if report.stage == reports[0].stage]
    done = [report.done for report in first]
    assert isinstance(first[0], lshdb.Progress) and done == sorted(done)
    assert {report.total for report in first} == {done[-1]}


def test_a_kill_at_each_step_of_a_migration(old, version, monkeypatch, rounds):
    monkeypatch.setattr(rewrite, "BATCH_BYTES", rounds(150_000, 20_000))  # for several commits
    expected, formats = checked_contents(path := old()), set()
    for count in each_death(lambda: lshdb.open(path).migrate()):
        assert checked_contents(path) == expected
        formats.add(format_of(path))
        if count % rounds(8, 1) == 0:
            assert command("migrate", path).code == 0 and format_of(path) == 3
        old()
    assert formats == {version, 3}


def test_kills_at_random_moments_of_a_migration(old, rounds, share):
    def migrate(send):
        with lshdb.open(path) as db:
            send("ready")
            db.migrate()

    rng, expected, formats = random.Random(0), checked_contents(path := old()), Counter()
    started = time.monotonic()
    migrate(len)
    seconds = time.monotonic() - started
    for _ in share(range(rounds(3, 300))):
        old()
        with Child(migrate) as child:
            child.receive()
            time.sleep(1.5 * seconds * rng.random())
            child.kill()
        assert checked_contents(path) == expected
        formats[format_of(path)] += 1
    print(f"\nmigration: {formats.total()} kills, by the format left: {dict(formats)}")


def test_a_kill_at_each_step_of_the_merge_that_ends_a_load(path, monkeypatch):
    monkeypatch.setattr(runs, "BLOCK_BYTES", 500)
    monkeypatch.setattr(staging, "MERGE_BYTES", (3000, 3000))
    rng, loaded, halfway = random.Random(0), path.with_name("loaded"), 0
    sets = [rng.sample(range(900), 12) for _ in range(60)]
    load = batching.BatchLoader(pytest.fail, "stop", 20)
    with lshdb.open(loaded, create=True, config=lshdb.Config(alsh=None, minhash=None)) as db:
        load.write(db, [SetBatch("file", range(60), list(range(60)), sets, None, None)])
        expected, hits = contents(db), db.search(range(900), 60)
    shutil.copytree(loaded, path)
    for _ in each_death(lambda: load.finish(lshdb.open(path))):
        assert checked_contents(path) == expected
        with lshdb.open(path) as db:
            with db._view() as view:
                halfway += any(run.floor for table in view.state.runs for run in table)
            assert db.search(range(900), 60) == hits
            load.finish(db)
            assert (db.stats().tables["postings"].runs, db.check()) == (1, [])
        shutil.rmtree(path)
        shutil.copytree(loaded, path)
    assert halfway > 1
