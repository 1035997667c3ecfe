"""Regrouping, with its tasks run in this process, against brute force."""

import random
from functools import partial
from itertools import combinations

import loopback  # noqa: F401  (before Ray)
import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from lshdb import kernels
from lshdb.distributed import buckets, components
from lshdb.kernels.sources import Ragged


@pytest.fixture
def regroup(monkeypatch):
    """Returns the numbers of the sets in each group, and how many were sent on the way."""
    sent = []

    def call(function, *arguments):
        if function is components._local_components:
            sent.extend(len(piece.places) for piece in arguments[1:])
        return function(*arguments)

    monkeypatch.setattr(components, "task", call)
    monkeypatch.setattr(components, "scatter", lambda function, _, *arguments: function(*arguments))

    def run(sets, count, threshold, exact):
        if not exact and (shape := buckets.bands(threshold)):  # as for larger sets than these
            monkeypatch.setattr(buckets, "choose", lambda *_: partial(buckets.band_keys, *shape))
        parts = [
            components.Part.numbered(
                n,
                Ragged.of(list(map(kernels.hash_set, sets[n::count]))),
                np.arange(n, len(sets), count),
            )
            for n in range(count)
        ]
        found = components.regroup(parts, threshold, exact)
        return [[int(n) for piece in pieces for n in piece.extras[0]] for pieces in found], sum(
            sent
        )

    return run


def labels(edges, count):
    a, b = np.array(edges, int).reshape(-1, 2).T
    graph = coo_array((np.ones(len(a)), (a, b)), (count, count))
    return connected_components(graph, directed=False)[1]


@pytest.mark.parametrize("sample", [50, 10**6])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("threshold", [0.2, 0.5, 0.8, 1])
def test_groups_hold_whole_components(regroup, sets, monkeypatch, threshold, exact, sample):
    monkeypatch.setattr(buckets, "SAMPLE_ELEMENTS", sample)
    chain = [set(range(1000 + n, 1009 + n)) for n in range(60)]  # neighbours score 0.8
    members = [members for _, members, _ in sets] + chain
    random.Random(0).shuffle(members)
    pairs = [
        (a, b)
        for (a, x), (b, y) in combinations(enumerate(members), 2)
        if x & y and len(x & y) / len(x | y) >= threshold
    ]
    found, _ = regroup(members, 7, threshold, exact)
    group_of = {n: group for group, numbers in enumerate(found) for n in numbers}
    assert sorted(n for numbers in found for n in numbers) == sorted({n for p in pairs for n in p})
    assert all(group_of[a] == group_of[b] for a, b in pairs)
    assert len(set(group_of.values())) > 1


@pytest.mark.parametrize("exact", [False, True])
def test_copies_travel_once_and_strangers_never(regroup, exact):
    copies = [range(100 * (n % 20), 100 * (n % 20) + 100) for n in range(2000)]
    strangers = [range(-50 * n - 50, -50 * n) for n in range(1000)]
    found, sent = regroup(copies + strangers, 30, 0.8, exact)
    assert sum(map(len, found)) == sent == len(copies)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("members", [[], [[]] * 4, [[1], [2]]])
def test_nothing_to_group(regroup, members, exact):
    assert regroup(members, 3, 0.8, exact) == ([[], [], []], 0)


@pytest.mark.parametrize("threshold", [0.5, 0.6, 0.7, 0.8, 0.95, 1])
def test_bands_keep_to_their_chance(threshold):
    rows, count = buckets.bands(threshold)
    assert (1 - threshold**rows) ** count <= buckets.MISS_PROBABILITY


@pytest.mark.parametrize(
    ("threshold", "exact", "size", "keys"),
    [
        (0.8, False, 102, 21),
        (0.8, False, 1002, 40),
        (0.8, True, 1002, 201),
        (0.4, False, 1002, 602),
    ],
)
def test_only_large_sets_go_by_bands(threshold, exact, size, keys):
    part = components.Part.numbered(0, Ragged.of([kernels.hash_set(range(size))]))
    assert (
        len(buckets.choose(threshold, exact, components._sample(part, 99))(part.sets).values)
        == keys
    )


def test_bands_agree_as_often_as_the_chance_assumes():
    rows, count = buckets.bands(0.8)
    ours, theirs = (
        buckets.band_keys(
            rows,
            count,
            Ragged.of([kernels.hash_set(range(n, n + size)) for n in range(0, 20_000, 10)]),
        )
        for size in (4, 5)
    )
    agreeing = (ours.values == theirs.values).reshape(-1, count).sum(axis=1)
    chance = 0.8**rows
    assert agreeing.mean() == pytest.approx(count * chance, rel=0.03)
    assert agreeing.var() == pytest.approx(count * chance * (1 - chance), rel=0.15)


@pytest.mark.parametrize("edges", [0, 300, 900])
def test_roots(edges):
    a, b = np.random.default_rng(edges).integers(0, 1000, (2, edges))
    expected = labels(list(zip(a, b, strict=True)), 1000)
    least = np.unique(expected, return_index=True)[1]
    assert components.roots(a, b, 1000).tolist() == least[expected].tolist()
