"""The ranking kernel's shortcuts against the model, on an index that crosses many small windows.

Its runs are left unmerged, with removals; it has bitmaps, long arrays, ties, and sets at the edges
of the size classes. Thresholds are scores that some set has, so a bound off by one loses a hit.
"""

import math
import random

import pytest
from model import METRICS, WEIGHTED_METRICS, AnyOf, Model, assert_band_search

import lshdb
from lshdb import kernels
from lshdb.kernels import _core as core
from lshdb.kernels import reference
from lshdb.search import bands, plan
from lshdb.search.bounded import BoundedSearch
from lshdb.search.request import Request
from lshdb.store.engine.keyspace import ALSH, MINHASH
from lshdb.store.engine.records import Commit
from lshdb.store.tables import runs

UNIVERSE = range(3000)
ODDS = [1 / (rank + 1) for rank in UNIVERSE]
FILTERS = [
    None,
    None,
    {"half": 0},
    {"rare": 7},
    {"rare": AnyOf([1, 2, 3]), "half": 1},
    {"rare": -1},
]


def some_set(rng, earlier):
    if earlier and rng.random() < 0.4:
        members = sorted(rng.choice(earlier))
        return {
            *rng.sample(members, max(1, len(members) - rng.randint(0, 2))),
            rng.choice(UNIVERSE),
        }
    return set(rng.choices(UNIVERSE, ODDS, k=1 + int(60 * rng.random() ** 3)))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    rng, model, sets = random.Random(0), Model(), []

    def item(key):
        sets.append(some_set(rng, sets))
        return key, sets[-1], {"half": rng.randrange(2), "rare": rng.randrange(150)}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runs, "BLOCK_BYTES", 1500)
        patch.setattr(runs, "FAN_IN", 99)
        db = lshdb.open(tmp_path_factory.mktemp("shortcuts") / "index", create=True)
        for keys in (range(900), range(300, 500), rng.sample(range(1200), 400)):
            items = list(map(item, keys))
            assert db.put_many(items) == model.put_many(items)
        with db.transaction() as tx:
            for key in rng.sample(list(model), 100):
                assert tx.delete(key) == model.delete(key)
            assert tx.drop_features([2, 40]) == model.drop_features([2, 40])
    assert db.stats().tables["postings"].runs >= 4
    with db:
        yield db, model


@pytest.fixture(params=core.INSTRUCTION_SETS)
def rng(request):
    core.use_instruction_set(request.param)
    core.use_window(128)
    yield random.Random(request.param)
    core.use_window(1 << 30)
    core.use_instruction_set(core.INSTRUCTION_SETS[-1])


def some_query(rng, model):
    members = sorted(model.get(rng.choice(list(model))))
    part = rng.sample(members, (len(members) + 1) // 2)
    common = rng.sample(range(6), rng.randint(1, 3))
    return rng.choice(
        [
            members,
            part,
            part + common,
            common,
            [*common, rng.randrange(99)],
            range(rng.randrange(500)),
        ]
    )


def assert_agrees(db, model, rng, query, **options):
    """For some k, and for the score of some hit as the threshold."""
    options["where"] = rng.choice(FILTERS)
    everything = db.search(query, threshold=0, **options)
    assert everything == model.search(query, threshold=0, **options)
    for k in (1, 3, 10, 60):
        assert db.search(query, k, **options) == everything[:k]
    for hit in everything[:40:13]:
        expected = [other for other in everything if other.score >= hit.score]
        assert db.search(query, threshold=hit.score, **options) == expected
        assert db.search(query, 5, threshold=hit.score, **options) == expected[:5]


def test_every_metric_and_filter(stored, rng, rounds):
    for _ in range(rounds(120, 3000)):
        query = some_query(rng, stored[1])
        assert_agrees(*stored, rng, query, metric=rng.choice(METRICS))


def test_weights(stored, rng, rounds):
    for _ in range(rounds(60, 2000)):
        query = some_query(rng, stored[1])
        # Weights that differ by less than a counter's unit leave the order to the exact sums.
        weight = rng.choice(
            [rng.random, lambda: 1 + rng.random() / 3000, lambda: rng.randrange(3) / 8]
        )
        weights = "idf" if len(query) < 50 and rng.random() < 0.3 else {e: weight() for e in query}
        assert_agrees(*stored, rng, query, metric=rng.choice(WEIGHTED_METRICS), weights=weights)


def test_the_best_candidates_are_the_first_of_all(stored, rng, rounds, monkeypatch):
    """However few are kept, they are those of the reference, which estimates every set's score."""
    (db, model), declining = stored, plan.Costs(0, 1, 0, -1, 0, 0)
    monkeypatch.setattr(plan, "costs", lambda _: declining)
    for _ in range(rounds(25, 1000)):
        query, table = [kernels.hash_set(some_query(rng, model))], rng.choice([ALSH, ALSH, MINHASH])
        options = {"metric": rng.choice(METRICS), "threshold": rng.choice([0, 0.3, 0.8])}
        with monkeypatch.context() as patch, db._view() as view:
            for name in reference.__all__:
                patch.setattr(kernels, name, getattr(reference, name))
            view.shared = Commit(view.shared.record, view.state)  # the handles are the core's
            [(every, _)] = bands.search(
                view, table, query, Request(**options), None, bands.Aim.LIST
            )
        with db._view() as view:
            for most in (1, 4, 30, 200):
                request = Request(candidates=most, **options)
                [(best, _)] = bands.search(view, table, query, request, None, bands.Aim.VERIFY)
                assert best.tolist() == every[:most].tolist()


def test_a_search_by_bounds_equals_the_references(stored, rng, rounds, monkeypatch):
    """A low recall leaves much to the bounds, and both kernels must pass over the same sets."""
    (db, model), costs = stored, plan.Costs(0, 1, 0, math.inf, 1, 0)
    monkeypatch.setattr(plan, "costs", lambda _: costs)

    def by_bands(view, query, request):
        search = BoundedSearch(view, query, request, request.k, None)
        assert search.by_bands(math.inf)
        return search.best.tolist()

    for _ in range(rounds(4, 500)):
        query, metric = kernels.hash_set(some_query(rng, model)), rng.choice(METRICS)
        limits = rng.choice([{"k": 3}, {"k": 40}, {"threshold": 0.6}])
        request = Request(metric=metric, where=rng.choice(FILTERS), recall=0.5, **limits)
        with monkeypatch.context() as patch, db._view() as view:
            for name in reference.__all__:
                patch.setattr(kernels, name, getattr(reference, name))
            view.shared = Commit(view.shared.record, view.state)
            expected = by_bands(view, query, request)
        with db._view() as view:
            assert by_bands(view, query, request) == expected


@pytest.mark.parametrize("by_postings", [False, True])
def test_band_candidates_are_verified_alike_from_either_table(stored, monkeypatch, by_postings):
    costs = plan.Costs(0, 1, 0, 0 if by_postings else math.inf, 1e-9, 0)
    monkeypatch.setattr(plan, "costs", lambda _: costs)
    (db, model), rng = stored, random.Random(1)
    for metric in METRICS:
        query, where = some_query(rng, model), rng.choice(FILTERS)
        options = {"metric": metric, "where": where, "threshold": 0.1}
        assert_band_search(db, model, "alsh", query, **options)
        assert_band_search(db, model, "alsh", query, 5, **options)


@pytest.mark.parametrize("method", ["auto", "minhash", "alsh"])
@pytest.mark.parametrize("where", [None, {"half": 1}, lambda key, meta: key % 9 == 0])
def test_threads_change_no_answer(stored, method, where):
    (db, model), rng = stored, random.Random(2)
    queries = [some_query(rng, model) for _ in range(140)]
    options = {"metric": "jaccard", "threshold": 0.8, "method": method, "where": where}
    each = [db.search(query, 3, **options) for query in queries]
    assert any(each)
    assert db.search_many(queries, 3, threads=2, **options) == each


def test_a_set_of_any_size_is_found_at_its_own_score(make_index, rng):
    db, sizes = make_index(), [*range(1, 70)] * 4
    db.put_many(enumerate(map(range, sizes)))
    db.search(range(5), 20, metric="jaccard")  # turns many down, so the size classes are read
    for metric in ("jaccard", "cosine"):
        everything = db.search(range(80), 999, metric=metric)
        for count in range(4, len(sizes) + 1, 4):
            options = {"metric": metric, "threshold": everything[count - 1].score}
            assert db.search(range(80), method="exact", **options) == everything[:count]


@pytest.mark.parametrize("size", [6, 8, 12, 64])
def test_the_largest_of_a_size_class_beats_the_one_before(db, size):
    poor = [0, *range(100, 300)]  # enough are turned down for the size classes to be read
    db.put_many(enumerate([*[poor] * 64, range(size - 1), range(size - 1), range(size)]))
    assert db.search(range(80), 1, metric="jaccard") == [(66, size / 80, size, size)]


def test_a_query_of_many_lists_crosses_wide_windows(make_index, rng):
    db = make_index(minhash=None, alsh=None)
    items = [(n, [n % 3, *rng.sample(range(6000), n % 5)]) for n in range(9000)]
    db.put_many(items)
    for options in ({"k": 2000}, {"metric": "coverage", "threshold": 1}):
        assert db.search(range(5000), **options) == Model(items).search(range(5000), **options)


def test_an_id_is_sought_at_either_end_of_a_row(make_index):
    """The common element's list is arrays of 512, and the ids on both sides of a joint adjoin."""
    db, common = make_index(), [n for n in range(40_000) if (n + 1) % 64 < 2]
    holders = {common[510]: ["rare"], common[511]: ["rare"], common[512]: ["rare"]}
    holders = {n: ["common", *holders.get(n, ())] for n in common}
    db.put_many((n, holders.get(n, ())) for n in range(40_000))
    assert [hit.key for hit in db.search(["common", "rare"], threshold=1)] == common[510:513]
