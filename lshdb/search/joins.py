"""Joining an index with itself: each set in turn is a query for the sets not yet dealt with.

Memory is one flag a set, and one set's matches.
"""

import numpy as np

from lshdb.kernels import layout
from lshdb.kernels.values import Value
from lshdb.search import hits, plan
from lshdb.search.bands import Match
from lshdb.search.request import Request
from lshdb.store.view import View

Pair = tuple[Value, Value, float]


class Join:
    """Give one of the three steps every id in ascending order, and chain what it returns."""

    def __init__(self, view: View, request: Request) -> None:
        plan.first_choice(view, request)
        self.request = request
        self.done = np.zeros(view.state.next_id, bool)

    def _matches(self, view: View, id: int) -> list[Match]:
        return hits.matches(view, view.hashes(id), self.request, self.done)

    def pairs(self, view: View, id: int) -> list[Pair]:
        metric = self.request.metric
        if metric in (layout.CONTAINMENT, layout.COVERAGE):
            # The score depends on which set is the query: take the way that scores higher.
            sign, size = 1 if metric == layout.CONTAINMENT else -1, view.size(id)
            found = [m for m in self._matches(view, id) if (sign * m[3], m[1]) > (sign * size, id)]
        else:
            self.done[id] = True
            found = self._matches(view, id)
        key, *others = view.keys([id, *(match[1] for match in found)])
        return [(key, other, match[0]) for other, match in zip(others, found, strict=True)]

    def duplicates(self, view: View, id: int) -> list[Pair]:
        """Keeps the set, unless it is dropped already, and drops the later ones that match it."""
        if self.done[id]:
            return []
        self.done[id] = True
        found = self._take(view, id)
        kept, *dropped = view.keys([id, *(match[1] for match in found)])
        return [(key, kept, match[0]) for key, match in zip(dropped, found, strict=True)]

    def clusters(self, view: View, id: int) -> list[list[Value]]:
        """The cluster that begins with the set, if one does."""
        if self.done[id]:
            return []
        self.done[id] = True
        cluster, frontier = [id], [id]
        while frontier:
            found = self._take(view, frontier.pop())
            cluster += (match[1] for match in found)
            # A copy has the neighbours of its original, which have just been taken.
            frontier += (match[1] for match in found if match[0] < 1)
        return [view.keys(sorted(cluster))] if len(cluster) > 1 else []

    def _take(self, view: View, id: int) -> list[Match]:
        found = self._matches(view, id)
        self.done[[match[1] for match in found]] = True
        return found
