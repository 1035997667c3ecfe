"""Keys under which similar sets meet, and dealing them out to tasks."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lshdb import kernels
from lshdb.kernels.layout import FARTHEST, U64, UNPADDED, ElementCounts, Hashes
from lshdb.kernels.sources import I64, Ids, Ragged
from lshdb.sketch.family import HashFamily

KeysOf: TypeAlias = Callable[[Ragged], Ragged]  # each set's keys
Hand: TypeAlias = tuple[Hashes, Ids]  # keys, and the set of each

MISS = 1e-9  # the chance that two sets at the threshold share no band
_MOST_BANDS = 75  # enough for a threshold of 0.5, with two rows
SAMPLE = 1 << 24  # elements, by which the rare are told from the common
_PRIME = 2**31 - 1  # a key's low bits are all alike, so a power of two would not part them


class Sample(NamedTuple):
    """Some of the elements of so many sets, which have so many in all."""

    hashes: Hashes
    sets: int
    elements: int


def bands(threshold: float) -> tuple[int, int] | None:
    """Rows and a count that keep to `MISS`; None if the threshold is too low for that."""
    for rows in (4, 3, 2):
        if (failing := 1 - threshold**rows) ** _MOST_BANDS <= MISS:
            return rows, math.ceil(math.log(MISS, failing)) if failing else 1
    return None


def band_keys(rows: int, count: int, sets: Ragged) -> Ragged:
    family = HashFamily(rows * count, seed=0)
    return kernels.band_sets(family.functions, sets, [(rows, count, UNPADDED)])[0]


def prefix_keys(counts: ElementCounts, threshold: float, sets: Ragged) -> Ragged:
    """The sets' rarest elements, as many as make sure that partners share one."""
    keys, sizes, _ = kernels.cut_prefixes(sets.values, sets.offsets.view(U64), counts, threshold)
    return Ragged(keys | U64.type(FARTHEST), np.append(0, sizes.cumsum(dtype=I64)))


def by_prefixes(threshold: float, *samples: Sample) -> KeysOf:
    # From two up, since an element that the samples lack, or have once, may yet be in two sets.
    counts = np.full(1 + sum(len(sample.hashes) for sample in samples), 2, np.uint16)
    for sample in samples:
        kernels.count_hashes(sample.hashes, counts, 0, 1)
    return partial(prefix_keys, counts, threshold)


def choose(threshold: float, exact: bool, *samples: Sample) -> KeysOf:
    """Prefixes, which miss nothing; unless bands may serve, and make fewer keys.

    A set may be sent once for each of its keys, and a prefix grows with the set.
    """
    elements, sets = sum(s.elements for s in samples), sum(s.sets for s in samples)
    if not exact and (shape := bands(threshold)) and (1 - threshold) * elements > shape[1] * sets:
        return partial(band_keys, *shape)
    return by_prefixes(threshold, *samples)


def split(values: NDArray[Any], tasks: NDArray[Any], count: int) -> list[NDArray[Any]]:
    """The values for each task, in their order."""
    narrow = tasks.astype(np.uint16)  # which NumPy sorts by radix
    bounds = np.bincount(narrow, minlength=count).cumsum()[:-1]
    return np.split(values[narrow.argsort(kind="stable")], bounds)


def deal(keys: Hashes, ids: Ids, count: int) -> list[Hand]:
    """Equal keys come into the same hand, whoever deals them."""
    hands = split(np.arange(len(keys)), keys % _PRIME % count, count)
    return [(keys[hand], ids[hand]) for hand in hands]
