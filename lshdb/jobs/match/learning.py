"""What the tables themselves tell about how to compare them, without any labels.

The evidence is each record's best partner and its runner-up, which is nearly always a wrong one.
With little of it, as in a table of a few rows, the defaults stand.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lshdb.jobs.match.pairs import Pairs
from lshdb.jobs.match.vectors import Cells, Numbers, Reals, spans
from lshdb.kernels.layout import Vectors

THRESHOLDS = np.arange(35, 85, 5) / 100  # those that may be chosen

_DOUBT = 10  # imagined records that show nothing, beside the real ones
_FEWEST = 30  # records from which the weights of columns are learnt, if there are so many
_LIGHTEST = 0.03  # a column's least weight, with which it still breaks ties
_ENOUGH = 100  # records from which to choose a threshold


class Leads(NamedTuple):
    """The two best pairs of each left record that has two."""

    best: Pairs
    next: Pairs

    @classmethod
    def of(cls, pairs: Pairs) -> "Leads":
        second = np.flatnonzero(pairs.ranks() == 1)
        return cls(pairs.take(second - 1), pairs.take(second))


def column_weights(
    cells: Sequence[Cells],
    vectors: Sequence[Vectors],
    of_tokens: Reals,
    before: Sequence[Reals],
    leads: Leads,
) -> list[Reals]:
    """For each table: a column weighs by how much of it the partner has, in the surest pairs.

    So prices, notes and codes that the other table lacks come to weigh next to nothing. What the
    runner-up has too counts half: an album's name does not tell its songs apart. A column that
    weighed nothing before must prove at least half as good as the best.
    """
    # Only the top tenth, since most records may have no true partner.
    surest = leads.best.falling()[: max(_FEWEST, len(leads.best.left) // 10)]
    weights = []
    for side, prior in enumerate(before):
        (best, seen), (runner_up, _) = (
            _found(cells[side], rows[side], vectors[1 - side], rows[1 - side], of_tokens)
            for rows in ((pairs.left[surest], pairs.right[surest]) for pairs in leads)
        )
        worth = np.maximum(best - runner_up / 2, 0)
        worth = worth / worth.max() if worth.any() else prior
        # The doubt fades fast, or a long and useless column would keep too much.
        worth = prior + (worth - prior) * seen**2 / (seen**2 + _DOUBT**2)
        weights.append(np.where((prior > 0) | (worth > 0.5), np.maximum(worth, _LIGHTEST), 0))
    return weights


def _found(
    cells: Cells, rows: Numbers, vectors: Vectors, others: Numbers, of_tokens: Reals
) -> tuple[Reals, Numbers]:
    """For each column: its share in `rows` that the other records have too, and its full cells."""
    places, sizes = spans(vectors[2], others)
    theirs = np.repeat(np.arange(len(others)), sizes) << 32 | vectors[0][places]
    numbers = (rows[:, None] * cells.width + np.arange(cells.width)).ravel()
    places, sizes = spans(cells.offsets, numbers)
    pairs, columns = np.divmod(np.repeat(np.arange(len(numbers)), sizes), cells.width)
    tokens = cells.tokens[places]
    mass, shared = of_tokens[tokens] ** 2, np.isin(pairs << 32 | tokens, theirs)
    found, total = (np.bincount(columns, part, cells.width) for part in (mass * shared, mass))
    return found / np.maximum(total, 1e-30), (sizes.reshape(-1, cells.width) > 0).sum(axis=0)


def exclusiveness(leads: Leads) -> float:
    """From 0 to 1: of the records with a clear favourite, the share that have it to themselves."""
    margins = leads.best.score - leads.next.score
    clear = leads.best.right[margins >= np.median(margins)] if len(margins) else leads.best.right
    return float((np.bincount(clear) == 1).sum() / (len(clear) + _DOUBT))


def threshold(chosen: Reals, decoys: Reals, count: int) -> float:
    """The least score of a match that promises the best F1, from the scores of `count` records.

    A record's decoy is the pair that it would have had in place of the one chosen. One whose
    partner is absent scores about as the better of two decoys. The records that score under the
    median decoy then tell how many partners are absent, as in Storey's estimate of false
    discoveries, and so how many pairs above each threshold are wrong.
    """
    if count < _ENOUGH:
        return float(THRESHOLDS[0])
    decoys = np.pad(decoys, (0, count - len(decoys)))
    low = max(np.median(decoys), THRESHOLDS[0])
    absent = min((count - (chosen > low).sum()) / (decoys <= low).mean() ** 2, count)
    wrong = absent * (1 - (decoys[:, None] < THRESHOLDS).mean(axis=0) ** 2)
    above = (chosen[:, None] >= THRESHOLDS).sum(axis=0)
    true = np.maximum(above - wrong, 0)
    return float(THRESHOLDS[np.argmax(true / np.maximum(above + true.max(), 1))])
