"""What a release must never change: hash values, stored indexes, and the public names."""

import ast
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import released
from model import METRICS, Model
from xxhash import xxh64_intdigest

import lshdb
from lshdb import kernels
from lshdb.kernels import layout
from lshdb.search.bounded import BoundedSearch
from lshdb.sketch.family import HashFamily
from lshdb.store.engine import keyspace
from lshdb.store.tables import fields

HERE = Path(__file__).parent
RELEASED = sorted(int(file.stem.split("-")[1]) for file in released.FIXTURES.glob("format-*.zip"))


def test_element_hashes(both_kernels):
    hashes = kernels.hash_elements(["", "a", b"a", "é", 7, "7", -1]).tolist()
    assert hashes[:3] == [0xEF46DB3751D8E999, 0xD24EC4F1A98C6E5B, 0xD24EC4F1A98C6E5B]
    assert hashes[3:] == [xxh64_intdigest(data) for data in (b"\xc3\xa9", b"7", b"7", b"-1")]


def test_field_keys():
    name = xxh64_intdigest(b"syear")
    spellings = {True: b"i1", -255.0: b"i-ff", "é": b"s\xc3\xa9", b"a": b"ba", None: b"n"}
    for value, spelt in {**spellings, 0.5: b"f\0\0\0\0\0\0\xe0\x3f"}.items():
        assert fields.unordered_key("year", value) == xxh64_intdigest(spelt, name)
    assert {fields.unordered_key("year", value) for value in (float("nan"), [1], {})} == {None}


def test_signatures_and_band_keys(both_kernels):
    family = HashFamily(6, 42)
    signature = family.signature(kernels.hash_set(["five", "guys", 7]))
    assert signature.tolist() == [
        1529968359,
        1673122282,
        929397109,
        1388757969,
        398632587,
        980724112,
    ]
    assert family.band_keys(signature, 3, 2).tolist() == [0x53A5379B81000000, 0xDC6F26B334000000]
    assert family.padding_wins(signature, 5).tolist() == [True, True, True, True, False, True]


@pytest.fixture(params=RELEASED)
def unpacked(request, tmp_path, monkeypatch):
    # The stored answers show which bands collide, which a search that keeps a recall would hide.
    monkeypatch.setattr(BoundedSearch, "by_bands", lambda search, budget: False)
    with zipfile.ZipFile(released.FIXTURES / f"format-{request.param}.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


def assert_equal(db, model):
    assert db.check() == []
    assert [(type(key), key) for key in db] == [(type(key), key) for key in model]
    for key, elements, meta in model.items():
        assert (db.size(key), db.meta(key)) == (len(elements), meta)
        assert not db.config.keep_elements or db.get(key) == elements
    for query in released.QUERIES:
        for metric in METRICS:
            assert db.search(query, metric=metric) == model.search(query, metric=metric)


@pytest.mark.parametrize("name", released.CONFIGS)
def test_a_released_index_opens_whole_and_takes_writes(unpacked, name):
    model = Model()
    released.history(model, name)
    with lshdb.open(unpacked / name, config=released.CONFIGS[name]) as db:
        expected = ast.literal_eval((unpacked / f"{name}.answers").read_text("utf-8"))
        assert released.answers(db) == expected
        assert_equal(db, model)
        for target in (db, model):
            target.discard("large", range(100))
            target.delete("every kind")
            target.put("later", range(4))
        assert_equal(db, model)
        db.compact()
        assert_equal(db, model)


@pytest.mark.parametrize("unpacked", RELEASED[1:], indirect=True)
def test_a_released_index_of_texts_opens_whole(both_kernels, unpacked):
    with lshdb.open(unpacked / "texts", config=released.TEXT_CONFIG) as db:
        with db._view() as view:
            assert view.guessed_tokenizer
            assert any(run.floor for run in view.state.runs[keyspace.POSTINGS])
        expected = ast.literal_eval((unpacked / "texts.answers").read_text("utf-8"))
        for _ in range(2):
            assert (released.text_answers(db), db.check()) == (expected, [])
            assert {key: db.text(key) for key in released.TEXTS} == released.TEXTS
            assert (db.text("edited"), db.get("edited")) == (None, {"once a", "a text", 7})
            for number, value in enumerate(released.FIELDS):
                hits = db.search([f"line {n}" for n in range(9)], where={"field": value})
                assert [hit.key for hit in hits] == [number]
            db.compact()


def test_the_released_index_has_every_kind_of_record(unpacked):
    with lshdb.open(unpacked / "default") as db, db._view() as view:
        assert all(table.entries for table in db.stats().tables.values())
        runs = view.state.runs[keyspace.POSTINGS]
        assert len(runs) > 1 and len(view.fences(keyspace.POSTINGS, runs[0])) > 1
        tags = released.tags_of_lists(view)
    with lshdb.open(unpacked / "unusual") as db, db._view() as view:
        tags |= released.tags_of_lists(view)
    assert tags >= {0, layout.REMOVALS, layout.BITMAP, layout.BITMAP | layout.REMOVALS}


def test_the_package_loads_its_names_on_first_use():
    code = "import lshdb; lshdb.sketch.MinHasher, lshdb.recovery.check; from lshdb import *"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert set(lshdb.__all__) <= set(dir(lshdb)) and not hasattr(lshdb, "Indx")


def test_public_names_and_signatures():
    """After adding one: python tests/compat/public_api.py > tests/compat/public_api.txt"""
    listed = subprocess.check_output([sys.executable, HERE / "public_api.py"], text=True)
    assert listed.splitlines() == (HERE / "public_api.txt").read_text().splitlines()
