"""Scored pairs of records, and the choice among them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lshdb.jobs.match.vectors import Numbers, Reals

_STEP = 1 << 16


class Pairs(NamedTuple):
    """Records by their place in their table. A left record's pairs are adjacent, best first."""

    left: Numbers
    right: Numbers
    score: Reals

    @classmethod
    def joined(cls, parts: Iterable["Pairs"]) -> "Pairs":
        nothing = np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def take(self, which: Numbers | NDArray[np.bool_]) -> "Pairs":
        return Pairs(self.left[which], self.right[which], self.score[which])

    def ordered(self) -> "Pairs":
        """By left record, then by falling score. A tie goes to the earlier right record."""
        steps = ((1 - self.score) * (1 << 30)).astype(np.int64)
        by_right = np.argsort(self.left << 32 | self.right)
        return self.take(by_right[np.argsort((self.left << 32 | steps)[by_right], kind="stable")])

    def ranks(self) -> Numbers:
        """Each pair's place among those of its left record, from 0."""
        starts = np.flatnonzero(np.diff(self.left, prepend=-1))
        firsts: Numbers = np.repeat(starts, np.diff(starts, append=len(self.left)))
        return np.arange(len(self.left)) - firsts

    def best(self, k: int) -> "Pairs":
        return self.take(self.ranks() < k)

    def reaching(self, threshold: float) -> "Pairs":
        return self.take(self.score >= threshold)

    def walk(self) -> Iterator[tuple[int, int, int]]:
        """Each pair's place and its two records, from the best to the worst."""
        order = self.falling()
        for part in np.split(order, range(_STEP, len(order), _STEP)):
            columns = part, self.left[part], self.right[part]
            yield from zip(*(column.tolist() for column in columns), strict=True)

    def falling(self) -> Numbers:
        """The pairs' places from the best to the worst, with ties as they stand."""
        return np.argsort(-self.score, kind="stable")
