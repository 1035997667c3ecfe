"""The result of a match: the pairs that it keeps, and how sure it is of each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lshdb.jobs.match.scores.pairs import ScoredPairs
from lshdb.jobs.match.scores.vectors import FloatArray, IntArray

Advance = Callable[[int], None]  # is called with each number of records done

_TIE = 0.005  # Scores this close tell two partners apart no better than chance.


class Verdicts(NamedTuple):
    """What a match makes of some pairs, with an entry for each.

    A runner-up is the record that would best take a pair's place: its row number and its score, or
    -1 and 0 if there is none.
    """

    verdict: NDArray[np.str_]  # "match", "unsure" or "no"
    is_likely: NDArray[np.bool_]  # whether a match that decides for itself would accept the pair
    is_tie: NDArray[np.bool_]  # whether the runner-up is as good
    runner_up: IntArray
    runner_up_score: FloatArray

    @classmethod
    def of(
        cls,
        scores: FloatArray,
        runners_up: tuple[IntArray, FloatArray],
        *,
        is_sure: NDArray[np.bool_],
        is_likely: NDArray[np.bool_],
        is_possible: NDArray[np.bool_],
    ) -> "Verdicts":
        """Judges pairs by their own evidence, but calls none a match that has an equal rival."""
        rows, their_scores = runners_up
        is_tie = is_likely & (rows >= 0) & (np.abs(their_scores - scores) <= _TIE)
        verdict = np.select([is_sure & ~is_tie, is_possible], ["match", "unsure"], "no")
        return cls(verdict, is_likely, is_tie, rows, their_scores)


class Assignment(NamedTuple):
    """The `pairs` that a match keeps.

    `review` is for the report. It has each record's best pair, even if that was not kept. `judge`
    returns the verdicts on pairs of either kind. `basis` says how the pairs were chosen, as in "at
    a score of 0.5 or more", and is empty if every best hit was kept.
    """

    pairs: ScoredPairs
    review: ScoredPairs
    judge: Callable[[ScoredPairs], Verdicts]
    basis: str


def threshold_basis(threshold: float) -> str:
    """Returns the `basis` of an assignment that keeps the pairs that reach a threshold."""
    return f"at a score of {threshold:g} or more" if threshold else ""


def first_of_each(
    pairs: ScoredPairs, sizes: IntArray, is_eligible: NDArray[np.bool_]
) -> tuple[IntArray, FloatArray]:
    """Returns the right record and score of the first eligible pair in each run of `sizes` pairs.

    A run that has none gives -1 and 0.
    """
    rows, scores = np.full(len(sizes), -1), np.zeros(len(sizes))
    runs = np.repeat(np.arange(len(sizes)), sizes)
    firsts = pairs._replace(left=runs).take(is_eligible).best(1)
    rows[firsts.left], scores[firsts.left] = firsts.right, firsts.score
    return rows, scores
