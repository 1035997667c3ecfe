"""Estimates column weights and a score threshold from the tables themselves, without labels.

The evidence is each record's best partner and its runner-up, which is nearly always a wrong one.
With little of it, as in a table of a few rows, the defaults stand.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lshdb.jobs.match.pairs import ScoredPairs
from lshdb.jobs.match.vectors import FloatArray, IntArray, TokenizedCells, entry_positions
from lshdb.kernels.layout import Vectors

THRESHOLDS = np.arange(35, 85, 5) / 100  # those that may be chosen

_PRIOR_RECORDS = 10  # pseudo-records, which pull an estimate from few real ones to its default
_MIN_PAIRS = 30  # from which the columns' weights are learnt, if there are so many
_MIN_WEIGHT = 0.03  # a column's least weight, with which it still breaks ties
_MIN_RECORDS = 100  # needed to estimate a threshold


class TopTwo(NamedTuple):
    """The best pair and the second best of each left record that has at least two."""

    best: ScoredPairs
    runner_up: ScoredPairs

    @classmethod
    def of(cls, pairs: ScoredPairs) -> "TopTwo":
        """Picks them from ordered pairs."""
        second = np.flatnonzero(pairs.ranks() == 1)
        return cls(pairs.take(second - 1), pairs.take(second))


def estimate_column_weights(
    cells: Sequence[TokenizedCells],
    vectors: Sequence[Vectors],
    token_weights: FloatArray,
    priors: Sequence[FloatArray],
    top_two: TopTwo,
) -> list[FloatArray]:
    """Returns new weights for the columns of each of the two tables.

    A column weighs by how much of it the partner has too, in the highest-scoring pairs. So prices,
    notes and codes that the other table lacks come to weigh next to nothing. What the runner-up has
    too counts half: an album's name does not tell its songs apart. A column whose weight in
    `priors` is 0 must prove more than half as good as the best.
    """
    # Only the top tenth, since most records may have no true partner.
    surest = top_two.best.by_score()[: max(_MIN_PAIRS, len(top_two.best.left) // 10)]

    def shared(side: int, pairs: ScoredPairs) -> tuple[FloatArray, IntArray]:
        rows, other = (pairs.left[surest], pairs.right[surest]), 1 - side
        return _shared_mass(cells[side], rows[side], vectors[other], rows[other], token_weights)

    weights = []
    for side, prior in enumerate(priors):
        best, seen = shared(side, top_two.best)
        runner_up, _ = shared(side, top_two.runner_up)
        worth = np.maximum(best - runner_up / 2, 0)
        worth = worth / worth.max() if worth.any() else prior
        # The prior must fade fast, or a long and useless column would keep too much.
        worth = prior + (worth - prior) * seen**2 / (seen**2 + _PRIOR_RECORDS**2)
        weights.append(np.where((prior > 0) | (worth > 0.5), np.maximum(worth, _MIN_WEIGHT), 0))
    return weights


def _shared_mass(
    cells: TokenizedCells,
    rows: IntArray,
    vectors: Vectors,
    others: IntArray,
    token_weights: FloatArray,
) -> tuple[FloatArray, IntArray]:
    """Measures, column by column, how much of some records their partners have too.

    `rows` of `cells` are paired with `others` of `vectors`. Returns for each column the share of
    its squared token weight that the partners have, and its number of non-empty cells.
    """
    other_tokens, _, other_offsets = vectors
    places, sizes = entry_positions(other_offsets, others)
    theirs = np.repeat(np.arange(len(others)), sizes) << 32 | other_tokens[places]  # (pair, token)
    numbers = (rows[:, None] * cells.width + np.arange(cells.width)).ravel()
    places, sizes = entry_positions(cells.offsets, numbers)
    pairs, columns = np.divmod(np.repeat(np.arange(len(numbers)), sizes), cells.width)
    tokens = cells.tokens[places]
    mass = token_weights[tokens] ** 2
    is_shared = np.isin(pairs << 32 | tokens, theirs)
    found = np.bincount(columns, np.where(is_shared, mass, 0), cells.width)
    total = np.bincount(columns, mass, cells.width)
    return found / np.maximum(total, 1e-30), (sizes.reshape(-1, cells.width) > 0).sum(axis=0)


def exclusiveness(top_two: TopTwo) -> float:
    """Returns how nearly the tables match one to one, from 0 to 1.

    Of the left records whose best partner leads by at least the median margin, it is the share that
    have that partner to themselves.
    """
    margins = top_two.best.score - top_two.runner_up.score
    clear = top_two.best.right
    if len(margins):
        clear = clear[margins >= np.median(margins)]
    return float((np.bincount(clear) == 1).sum() / (len(clear) + _PRIOR_RECORDS))


def estimate_threshold(chosen: FloatArray, decoys: FloatArray, count: int) -> float:
    """Returns the one of `THRESHOLDS` that promises the best F1, for `count` left records.

    `chosen` has the scores of the pairs that they got, and `decoys` those of their decoys.
    A record's decoy is the pair that it would have had in place of the one chosen. One whose
    partner is absent scores about as the better of two decoys. The records that score under the
    median decoy then tell how many partners are absent, as in Storey's estimate of false
    discoveries, and so how many pairs above each threshold are wrong.
    """
    if count < _MIN_RECORDS:
        return float(THRESHOLDS[0])
    decoys = np.pad(decoys, (0, count - len(decoys)))
    low = max(np.median(decoys), THRESHOLDS[0])
    absent = min((count - (chosen > low).sum()) / (decoys <= low).mean() ** 2, count)
    wrong = absent * (1 - (decoys[:, None] < THRESHOLDS).mean(axis=0) ** 2)
    above = (chosen[:, None] >= THRESHOLDS).sum(axis=0)
    true = np.maximum(above - wrong, 0)
    return float(THRESHOLDS[np.argmax(true / np.maximum(above + true.max(), 1))])
