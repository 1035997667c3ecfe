"""Estimates how much each column tells from the tables themselves, without labels.

The evidence is each record's best partner and its runner-up, which is nearly always a wrong one.
With little of it, as in a table of a few rows, the defaults stand.
"""

from collections.abc import Sequence

import numpy as np

from lshdb.jobs.match.scores.pairs import ScoredPairs, TopTwo
from lshdb.jobs.match.scores.vectors import FloatArray, IntArray, TokenizedCells, entry_positions
from lshdb.kernels.layout import Vectors

_PRIOR_RECORDS = 10  # pseudo-records, which pull an estimate from few real ones to its default
_MIN_PAIRS = 30  # from which the columns' weights are learnt, if there are so many
_MIN_WEIGHT = 0.03  # a column's least weight, with which it still breaks ties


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
