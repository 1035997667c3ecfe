"""Joining an index with itself: each set in turn is a query for the sets not yet dealt with.

Memory is one flag a set, and one set's matches.
"""

import numpy as np
from xxhash import xxh3_128_digest

from lshdb.kernels import layout
from lshdb.kernels.layout import Match
from lshdb.kernels.values import Value
from lshdb.search import hits
from lshdb.search.request import Request
from lshdb.store.tables.view import View

Pair = tuple[Value, Value, float]


class Join:
    """Give one of the three steps every id in ascending order, and chain what it returns."""

    def __init__(self, view: View, request: Request) -> None:
        self.request = request
        self.done = np.zeros(view.state.next_id, bool)

    def _matches(self, view: View, id: int) -> list[Match]:
        found = hits.matches(view, view.hashes(id), self.request, self.done)
        return [match for match in found if match[1] < len(self.done)]  # not those stored since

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
        cluster, searched = [id], set[bytes]()
        for member in cluster:
            # A copy has the neighbours of its original, which have been taken already.
            digest = xxh3_128_digest(view.hashes(member).tobytes())
            if digest not in searched:
                searched.add(digest)
                cluster += (match[1] for match in self._take(view, member))
        return [view.keys(sorted(cluster))] if len(cluster) > 1 else []

    def _take(self, view: View, id: int) -> list[Match]:
        found = self._matches(view, id)
        self.done[[match[1] for match in found]] = True
        return found
