"""Joining a sharded index with itself, in the two ways that one index has.

The order of the whole index is by shard, and in each shard the order stored. Neither join holds
state on the nodes, so Ray can run any of its tasks again.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, zip_longest
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lshdb.distributed import local, routes
from lshdb.distributed.cluster import Cluster, Future, cpus, task
from lshdb.distributed.components import Part, components, join_of, regroup
from lshdb.distributed.local import Link, Side
from lshdb.distributed.routes import Page
from lshdb.kernels import layout
from lshdb.kernels.values import Value
from lshdb.search.joins import Pair, drops, suits_prefixes
from lshdb.search.request import Request

Item = TypeVar("Item")
Place = tuple[int, int]  # a set's shard and id

_PAGE_PAIRS = 100_000  # or more in a large group, since each page prepares its join again


def begin(cluster: Cluster, request: Request) -> "GroupJoin | SearchJoin":
    futures = {n: cluster.send(n, local.begin, n, request) for n in range(len(cluster))}
    kind = GroupJoin if suits_prefixes(request) else SearchJoin
    return kind(cluster, request, cluster.gather(futures))


class GroupJoin:
    """The compiled Jaccard join, on groups that each hold whole clusters."""

    def __init__(self, cluster: Cluster, request: Request, sides: list[Side]) -> None:
        self.cluster, self.request, self.sides = cluster, request, sides

    def pairs(self) -> Iterator[Pair]:
        threshold, found = self.request.threshold, self._groups()
        for pieces, page in [(p, task(_pairs, threshold, 0, *p)) for p in found]:
            while page is not None:
                pairs, rest = self.cluster.result(page)
                page = None if rest is None else task(_pairs, threshold, rest, *pieces)
                yield from pairs

    def clusters(self) -> list[list[Value]]:
        return [keys for _, keys in sorted(self._in_each_group(_clusters), key=itemgetter(0))]

    def duplicates(self) -> Iterator[Pair]:
        yield from self._in_each_group(_duplicates)

    def _in_each_group(self, function: Callable[..., list[Item]]) -> Iterator[Item]:
        futures = [task(function, self.request.threshold, *pieces) for pieces in self._groups()]
        return chain.from_iterable(map(self.cluster.result, futures))

    def _groups(self) -> list[list[Future]]:
        parts = [self.cluster.beside(side.number, local.part, side) for side in self.sides]
        return regroup(parts, self.request.threshold, self.request.method == "exact")


def _keys(pieces: Iterable[Part]) -> list[Value]:
    return list(chain.from_iterable(piece.extras[0] for piece in pieces))


def _pairs(threshold: float, start: int, *pieces: Part) -> tuple[list[Pair], int | None]:
    """Those of the sets from `start` on, and where to go on if there are too many."""
    join, keys, pairs = join_of(pieces, threshold), _keys(pieces), list[Pair]()
    done, partnered = np.arange(len(keys)) < start, join.partnered()
    for id in partnered[partnered >= start].tolist():
        if len(pairs) >= max(_PAGE_PAIRS, len(keys)):
            return pairs, id
        done[id] = True
        pairs += ((keys[id], keys[match[1]], match[0]) for match in join.remaining(id, done))
    return pairs, None


def _clusters(threshold: float, *pieces: Part) -> list[tuple[int, list[Value]]]:
    """Each after the place of its first set."""
    keys, places = _keys(pieces), np.concatenate([piece.places for piece in pieces])
    found = components(pieces, threshold)
    return [(places.item(ids[0]), [keys[id] for id in ids]) for ids in found]


def _duplicates(threshold: float, *pieces: Part) -> list[Pair]:
    join, keys = join_of(pieces, threshold), _keys(pieces)
    found = drops(join.remaining, join.partnered().tolist(), np.zeros(len(keys), bool))
    return [(keys[match[1]], keys[id], match[0]) for id, matches in found for match in matches]


class Step(NamedTuple):
    """A page of one shard's sets, for another shard or itself to search for."""

    source: int
    target: int
    page: Page


class SearchJoin:
    """Sets go as queries to the shards that may hold a match, which search as one index does.

    With MinHash, a shuffle of band keys says which shards those are; otherwise all of them are.
    """

    def __init__(self, cluster: Cluster, request: Request, sides: list[Side]) -> None:
        self.cluster, self.request, self.sides = cluster, request, sides
        self.numbers = range(len(cluster))
        self.window = 2 * cpus()

    def pairs(self) -> Iterator[Pair]:
        symmetric = self.request.metric not in (layout.CONTAINMENT, layout.COVERAGE)
        pages = self._pages(lambda a, b: not symmetric or a == b or self._leads(a, b))
        for step, links in self._pairs(_in_turn(pages)):
            if symmetric and step.target < step.source:
                yield from ((b, a, score) for (_, a), (_, b), score in links)
            else:
                yield from ((a, b, score) for (_, a), (_, b), score in links)

    def clusters(self) -> list[list[Value]]:
        """Each shard finds its own clusters; what is left is to bridge them."""
        cluster, sides = self.cluster, self.sides
        found = {n: cluster.beside(n, local.clusters, sides[n]) for n in self.numbers}
        pages = self._pages(self._leads, found) if len(sides) > 1 else []
        forest = _Forest()
        for number, (groups, _) in enumerate(cluster.gather(found)):
            for first, *others in groups:
                for other in others:
                    forest.join(number, first, number, other)

        def bridge(step: Step, queries: Future) -> Future:
            groups = dict(zip(*(column.tolist() for column in step.page), strict=True))
            return cluster.beside(step.target, local.bridges, sides[step.target], queries, groups)

        for step, _, links in self._run(_in_turn(pages), bridge):
            for query, match, _ in links:
                forest.join(step.source, query, step.target, match)
        return forest.trees()

    def duplicates(self) -> Iterator[Pair]:
        """A shard at a time: it settles its own sets, and those that it keeps drop later ones."""
        dropped: list[set[int]] = [set() for _ in self.numbers]
        for source, pages in enumerate(self._pages(lambda a, b: a <= b)):
            ids = np.concatenate([np.empty(0, layout.U32), *(ids for ids, _ in pages.pop(source))])
            arguments = self.sides[source], ids, np.fromiter(dropped[source], layout.U32)
            own = self.cluster.beside(source, local.duplicates, *arguments)
            yield from _drop(self.cluster.result(own, source), dropped[source])
            gone = np.fromiter(dropped[source], layout.U32)
            steps = (
                Step(source, target, (ids[kept], groups[kept]))
                for target, parts in pages.items()
                for ids, groups in parts
                if (kept := ~np.isin(ids, gone)).any()
            )
            for step, links in self._pairs(steps):
                yield from _drop(links, dropped[step.target])

    def _leads(self, a: int, b: int) -> bool:
        """Of two shards, exactly one sends its sets to the other, and each sends to about half."""
        return a != b and (a < b) == ((a + b) % 2 == 1)

    def _pages(
        self, sends: Callable[[int, int], bool], clusters: dict[int, Future] | None = None
    ) -> list[dict[int, list[Page]]]:
        """For each shard, the queries for every shard to which it `sends`."""
        cluster, sides = self.cluster, self.sides
        targets = [[b for b in self.numbers if sends(a, b)] for a in self.numbers]
        routed: list[list[Future]] = [[] for _ in sides]
        if sides[0].method == "minhash":
            routed = routes.shuffle(cluster, sides, targets)
        futures = {}
        for n, side in enumerate(sides):
            groups: Future = clusters[n] if clusters else ([], [])
            futures[n] = cluster.beside(n, routes.pages, side, targets[n], groups, *routed[n])
        return cluster.gather(futures)

    def _pairs(self, steps: Iterable[Step]) -> Iterator[tuple[Step, list[Link]]]:
        def search(step: Step, queries: Future, start: int = 0) -> Future:
            side = self.sides[step.target]
            return self.cluster.beside(step.target, local.pairs, side, step.source, queries, start)

        for step, queries, (links, rest) in self._run(steps, search):
            yield step, links
            while rest is not None:
                links, rest = self.cluster.result(search(step, queries, rest), step.target)
                yield step, links

    def _run(
        self, steps: Iterable[Step], search: Callable[[Step, Future], Future]
    ) -> Iterator[tuple[Step, Future, Any]]:
        """Yields each step with its queries and its result, while the next few are under way."""
        running = deque[tuple[Step, Future, Future]]()

        def oldest() -> tuple[Step, Future, Any]:
            step, queries, found = running.popleft()
            return step, queries, self.cluster.result(found, step.source, step.target)

        for step in steps:
            side = self.sides[step.source]
            queries = self.cluster.beside(step.source, local.queries, side, step.page[0])
            running.append((step, queries, search(step, queries)))
            if len(running) > self.window:
                yield oldest()
        while running:
            yield oldest()


def _in_turn(pages: list[dict[int, list[Page]]]) -> Iterator[Step]:
    """A page for every two shards, then the next, so that all the nodes have work."""
    queues = [
        [Step(source, target, page) for page in parts]
        for source, targets in enumerate(pages)
        for target, parts in targets.items()
    ]
    return filter(None, chain.from_iterable(zip_longest(*queues)))


def _drop(links: list[Link], dropped: set[int]) -> Iterator[Pair]:
    for (_, kept), (id, key), score in links:
        if id not in dropped:
            dropped.add(id)
            yield key, kept, score


class _Forest:
    """Union-find over the sets that have a match."""

    def __init__(self) -> None:
        self.parents: dict[Place, Place] = {}
        self.keys: dict[Place, Value] = {}

    def join(self, shard: int, named: local.Named, other_shard: int, other: local.Named) -> None:
        a, b = (shard, named[0]), (other_shard, other[0])
        self.keys[a], self.keys[b] = named[1], other[1]
        first, second = sorted((self._root(a), self._root(b)))
        self.parents[second] = first

    def _root(self, place: Place) -> Place:
        parents = self.parents
        while (parent := parents.setdefault(place, place)) != place:
            parents[place] = place = parents[parent]
        return place

    def trees(self) -> list[list[Value]]:
        trees = defaultdict(list)
        for place in sorted(self.keys):
            trees[self._root(place)].append(self.keys[place])
        return list(trees.values())
