"""The entries that an edit changes, against Python's sets."""

import random

import numpy as np

from lshdb import kernels
from lshdb.kernels.layout import REMOVED, U32, U64
from lshdb.kernels.sources import Ragged


def ragged(sets):
    return Ragged.of([np.array(sorted(row), U64) for row in sets])


def test_rows_lose_their_removed_keys_and_then_gain_the_added(both_kernels):
    rng = random.Random(0)
    keys = [0, 2**64 - 1, *(rng.getrandbits(64) for _ in range(10))]
    sides = [[set(rng.sample(keys, rng.randrange(12))) for _ in range(300)] for _ in range(3)]
    expected = [sorted(row - gone | new) for row, gone, new in zip(*sides, strict=True)]
    assert [row.tolist() for row in kernels.edited_rows(*map(ragged, sides)).rows()] == expected


def test_only_keys_that_come_or_go_make_entries(both_kernels):
    rng = random.Random(0)
    for count in (0, 1, 7, 300):
        ids, keys = rng.sample(range(10**6), count), [rng.getrandbits(64) for _ in range(30)]
        before, after = ([set(rng.sample(keys, rng.randrange(30))) for _ in ids] for _ in range(2))
        expected = []
        for id, old, new in zip(ids, before, after, strict=True):
            expected += [(key, id) for key in new - old]
            expected += [(key, id | REMOVED) for key in old - new]
        rows = ragged(before), ragged(after)
        assert kernels.changed_entries(*rows, np.array(ids, U32)).tolist() == sorted(expected)
