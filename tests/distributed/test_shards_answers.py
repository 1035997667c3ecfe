"""Three shards give the answers of one index, and of brute force."""

from itertools import combinations, islice

import numpy as np
import pytest

import lshdb
from lshdb.distributed import ShardedIndex, local, routes

METRICS = ["containment", "coverage", "jaccard", "cosine", "overlap"]


@pytest.fixture(scope="module")
def sharded(nodes, sets):
    with ShardedIndex.create("$DISK/answers", shards=3) as index:
        index.put_many([("gone", range(600)), *sets])
        index.delete("gone")  # leaves a hole among the ids
        yield index
        assert index.check() == []


@pytest.fixture(scope="module")
def single(sharded, sets, single_like):
    with single_like(sharded, sets) as index:
        yield index


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize(
    "options", [{}, {"k": 3}, {"threshold": 0.4}, {"where": {"part": 2}, "k": 4}], ids=str
)
def test_searches(sharded, single, sets, metric, options):
    queries = [[*members, "unseen"] for _, members, _ in sets[:40]]
    expected = single.search_many(queries, metric=metric, method="exact", **options)
    assert any(expected)
    assert sharded.search_many(iter(queries), metric=metric, method="exact", **options) == expected
    assert sharded.search(iter(queries[0]), metric=metric, method="exact", **options) == expected[0]


@pytest.mark.parametrize("metric", ["containment", "cosine", "overlap"])
@pytest.mark.parametrize(
    "weights", ["idf", {n: n % 7 / 3 for n in range(2000)}], ids=["idf", "map"]
)
def test_weighted_scores_are_equal_to_the_bit(sharded, single, sets, metric, weights):
    queries = [[*members, "unseen"] for _, members, _ in sets[:60]] + [[], range(600)]
    for limits in ({"k": 4}, {"threshold": 0.3}, {"where": {"part": 1}}):
        options = {"metric": metric, "weights": weights, **limits}
        expected = single.search_many(queries, **options)
        assert expected != single.search_many(queries, metric=metric, **limits)
        assert sharded.search_many(queries, **options) == expected
    assert sharded.search(queries[-1], **options) == expected[-1]
    assert sharded.explain(queries[0], **options) == single.explain(queries[0], **options)


def test_a_mapping_of_weights_stays_on_the_driver(sharded, single):
    weights = {**dict.fromkeys(range(2000), 2), (x for x in ""): 1}  # which cannot be pickled
    assert sharded.search(range(9), weights=weights) == single.search(range(9), weights=weights)


def test_any_of(sharded, single):
    options = {"k": 30, "where": {"part": lshdb.AnyOf([True, 3.0, "2", [4]])}}
    hits = sharded.search(range(300), **options)
    assert hits == single.search(range(300), **options)
    assert {single.meta(hit.key)["part"] for hit in hits} == {1, 3}


@pytest.mark.parametrize("method", ["minhash", "alsh"])
def test_band_searches(sharded, single, sets, method):
    queries, options = [members for _, members, _ in sets], {"threshold": 0.5, "method": method}
    assert sharded.search_many(queries, **options) == single.search_many(queries, **options)


def test_many_queries_and_none(sharded, single):
    queries = [[i % 600] for i in range(2500)]
    assert sharded.search_many(queries, 1, threads=2) == single.search_many(queries, 1)
    assert sharded.search_many([]) == []


def test_a_filter_function_runs_on_the_nodes(sharded, single):
    options = {"k": 5, "where": lambda key, meta: isinstance(key, bytes) and meta["part"] > 1}
    assert sharded.search(range(300), **options) == single.search(range(300), **options) != []


def test_reads(sharded, single, sets):
    assert len(sharded) == len(sets)
    assert "gone" not in sharded
    for key, members, meta in sets[:20]:
        assert key in sharded
        assert (sharded.get(key), sharded.meta(key)) == (members, meta)
        assert sharded.size(key) == len(members)
        assert (sharded.signature(key) == sharded.hasher.signature(members)).all()
    for a, b, _ in islice(single.pairs(0.3), 0, None, 40):
        for options in ({}, {"metric": "containment"}, {"metric": "cosine", "estimate": True}):
            assert sharded.similarity(a, b, **options) == single.similarity(a, b, **options)
    assert sharded.explain([1, 2]) == single.explain([1, 2])
    assert sharded.explain([1], method="alsh", where={"part": 1}).method == "alsh"
    stats, expected = sharded.stats(), single.stats()
    assert (stats.sets, stats.elements) == (expected.sets, expected.elements)
    assert stats.tables["keys"].entries == expected.tables["keys"].entries == len(sets)


@pytest.mark.parametrize("metric", METRICS)
def test_exact_pairs(sharded, single, metric):
    options = {"threshold": 5 if metric == "overlap" else 0.5, "metric": metric, "method": "exact"}
    found = sorted(sharded.pairs(**options), key=repr)
    assert found == sorted(single.pairs(**options), key=repr) != []


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_pairs_against_brute_force(sharded, single, sets, method):
    expected = {
        frozenset([a, b]): len(x & y) / len(x | y)
        for (a, x, _), (b, y, _) in combinations(sets, 2)
        if x & y and len(x & y) / len(x | y) >= 0.8
    }
    found = list(sharded.pairs(0.8, method=method))
    assert set(found) == set(single.pairs(0.8))
    assert len(found) == len(expected)
    assert {frozenset([a, b]): score for a, b, score in found} == expected


@pytest.mark.parametrize(
    ("metric", "method"), [("jaccard", "minhash"), ("coverage", "minhash"), ("containment", "alsh")]
)
def test_bands_find_and_miss_the_same_pairs(sharded, single, metric, method):
    found = sorted(sharded.pairs(0.1, metric=metric, method=method), key=repr)
    assert found == sorted(single.pairs(0.1, metric=metric, method=method), key=repr) != []


@pytest.mark.parametrize(
    ("method", "threshold"),
    [("exact", 0.2), ("minhash", 0.2), ("exact", 0.7), ("minhash", 0.8), ("auto", 0.8)],
)
def test_clusters_and_duplicates(sharded, single, method, threshold):
    options = {"threshold": threshold, "method": method}
    assert sharded.clusters(**options) == single.clusters(**options) != []
    found = sorted(sharded.duplicates(**options), key=repr)
    assert found == sorted(single.duplicates(**options), key=repr) != []


@pytest.mark.parametrize(("method", "threshold"), [("exact", 0.2), ("minhash", 0.8), ("auto", 0.8)])
def test_filters_reach_searches_and_joins(sharded, single, method, threshold):
    where = {"part": lshdb.Not(lshdb.Range(gt=0, lt=3))}
    options = {"threshold": threshold, "method": method, "where": where}
    assert sharded.search(range(600), where=where) == single.search(range(600), where=where)
    assert sharded.clusters(**options) == single.clusters(**options) != single.clusters(threshold)
    for verb in ("pairs", "duplicates"):
        ours, theirs = (sorted(getattr(db, verb)(**options), key=repr) for db in (sharded, single))
        assert ours == theirs != []


def test_queries_go_only_where_a_band_key_is_shared():
    hands = [([1, 2, 5, 5], [0, 1, 2, 3]), ([2, 3], [7, 8]), ([4, 2], [0, 9])]
    arrays = [(np.array(keys, np.uint64), np.array(ids, np.uint32)) for keys, ids in hands]
    *routed, _ = routes._route([[0, 1], [1, 2], [0, 2]], *arrays)
    listed = [{target: ids.tolist() for target, ids in part.items()} for part in routed]
    assert listed == [{0: [2, 3], 1: [1]}, {1: [], 2: [7]}, {0: [9], 2: []}]


@pytest.mark.parametrize("distinct", [False, True], ids=["copies", "near copies"])
def test_bridging_a_cluster_takes_linear_work(db, distinct):
    count = 500
    db.put_many((i, [*range(50), -1 - i * distinct]) for i in range(count))
    side = local.begin(
        db, 0, lshdb.search.request.Request(metric="jaccard", threshold=0.9, method="exact")
    )
    [(ids, groups)] = routes.pages(db, side, [1], local.clusters(db, side))[1]
    assert len(ids) == (count if distinct else 1)
    queries = local.queries(db, side, ids)
    assert len(local.bridges(db, side, queries, dict(zip(ids, groups, strict=True)))) == count


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda db: db.get("absent"), lshdb.MissingKeyError, "no set has the key 'absent'"),
        (lambda db: db.similarity(0, 999), lshdb.MissingKeyError, "999"),
        (lambda db: db.get(1.5), lshdb.InvalidTypeError, "a key must be"),
        (lambda db: db.search("word"), lshdb.InvalidTypeError, "text="),
        (lambda db: db.search([1], text="a"), lshdb.InvalidTypeError, "not both"),
        (lambda db: db.search([1], 0), lshdb.InvalidValueError, "k must"),
        (
            lambda db: db.search([0], where=lambda *_: 1 / 0, metric="x"),
            lshdb.InvalidValueError,
            "metric",
        ),
        (lambda db: db.search(range(99), where=lambda *_: 1 / 0), ZeroDivisionError, "division"),
        (lambda db: db.search([1], where=(x for x in "").send), lshdb.InvalidTypeError, "pickle"),
        (lambda db: db.search([1], weights={1: -1}), lshdb.InvalidValueError, "weight of 1"),
        (lambda db: db.text("absent"), lshdb.MissingKeyError, "absent"),
        (lambda db: db.pairs(2), lshdb.InvalidValueError, "threshold"),
        (lambda db: db.put("k", [None]), lshdb.InvalidTypeError, "missing values"),
        (lambda db: db.put("k", [1], meta=3), lshdb.InvalidTypeError, "mapping"),
        (lambda db: db.put_many([("k", [1]), ("j",)]), lshdb.InvalidTypeError, "item 1"),
        (lambda db: db.put_many([("k", [1]), ("j", [0.5])]), lshdb.InvalidTypeError, "item 1"),
        (lambda db: db.add("k", [1.5]), lshdb.InvalidTypeError, "float"),
        (lambda db: db.add_feature(1, ["k", "j", None]), lshdb.InvalidTypeError, "a key"),
        (lambda db: db.add_feature(1, "k"), lshdb.InvalidTypeError, "keys"),
        (lambda db: db.drop_features("k"), lshdb.InvalidTypeError, "collection"),
    ],
)
def test_errors_arrive_as_themselves(sharded, sets, call, error, words):
    with pytest.raises(error, match=words) as caught:
        call(sharded)
    assert type(caught.value) is error
    assert len(sharded) == len(sets)
