"""Work is done whether or not threads can be had, and each error reaches the caller."""

import subprocess
import sys
import threading

import pytest

from lshdb import threads

AFTER_THE_MAIN_THREAD = """
import atexit, sys, threading
import lshdb

def work(name):
    with lshdb.open(f"{sys.argv[1]}/{name}", create=True) as db:
        db.put_many((n, range(100 * (n // 2), 100 * (n // 2) + 50)) for n in range(9000))
        lshdb.load(db, [{"key": -n, "elements": [-n]} for n in range(1, 10)], batch=2)
        db.compact()
        hits = db.search_many([[100 * n] for n in range(200)], threads=2)
        print(len(db), len(list(db.pairs(0.9))), sum(map(len, hits)))

atexit.register(work, "exit handler")
threading.Thread(target=lambda: threading.main_thread().join() or work("thread")).start()
"""


@pytest.fixture(params=["threads", "no threads"], autouse=True)
def supply(request, monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    if request.param == "no threads":
        monkeypatch.setattr(threading.Thread, "start", refuse)
    before = threading.active_count()
    yield
    assert threading.active_count() <= before


def test_each_item_is_mapped_once_and_in_order():
    calls = []
    assert list(threads.map_in_threads(lambda n: calls.append(n) or -n, range(500))) == [
        *range(0, -500, -1)
    ]
    assert sorted(calls) == [*range(500)]


def test_an_error_comes_in_its_turn():
    results = threads.map_in_threads(lambda n: 6 // n, [3, 2, 0, 1])
    assert (next(results), next(results)) == (2, 3)
    with pytest.raises(ZeroDivisionError):
        next(results)


def test_the_error_of_work_beside_a_block_comes_first():
    with pytest.raises(ZeroDivisionError), threads.in_background(lambda: 1 // 0):
        raise KeyError


@pytest.mark.parametrize("supply", ["threads"], indirect=True)
def test_an_index_works_after_the_main_thread_has_ended(tmp_path):
    command = [sys.executable, "-c", AFTER_THE_MAIN_THREAD, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.stdout.splitlines(), done.stderr) == (["9009 4500 400"] * 2, "")
