"""Scored pairs of records, held as parallel arrays."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lshdb.jobs.match.scores.vectors import FloatArray, IntArray, entry_positions

SCORE_DIGITS = 4  # of a reported score

_CHUNK = 1 << 16  # pairs converted to Python objects at a time


class ScoredPairs(NamedTuple):
    """Pairs of a left and a right record, each given by its row number, with their scores.

    `ranks`, `best` and `of_rows` need each left record's pairs adjacent and best first, as
    `ordered` puts them.
    """

    left: IntArray
    right: IntArray
    score: FloatArray

    @classmethod
    def concatenated(cls, parts: Iterable["ScoredPairs"]) -> "ScoredPairs":
        """Returns the pairs of all the parts, one part after another."""
        nothing = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def take(self, which: IntArray | NDArray[np.bool_] | slice) -> "ScoredPairs":
        """Returns the pairs that an array of positions, a boolean mask or a slice selects."""
        return ScoredPairs(self.left[which], self.right[which], self.score[which])

    def ordered(self) -> "ScoredPairs":
        """Returns the pairs by left record, then by falling score, then by right record."""
        # Two sort keys are packed into each integer, the score as one of 2**30 steps.
        steps = ((1 - self.score) * (1 << 30)).astype(np.int64)
        by_right = np.argsort(self.left << 32 | self.right)
        return self.take(by_right[np.argsort((self.left << 32 | steps)[by_right], kind="stable")])

    def ranks(self) -> IntArray:
        """Returns each pair's rank among the pairs of its left record, from 0."""
        starts = np.flatnonzero(np.diff(self.left, prepend=-1))
        firsts: IntArray = np.repeat(starts, np.diff(starts, append=len(self.left)))
        return np.arange(len(self.left)) - firsts

    def best(self, k: int) -> "ScoredPairs":
        """Returns the `k` best pairs of each left record."""
        return self.take(self.ranks() < k)

    def at_least(self, threshold: float) -> "ScoredPairs":
        """Returns the pairs that score `threshold` or more."""
        return self.take(self.score >= threshold)

    def rounded(self) -> "ScoredPairs":
        """Returns the pairs with their scores as they are reported."""
        return self._replace(score=self.score.round(SCORE_DIGITS))

    def of_rows(self, rows: IntArray) -> tuple["ScoredPairs", IntArray]:
        """Returns the pairs of each left record in `rows` in turn, and how many each has."""
        offsets = self.left.searchsorted(np.arange(rows.max(initial=0) + 2))
        places, sizes = entry_positions(offsets, rows)
        return self.take(places), sizes

    def best_first(self) -> Iterator[tuple[int, int, int]]:
        """Yields (position, left, right) for each pair, from the highest score to the lowest."""
        order = self.by_score()
        for part in np.split(order, range(_CHUNK, len(order), _CHUNK)):
            columns = part, self.left[part], self.right[part]
            yield from zip(*(column.tolist() for column in columns), strict=True)

    def by_score(self) -> IntArray:
        """Returns the pairs' positions from the highest score to the lowest; ties keep order."""
        return np.argsort(-self.score, kind="stable")


class TopTwo(NamedTuple):
    """The best pair and the second best of each left record that has at least two."""

    best: ScoredPairs
    runner_up: ScoredPairs

    @classmethod
    def of(cls, pairs: ScoredPairs) -> "TopTwo":
        """Picks them from ordered pairs."""
        second = np.flatnonzero(pairs.ranks() == 1)
        return cls(pairs.take(second - 1), pairs.take(second))
