"""The statistics of a promised recall: what a count of collisions says of an overlap.

A search counts, for each set, how many of the query's keys lead to it. The keys are bands, or a
sample of the query's elements. A *bound* on the set's overlap follows from that count, and is too
low with a chance of at most 1 - recall. A true hit can be missed only if its own bound is too low,
so the promise holds for each hit, whatever the other sets are and however many hits are wanted.
"""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from lshdb.config import Bands
from lshdb.kernels import layout
from lshdb.kernels.layout import OverlapModel
from lshdb.store.engine.keyspace import ALSH
from lshdb.store.engine.scheme import IndexScheme

DEFAULT_RECALL = 0.95  # that the ALSH bands keep, unless another is asked for

_DISCOUNT = 0.5  # collisions taken off a candidate's count before its overlap is estimated
_SUMMED_COUNTS = 64  # below this count, the binomial tail is added up term by term
_BISECTIONS = 30
_ROUNDING = 1 + 1e-9  # keeps a bound from falling below a whole number by a rounding error

# With no keys at all, a set's overlap is bounded by its size and the query's.
SIZES_ALONE = OverlapModel(np.ones(1), layout.SAMPLED, least=0, bounds=True)


@lru_cache(maxsize=64)
def upper_limits(trials: int, recall: float) -> NDArray[np.float64]:
    """Returns, for each number of successes, an upper limit on the chance of a success.

    These are the one-sided limits of Clopper and Pearson: whatever the true chance is, the limit
    reaches it with a probability of at least `recall`. None is below (successes + 1) / trials. From
    there on the binomial tail is the heaviest among independent trials with that mean chance
    (Hoeffding, 1956), so the limits also hold for unequal chances and for draws without
    replacement.
    """
    if recall == 1:
        return np.ones(trials + 1)
    counts = np.arange(trials - 1)  # the last two limits are 1
    low, high = (counts + 1) / trials, np.ones(len(counts))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_high_enough = _is_unlikely(middle, trials, recall)
        low, high = np.where(is_high_enough, low, middle), np.where(is_high_enough, middle, high)
    return np.concatenate([high, np.ones(2)])


def _is_unlikely(chances: NDArray[np.float64], trials: int, recall: float) -> NDArray[np.bool_]:
    """Returns for each c whether at most c successes have a probability of at most 1 - recall.

    `chances[c]` is the chance of one success, and is above (c + 1) / trials.
    """
    # Zubkov and Serov (2013) bound the tail by a normal one, and give away less than one count.
    rates = np.arange(1, len(chances) + 1) / trials
    divergence = rates * np.log(rates / chances) + (1 - rates) * np.log((1 - rates) / (1 - chances))
    unlikely = 2 * trials * divergence >= max(NormalDist().inv_cdf(recall), 0) ** 2
    # That would be much of a small count.
    first = chances[:_SUMMED_COUNTS, None]
    counts = np.arange(len(first))
    ways = np.cumsum(np.log((trials - counts + 1) / np.maximum(counts, 1)) * (counts > 0))
    terms = np.exp(ways + counts * np.log(first) + (trials - counts) * np.log1p(-first))
    unlikely[:_SUMMED_COUNTS] = np.tril(terms).sum(axis=1) <= 1 - recall
    return np.asarray(unlikely)


@lru_cache(maxsize=64)
def sample_bounds(size: int, recall: float) -> OverlapModel:
    """Returns the bounds that a random sample of so many of the query's elements gives."""
    return OverlapModel(upper_limits(size, recall) * _ROUNDING, layout.SAMPLED, 0, bounds=True)


def sample_estimates(size: int) -> OverlapModel:
    """Returns the estimates that a random sample of so many of the query's elements gives."""
    return OverlapModel(np.arange(size + 1) / size, layout.SAMPLED, least=1, bounds=False)


@lru_cache(maxsize=64)
def alsh_bounds(scheme: IndexScheme, recall: float) -> OverlapModel:
    """Returns the bounds that the collisions in an index's ALSH table give."""
    bands = scheme.bands[ALSH]
    colliding = np.minimum(upper_limits(bands.count, recall) / _padding_luck(scheme), 1)
    return OverlapModel(_shares(colliding, bands) * _ROUNDING, _padding(scheme, ALSH), 0, True)


@lru_cache(maxsize=64)
def band_estimates(scheme: IndexScheme, table: int) -> OverlapModel:
    """Returns the estimates that the collisions in a band table give."""
    bands = scheme.bands[table]
    # One collision, which made the set a candidate, says little, yet would credit a large set
    # with the whole query: discount it.
    colliding = np.maximum(np.arange(bands.count + 1) - _DISCOUNT, 0) / bands.count
    return OverlapModel(_shares(colliding, bands), _padding(scheme, table), least=1, bounds=False)


def _shares(colliding: NDArray[np.float64], bands: Bands) -> NDArray[np.float64]:
    """Returns, for each chance that a band collides, the overlap as a share of M + |q|.

    M is the padded size of the set. With an overlap of a, one row of the signatures agrees with
    probability a / (M + |q| - a).
    """
    agreement = colliding ** (1 / bands.rows)
    return np.asarray(agreement / (1 + agreement))


def _padding(scheme: IndexScheme, table: int) -> int:
    """Returns the kernels' number for the way in which a band table pads its sets."""
    if table != ALSH:
        return layout.UNPADDED
    padding = scheme.config.padding
    return layout.PAD_TO_POWER_OF_TWO if isinstance(padding, str) else padding


def _padding_luck(scheme: IndexScheme) -> float:
    """Returns the least ratio of a set's expected collisions in this index to the theory's.

    One draw u for each row decides for all sets whether the padding wins it, so a seed with high
    draws lowers every set's collisions, for every query. With t the size of the union over that of
    the padding, a row escapes the padding with probability 1 - u^t, where the theory has the mean
    over u, t / (1 + t). Allowing for the worst t makes the promise hold for each seed.
    """
    bands, padding = scheme.bands[ALSH], scheme.config.padding
    draws = (scheme.family.functions[2, : bands.rows * bands.count] + 0.5) / 2**32
    # Padding to a power of two adds fewer elements than the set has.
    t = np.geomspace(1 if isinstance(padding, str) else 1 / padding, 1e6, 200)[:, None]
    ratios = -np.expm1(t * np.log(draws)) * (1 + t) / t
    by_band = ratios.reshape(len(t), bands.count, bands.rows).prod(axis=2)
    return float(np.clip(by_band.mean(axis=1).min(), 1e-9, 1))


def least_jaccard(metric: int, threshold: float) -> float:
    """Returns the least Jaccard similarity that a set can have with a score of `threshold`."""
    return {layout.JACCARD: threshold, layout.COSINE: threshold * threshold}.get(metric, 0.0)


def minhash_risk(bands: Bands, jaccard: float) -> float:
    """Returns the chance that a set with this Jaccard similarity shares no band with the query."""
    return (1 - jaccard**bands.rows) ** bands.count


def jaccard_for(bands: Bands, recall: float) -> float:
    """Returns the Jaccard similarity from which a set shares a band with this chance."""
    return math.pow(1 - math.pow(1 - recall, 1 / bands.count), 1 / bands.rows)


@lru_cache
def least_collisions(bands: Bands, jaccard: float, added_risk: float) -> int:
    """Returns how many bands to ask a candidate to share, at this Jaccard threshold.

    It is the most that adds no more than `added_risk` to the chance of missing a set at the
    threshold. Common elements make thousands of sets share one band, and few share several.
    """
    agree, count, least, risk = jaccard**bands.rows, bands.count, 1, 0.0
    if not 0 < agree < 1:
        return count if agree else 1
    while least < count:
        ways = math.log(math.comb(count, least))
        risk += math.exp(ways + least * math.log(agree) + (count - least) * math.log1p(-agree))
        if risk > added_risk:
            break
        least += 1
    return least
