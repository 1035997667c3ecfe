"""`where`, from the fields table and without it."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
from model import METHODS, keys_of

import lshdb
from lshdb import AnyOf
from lshdb.store.engine import generations
from lshdb.store.tables import fields

VALUES = [1, "1", b"1", 2.5, None, [1], {"a": 1}, math.nan, 10**30, 0]


@pytest.fixture(params=[1, 2, 3], ids="format {}".format)
def db(request, make_index, monkeypatch):
    monkeypatch.setattr(generations, "create", partial(generations.create, version=request.param))
    db = make_index()
    db.put_many((n, ["e"], {"v": value, "odd": n % 2}) for n, value in enumerate(VALUES))
    db.put("bare", ["e"])
    return db


@pytest.mark.parametrize("method", METHODS)
def test_any_of_matches_each_value_as_equality_does(both_kernels, db, method):
    def found(values, **more):
        return keys_of(db.search(["e"], 99, where={"v": AnyOf(values), **more}, method=method))

    assert found([]) == found([math.nan]) == found(["absent"]) == []
    assert found([True]) == found([1.0, 1]) == found(np.array([1])) == [0]
    assert found({"1", b"1", None, False}) == [1, 2, 4, 9]
    assert found([2.5, (1,), {"a": 1}, 10**30]) == [3, 5, 6, 8]
    assert found(iter(VALUES), odd=1) == [1, 3, 5, 9]
    assert found(VALUES, odd=AnyOf([0, 1]), other=None) == []
    assert keys_of(db.search(["e"], where={"v": [1]}, method=method)) == [5]


def test_a_filter_follows_a_value_that_changes(both_kernels, db):
    where = {"v": AnyOf([1, "1"])}
    with db.snapshot() as before, db.transaction() as tx:
        assert keys_of(tx.search(["e"], where=where)) == [0, 1]
        tx.put(0, ["e"], meta={"v": "1"})
        tx.put(1, ["e"], meta={"v": 3})
        tx.put("new", ["e"], meta={"v": 1})
        assert keys_of(tx.search(["e"], where=where)) == [0, "new"]
        assert keys_of(before.search(["e"], where=where)) == [0, 1]
    assert keys_of(db.search(["e"], where=where)) == [0, "new"]


@pytest.mark.parametrize("method", METHODS)
def test_values_whose_keys_collide_are_told_apart(monkeypatch, make_index, method):
    monkeypatch.setattr(fields, "xxh64_intdigest", lambda *_: 7)
    monkeypatch.setattr(generations, "create", partial(generations.create, version=2))
    db = make_index()
    db.put_many((n, ["e"], {"tenant": n % 50}) for n in range(150))
    assert keys_of(db.search(["e"], 2, where={"tenant": 49}, method=method)) == [49, 99]


def test_only_the_hits_have_their_metadata_read(make_index, monkeypatch):
    monkeypatch.setattr(generations, "create", partial(generations.create, version=2))
    db, read = make_index(), []
    db.put_many((n, ["e"], {"tenant": n % 500}) for n in range(2000))
    monkeypatch.setattr(
        lshdb.search.filters.Conditions, "hold_for", lambda _, m: not read.append(m)
    )
    assert keys_of(db.search(["e"], 3, where={"tenant": 499})) == [499, 999, 1499]
    assert db.search(["e"], where={"tenant": -1}) == []
    assert len(read) == 3


def test_the_plan_says_how_a_filter_is_applied(db):
    posted = db.stats().format > 1
    assert ("fields table" in db.explain(["e"], where={"v": 1}).reason) == posted
    for where in ({"v": [1]}, lambda key, meta: True):
        assert "one match after another" in db.explain(["e"], where=where).reason


def test_any_of_takes_a_collection_of_what_metadata_can_hold():
    for given in ("ab", 3, [{1}]):
        with pytest.raises(lshdb.InvalidTypeError):
            AnyOf(given)
    assert repr(pickle.loads(pickle.dumps(AnyOf([2, (3,), 1])))) == "AnyOf([1, 2, [3]])"
