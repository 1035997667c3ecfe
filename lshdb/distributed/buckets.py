"""Gives sets bucket keys, so that similar sets share one, and partitions the keys among tasks.

A bucket is all the sets with one key. The keys are either MinHash band keys, or the rarest elements
of each set, as in prefix filtering.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lshdb import kernels
from lshdb.kernels.layout import MAX_REACH, U64, UNPADDED, ElementCounts, Hashes
from lshdb.kernels.sources import I64, Ids, Ragged
from lshdb.sketch.family import HashFamily

BucketKeyFunction: TypeAlias = Callable[[Ragged], Ragged]  # from sets to each one's bucket keys
KeyPartition: TypeAlias = tuple[Hashes, Ids]  # the keys for one task, and the id of each one's set

MISS_PROBABILITY = 1e-9  # the greatest allowed chance that two sets at the threshold share no band
_MAX_BANDS = 75  # enough for a threshold of 0.5, with two rows
SAMPLE_ELEMENTS = 1 << 24  # how many elements are sampled, to tell the rare ones from the common
_PRIME = 2**31 - 1  # Keys have equal low bits, so a power of two would not spread them.


class ElementSample(NamedTuple):
    """A sample of the element hashes of some sets, with how many sets and elements there are."""

    hashes: Hashes
    sets: int
    elements: int


def bands(threshold: float) -> tuple[int, int] | None:
    """Returns the rows and the count of MinHash bands for a Jaccard threshold.

    A pair at the threshold shares none of them with a chance of at most `MISS`. The result is None
    if the threshold is so low that this would take too many bands.
    """
    for rows in (4, 3, 2):
        band_miss = 1 - threshold**rows
        if band_miss**_MAX_BANDS <= MISS_PROBABILITY:
            count = math.ceil(math.log(MISS_PROBABILITY, band_miss)) if band_miss else 1
            return rows, count
    return None


def band_keys(rows: int, count: int, sets: Ragged) -> Ragged:
    """Returns each set's MinHash band keys, for `count` bands of `rows` rows."""
    family = HashFamily(rows * count, seed=0)
    return kernels.band_sets(family.functions, sets, [(rows, count, UNPADDED)])[0]


def prefix_keys(counts: ElementCounts, threshold: float, sets: Ragged) -> Ragged:
    """Returns each set's prefix as keys: its rarest elements, by the frequencies in `counts`.

    A prefix is long enough that two sets which reach the Jaccard threshold must share a key.
    """
    keys, sizes, _ = kernels.cut_prefixes(sets.values, sets.offsets.view(U64), counts, threshold)
    return Ragged(keys | U64.type(MAX_REACH), np.append(0, sizes.cumsum(dtype=I64)))


def by_prefixes(threshold: float, *samples: ElementSample) -> BucketKeyFunction:
    """Returns a function from sets to their prefix keys, with rarity judged by the samples."""
    # Counts start at two: an element that the samples lack, or have once, may yet be in two sets.
    counts = np.full(1 + sum(len(sample.hashes) for sample in samples), 2, np.uint16)
    for sample in samples:
        kernels.count_hashes(sample.hashes, counts, 0, 1)
    return partial(prefix_keys, counts, threshold)


def choose(threshold: float, exact: bool, *samples: ElementSample) -> BucketKeyFunction:
    """Returns the function that gives sets their bucket keys in a join at a Jaccard threshold.

    It uses prefixes, which miss no pair, unless `exact` is false and bands would make fewer keys.
    That matters because a set may be sent once for each of its keys, and a prefix grows with the
    set.
    """
    if not exact and (shape := bands(threshold)):
        rows, count = shape
        prefix_key_count = (1 - threshold) * sum(sample.elements for sample in samples)
        band_key_count = count * sum(sample.sets for sample in samples)
        if band_key_count < prefix_key_count:
            return partial(band_keys, rows, count)
    return by_prefixes(threshold, *samples)


def split_by_task(values: NDArray[Any], tasks: NDArray[Any], count: int) -> list[NDArray[Any]]:
    """Returns, for each of `count` tasks, its values in order. `tasks` gives each value's task."""
    narrow = tasks.astype(np.uint16)  # which NumPy sorts by radix
    bounds = np.bincount(narrow, minlength=count).cumsum()[:-1]
    return np.split(values[narrow.argsort(kind="stable")], bounds)


def partition_keys(keys: Hashes, ids: Ids, count: int) -> list[KeyPartition]:
    """Splits bucket keys, each with its set's id, among `count` tasks.

    Equal keys go to the same task, whichever process calls this.
    """
    partitions = split_by_task(np.arange(len(keys)), keys % _PRIME % count, count)
    return [(keys[positions], ids[positions]) for positions in partitions]
