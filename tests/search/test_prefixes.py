"""The Jaccard join by prefixes, against brute force and against its reference."""

import random
import tempfile
from itertools import combinations

import numpy as np
import pytest

import lshdb
from lshdb import kernels, tokenizer
from lshdb.kernels import _core, reference
from lshdb.kernels.sources import Ragged
from lshdb.search import prefixes, spill
from lshdb.search.prefixes import PrefixJoin, SetCollection

THRESHOLDS = [0.01, 1 / 3, 0.5, 0.7, 0.8, 0.9, 1.0]


def collected(sets):
    collection = SetCollection()
    for members in sets:
        collection.extend(kernels.hash_set(members), np.array([len(members)]))
    return collection


def crowded(seed, count=120):
    """Small sets over few elements, so that many pairs lie exactly on a threshold."""
    rng, sets = random.Random(seed), []
    for _ in range(count):
        members = set(rng.sample(range(rng.choice([12, 40, 400])), rng.randrange(11)))
        if sets and rng.random() < 0.6:
            members = rng.choice(sets) ^ set(rng.sample(range(60), rng.randrange(3)))
        sets.append(members)
    return sets


def brute_force(sets, threshold):
    found = {}
    for (a, ours), (b, theirs) in combinations(enumerate(sets), 2):
        if ours & theirs and (score := len(ours & theirs) / len(ours | theirs)) >= threshold:
            found.setdefault(a, []).append((score, b, len(ours & theirs), len(theirs)))
    return [(a, sorted(found[a], key=lambda m: (-m[0], m[1]))) for a in sorted(found)]


@pytest.mark.parametrize("threshold", THRESHOLDS)
def test_the_join_equals_brute_force(both_kernels, rounds, threshold):
    for seed in range(rounds(1, 30)):
        sets = crowded(seed)
        join, expected = PrefixJoin(collected(sets), threshold), brute_force(sets, threshold)
        assert list(join.pairs()) == expected != []
        partnered = {id for a, found in expected for id in (a, *(match[1] for match in found))}
        assert join.partnered().tolist() == sorted(partnered)
        done, later = np.zeros(len(sets), bool), dict(expected)
        for id in range(len(sets)):
            done[id] = True
            assert join.remaining(id, done) == later.get(id, [])


@pytest.mark.parametrize("threshold", THRESHOLDS)
def test_it_does_in_small_steps_with_few_counters_and_on_disk(monkeypatch, threshold):
    for name, value in {"STEP": 64, "MOST_COUNTERS": 500, "_QUERIES": 7, "_ENOUGH": 3}.items():
        monkeypatch.setattr(prefixes, name, value)
    monkeypatch.setattr(spill, "MEMORY", 200)
    sets = crowded(99, 400)
    assert list(PrefixJoin(collected(sets), threshold).pairs()) == brute_force(sets, threshold)


def test_every_subset_on_the_threshold_is_found():
    for size in range(1, 36):
        sets = [set(range(size)), *(set(range(part)) for part in range(size // 2, size))]
        for threshold in (0.6, 0.7, 0.8, 0.9):
            found = list(PrefixJoin(collected(sets), threshold).pairs())
            assert found == brute_force(sets, threshold)


@pytest.mark.parametrize("threshold", THRESHOLDS)
def test_the_kernels_equal_their_twins(threshold):
    hashes, bounds = collected([*crowded(1), set(range(3000))]).arrays
    results = []
    for module in (_core, reference):
        counts = np.random.default_rng(0).choice([0, 0, 0, 9, 700, 65534], 5000).astype(np.uint16)
        for part in range(3):
            module.count_hashes(hashes, counts, part, 3)
        cut = module.cut_prefixes(hashes, bounds, counts, threshold)
        results.append([array.tolist() for array in (counts, *cut)])
    assert results[0] == results[1]


@pytest.mark.parametrize("flags", [(False, False), (False, True), (True, True)])
def test_rows_are_hashed_as_by_the_twin(flags):
    rng, cut = random.Random(2), lshdb.Tokenizer(keep_symbols=True)
    texts = [" ".join(rng.choices("ab+é", k=rng.choice([0, 1, 9, 300]))) for _ in range(110)]
    cells = [
        *(tokenizer.text_source(cut, text) for text in texts),
        *[reference.element_source([1, 1])] * 10,
    ]
    marks = np.array([0, 2**64 - 1, 12345], np.uint64)
    salts = Ragged.of([marks[:size] for size in (1, 2, 3)] * 20)
    results = [module.hash_rows(cells, salts, *flags) for module in (_core, reference)]
    ours, theirs = ([part.tolist() for rows in result for part in rows] for result in results)
    assert ours == theirs and all(ours)


def test_what_all_sets_share_brings_no_candidate():
    # Any two have Jaccard 2/3, and agree in a fifth of their bands.
    sets = [{*range(80), *range(100 * i + 100, 100 * i + 120)} for i in range(8000)]
    join = PrefixJoin(collected(sets), 0.8)
    assert list(join.pairs()) == []
    # A shared element is in every prefix, but no set is within its reach: no list is walked.
    keys = join._table.keys
    reaches = reference.joining.MAX_REACH - keys % (reference.joining.MAX_REACH + 1)
    _, lengths = np.unique(keys[reaches >= 100] >> np.uint64(24), return_counts=True)
    assert len(keys) >= 8000 and lengths.sum() == 0


def test_sets_that_are_done_are_passed_once():
    join = PrefixJoin(collected([set(range(20))] * 500), 0.8)
    done = np.ones(500, bool)
    assert join.remaining(0, done) == []
    assert set(join._table.hops.tolist()) == {0, 499}


def test_no_room_for_the_temporary_file_is_explained(monkeypatch, tmp_path):
    monkeypatch.setattr(spill, "MEMORY", 64)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(lshdb.StorageError, match=r"missing.*TMPDIR"):
        collected([range(100)])
