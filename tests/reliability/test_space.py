"""Disk space: ordinary use does not pin it."""

import sys
from pathlib import Path

import pytest
from trials import START, contents, forked

import lshdb
from lshdb.store import pacing

LOOPS = {
    "keys": lambda db: ((key,) for key in db),
    "pairs": lambda db: db.pairs(0.9),
    "duplicates": lambda db: db.duplicates(0.9),
}


@pytest.fixture
def twins(path):
    kinds = [int, str, lambda number: b"\xff%d" % number, lambda number: number << 70]
    with lshdb.open(path, create=True) as db:
        db.put_many((kinds[n % 4](n), range(n // 2 * 30, n // 2 * 30 + 30)) for n in range(600))
        yield db


@pytest.mark.parametrize("loop", LOOPS)
def test_a_loop_that_deletes_sees_its_snapshot_and_stays_small(twins, monkeypatch, loop):
    monkeypatch.setattr(pacing, "_BATCH", 100)
    monkeypatch.setattr(pacing, "_IN_MEMORY", 1000)
    expected, size, seen = list(LOOPS[loop](twins)), twins.stats().file_bytes, []
    for item in LOOPS[loop](twins):
        seen.append(item)
        twins.delete(item[0])
        twins.delete(expected[-len(seen)][0])
    assert seen == expected and len(seen) >= 300
    assert twins.stats().file_bytes < size + (3 << 20)


def test_an_iterator_that_has_read_ahead_still_ends_with_its_index(twins):
    with pytest.raises(lshdb.StateError, match="closed"):
        for count, key in enumerate(twins):
            twins.delete(key) if count < 100 else count == 100 and twins.close()


def deleted_but_mapped(path):
    lines = Path("/proc/self/maps").read_text().splitlines()
    return [line for line in lines if str(path) in line and line.endswith("(deleted)")]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_an_idle_index_lets_go_of_the_old_generation(db, path):
    with lshdb.open(path, readonly=True) as idle:
        with idle.snapshot() as snapshot:
            db.compact()
            assert deleted_but_mapped(path) and contents(snapshot) == START
        assert not deleted_but_mapped(path)
        assert contents(idle) == START

        forked(db.compact)
        assert len(db) == 1 and not deleted_but_mapped(path)
        assert contents(idle) == START
