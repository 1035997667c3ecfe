"""The limits: what users bring fits, and more is refused in bounded time and memory."""

import gzip
import itertools
import os
import pickle
import resource
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from trials import (
    checked_contents,
    command,
    contents,
    forked,
    limit_address_space,
    needs_address_limit,
)

import lshdb
from lshdb import limits, recovery
from lshdb.files.options import MAX_LINE_MIB
from lshdb.store.tables import rewrite


def capped(memory, seconds, task):
    """Runs the task in a child with so many more bytes, and so much processor time."""

    def run():
        limit_address_space(memory)
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        return task()

    return forked(run)


def nested(depth):
    meta = 1
    for _ in range(depth):
        meta = {"in": meta}
    return meta


def test_a_huge_set_works(path, rounds):
    size = rounds(100_000, 10_000_000)

    def trial():
        with lshdb.open(path, create=True) as db:
            db.put("huge", np.arange(size))
            assert (db.add("huge", [-1, 0]), db.discard("huge", [5])) == (1, 1)
            db.compact()
            assert db.search([-1, 5, size - 1]) == [("huge", 2 / 3, 2, size)]
            assert db.search(range(size), metric="jaccard", method="minhash")[0].overlap == size - 1
            found = db.get("huge")
            assert (len(found), sum(found)) == (size, sum(range(size)) - 6)
            assert db.check() == []

    forked(trial)
    print(f"\na set of {size:,} elements was stored, changed, compacted, searched and checked")


def test_keys_and_metadata_up_to_their_limits_work(path):
    url = "https://example.com/?q=" + "x" * 4096
    sets = {
        url: ({1}, nested(limits.MAX_META_DEPTH)),
        url + "y": ({url}, {"text": "x" * (limits.MAX_META_BYTES - 100)}),
        "k" * limits.MAX_KEY_BYTES: ({3}, None),
        "": ({4}, None),
    }
    bands = lshdb.Bands(1, limits.MAX_TABLE_HASHES)
    with lshdb.open(path, create=True, config=lshdb.Config(alsh=bands)) as db:
        db.put_many((key, *value) for key, value in sets.items())
        assert db.search([1], method="alsh")[0].key == url
    assert checked_contents(path) == sets
    assert {key: tuple(rest) for key, *rest in recovery.salvage(path, pytest.fail)} == sets


def circular():
    meta = {}
    meta["self"] = meta
    return meta


def exploding():
    """Small in memory, and 2⁵⁰ values when written out."""
    value = []
    for _ in range(50):
        value = [value, value]
    return {"value": value}


EXCESSES = {
    "key": (lambda db: db.put("k" * (limits.MAX_KEY_BYTES + 1), [1]), "at most 65,536 bytes"),
    "range": (lambda db: db.put("k", range(10**30)), "at most 100,000,000 elements"),
    "array": (lambda db: db.put("k", np.broadcast_to(1, 10**10)), "at most 100,000,000"),
    "endless": (lambda db: db.put("k", itertools.repeat(1)), "at most 100,000,000"),
    "meta size": (lambda db: db.put("k", [1], meta={1: "x" * limits.MAX_META_BYTES}), "16 MiB"),
    "meta depth": (lambda db: db.put("k", [1], meta=nested(limits.MAX_META_DEPTH + 1)), "64 deep"),
    "meta circle": (lambda db: db.put("k", [1], meta=circular()), "64 deep"),
    "meta array": (lambda db: db.put("k", [1], meta={1: np.broadcast_to(1, 10**10)}), "16 MiB"),
    "meta list": (lambda db: db.put("k", [1], meta={1: [0] * 20_000_000}), "16 MiB"),
    "meta bomb": (lambda db: db.put("k", [1], meta=exploding()), "16 MiB"),
    "bands": (lambda db: db.reindex(lshdb.Config(alsh=lshdb.Bands(10**9, 10**9))), "4,096"),
}


@needs_address_limit
@pytest.mark.parametrize("name", EXCESSES)
def test_an_excess_is_refused_under_caps(path, rounds, name):
    if name == "endless" and rounds(True, False):
        pytest.skip("takes seconds: needs --long")
    excess, words = EXCESSES[name]

    def trial():
        with lshdb.open(path, create=True) as db:
            db.put("k", [2])
            with pytest.raises(lshdb.InvalidValueError, match=words):
                excess(db)

    capped(2 << 30, 30, trial)
    assert checked_contents(path) == {"k": ({2}, None)}


def test_ids_run_out_clearly_and_compaction_reclaims_them(path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SET_IDS", 3)
    with lshdb.open(path, create=True) as db:
        db.put_many((key, [1]) for key in "abc")
        db.delete("b")
        with pytest.raises(lshdb.InvalidValueError, match="compact"):
            db.put("d", [1])
        db.compact()
        db.put("d", [1])
    assert list(checked_contents(path)) == ["a", "c", "d"]


@needs_address_limit
def test_an_endless_compressed_line_is_refused_under_caps(path, rounds):
    bomb, mib = path.with_name("endless.jsonl.gz"), rounds(8, MAX_LINE_MIB)
    bomb.write_bytes(gzip.compress(b'{"text": "') + gzip.compress(b"a" * 2**24) * 512)  # 8 GiB
    flags = rounds(["--max-line", mib], [])
    outcome = capped((128 + 3 * mib) << 20, 30, lambda: command("load", path, bomb, *flags))
    assert outcome.code == 3 and f"longer than {mib} MiB" in outcome.err
    assert not path.exists()


@needs_address_limit
@pytest.mark.parametrize("verb", ["compact", "reindex"])
def test_a_rewrite_takes_less_memory_than_the_index(path, monkeypatch, verb):
    def fill():
        with lshdb.open(path, create=True) as db:
            for first in range(0, 3000, 100):
                db.put_many((key, [os.urandom(32_000)]) for key in range(first, first + 100))

    def trial():
        pages = int(Path("/proc/self/statm").read_text().split()[5])
        limit = pages * resource.getpagesize() + (72 << 20)
        threading.stack_size(1 << 20)  # stacks count towards the limit
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
        with lshdb.open(path) as db:
            db.compact() if verb == "compact" else db.reindex(db.config)
            assert len(db) == 3000 and db.stats().file_bytes > 90 << 20

    monkeypatch.setattr(rewrite, "BATCH_BYTES", 1 << 22)
    forked(fill)
    forked(trial)


class Trap:
    def __reduce__(self):
        return sys.exit, ("unpickled",)


def test_nothing_stored_is_unpickled_or_evaluated(path):
    baits = [pickle.dumps(Trap()), "__import__('sys').exit('evaluated')"]
    sets = {bait: (set(baits), {bait: baits}) for bait in baits}

    def use():
        with lshdb.open(path) as db:
            db.reindex(db.config)
            assert contents(db) == sets and db.check() == []
            assert len(db.search(baits, where=lambda key, meta: key in meta)) == 2
        assert command("export", path).code == command("export", path, "--salvage").code == 0

    def trial():
        use()  # imports run code
        events = set()
        sys.addaudithook(lambda event, _: events.add(event))
        use()
        assert "open" in events
        assert not events & {"pickle.find_class", "marshal.loads", "exec", "compile"}

    with lshdb.open(path, create=True) as db:
        db.put_many((key, *value) for key, value in sets.items())
        with pytest.raises(lshdb.InvalidTypeError):
            db.put("trap", [1], meta={"trap": Trap()})
    forked(trial)
