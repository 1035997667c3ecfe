"""How members and texts are stored: their encodings, their compaction, and damage to them."""

import random

import pytest

import lshdb
from lshdb import recovery
from lshdb.kernels import zstd
from lshdb.kernels.sources import PACKED_CHUNK, PIECE_CHUNK, PLAIN_CHUNK, ZSTD_CHUNK
from lshdb.store.engine.records import Records
from lshdb.store.tables import members

TEXT = " ".join(map(str, random.Random(0).sample(range(10**6), 900)))
needs_zstd = pytest.mark.skipif(not zstd.addresses(), reason="this Python hides the library")


def chunks(db, key):
    with db._view() as view:
        return {name: bytes(chunk) for name, chunk in members.chunks(view, view.id(key))}


def encodings(db, key):
    return {chunk[3] for chunk in chunks(db, key).values()}


def tamper(db, change):
    with db._view() as view:
        environment = view.environment
    with Records(environment, write=True) as records:
        change(records)
        records.save()


@needs_zstd
def test_only_an_index_with_postings_gives_up_its_hashes(both_kernels, make_index):
    db = make_index()
    db.put("set", range(900))
    db.put("text", text=TEXT)
    assert (encodings(db, "set"), encodings(db, "text")) == (
        {PACKED_CHUNK},
        {PIECE_CHUNK, ZSTD_CHUNK},
    )
    db.reindex(lshdb.Config(postings=False))
    assert encodings(db, "set") == encodings(db, "text") == {PLAIN_CHUNK}
    assert (db.get("set"), db.text("text")) == (set(range(900)), TEXT)


def test_compaction_repacks_a_thinned_set_among_others(both_kernels, make_index):
    db, fresh = make_index(), make_index()
    db.put_many((key, range(1200)) for key in "abcde")
    db.delete("a")
    for key in "ce":
        db.discard(key, range(100, 1200))
    assert len(chunks(db, "c")) > 1
    db.compact()
    fresh.put_many((key, range(100 if key in "ce" else 1200)) for key in "bcde")
    assert [chunks(db, key) for key in db] == [chunks(fresh, key) for key in fresh]


@needs_zstd
def test_a_text_that_has_lost_a_piece_is_lost_alone(both_kernels, tmp_path):
    with lshdb.open(tmp_path / "index", create=True) as db:
        db.put_many(texts={"hurt": TEXT, "whole": TEXT})
        second_piece = list(chunks(db, "hurt"))[1]
        tamper(db, lambda records: records.remove(second_piece))
        for read in (db.text, db.get):
            with pytest.raises(lshdb.CorruptError):
                read("hurt")
        assert db.check() and db.text("whole") == TEXT
    losses = []
    found = list(recovery.salvage(tmp_path / "index", losses.append))
    assert [key for key, *_ in found] == ["whole"] and "'hurt' is lost" in losses[0]


def test_check_finds_a_chunk_that_misstates_its_last_hash(tmp_path):
    with lshdb.open(tmp_path / "index", create=True) as db:
        db.put("set", range(50))
        [(key, chunk)] = chunks(db, "set").items()
        tamper(db, lambda records: records.put(key, chunk[:4] + bytes(4) + chunk[8:]))
        assert db.check() == ["set 0 has a chunk that misstates its last hash"]
