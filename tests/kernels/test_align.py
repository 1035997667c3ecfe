"""The alignment of two sequences, against the usual table and the compiled twin."""

import random

import numpy as np
import pytest

from lshdb.kernels import reference

_core = pytest.importorskip("lshdb.kernels._core")


def shared_length(ours, theirs):
    """Checks that both kernels agree on a true alignment, and returns its length."""
    arrays = np.array(ours, np.uint64), np.array(theirs, np.uint64)
    gaps = _core.align(*arrays)
    assert gaps == reference.align(*arrays)
    i = j = shared = 0
    for start, stop, their_start, their_stop in [*gaps, (len(ours), 0, len(theirs), 0)]:
        assert ours[i:start] == theirs[j:their_start]
        shared += start - i
        i, j = stop, their_stop
    return shared


def test_what_is_shared_is_a_longest_common_subsequence():
    rng = random.Random(0)
    for _ in range(500):
        items = range(rng.randint(1, 6))
        ours, theirs = (rng.choices(items, k=rng.randrange(20)) for _ in range(2))
        row = [0] * (len(theirs) + 1)
        for item in ours:
            above = row[:]
            for j, other in enumerate(theirs):
                row[j + 1] = above[j] + 1 if item == other else max(row[j], above[j + 1])
        assert shared_length(ours, theirs) == row[-1]


def test_more_edits_than_one_round_takes():
    theirs = [item for item in range(2400) if item % 2 == 0]
    assert shared_length(list(range(2400)), theirs) == 1200
    assert shared_length([], theirs) == 0
