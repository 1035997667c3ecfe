"""Look-ups and scans through the core's own reading of LMDB's pages, sound and damaged."""

import itertools
import random
from collections import Counter
from contextlib import suppress

import pytest
from trials import in_the_structure, live

import lshdb
from lshdb.kernels import _core as core
from lshdb.kernels import reference
from lshdb.kernels.layout import MappedPages
from lshdb.store.engine.keyspace import damage
from lshdb.store.engine.pages import Pages
from lshdb.store.tables.codecs import lookup_key, pack_key

GONE = range(0, 400, 3)


@pytest.fixture
def deep(path):
    """Long keys make the tree deep. A backup has no outdated pages."""
    with lshdb.open(path.with_name("original"), create=True) as db:
        db.put_many((f"{n:0190}", [n], {"n": "x" * n * 20} if n % 4 else None) for n in range(400))
        with db.transaction() as tx:  # so that some misses fall before the first key of a page
            for n in GONE:
                tx.delete(f"{n:0190}")
        db.backup(path)
    with lshdb.open(path) as db, db._view() as view:
        yield view, {bytes(key): bytes(value) for key, value in view.txn.cursor()}


def test_they_agree_with_lmdb(deep):
    view, stored = deep
    pages = view.environment.map.pages(view.txn, view.shared.record)
    ways = [(core, core.Tree(None, damage, pages)), (core, core.Tree(view.txn, damage))]
    keys, gone = sorted(stored), [lookup_key(pack_key(f"{n:0190}")) for n in GONE]
    for kernels, tree in *ways, (reference, reference.Tree(view.txn, damage)):
        for key in b"\0", b"\xff", *keys, *gone, *(key + b"\0" for key in keys):
            assert kernels.look_up(tree, key) == (stored[key][:-8] if key in stored else None)
        for number, key in list(enumerate(keys))[::100]:
            found = [(bytes(k), bytes(v)) for k, v in kernels.records_from(tree, key + b"\0")]
            assert found == [(later, stored[later]) for later in keys[number + 1 :]]


def test_no_flip_in_the_structure_hides_a_record(deep, path, rounds):
    _, stored = deep
    with (live(path) / "data.mdb").open("rb") as file:
        pages, data = Pages(file), bytearray((live(path) / "data.mdb").read_bytes())
    tree = core.Tree(None, damage, MappedPages(data, pages.size, pages.newest_root().records))
    rng, counts = random.Random(0), Counter()
    for _ in range(rounds(300, 20_000)):
        at, bit, reported = in_the_structure(rng, data), 1 << rng.randrange(8), False
        data[at] ^= bit
        for key, value in stored.items():
            try:
                assert core.look_up(tree, key) == value[:-8], (at, bit)
            except lshdb.CorruptError:
                reported = True
        with suppress(lshdb.CorruptError):
            keys = (key for key, _ in core.records_from(tree, b"\0"))
            assert all(one < other for one, other in itertools.pairwise(keys))
        data[at] ^= bit
        counts["reported" if reported else "harmless"] += 1
    assert counts["reported"] > counts.total() / 3
    print(f"\n{counts.total()} flips in the structure, every record looked up: {dict(counts)}")
