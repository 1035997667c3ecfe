"""A promised recall: the bounds against exact probabilities, and searches for planted answers."""

import math
import random

import numpy as np
import pytest
from model import METRICS, Model, families, keys_of

import lshdb
from lshdb import Bands
from lshdb.search import plan, recall

ALSH_ONLY = {"postings": False, "minhash": None, "keep_elements": False}
OUTSIDE = 1 << 40  # no planted set has an element from here on


def binomial_tail(most, trials, chance):
    """The probability of at most so many successes."""
    return math.fsum(
        math.exp(
            math.lgamma(trials + 1)
            - math.lgamma(c + 1)
            - math.lgamma(trials - c + 1)
            + c * math.log(chance)
            + (trials - c) * math.log1p(-chance)
        )
        for c in range(most + 1)
    )


@pytest.mark.parametrize("promised", [0.3, 0.9, 0.99, 0.999999])
@pytest.mark.parametrize("trials", [1, 2, 5, 128, 700])
def test_the_limits_are_those_of_the_binomial(trials, promised):
    limits = recall.upper_limits(trials, promised)
    assert len(limits) == trials + 1
    assert (np.diff(limits) >= 0).all()
    for count in range(0, trials - 1, 1 + trials // 30):
        if limits[count] < 1:
            assert binomial_tail(count, trials, limits[count]) <= (1 - promised) * (1 + 1e-9)
        if promised > 0.5 and count < trials - 3:  # and they give away less than a count
            assert binomial_tail(count + 1, trials, limits[count]) > 1 - promised


@pytest.mark.parametrize("promised", [0.3, 0.9, 0.99])
def test_a_samples_bounds_hold_for_the_hypergeometric(promised):
    query, sample = 600, 128
    bounds = np.floor(recall.sample_bounds(sample, promised).shares * query)
    for overlap in range(1, query + 1, 7):
        too_low = np.flatnonzero(bounds < overlap).tolist()
        ways = sum(math.comb(overlap, c) * math.comb(query - overlap, sample - c) for c in too_low)
        assert ways / math.comb(query, sample) <= 1 - promised


@pytest.fixture
def loosen(monkeypatch):
    """Returns a function that makes the bounds take five times the risk that they may."""

    def apply():
        limits = recall.upper_limits
        monkeypatch.setattr(recall, "upper_limits", lambda n, r: limits(n, 1 - 5 * (1 - r)))
        for name in ("alsh_bounds", "sample_bounds"):
            monkeypatch.setattr(recall, name, getattr(recall, name).__wrapped__)

    return apply


class Planted:
    """Sets of one size with nothing in common, and queries that share `overlap` with one of them.

    Decoys share one element less with every query, so that the bar of a top 1 is as high as it can
    be. They are the likelier candidates, as they hold nothing else.
    """

    def __init__(self, db, size, overlap, sets, extra=0):
        self.db, self.size, self.overlap, self.sets = db, size, overlap, sets
        self.rest = np.arange(OUTSIDE, OUTSIDE + overlap - 1 + extra)
        db.put_many((n, np.arange(n * size, (n + 1) * size), {"odd": n % 2}) for n in range(sets))
        db.put_many((f"decoy {n}", self.rest[: overlap - 1], {"odd": n % 2}) for n in range(70))

    def recall(self, trials, **options):
        """The share of the queries that find their set."""
        rng, found = np.random.default_rng(self.size), 0
        for trial in range(trials):
            key = trial % self.sets
            own = key * self.size + rng.choice(self.size, self.overlap, replace=False)
            # New elements each time, or the decoys would win the same rows of every query.
            unseen = np.arange(self.overlap // 2) - OUTSIDE * (trial + 1)
            query = np.concatenate([own, self.rest, unseen])
            where = {"odd": key % 2} if trial % 3 == 0 else None
            limit = {"k": 1} if trial % 2 else {"threshold": self.overlap}
            hits = self.db.search(query, metric="overlap", where=where, **limit, **options)
            found += keys_of(hits) == [key]
        return found / trials


@pytest.mark.parametrize(
    ("size", "overlap", "sets", "trials"),
    [(10, 2, 600, 600), (100, 10, 600, 600), (3000, 200, 100, 600), (1_000_000, 42_000, 1, 40)],
)
def test_alsh_keeps_its_promise_at_every_size(make_index, size, overlap, sets, trials):
    planted = Planted(make_index(**ALSH_ONLY), size, overlap, sets)
    for promised in (0.9, 0.99):
        assert planted.recall(trials, recall=promised) >= promised


@pytest.mark.parametrize("promised", [0.9, 0.99])
def test_a_looser_bound_breaks_the_promise(make_index, loosen, promised):
    planted = Planted(make_index(**ALSH_ONLY), 3000, 200, 100)
    loosen()
    assert planted.recall(600, recall=promised) < promised


@pytest.mark.parametrize(("bands", "padding"), [(Bands(1, 128), 400), (Bands(2, 200), "classes")])
def test_other_bands_and_padding_keep_it(make_index, bands, padding):
    planted = Planted(make_index(alsh=bands, padding=padding, **ALSH_ONLY), 100, 30, 400)
    assert 0.9 <= planted.recall(400, recall=0.9) < 1
    assert planted.recall(400) >= 0.95


def test_a_seed_whose_padding_wins_too_often_keeps_it(make_index, monkeypatch):
    """The sets share the padding's draws, so such a seed is unlucky for every query."""

    def luck(seed):
        draws = lshdb.sketch.family.HashFamily(32, seed).functions[2] / 2**32
        return -np.log(draws).mean()

    settings = {"alsh": Bands(1, 32), "padding": 600, "seed": min(range(300), key=luck)}
    planted = Planted(make_index(**settings, **ALSH_ONLY), 100, 50, 400)
    assert planted.recall(400, recall=0.9) >= 0.9
    monkeypatch.setattr(recall, "_padding_luck", lambda scheme: 1)
    monkeypatch.setattr(recall, "alsh_bounds", recall.alsh_bounds.__wrapped__)
    assert planted.recall(400, recall=0.9) < 0.9


def test_forty_elements_find_their_huge_set(make_index):
    db, rng = make_index(**ALSH_ONLY), random.Random(0)
    db.put("huge", np.arange(300_000))
    db.put_many((n, rng.sample(range(2000), 60)) for n in range(500))
    for _ in range(50):
        query = rng.sample(range(2000), 40)
        assert db.search(query, method="alsh")[0] == ("huge", 1.0, 40, 300_000)


@pytest.mark.parametrize("metric", METRICS)
def test_a_recall_of_one_is_exact_without_postings(both_kernels, make_index, metric):
    db, items = make_index(postings=False, alsh=Bands(2, 4)), families(random.Random(0), 60)
    model = Model(items)
    db.put_many(items)
    assert db.delete(items[3][0]) == model.delete(items[3][0])
    for _, query, _ in items[:4]:
        for where in (None, {"group": 1}, lambda key, meta: key < "s3"):
            for limits in ({"k": 3}, {"threshold": 0}, {"k": 2, "threshold": 0.4}):
                options = {"metric": metric, "where": where, **limits}
                assert db.search(query, recall=1, **options) == model.search(query, **options)


@pytest.mark.parametrize("postings", [False, True])
@pytest.mark.parametrize("where", [None, {"kept": True}, lambda key, meta: True])
def test_candidates_are_a_hard_cap_that_may_void_the_promise(make_index, postings, where):
    db = make_index(postings=postings)
    db.put_many((n, [*range(n % 7, 30), *range(100, 2000)], {"kept": True}) for n in range(50))
    few = {"method": "alsh", "threshold": 0.1, "candidates": 5, "where": where}
    assert len(db.search(range(30), **few)) <= 5
    verb = "may void" if callable(where) else "voids"
    assert f"candidates=5 {verb} the promise" in db.explain(range(30), **few).reason
    enough = few | {"candidates": 50}
    assert len(db.search(range(30), **enough)) == 50
    assert "voids" not in db.explain(range(30), **enough).reason


def test_minhash_keeps_a_recall_or_says_what_it_can(db):
    db.put_many((n, range(100)) for n in range(300))
    options = {"method": "minhash", "metric": "jaccard"}
    assert len(db.search(range(100), threshold=0.6, recall=0.98, **options)) == 300
    capped = db.explain(range(100), threshold=0.6, recall=0.98, candidates=9, **options)
    assert "voids" in capped.reason
    with pytest.raises(lshdb.InvalidValueError, match=r"recall of 0\.8732 .* threshold of 0\.547"):
        db.search(range(100), threshold=0.5, recall=0.95, **options)
    assert db.search(range(100), threshold=0.5, recall=0.8732, **options)
    assert db.search(range(100), threshold=0.547, recall=0.95, **options)
    assert db.search(range(100), threshold=0.74, recall=0.95, method="minhash", metric="cosine")
    for call in (
        lambda: db.search([1], recall=0.5, **options),
        lambda: db.search([1], threshold=0.9, recall=0.5, method="minhash"),
        lambda: db.search([1], threshold=0.999, recall=1, **options),
        lambda: db.pairs(0.3, recall=0.5, **options),
    ):
        with pytest.raises(lshdb.InvalidValueError, match="minhash bands"):
            call()


def test_auto_takes_only_bands_that_keep_the_recall(make_index):
    db, bare = make_index(), make_index(postings=False)
    db.put("x", range(400))
    near = {"metric": "jaccard", "threshold": 0.6}  # which the bands find 98.8% of the time
    for promised, methods in ((0.98, ["minhash", "minhash"]), (0.99, ["exact", "alsh"])):
        assert [
            each.explain(range(400), recall=promised, **near).method for each in (db, bare)
        ] == methods


def test_pairs_keep_a_recall(make_index):
    db, items = make_index(postings=False), families(random.Random(2), 150)
    db.put_many(items)
    every = set(db.pairs(0.4, metric="containment", recall=1))
    some = set(db.pairs(0.4, metric="containment", recall=0.5))
    assert some < every
    assert len(some) >= 0.5 * len(every)


@pytest.mark.parametrize("bad", [0, -0.1, 1.5, math.nan, "0.9", True])
def test_a_bad_recall_is_refused(db, bad):
    with pytest.raises(lshdb.Error, match="recall must be"):
        db.search([1], recall=bad)


@pytest.fixture
def dear_postings(monkeypatch):
    """Makes a small index plan as a large one would, whose postings take long to count."""
    costs = plan.Costs(0, 1, 0, math.inf, 1e9, 0)
    monkeypatch.setattr(plan, "costs", lambda view: costs)
    monkeypatch.setattr(plan, "counting_cost", lambda view, query: 200)


def test_a_sample_keeps_its_promise(make_index, dear_postings, loosen):
    db = make_index(minhash=None, alsh=None, keep_elements=False)
    planted = Planted(db, 1000, 250, 150, extra=600)
    plan_for = db.explain(range(1200), metric="overlap", threshold=250, recall=0.9)
    assert plan_for.method == "sample"
    assert db.explain(range(1200), metric="overlap", threshold=250).method == "exact"
    assert 0.9 <= planted.recall(300, recall=0.9) < 1
    assert planted.recall(300, recall=0.99) >= 0.99
    assert planted.recall(100) == planted.recall(100, recall=1) == 1
    loosen()
    assert planted.recall(300, recall=0.9) < 0.9


@pytest.mark.parametrize("metric", METRICS)
def test_a_large_query_is_exact_by_sizes(both_kernels, make_index, dear_postings, metric):
    rng, db = random.Random(1), make_index(minhash=None, alsh=None)
    sizes = [int(3 * 1.03 ** rng.randrange(150)) for _ in range(300)]
    items = [(n, rng.sample(range(900), size), {"odd": n % 2}) for n, size in enumerate(sizes)]
    items += [(f"copy of {n}", members, meta) for n, members, meta in items[:80]]
    model, query = Model(items), rng.sample(range(900), 600)
    db.put_many(items)
    assert db.delete(sizes.index(max(sizes))) == model.delete(sizes.index(max(sizes)))
    for where in (None, {"odd": 1}, lambda key, meta: meta["odd"]):
        fifth = db.search(query, 5, metric=metric)[-1][1]
        for limits in ({"k": 1}, {"k": 7}, {"threshold": fifth}):
            options = {"metric": metric, "where": where, **limits}
            assert db.search(query, **options) == model.search(query, **options)
            assert db.search_many([[1], query], **options)[1] == model.search(query, **options)
