"""What was dropped, and why."""

from array import array
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lshdb.jobs.dedup.ledger import Ledger, Place

REASONS = ("duplicate", "against", "against", "containing")
DUPLICATE, OLD_ROW, ARCHIVED, PASSAGE = range(4)

DROP = np.dtype([("row", np.int64), ("reason", np.int64), ("other", np.int64), ("score", float)])
_STEP = 1 << 16


class Drops:
    """A drop's `other` is a number among the `rows`, the `archived` or the `passages`."""

    def __init__(self) -> None:
        self.rows, self.passages = Ledger(), Ledger()
        self.archived: list[Place] = []
        self._numbers, self._scores = array("q"), array("d")

    def add(self, row: int, reason: int, other: int, score: float) -> None:
        self._numbers.extend((row, reason, other))
        self._scores.append(score)

    def sorted(self) -> NDArray[np.void]:
        """As an array of `DROP`, by row."""
        drops = np.empty(len(self._scores), DROP)
        drops["row"], drops["reason"], drops["other"] = np.reshape(self._numbers, (-1, 3)).T
        drops["score"] = self._scores
        return drops[np.argsort(drops["row"])]

    def others(self, drops: NDArray[np.void]) -> list[Place]:
        """Where the cause of each drop is."""
        reasons, numbers = drops["reason"], drops["other"]
        rows = iter(self.rows.places(numbers[reasons < ARCHIVED]))
        archived = map(self.archived.__getitem__, numbers[reasons == ARCHIVED].tolist())
        sources = rows, rows, archived, iter(self.passages.places(numbers[reasons == PASSAGE]))
        return [next(sources[reason]) for reason in reasons.tolist()]

    def table(self, in_memory: bool) -> tuple[list[str], Iterator[tuple[Any, ...]]]:
        """The names and the rows of the table that says why."""
        ours = ["row", "id"] if in_memory else ["file", "line", "id"]
        used = {*ours, *self.rows.columns, *self.passages.columns, *["file"] * bool(self.archived)}
        theirs = [name for name in Place._fields if name in used]

        def rows() -> Iterator[tuple[Any, ...]]:
            drops = self.sorted()
            for start in range(0, len(drops), _STEP):
                part = drops[start : start + _STEP]
                places = zip(self.rows.places(part["row"]), self.others(part), strict=True)
                for (place, other), (_, reason, _, score) in zip(
                    places, part.tolist(), strict=True
                ):
                    both = [getattr(place, n) for n in ours] + [getattr(other, n) for n in theirs]
                    yield *both, score, REASONS[reason]

        return [*ours, *(f"kept_{name}" for name in theirs), "score", "reason"], rows()
