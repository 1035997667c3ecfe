"""The fixture of format 3 holds every kind of record that the format added, and reads whole."""

import ast
import shutil
import zipfile

import pytest
import released

import lshdb
from lshdb.kernels import layout, sources
from lshdb.search.bounded import BoundedSearch
from lshdb.store.engine import keyspace


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-3")
    with zipfile.ZipFile(released.FIXTURES / "format-3.zip") as archive:
        archive.extractall(folder)
    return folder


def passing(db, **where):
    return sorted(hit.key for hit in db.search(["tagged"], 99, where=where))


def kinds_of_chunks(view):
    """Returns each encoding, with whether its chunk holds members, and so no text."""
    return {(chunk[3], any(chunk[:3])) for _, chunk in view.scan(bytes([keyspace.MEMBERS]))}


def test_it_has_every_kind_of_record(unpacked):
    """test_pinned.py finds the buffers, the floors, the bitmaps and the removals."""
    with lshdb.open(unpacked / "updated", readonly=True) as db, db._view() as view:
        assert len(view.state.log) > 1 and view.state.tombstones == 1000
        assert 0 in {len(block) for _, block in view.scan(bytes([keyspace.SIZES]))}
        assert any(tag & layout.GROUP for tag in released.tags_of_lists(view))
        assert kinds_of_chunks(view) == {
            (sources.PACKED_CHUNK, True),
            (sources.PREFIXED_CHUNK, True),
            (sources.PLAIN_CHUNK, False),
            (sources.ZSTD_CHUNK, False),
            (sources.PIECE_CHUNK, False),
        }
    with lshdb.open(unpacked / "no postings", readonly=True) as db, db._view() as view:
        assert kinds_of_chunks(view) == {(sources.PLAIN_CHUNK, True), (sources.PLAIN_CHUNK, False)}
    with lshdb.open(unpacked / "many", readonly=True) as db, db._view() as view:
        assert layout.PAGE in released.tags_of_lists(view)


def test_pages_read_whole(both_kernels, unpacked):
    with lshdb.open(unpacked / "many", readonly=True) as db:
        assert [hit.key for hit in db.search(["sparse"], 999)] == list(range(0, 66_001, 300))


@pytest.mark.parametrize("name", ["updated", "no postings"])
def test_it_opens_whole_and_takes_writes(unpacked, tmp_path, monkeypatch, name):
    monkeypatch.setattr(BoundedSearch, "by_bands", lambda search, budget: False)
    expected = ast.literal_eval((unpacked / f"{name}.answers").read_text("utf-8"))
    path = shutil.copytree(unpacked / name, tmp_path / name)
    with lshdb.open(path, config=released.UPDATED_CONFIGS[name]) as db:
        for _ in range(2):
            assert (released.updated_answers(db), db.check()) == (expected, [])
            assert {key: db.text(key) for key in released.UPDATED_TEXTS} == released.UPDATED_TEXTS
            assert (999 in db, 1000 in db, db.get(8)) == (True, False, {8})
            db.put(1000, [1])
            db.delete(1000)
            db.compact()


def test_its_fields_answer_filters(both_kernels, unpacked):
    with lshdb.open(unpacked / "updated", readonly=True) as db:
        for field, values in released.ORDERED.items():
            keys = [f"{field} {n}" for n in range(len(values))]
            for n, value in enumerate(values):
                assert repr(db.meta(keys[n])) == repr({field: value})
                assert passing(db, **{field: value}) == [keys[n]]
                assert passing(db, **{field: lshdb.Range(gte=value)}) == keys[n:]
        assert passing(db, other=b"\xff") == ["other 1"]
        assert passing(db, other=lshdb.Has("tea")) == ["logged", "other 4"]
        assert passing(db, other=lshdb.Has(7)) == ["other 4", "other 5"]
