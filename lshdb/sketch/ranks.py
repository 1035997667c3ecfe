"""k permutations of a changing list of features: liftPerm and dropPerm, applied lazily.

Every array here has one column for each permutation. Rewriting all d × k ranks would cost far more
than updating the signatures, so changes are noted beside a base and folded in now and then.
"""

import numpy as np
from numpy.typing import NDArray

from lshdb.sketch.matrix import Rows

Ranks = NDArray[np.int32]

_FEW_CUTS = 48  # up to here a pass over the values for each cut beats a binary search
_MOST_PENDING = 128  # changed features; each one slows every look-up a little


def count_at_most(cuts: Ranks, values: Ranks) -> NDArray[np.uint8] | Ranks:
    """Returns, for each value, how many cuts in its column do not exceed it. Cuts are sorted."""
    if len(cuts) <= _FEW_CUTS:
        few = np.zeros(values.shape, np.uint8)
        for cut in cuts:
            few += (values >= cut).view(np.uint8)
        return few
    counts = np.empty(values.shape[::-1], np.int32)
    for j, column in enumerate(np.ascontiguousarray(values.T)):
        counts[j] = cuts[:, j].searchsorted(column, "right")
    return counts.T


def make_room(ranks: Ranks, taken: Ranks) -> Ranks:
    """Returns what `ranks` become when new features take the ranks `taken`, in the new order."""
    older_below = np.sort(taken, axis=0) - np.arange(len(taken), dtype=np.int32)[:, None]
    return ranks + count_at_most(older_below, ranks)


def close_gaps(ranks: Ranks, freed: Ranks) -> Ranks:
    """Returns what the surviving `ranks` become when the features at ranks `freed` leave."""
    return ranks - count_at_most(np.sort(freed, axis=0), ranks)


class Permutations:
    """The rank of each feature in each of k permutations, through insertions and deletions.

    It starts from `ranks`, of shape (features, k).
    """

    def __init__(self, ranks: Ranks) -> None:
        self._rebase(ranks)

    def _rebase(self, ranks: Ranks) -> None:
        """Makes these the ranks of all features, with no changes pending."""
        self._base = ranks
        self._dropped = ranks[:0]  # base ranks of the base features deleted since
        self._added = ranks[:0]  # present ranks of the features inserted since
        self._slots = np.arange(len(ranks))  # by position: a row of _base, or ~(a row of _added)

    def __len__(self) -> int:
        return len(self._slots)

    def table(self) -> Ranks:
        """Returns the ranks of all features, which the caller must not change."""
        if len(self._dropped) or len(self._added):
            self._rebase(self.at(np.arange(len(self))))
        return self._base

    def at(self, positions: NDArray[np.intp]) -> Ranks:
        """Returns the ranks of the features at `positions`."""
        slots = self._slots[positions]
        ranks = np.empty((len(slots), self._base.shape[1]), np.int32)
        ranks[slots >= 0] = self._from_base(self._base[slots[slots >= 0]])
        ranks[slots < 0] = self._added[~slots[slots < 0]]
        return ranks

    def minima(self, rows: Rows, wanted: NDArray[np.bool_] | None = None) -> Ranks:
        """Returns the least rank in each row of positions; `len(self)` for an empty row.

        Only the cells marked in `wanted` are worked out, if it is given.
        """
        rows = rows.with_keys(self._slots[rows.keys])
        in_base = rows.keys >= 0
        least = self._from_base(_minima(self._base, rows.select(in_base), len(self._base), wanted))
        if in_base.all():
            return least
        added = rows.select(~in_base)
        return np.minimum(
            least, _minima(self._added, added.with_keys(~added.keys), len(self), wanted)
        )

    def insert(self, positions: NDArray[np.intp], taken: Ranks) -> None:
        """Puts features of ranks `taken` before `positions` (Algorithms 1 and 4)."""
        slots = ~(len(self._added) + np.arange(len(positions)))
        self._added = np.concatenate((make_room(self._added, taken), taken))
        self._slots = np.insert(self._slots, positions, slots)
        self._fold_if_due()

    def delete(self, positions: NDArray[np.intp]) -> None:
        """Removes the features at the distinct `positions` (Algorithms 6 and 8)."""
        freed, slots = self.at(positions), self._slots[positions]
        gone = ~slots[slots < 0]
        self._dropped = np.concatenate((self._dropped, self._base[slots[slots >= 0]]))
        self._added = close_gaps(np.delete(self._added, gone, axis=0), freed)
        self._slots = np.delete(self._slots, positions)
        added = self._slots < 0
        self._slots[added] += np.searchsorted(np.sort(gone), ~self._slots[added])
        self._fold_if_due()

    def _from_base(self, ranks: Ranks) -> Ranks:
        """Returns what ranks of the base have become through the pending changes."""
        if len(self._dropped):
            ranks = close_gaps(ranks, self._dropped)
        return make_room(ranks, self._added) if len(self._added) else ranks

    def _fold_if_due(self) -> None:
        """Folds the pending changes into the base, once they are enough to slow look-ups."""
        if len(self._dropped) + len(self._added) > max(_MOST_PENDING, len(self) // 16):
            self.table()


def _minima(table: Ranks, rows: Rows, empty: int, wanted: NDArray[np.bool_] | None) -> Ranks:
    """Returns, for each row of features and each permutation, their least rank in `table`.

    An empty row gets the value `empty`, as does any cell that `wanted`, if given, does not mark.
    """
    k = table.shape[1]
    least = np.full((len(rows), k), empty, np.int32)
    starts = rows.starts.tolist()
    for i in np.flatnonzero(rows.sizes).tolist():
        features = rows.keys[starts[i] : starts[i + 1]]
        if wanted is None:
            table.take(features, axis=0).min(axis=0, out=least[i])
        else:
            columns = wanted[i].nonzero()[0]
            least[i, columns] = table.take(features * k + columns[:, None]).min(axis=1)
    return least
