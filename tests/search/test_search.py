"""Searching: every metric and method against brute force, and the edges of ranking."""

import math
import random
import sys
from fractions import Fraction

import numpy as np
import pytest
from model import METHODS, METRICS, Model, assert_band_search, families, keys_of

import lshdb
from lshdb import Bands

every_method = pytest.mark.parametrize("method", METHODS)
every_metric = pytest.mark.parametrize("metric", METRICS)

# With one row a band and no padding, the bands miss a set at Jaccard 0.1 once in a million.
EAGER = {"minhash": Bands(1, 128), "padding": 1}


def load(db, seed=0, count=120):
    """Fills the index in several commits, with some sets replaced and some deleted."""
    rng = random.Random(seed)
    items, model = families(rng, count), Model()
    replaced = [(key, rng.choice(items)[1], meta) for key, _, meta in items[::9]]
    for target in (db, model):
        target.put_many(items[: count // 2])
        target.put_many(items[count // 2 :] + replaced)
        target.delete(items[1][0])
    queries = [members for _, members, _ in rng.sample(items, 4)]
    queries += [{*sorted(members)[::2], "unseen"} for _, members, _ in rng.sample(items, 3)]
    return model, [*queries, {0}, set(range(400))]


def limits_for(metric):
    thresholds = (0, 2, 7.5) if metric == "overlap" else (0, 1 / 3, 0.5, 0.8, 1)
    return [
        {},
        {"k": 1},
        {"k": 1000},
        {"k": 3, "threshold": thresholds[1]},
        *({"threshold": threshold} for threshold in thresholds),
    ]


@every_metric
def test_exact_search_equals_brute_force(both_kernels, db, metric):
    model, queries = load(db)
    for query in queries:
        for limits in limits_for(metric):
            expected = model.search(query, metric=metric, **limits)
            assert db.search(query, metric=metric, method="exact", **limits) == expected
            assert db.search(query, metric=metric, **limits) == expected


@every_metric
@pytest.mark.parametrize("method", ["minhash", "alsh"])
def test_band_search_equals_brute_force_over_colliding_sets(db, method, metric):
    model, queries = load(db)
    hits = [
        assert_band_search(db, model, method, query, metric=metric, **limits)
        for query in queries
        for limits in limits_for(metric)
    ]
    assert sum(map(len, hits)) > 100


@pytest.mark.parametrize("padding", [1, 24, "classes"])
def test_other_bands_and_paddings(both_kernels, make_index, padding):
    db = make_index(minhash=Bands(3, 7), alsh=Bands(2, 50), padding=padding, seed=2**64 - 1)
    model, queries = load(db, seed=1, count=60)
    for method in ("minhash", "alsh"):
        hits = [assert_band_search(db, model, method, query, threshold=0) for query in queries]
        assert any(hits)


def test_thousands_of_sets_with_dense_and_sparse_postings(both_kernels, make_index):
    db, rng = make_index(minhash=None, alsh=None), random.Random(2)
    rates = [1, 0.9, 0.5, 0.2, 0.05, 0.01, 0.001] * 3
    items = [(i, [e for e, rate in enumerate(rates) if rng.random() < rate]) for i in range(2500)]
    model = Model()
    for target in (db, model):
        target.put_many(items[:2000])
        target.put_many(items[2000:] + [(key, [1, 20]) for key in range(900, 1200)])
    for metric in METRICS:
        query = rng.sample(range(22), rng.randint(2, 15))
        for limits in ({}, {"threshold": 0.5}):
            expected = model.search(query, metric=metric, **limits)
            assert db.search(query, metric=metric, **limits) == expected


@pytest.mark.parametrize("overlap", [255, 256, 65_536])
def test_large_overlaps_are_counted_in_full(make_index, overlap):
    db = make_index(**EAGER)
    db.put_many([("less", range(overlap - 1)), ("all", range(overlap))])
    for method in METHODS:
        hits = db.search(range(overlap), metric="overlap", method=method)
        assert [(hit.key, hit.overlap) for hit in hits] == [("all", overlap), ("less", overlap - 1)]


@every_method
def test_ranks_by_containment_whatever_else_a_set_holds(both_kernels, make_index, method):
    db = make_index(**EAGER)
    others = {3: range(0), 10: range(100, 140), 7: range(200, 210)}
    db.put_many((f"holds {n}", [*range(n), *more]) for n, more in others.items())
    assert db.search(range(10), method=method) == [
        ("holds 10", 1.0, 10, 50),
        ("holds 7", 0.7, 7, 17),
        ("holds 3", 0.3, 3, 3),
    ]


@every_method
def test_unknown_elements_count_in_the_query(make_index, method):
    db = make_index(**EAGER)
    db.put("x", {"a"})
    assert db.search(list("abcde"), method=method) == [("x", 0.2, 1, 1)]
    assert db.search(list("aaabbcde"), method=method) == [("x", 0.2, 1, 1)]


@every_method
def test_each_metric_by_hand(both_kernels, make_index, method):
    db = make_index(**EAGER)
    db.put("x", set("abcd"))
    scores = [db.search(set("ab"), metric=m, method=method)[0].score for m in METRICS]
    assert scores == [1.0, 0.5, 0.5, pytest.approx(math.sqrt(0.5)), 2]


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_nothing_below_the_threshold_is_returned(make_index, method):
    db = make_index(**EAGER)
    db.put("x", set("abcdf"))
    options = {"metric": "jaccard", "method": method}
    assert db.search(set("ab"), threshold=0.5, **options) == []
    assert db.search(set("ab"), threshold=0.4, **options) == [("x", 0.4, 2, 5)]


@every_method
def test_thresholds_of_one_and_zero(make_index, method):
    db = make_index(**EAGER)
    sets = {"same": "abc", "more": "abcd", "less": "ab", "one": "cxy", "none": "z", "too": "cba"}
    db.put_many((key, set(letters)) for key, letters in sets.items())
    options = {"metric": "jaccard", "method": method}
    assert keys_of(db.search(set("abc"), threshold=1.0, **options)) == ["same", "too"]
    everything = ["same", "too", "more", "less", "one"]
    assert keys_of(db.search(set("abc"), threshold=0, **options)) == everything


def test_a_small_query_finds_the_large_set_that_holds_it(make_index):
    db = make_index(keep_elements=False)
    query = range(5000, 5100)
    db.put_many(
        [
            ("million", np.arange(5050, 1_005_050)),
            *((f"small {i}", range(5000 + i, 5030 + i)) for i in range(20)),
            ("holder", np.arange(20_000)),
        ]
    )
    assert db.search(query, 2) == [("holder", 1.0, 100, 20_000), ("million", 0.5, 50, 10**6)]


def test_a_huge_set_among_small_ones_leaves_all_findable(db):
    small = {i: range(1000 * i, 1000 * i + 3 + i) for i in range(60)}
    db.put_many(small)
    db.put("huge", np.arange(100_000, 200_000))
    for method in METHODS:
        for key, members in [*small.items(), ("huge", np.arange(100_000, 200_000))]:
            assert db.search(members, method=method) == [(key, 1.0, len(members), len(members))]
    assert keys_of(db.search(range(100_000, 120_000), method="alsh")) == ["huge"]


def test_a_replaced_then_deleted_set_leaves_no_trace(both_kernels, db):
    a, b = range(16), range(8, 24)
    db.put(1, a)
    db.put(1, b)
    assert db.search(range(8)) == []
    assert db.delete(1)
    for method in METHODS:
        assert db.search(a, method=method) == db.search(b, method=method) == []


@every_method
def test_a_deleted_hit_gives_up_its_place(db, method):
    db.put_many((i, range(64 - i)) for i in range(8))
    db.delete(0)
    assert keys_of(db.search(range(64), 5, method=method)) == [1, 2, 3, 4, 5]


@every_method
def test_ties_go_to_the_key_stored_first(both_kernels, db, method):
    keys = random.Random(3).sample(range(1000), 30)
    db.put_many((key, range(8)) for key in keys)
    db.put(keys[0], range(8))  # replacing keeps the place
    db.delete(keys[1])
    db.put(keys[1], range(8))  # deleting loses it
    order = [keys[0], *keys[2:], keys[1]]
    for _ in range(2):
        assert keys_of(db.search(range(8), method=method)) == order[:10]
        assert keys_of(db.search(range(8), threshold=1, method=method)) == order == list(db)
        db.compact()


def test_equal_cosines_of_unequal_sets_tie(both_kernels, make_index):
    db = make_index(minhash=None, alsh=None)
    # a elements shared out of 2a²: the cosine is the same for every a.
    shares = [7, 1, 11, 3, 9, 2, 5, 10, 6]
    db.put_many((a, [*range(a), *range(100, 100 + 2 * a * a - a)]) for a in shares)
    for size in (11, 12, 13, 18, 23, 50):
        hits = db.search(range(size), metric="cosine")
        assert keys_of(hits) == shares
        assert len({hit.score for hit in hits}) == 1


@pytest.mark.parametrize("metric", METRICS[:4])
def test_a_score_meets_the_threshold_that_equals_it(both_kernels, make_index, metric):
    db = make_index(**EAGER)
    db.put_many((a, [*range(a), *range(1000, 1100 - a)]) for a in range(1, 101))
    for a in (7, 14, 28, 29, 55, 56, 57, 58, 70, 100):  # 0.07 * 100 > 7, and 0.29 * 100 < 29
        threshold = a / (200 - a) if metric == "jaccard" else a / 100
        for method in METHODS if a > 20 else ["exact"]:
            hits = db.search(range(100), metric=metric, threshold=threshold, method=method)
            assert (hits[-1].key, hits[-1].score, len(hits)) == (a, threshold, 101 - a)


@pytest.mark.parametrize(
    ("threshold", "least"),
    [(0.7, 7), (Fraction(7, 10), 7), (np.float32(0.8), 8)],
)
def test_thresholds_mean_the_decimal_that_they_stand_for(db, threshold, least):
    db.put_many((n, range(n)) for n in range(1, 11))
    assert db.search(range(10), threshold=threshold)[-1].key == least
    assert db.search(range(10), threshold=least / 10 + 1e-9)[-1].key == least + 1


@every_method
def test_defaults_and_extremes_of_k(db, method):
    db.put_many((i, range(4)) for i in range(300))
    assert len(db.search(range(4), method=method)) == 10
    assert len(db.search(range(4), np.int64(250), method=method)) == 250
    assert len(db.search(range(4), threshold=0.5, method=method)) == 300
    assert len(db.search(range(4), sys.maxsize, method=method)) == 300
    assert len(db.search(range(4), 10**30, method=method, where={}, candidates=10**30)) == 300
    assert db.search(range(4), metric="overlap", threshold=math.inf, method=method) == []


@every_method
def test_empty_things_match_nothing(both_kernels, db, method):
    assert db.search({"a"}, method=method) == []
    db.put_many({"empty": [], "full": ["a"]})
    for metric in METRICS:
        assert db.search([], metric=metric, threshold=0, method=method) == []
        assert keys_of(db.search({"a"}, metric=metric, threshold=0, method=method)) == ["full"]
    assert db.get("empty") == frozenset()


FILTERS = [
    {},
    {"group": 1},
    {"group": 1, "odd": True},
    {"group": 1, "odd": False},
    {"absent": None},
    lambda key, meta: meta is None,
    lambda key, meta: key.endswith("7"),
]


@every_method
def test_filters_equal_brute_force(both_kernels, db, method):
    model, queries = load(db, seed=4, count=80)
    for query in queries[::3]:
        for where in FILTERS:
            for options in ({"k": 2}, {"threshold": 0.3, "metric": "jaccard"}):
                if method == "exact":
                    expected = model.search(query, where=where, **options)
                    assert db.search(query, where=where, method=method, **options) == expected
                else:
                    assert_band_search(db, model, method, query, where=where, **options)


@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_a_filter_applies_before_k(db, method):
    # The one set in a hundred that passes also scores worst.
    rare = range(0, 1500, 100)
    db.put_many((i, range(30 if i in rare else 32), {"rare": i in rare}) for i in range(1500))
    assert keys_of(db.search(range(32), 10, where={"rare": True}, method=method)) == [*rare[:10]]


def test_a_filter_compares_whole_values_as_stored(db):
    db.put("x", [1], meta={"tags": ("a", "b"), "n": np.int64(3), "none": None, "in": {"k": 1}})
    db.put("bare", [1])
    for where in ({"tags": ("a", "b")}, {"tags": ["a", "b"]}, {"n": 3}, {"none": None}):
        assert keys_of(db.search([1], where=where)) == ["x"]
    for where in ({"tags": "a"}, {"n": "3"}, {"in": {}}):
        assert db.search([1], where=where) == []


def test_a_filter_may_read_the_index_and_its_errors_are_its_own(db):
    db.put_many({"a": [1, 2], "b": [1]})
    assert keys_of(db.search([1], where=lambda key, _: 2 not in db.get(key))) == ["b"]
    with pytest.raises(ZeroDivisionError):
        db.search([1], where=lambda key, meta: 1 / 0)


@pytest.mark.parametrize("method", ["minhash", "alsh"])
@every_metric
def test_the_likeliest_candidates_are_the_ones_verified(make_index, method, metric):
    db = make_index(minhash=Bands(1, 128))
    db.put_many((i, [*range(i % 40, i % 40 + 12), *range(100, 152)]) for i in range(300))
    db.put("best", range(64))
    assert db.search(range(64), 1, metric=metric, method=method, candidates=3)[0].key == "best"
    assert len(db.search(range(64), threshold=0, method=method, candidates=7)) == 7


@pytest.mark.parametrize("threads", [1, 3])
def test_search_many_equals_search_for_each(both_kernels, db, threads):
    model, queries = load(db, count=40)
    many = [*queries, []] * 50  # more than the threads take at once
    expected = [model.search(query, 3, metric="cosine") for query in [*queries, []]] * 50
    assert db.search_many(iter(many), 3, metric="cosine", threads=threads) == expected
    assert db.search_many([], threads=threads) == []
    for options in (
        {"method": "alsh"},
        {"method": "minhash", "candidates": 2},
        {"where": {"odd": True}},
        {"metric": "jaccard", "threshold": 0.9},
    ):
        expected = [db.search(query, **options) for query in queries]
        assert db.search_many(queries, threads=threads, **options) == expected


def test_search_many_reads_one_state(db):
    db.put("old", [1])

    def queries():
        yield [1]
        db.put("new", [1])
        yield [1]

    assert db.search_many(queries(), method="minhash") == [[("old", 1.0, 1, 1)]] * 2


def test_threads_in_snapshots_and_transactions(db):
    db.put("old", [1])
    with db.snapshot() as snapshot, db.transaction() as tx:
        tx.put("new", [1])
        for reader, keys in ((snapshot, ["old"]), (tx, ["old", "new"])):
            assert list(map(keys_of, reader.search_many([[1]] * 200, threads=2))) == [keys] * 200


def test_a_bad_query_among_many_raises(db):
    db.put("x", [1])
    with pytest.raises(lshdb.InvalidTypeError, match="float"):
        db.search_many([[1]] * 500 + [[1.5]], threads=2)


@every_metric
def test_similarity_equals_brute_force(both_kernels, db, metric):
    sets = {"a": range(10), "b": range(3, 700), "c": range(600, 900), "none": [], "nil": []}
    model = Model(sets.items())
    db.put_many(sets)
    for a in sets:
        for b in sets:
            assert db.similarity(a, b, metric=metric) == model.similarity(a, b, metric)


def test_estimated_similarity(make_index):
    db = make_index(alsh=Bands(1, 2048))
    db.put_many({"a": range(600), "b": range(200, 1000), "far": range(-500, 0), "none": []})
    agreement = np.mean(np.asarray(db.signature("a")) == np.asarray(db.signature("b")))
    assert db.similarity("a", "b", estimate=True) == pytest.approx(agreement)
    for metric in METRICS:
        exact = db.similarity("a", "b", metric=metric)
        assert db.similarity("a", "b", metric=metric, estimate=True) == pytest.approx(exact, 0.1)
    assert db.similarity("a", "a", estimate=True) == 1
    assert db.similarity("a", "far", estimate=True) == 0
    assert db.similarity("none", "none", estimate=True) == 0
