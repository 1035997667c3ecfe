"""Joining an index with itself: pairs, clusters and duplicates."""

import random
from itertools import islice

import pytest
from model import METHODS, METRICS, Model, families, share_a_band

from lshdb import Bands, kernels

every_method = pytest.mark.parametrize("method", [*METHODS, "auto"])


@pytest.fixture
def model(db):
    items = families(random.Random(5), 70, largest=40)
    model = Model()
    for target in (db, model):
        target.put_many(items)
        target.delete(items[2][0])
    return model


@pytest.fixture
def probes(monkeypatch):
    """Grows by an item for each query that is put to a table."""
    made, rank = [], kernels.rank

    def counted(runs, sizes, fetch, queries, *options):
        made.extend(queries)
        return rank(runs, sizes, fetch, queries, *options)

    monkeypatch.setattr(kernels, "rank", counted)
    return made


def scores(pairs):
    listed = list(pairs)
    assert len({frozenset(pair[:2]) for pair in listed}) == len(listed)  # each pair once
    return {(a, b): score for a, b, score in listed}


def dropped(duplicates):
    listed = list(duplicates)
    assert len({key for key, _, _ in listed}) == len(listed)
    return {key: (kept, score) for key, kept, score in listed}


@pytest.mark.parametrize("metric", METRICS)
def test_pairs_equal_brute_force(db, model, metric):
    for threshold in (0, 4) if metric == "overlap" else (0.5, 1):
        expected = model.pairs(threshold, metric)
        assert expected
        assert scores(db.pairs(threshold, metric=metric)) == expected


@pytest.mark.parametrize("threshold", [0.3, 0.8, 1])
def test_clusters_and_duplicates_equal_brute_force(db, model, threshold):
    pairs = model.pairs(threshold)
    for method in ("exact", "auto"):
        assert db.clusters(threshold, method=method) == model.clusters(pairs) != []
        assert dropped(db.duplicates(threshold, method=method)) == model.duplicates(pairs)


def test_minhash_joins_the_pairs_that_share_a_band(both_kernels, db, model):
    signatures = {key: db.signature(key) for key in model}
    everything = model.pairs(0.25)
    pairs = {
        (a, b): score
        for (a, b), score in everything.items()
        if share_a_band(db.config.minhash, signatures[a], signatures[b])
    }
    assert model.pairs(0.8).keys() <= pairs.keys() < everything.keys()
    assert scores(db.pairs(0.25, method="minhash")) == pairs
    assert db.clusters(0.25, method="minhash") == model.clusters(pairs)
    assert dropped(db.duplicates(0.25, method="minhash")) == model.duplicates(pairs)


@pytest.mark.parametrize("metric", ["jaccard", "containment", "coverage"])
def test_alsh_gives_no_false_pair_and_misses_few(db, model, metric):
    expected = model.pairs(0.8, metric)
    found = scores(db.pairs(0.8, metric=metric, method="alsh"))
    assert found.items() <= expected.items()
    assert len(found) >= 0.9 * len(expected)


@every_method
def test_a_chain_is_one_cluster_but_only_near_sets_are_dropped(both_kernels, db, method):
    # Neighbours have Jaccard 19/21; the next but one, 18/22.
    db.put_many((i, range(i, i + 20)) for i in (0, 4, 2, 1, 3, 100))
    assert db.clusters(0.9, method=method) == [[0, 4, 2, 1, 3]]
    assert list(db.duplicates(0.9, method=method)) == [(1, 0, 19 / 21), (3, 4, 19 / 21)]


@every_method
def test_empty_sets_are_not_duplicates_but_short_texts_are(db, method):
    texts = ["", "Hello", "...", "hello!", "hello world", "", "world"]
    with db.transaction() as tx:
        for key, text in enumerate(texts):
            tx.put(key, text=text)
    assert list(db.pairs(0, method=method)) == [(1, 3, 1.0)]
    assert db.clusters(1, method=method) == [[1, 3]]
    assert list(db.duplicates(0.8, method=method)) == [(3, 1, 1.0)]


@every_method
def test_of_three_copies_exactly_one_is_kept(db, method):
    for key in "bca":
        db.put(key, text="the same words in the same order")
    assert list(db.duplicates(0.8, method=method)) == [("c", "b", 1.0), ("a", "b", 1.0)]
    assert len(db) == 3


def test_an_empty_index_has_no_pairs(db):
    assert list(db.pairs(0)) == db.clusters(0) == list(db.duplicates(0)) == []


@pytest.mark.parametrize(("method", "threshold"), [("exact", 0.4), ("minhash", 0.8)])
@pytest.mark.parametrize("first", [range(20), range(21)], ids=["a copy first", "a near one first"])
def test_many_copies_take_few_searches(make_index, probes, rounds, first, method, threshold):
    db, count = make_index(minhash=Bands(1, 4), alsh=None), rounds(1500, 100_000)
    db.put_many((i, range(20) if i else first) for i in range(count))
    assert db.clusters(threshold, method=method) == [[*range(count)]]
    assert dropped(db.duplicates(threshold, method=method)).keys() == {*range(1, count)}
    assert 2 <= len(probes) <= 10


def test_pairs_are_streamed(db, probes):
    db.put_many((i, range(8)) for i in range(1500))
    for metric in ("jaccard", "cosine"):
        assert list(islice(db.pairs(1, metric=metric), 2)) == [(0, 1, 1.0), (0, 2, 1.0)]
    assert 1 <= len(probes) <= 300


@pytest.mark.parametrize("threshold", [0.5, 0.7, 0.8, 1])
def test_prefixes_and_searches_answer_in_the_same_order(db, model, threshold):
    def answers(reader):
        verbs = reader.pairs, reader.clusters, reader.duplicates
        return [list(verb(threshold, method="exact")) for verb in verbs]

    with db.transaction() as tx:
        searched = answers(tx)
    assert answers(db) == searched


def test_sets_that_share_most_elements_need_no_search(make_index, probes):
    db = make_index(alsh=None)
    db.put_many((i, [*range(80), *range(100 * i + 100, 100 * i + 120)]) for i in range(8000))
    assert list(db.pairs(0.8)) == db.clusters(0.8) == list(db.duplicates(0.8)) == probes == []


def test_sets_without_rare_elements_are_searched_for(make_index, probes):
    rng, db = random.Random(1), make_index(minhash=None, alsh=None)
    db.put_many((i, rng.sample(range(60), 30)) for i in range(5000))
    assert list(db.duplicates(0.8)) == [] and probes


def test_deleting_the_duplicates_as_they_come_keeps_the_file_small(make_index):
    sizes = []
    for listed in (list, iter):
        db = make_index()
        db.put_many((i, range(i // 2 * 50, i // 2 * 50 + 50)) for i in range(100))
        for key, _, _ in listed(db.duplicates(0.8)):
            db.delete(key)
        assert len(db) == 50
        sizes.append(db.stats().file_bytes)
    assert sizes[0] == sizes[1]


def test_a_join_on_an_index_reads_one_state_while_it_is_written(db):
    db.put_many((i, range(i, i + 10)) for i in range(6))
    seen = []
    for a, b, _ in db.pairs(0.8):
        seen.append((a, b))
        db.delete(b)
        db.put(f"new {a}", range(10))
    assert seen == [(i, i + 1) for i in range(5)]


def test_a_join_in_a_transaction_survives_deletions(db):
    db.put_many((i, range(i, i + 10)) for i in range(6))
    with db.transaction() as tx:
        for _, later, _ in tx.pairs(0.8):
            tx.delete(later)
    assert list(db) == [0, 2, 4]


def test_a_join_in_a_transaction_survives_new_sets(db):
    db.put_many((i, range(i, i + 10)) for i in range(6))
    with db.transaction() as tx:
        for key, _, _ in tx.duplicates(0.8):
            tx.put(f"note on {key}", range(2, 12))
    assert {"note on 1", "note on 3", "note on 5"} <= set(db)
