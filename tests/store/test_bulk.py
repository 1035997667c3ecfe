"""A `put_many` that outgrows one transaction, and moves to a new generation."""

import os
import signal

import pytest
from model import Model, contents

import lshdb
from lshdb.store import bulk
from lshdb.store.tables import packing, rewrite


@pytest.fixture
def filled(db, monkeypatch):
    """An index with a log and a tombstone, its model, and limits that 600 sets exceed."""
    monkeypatch.setattr(packing, "BATCH_BYTES", 5000)
    monkeypatch.setattr(bulk, "MOVE_BYTES", 100_000)
    monkeypatch.setattr(rewrite, "BATCH_BYTES", 100_000)
    model = Model()
    for target in (db, model):
        for key in (5, 300, "gone", "kept"):
            target.put(key, ["old", key], meta={"old": True})
        target.delete("gone")
    return db, model


def items(count=600):
    return ((n % 500, range(n, n + 5), {"n": n % 3}) for n in range(count))


def generations(db):
    return sorted(db.path.glob("data-*"))


def test_it_gives_what_one_transaction_would(filled):
    db, model = filled
    before, old = contents(db), generations(db)
    with db.snapshot() as snapshot, lshdb.open(db.path) as other:

        def watched():
            for item in items():
                assert len(other) == len(before)
                yield item

        assert db.put_many(watched()) == model.put_many(list(items())) == 600
        assert contents(snapshot) == before
        assert contents(db) == contents(other) == contents(model)
    assert len(generations(db)) == 1 and generations(db) != old
    assert db.search(range(9), where={"n": 1}) == model.search(range(9), where={"n": 1})
    assert db.add("kept", [1]) == 1


@pytest.mark.parametrize("error", [FileNotFoundError, KeyboardInterrupt, lshdb.InvalidTypeError])
def test_an_error_after_the_move_stores_nothing(filled, error):
    db, model = filled
    old = generations(db)

    def failing():
        yield from items()
        assert len(generations(db)) == 2
        if error is lshdb.InvalidTypeError:
            yield "bad", [0.5]
        raise error

    with pytest.raises(error):
        db.put_many(failing())
    assert (contents(db), generations(db)) == (contents(model), old)
    assert db.add("kept", [1]) == 1


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_kill_after_the_move_stores_nothing(filled):
    db, model = filled

    def fatal():
        yield from items()
        os.kill(os.getpid(), signal.SIGKILL)

    if (child := os.fork()) == 0:
        try:
            db.put_many(fatal())
        finally:
            os._exit(1)
    assert os.WIFSIGNALED(os.waitpid(child, 0)[1]) and len(generations(db)) == 2
    with lshdb.open(db.path) as reopened:
        assert contents(reopened) == contents(model) and len(generations(db)) == 1
