"""`Range`, `Has` and `Not`, and the times that metadata holds, against the model."""

import math
import pickle
import random
import sys
from datetime import date, datetime, timedelta, timezone
from functools import partial
from zoneinfo import ZoneInfo

import model
import numpy as np
import pytest
from model import METHODS, Model, keys_of

import lshdb
from lshdb import Has, Not, Range, kernels
from lshdb.internal.metadata import passing_keys
from lshdb.kernels import _core, field_keys, reference
from lshdb.search import filters
from lshdb.store.engine import generations
from lshdb.store.tables import runs

LARGEST = int(sys.float_info.max)
NUMBERS = [0, -0.0, True, 5e-324, 0.1, 9.99, 10, 10.000000000000002, 2**28 + 1, 1e300, math.inf]
NUMBERS += [big + step for big in (2**53, 2**64, 10**30, LARGEST) for step in (-1, 0, 1, 256)]
NUMBERS += [2.0**53, 1e30, 10**400, 10**400 + 1, 10**401]
NUMBERS += [-number for number in NUMBERS]
STEM = "https://example.org/a/long/path/that/all/of/these/have/in/common/"
STRINGS = ["", "\0", "a", "a\0", "abcde", "abcde\0", "abcdf", "é", "\uffff", "\U00010000"]
STRINGS += [STEM[:cut] + end for cut in (9, 10, 55, 59, 60, 61, 99) for end in ("", "1", "10", "z")]
NOON = datetime(2024, 3, 1, 12)
TIMES = [date.min, date(1969, 12, 31), NOON.date(), datetime(2024, 3, 1), NOON, datetime.max]
TIMES += [NOON + timedelta(microseconds=step) for step in (-1, 1, 1 << 24)]
TIMES += [NOON.replace(tzinfo=timezone(timedelta(hours=hours))) for hours in (0, 1, -11.5)]
TIMES += [datetime.min.replace(tzinfo=timezone(timedelta(hours=5)))]
OTHERS = [None, math.nan, b"a", {"a": 1}, [], [10, "a", 10.0], [[1], NOON, None], [*range(300)]]
VALUES = NUMBERS + STRINGS + TIMES + OTHERS


@pytest.fixture(params=[1, 2, 3], ids="format {}".format)
def db(request, make_index, monkeypatch):
    monkeypatch.setattr(runs, "BLOCK_BYTES", 300)
    with monkeypatch.context() as patch:
        patch.setattr(generations, "create", partial(generations.create, version=request.param))
        return make_index()


def random_condition(rng):
    kind = rng.choice([NUMBERS, STRINGS, TIMES])
    names = rng.sample(["gt", "gte", "lt", "lte"], rng.choice([1, 1, 2, 2, 3]))
    items = rng.choices([10, "a", NOON, None, 299, [1], "absent"], k=2)
    condition = rng.choice(
        [model.Range(**{name: rng.choice(kind) for name in names})] * 5
        + [rng.choice(VALUES), model.AnyOf(rng.sample(kind, 3))]
        + [model.Has(items[0]), model.Has(model.AnyOf(items))]
    )
    return model.Not(condition) if rng.random() < 0.3 else condition


@pytest.mark.parametrize(
    ("both_kernels", "db"),
    [(_core, 1), (_core, 2), (_core, 3), (reference, 3)],
    ids=["format 1", "format 2", "format 3", "numpy"],
    indirect=True,
)
def test_filters_pass_what_the_model_does(both_kernels, db, rounds):
    rng, expected = random.Random(1), Model()
    for _ in range(3):  # several runs, with sets that are replaced and deleted
        items = [
            (key, ["e", key % 7] * (key % 50 > 0), {"v": rng.choice(VALUES), "w": key % 3})
            for key in rng.sample(range(400), 200)
        ]
        for target in (db, expected):
            target.put_many([*items, ("bare", ["e"], None)])
            for key, _, _ in items[:10]:
                target.delete(key)
        for _ in range(rounds(25, 1000)):
            where = {"v": random_condition(rng)}
            if rng.random() < 0.3:
                where["w"] = model.Not(1)
            assert passing_keys(db, where) == expected.passing(where), where
            k, sent = rng.choice([2, 500]), pickle.loads(pickle.dumps(where))
            assert db.search(["e", 3], k, where=sent) == expected.search(["e", 3], k, where=where)
    assert db.check() == []
    db.migrate()
    where = {"v": model.Range(gt=0, lte=2**64)}
    assert passing_keys(db, where) == expected.passing(where) != []
    assert passing_keys(db, {}) == list(expected)
    assert db.check() == []


@pytest.mark.parametrize("values", [NUMBERS, STRINGS, TIMES])
def test_spellings_sort_as_their_values(values):
    for a in values:
        for b in values:
            left, right = field_keys.spell(a), field_keys.spell(b)
            a_place, b_place = model.ordered(a), model.ordered(b)
            assert (left < right, left == right) == (a_place < b_place, a_place == b_place)


def sharing_a_node():
    """Returns two names of fields whose tries of numbers have the same root."""
    seen = {}
    for name in map(str, range(10**5)):
        node = field_keys.node_key(field_keys.seed_of(name), field_keys.NUMBER)
        if seen.setdefault(node, name) != name:
            return seen[node], name


def test_both_kernels_make_the_same_keys():
    metas = [None, {}, dict(enumerate(VALUES)), dict.fromkeys(sharing_a_node(), 1)]
    metas += [{name: 1} for name in ("é", b"a", None, 2.5, 10**30)]
    for ours, theirs in zip(
        kernels.ordered_keys(metas), reference.ordered_keys(metas), strict=True
    ):
        assert ours.tolist() == theirs.tolist()


def test_a_range_finds_sets_that_are_in_the_log_or_not_yet_committed(both_kernels, make_index):
    db = make_index()
    for n in range(6):
        db.put(n, ["e"], meta={"n": n})
    with db.transaction() as tx:
        tx.put(6, ["e"], meta={"n": 6})
        assert passing_keys(tx, {"n": Range(gt=3)}) == [4, 5, 6]
    assert passing_keys(db, {"n": Range(gt=3)}) == [4, 5, 6]


def test_fields_that_share_a_node_are_told_apart(both_kernels, make_index):
    (a, b), db = sharing_a_node(), make_index()
    metas = [{a: 1}, {b: 1}, {a: 1, b: 2}, {a: 9, b: 1}, {a: "1", b: 1}]
    db.put_many((n, ["e"], meta) for n, meta in enumerate(metas))
    assert passing_keys(db, {a: Range(lt=5)}) == [0, 2]
    assert keys_of(db.search(["e"], where={a: Range(lt=5)})) == [0, 2]
    assert passing_keys(db, {a: Not(Range(lt=5))}) == [1, 3, 4]


def test_the_table_decides_without_reading_metadata(make_index, monkeypatch):
    db = make_index()
    db.put_many(
        (
            n,
            ["e"],
            {"x": n / 7, "url": f"{STEM[:40]}{n:05}", "at": NOON + timedelta(n), "l": [n % 9]},
        )
        for n in range(1000)
    )
    monkeypatch.setattr(filters.Conditions, "hold_for", None)
    assert passing_keys(db, {"x": Range(gt=1 / 7, lte=4 / 7)}) == [2, 3, 4]
    assert passing_keys(db, {"url": Range(gte=f"{STEM[:40]}00998")}) == [998, 999]
    assert passing_keys(db, {"at": Range(lt=date(2024, 3, 12)), "l": Has(1)}) == [1, 10]


@pytest.mark.parametrize("method", METHODS)
def test_a_wide_range_is_put_off_yet_finds_the_last_sets(make_index, monkeypatch, method):
    monkeypatch.setattr(runs, "BLOCK_BYTES", 300)
    db = make_index()
    db.put_many((n, ["e"], {"x": n}) for n in range(3000))
    assert "one match after another" in db.explain(["e"], where={"x": Range(gt=5)}).reason
    assert "fields table" in db.explain(["e"], where={"x": Range(lt=5)}).reason
    for least in (5, 2000):
        found = db.search(["e"], 2, where={"x": Range(gt=least)}, method=method)
        assert keys_of(found) == [least + 1, least + 2]


def test_a_transaction_filters_its_own_writes(db):
    db.put(0, ["e"], meta={"v": 1})
    with db.transaction() as tx:
        for value, expected in ((2, [0]), (7, []), (3, [0])):
            tx.put(0, ["e"], meta={"v": value})
            assert keys_of(tx.search(["e"], where={"v": Range(lt=5)})) == expected
            assert passing_keys(tx, {"v": Range(lt=5)}) == expected


@pytest.mark.parametrize("threshold", [0.4, 0.8])
def test_joins_take_only_the_sets_that_pass(db, threshold):
    items = model.families(random.Random(2), 150)
    db.put_many(items)
    db.delete(items.pop(3)[0])
    whole = Model(items)
    for where in ({"group": model.Not(model.Range(gt=2))}, lambda key, _: key < "s5", {"odd": 2}):
        passing = whole.passing(where)
        part = Model(item for item in items if item[0] in passing)
        pairs = part.pairs(threshold)
        assert bool(pairs) == bool(passing) and pairs != whole.pairs(threshold)
        with db.transaction() as tx, db.snapshot() as snapshot:
            for reader in (snapshot, tx):
                options = {"threshold": threshold, "where": where, "method": "exact"}
                assert {(a, b): score for a, b, score in reader.pairs(**options)} == pairs
                assert reader.clusters(**options) == part.clusters(pairs)
                dropped = {key: (kept, score) for key, kept, score in reader.duplicates(**options)}
                assert dropped == part.duplicates(pairs)


def test_times_come_back_equal(db):
    oslo = ZoneInfo("Europe/Oslo")
    twice = [datetime(2024, 10, 27, 2, 30, tzinfo=oslo, fold=fold) for fold in (0, 1)]
    db.put(0, ["e"], meta={"times": TIMES + twice})
    for given, stored in zip(TIMES + twice, db.meta(0)["times"], strict=True):
        assert (type(stored), stored, stored.isoformat()) == (type(given), given, given.isoformat())


def test_times_of_numpy_and_pandas_are_stored_as_pythons(make_index):
    pandas, db = pytest.importorskip("pandas"), make_index()
    days = np.array(["2024-03-01", "NaT"], "M8[D]")
    given = [np.datetime64(NOON, "ns"), pandas.Timestamp(NOON, tz="UTC"), pandas.NaT, days]
    db.put(0, ["e"], meta={"all": given, "at": pandas.Timestamp(NOON)})
    assert db.meta(0)["all"] == [NOON, NOON.replace(tzinfo=timezone.utc), None, [NOON.date(), None]]
    assert passing_keys(db, {"at": Range(gt=days[0], lte=pandas.Timestamp(NOON))}) == [0]
    for unequal in (np.datetime64(1, "ns"), pandas.Timestamp(1), np.datetime64("20000-01-01")):
        with pytest.raises(lshdb.InvalidValueError, match="whole microseconds"):
            db.put(1, ["e"], meta={"at": unequal})


def test_conditions_refuse_what_they_cannot_compare():
    for bounds in ({}, {"gt": math.nan}, {"lt": np.datetime64("NaT", "s")}):
        with pytest.raises(lshdb.InvalidValueError):
            Range(**bounds)
    for bounds in ({"gt": [1]}, {"gt": b"a"}, {"gt": 1, "lt": "9"}, {"gt": {1}}):
        with pytest.raises(lshdb.InvalidTypeError):
            Range(**bounds)
    with pytest.raises(lshdb.InvalidTypeError, match="Has takes"):
        Has(Range(gt=1))
    assert repr([Not(Range(gte=1, lt=2.5)), Not(Has("a"))]) == (
        "[Not(Range(gte=1, lt=2.5)), Not(Has('a'))]"
    )


def test_likely_mistakes_warn_at_the_callers_line(db):
    db.put(0, ["e"], meta={"n": 3, "tags": ["x"]})
    for where, name in (({"n": {"$gt": 2}}, "Range"), ({"tags": "x"}, "Has")):
        with pytest.warns(UserWarning, match=name) as caught:
            assert db.search(["e"], where=where) == []
        assert [warning.filename for warning in caught] == [__file__]
    assert keys_of(db.search(["e"], where={"tags": ["x"]})) == [0]
