"""Which method serves a search, and indexes that lack a table."""

import random

import pytest
from model import METHODS, METRICS, Model, assert_band_search, families

import lshdb
from lshdb import Bands

WITHOUT = {"exact": {"postings": False}, "minhash": {"minhash": None}, "alsh": {"alsh": None}}


def test_a_method_that_is_asked_for_is_used(db):
    for method in METHODS:
        plan = db.explain({"a"}, method=method)
        assert plan.method == method
        assert plan.reason


def test_auto_is_exact_unless_the_bands_are_all_but_sure(db):
    db.put("x", range(5000))
    for metric in METRICS:
        assert db.explain(range(5000), metric=metric).method == "exact"
        if metric != "jaccard":
            assert db.explain(range(5000), metric=metric, threshold=0.95).method == "exact"
    bands = db.config.minhash
    unsure = (1 - 0.002 ** (1 / bands.count)) ** (1 / bands.rows)  # found 998 times in 1,000
    assert db.explain(range(5000), metric="jaccard", threshold=unsure).method == "exact"


def test_search_follows_the_plan(db):
    items = families(random.Random(0), 40, universe=5000, largest=2000)
    db.put_many(items)
    model = Model(items)
    for _, query, _ in items:
        options = {"metric": "jaccard", "threshold": 0.9}
        method = db.explain(query, **options).method
        assert method in ("exact", "minhash")
        assert db.search(query, **options) == db.search(query, method=method, **options)
        assert db.search(query, **options) == model.search(query, **options)


@pytest.mark.parametrize("missing", METHODS)
def test_an_index_without_a_table_says_what_it_cannot_serve(both_kernels, make_index, missing):
    db, items = make_index(**WITHOUT[missing]), families(random.Random(1), 40)
    model = Model(items)
    db.put_many(items)
    assert db.drop_features([0, 1]) == model.drop_features([0, 1])
    [setting] = WITHOUT[missing]
    assert db.stats().tables[setting] == lshdb.TableStats(0, 0, 0)
    for call in (
        lambda: db.search([1], method=missing),
        lambda: db.search([], method=missing),
        lambda: db.search_many([[1]], method=missing),
        lambda: db.explain([1], method=missing),
        lambda: list(db.pairs(0.5, method=missing)),
        lambda: db.clusters(0.5, method=missing),
    ):
        with pytest.raises(lshdb.StateError, match=f"{missing}.*reindex.*{setting}"):
            call()
    for _, query, _ in items[:8]:
        for method in {*METHODS} - {missing, "exact"}:
            assert_band_search(db, model, method, query)
        if missing != "exact":
            assert db.search(query) == model.search(query)


@pytest.mark.parametrize(
    ("settings", "containment", "jaccard"),
    [
        ({}, "alsh", "minhash"),
        ({"alsh": None}, "minhash", "minhash"),
        ({"minhash": None}, "alsh", "alsh"),
    ],
)
def test_without_postings_auto_uses_the_bands_that_suit(make_index, settings, containment, jaccard):
    db = make_index(postings=False, **settings)
    db.put("x", range(8))
    for metric, method in (("containment", containment), ("jaccard", jaccard)):
        assert db.explain(range(8), metric=metric).method == method
        assert db.search(range(8), metric=metric) == [("x", 1.0, 8, 8)]


def test_an_index_with_no_search_table_still_stores(make_index):
    db = make_index(postings=False, minhash=None, alsh=None)
    db.put_many({"a": [1, 2], "b": [2, 3]})
    assert db.drop_features([3]) == 1
    assert db.similarity("a", "b") == 0.5
    with pytest.raises(lshdb.StateError, match="reindex"):
        db.search([1])
    db.reindex(lshdb.Config(postings=False, minhash=Bands(1, 64), alsh=None))
    assert db.search([2], 1, metric="jaccard") == [("b", 1.0, 1, 1)]
