"""The self-joins of a sharded index: by the compiled Jaccard join, or by a search for each set.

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
from lshdb.distributed.components import Part, components, prefix_join, regroup
from lshdb.distributed.local import JoinSide, VerifiedPair
from lshdb.distributed.routes import QueryPage
from lshdb.internal.queries import Request
from lshdb.internal.self_join import KeyPair, greedy_drops, suits_prefixes
from lshdb.kernels import layout
from lshdb.kernels.values import Value

Item = TypeVar("Item")
ShardAndId = tuple[int, int]  # identifies a set in the whole index, and sorts in the order stored

_PAGE_PAIRS = 100_000  # or more in a large group, since each page prepares its join again


def begin(cluster: Cluster, request: Request) -> "GroupJoin | SearchJoin":
    """Checks the request on every shard, and returns the kind of join that suits it."""
    futures = {
        number: cluster.send(number, local.begin, number, request) for number in range(len(cluster))
    }
    kind = GroupJoin if suits_prefixes(request) else SearchJoin
    return kind(cluster, request, cluster.gather(futures))


class GroupJoin:
    """A Jaccard self-join that regroups the sets, and runs the compiled join on each group.

    Every group holds whole clusters, so no pair spans two groups.
    """

    def __init__(self, cluster: Cluster, request: Request, sides: list[JoinSide]) -> None:
        self.cluster, self.request, self.sides = cluster, request, sides

    def pairs(self) -> Iterator[KeyPair]:
        """Yields `(key, key, score)` once for each two sets that reach the threshold."""
        threshold = self.request.threshold
        started = [(pieces, task(_pairs, threshold, 0, *pieces)) for pieces in self._groups()]
        for pieces, page in started:
            while page is not None:
                pairs, rest = self.cluster.result(page)
                page = None if rest is None else task(_pairs, threshold, rest, *pieces)
                yield from pairs

    def clusters(self) -> list[list[Value]]:
        """Returns the groups of two or more keys that pairs connect, in the order stored."""
        return [keys for _, keys in sorted(self._in_each_group(_clusters), key=itemgetter(0))]

    def duplicates(self) -> Iterator[KeyPair]:
        """Yields `(dropped key, kept key, score)` for each set that matches an earlier kept one."""
        yield from self._in_each_group(_duplicates)

    def _in_each_group(self, function: Callable[..., list[Item]]) -> Iterator[Item]:
        """Starts `function(threshold, *pieces)` for every group, and chains their results."""
        futures = [task(function, self.request.threshold, *pieces) for pieces in self._groups()]
        return chain.from_iterable(map(self.cluster.result, futures))

    def _groups(self) -> list[list[Future]]:
        """Starts regrouping the shards' sets, and returns futures of each group's pieces."""
        parts = [self.cluster.beside(side.number, local.part, side) for side in self.sides]
        return regroup(parts, self.request.threshold, self.request.method == "exact")


def _keys(pieces: Iterable[Part]) -> list[Value]:
    """Returns the keys of the pieces' sets, in order. They travel as the first extra column."""
    return list(chain.from_iterable(piece.extras[0] for piece in pieces))


def _pairs(threshold: float, start: int, *pieces: Part) -> tuple[list[KeyPair], int | None]:
    """Returns a page of one group's pairs: those whose first set is at position `start` or later.

    With it comes the `start` of the next page, or None if this is the last.
    """
    join, keys, pairs = prefix_join(pieces, threshold), _keys(pieces), list[KeyPair]()
    done, partnered = np.arange(len(keys)) < start, join.partnered()
    for id in partnered[partnered >= start].tolist():
        if len(pairs) >= max(_PAGE_PAIRS, len(keys)):
            return pairs, id
        done[id] = True
        pairs += ((keys[id], keys[other], score) for score, other, _, _ in join.remaining(id, done))
    return pairs, None


def _clusters(threshold: float, *pieces: Part) -> list[tuple[int, list[Value]]]:
    """Returns one group's clusters: for each, its first set's place, to sort by, and its keys."""
    keys, places = _keys(pieces), np.concatenate([piece.places for piece in pieces])
    found = components(pieces, threshold)
    return [(places.item(ids[0]), [keys[id] for id in ids]) for ids in found]


def _duplicates(threshold: float, *pieces: Part) -> list[KeyPair]:
    """Returns `(dropped key, kept key, score)` for each near-duplicate in one group."""
    join, keys = prefix_join(pieces, threshold), _keys(pieces)
    found = greedy_drops(join.remaining, join.partnered().tolist(), np.zeros(len(keys), bool))
    return [
        (keys[dropped], keys[kept], score)
        for kept, matches in found
        for score, dropped, _, _ in matches
    ]


class SearchStep(NamedTuple):
    """One unit of a join's work: the shard `target` searches for a page of `source`'s sets."""

    source: int
    target: int
    page: QueryPage


class SearchJoin:
    """A self-join that sends each set as a query to the shards that may hold a match.

    With MinHash, a shuffle of band keys says which shards those are; otherwise all of them are.
    """

    def __init__(self, cluster: Cluster, request: Request, sides: list[JoinSide]) -> None:
        self.cluster, self.request, self.sides = cluster, request, sides
        self.numbers = range(len(cluster))
        self.window = 2 * cpus()  # how many steps are under way at once

    def pairs(self) -> Iterator[KeyPair]:
        """Yields `(key, key, score)` once for each two sets that reach the threshold."""
        symmetric = self.request.metric not in (layout.CONTAINMENT, layout.COVERAGE)
        pages = self._pages(lambda a, b: not symmetric or a == b or self._sends_to(a, b))
        for step, links in self._pairs(_interleaved_steps(pages)):
            if symmetric and step.target < step.source:
                yield from ((b, a, score) for (_, a), (_, b), score in links)
            else:
                yield from ((a, b, score) for (_, a), (_, b), score in links)

    def clusters(self) -> list[list[Value]]:
        """Returns the groups of two or more keys that pairs connect, in the order stored.

        Each shard finds its own clusters, and searches between shards then unite them.
        """
        cluster, sides = self.cluster, self.sides
        found = {
            number: cluster.beside(number, local.clusters, sides[number]) for number in self.numbers
        }
        pages = self._pages(self._sends_to, found) if len(sides) > 1 else []
        union = _UnionFind()
        for number, (groups, _) in enumerate(cluster.gather(found)):
            for first, *others in groups:
                for other in others:
                    union.join(number, first, number, other)

        def bridge(step: SearchStep, queries: Future) -> Future:
            """Starts the search that links the clusters of a step's queries to its target."""
            groups = dict(zip(*(column.tolist() for column in step.page), strict=True))
            return cluster.beside(step.target, local.bridges, sides[step.target], queries, groups)

        for step, _, links in self._run_steps(_interleaved_steps(pages), bridge):
            for query, match, _ in links:
                union.join(step.source, query, step.target, match)
        return union.components()

    def duplicates(self) -> Iterator[KeyPair]:
        """Yields `(dropped key, kept key, score)` for each set that matches an earlier kept one.

        The shards take turns. Each drops the duplicates among its own sets, and the sets that it
        keeps then drop their matches in the later shards.
        """
        dropped: list[set[int]] = [set() for _ in self.numbers]
        for source, pages in enumerate(self._pages(lambda a, b: a <= b)):
            ids = np.concatenate([np.empty(0, layout.U32), *(ids for ids, _ in pages.pop(source))])
            arguments = self.sides[source], ids, np.fromiter(dropped[source], layout.U32)
            own = self.cluster.beside(source, local.duplicates, *arguments)
            yield from _newly_dropped(self.cluster.result(own, source), dropped[source])
            gone = np.fromiter(dropped[source], layout.U32)
            steps = (
                SearchStep(source, target, (ids[kept], groups[kept]))
                for target, parts in pages.items()
                for ids, groups in parts
                if (kept := ~np.isin(ids, gone)).any()
            )
            for step, links in self._pairs(steps):
                yield from _newly_dropped(links, dropped[step.target])

    def _sends_to(self, a: int, b: int) -> bool:
        """Returns whether shard `a` sends its sets to another shard `b`, in a symmetric join.

        Of any two shards exactly one sends to the other, and each sends to about half of the rest.
        """
        return a != b and (a < b) == ((a + b) % 2 == 1)

    def _pages(
        self, sends: Callable[[int, int], bool], clusters: dict[int, Future] | None = None
    ) -> list[dict[int, list[QueryPage]]]:
        """Returns, for each shard, its pages of queries by the shard that must search for them.

        `sends(a, b)` says whether shard `a` sends queries to `b`. `clusters` has a future of each
        shard's own clusters, if the queries are to be ordered by them.
        """
        cluster, sides = self.cluster, self.sides
        targets = [[b for b in self.numbers if sends(a, b)] for a in self.numbers]
        routed: list[list[Future]] = [[] for _ in sides]
        if sides[0].method == "minhash":
            routed = routes.shuffle(cluster, sides, targets)
        futures = {}
        for number, side in enumerate(sides):
            groups: Future = clusters[number] if clusters else ([], [])
            futures[number] = cluster.beside(
                number, routes.pages, side, targets[number], groups, *routed[number]
            )
        return cluster.gather(futures)

    def _pairs(
        self, steps: Iterable[SearchStep]
    ) -> Iterator[tuple[SearchStep, list[VerifiedPair]]]:
        """Runs the steps, and yields each with its matches: several times if it has very many."""

        def search(step: SearchStep, queries: Future, start: int = 0) -> Future:
            """Starts the search, on a step's target, for its queries from position `start` on."""
            side = self.sides[step.target]
            return self.cluster.beside(step.target, local.pairs, side, step.source, queries, start)

        for step, queries, (links, rest) in self._run_steps(steps, search):
            yield step, links
            while rest is not None:
                links, rest = self.cluster.result(search(step, queries, rest), step.target)
                yield step, links

    def _run_steps(
        self, steps: Iterable[SearchStep], search: Callable[[SearchStep, Future], Future]
    ) -> Iterator[tuple[SearchStep, Future, Any]]:
        """Yields each step, a future of its queries, and the result of `search(step, queries)`.

        The steps come in order, and the next few are under way meanwhile.
        """
        running = deque[tuple[SearchStep, Future, Future]]()

        def oldest() -> tuple[SearchStep, Future, Any]:
            """Waits for the earliest running step, and returns it with its queries and result."""
            step, queries, found = running.popleft()
            return step, queries, self.cluster.result(found, step.source, step.target)

        for step in steps:
            side = self.sides[step.source]
            ids, _ = step.page
            queries = self.cluster.beside(step.source, local.queries, side, ids)
            running.append((step, queries, search(step, queries)))
            if len(running) > self.window:
                yield oldest()
        while running:
            yield oldest()


def _interleaved_steps(pages: list[dict[int, list[QueryPage]]]) -> Iterator[SearchStep]:
    """Yields a step for each page, alternating among pairs of shards so that all nodes have work.

    `pages[source][target]` lists the pages that one shard sends to another.
    """
    queues = [
        [SearchStep(source, target, page) for page in parts]
        for source, targets in enumerate(pages)
        for target, parts in targets.items()
    ]
    return filter(None, chain.from_iterable(zip_longest(*queues)))


def _newly_dropped(links: list[VerifiedPair], dropped: set[int]) -> Iterator[KeyPair]:
    """Yields `(dropped key, kept key, score)` for each link to a set not yet in `dropped`.

    A link goes from a kept set to its match, whose id is added to `dropped`.
    """
    for (_, kept), (id, key), score in links:
        if id not in dropped:
            dropped.add(id)
            yield key, kept, score


class _UnionFind:
    """Collects matches between the sets of any shards into connected components."""

    def __init__(self) -> None:
        self.parents: dict[ShardAndId, ShardAndId] = {}
        self.keys: dict[ShardAndId, Value] = {}

    def join(
        self, shard: int, named: local.IdAndKey, other_shard: int, other: local.IdAndKey
    ) -> None:
        """Unites the components of two sets, each given by its shard and its `(id, key)`."""
        (id, key), (other_id, other_key) = named, other
        a, b = (shard, id), (other_shard, other_id)
        self.keys[a], self.keys[b] = key, other_key
        first, second = sorted((self._root(a), self._root(b)))
        self.parents[second] = first

    def _root(self, place: ShardAndId) -> ShardAndId:
        """Returns the first set of a set's component, and halves the path to it."""
        parents = self.parents
        while (parent := parents.setdefault(place, place)) != place:
            grandparent = parents[parent]
            parents[place] = grandparent
            place = grandparent
        return place

    def components(self) -> list[list[Value]]:
        """Returns each component's keys. Components and keys both come in the order stored."""
        members = defaultdict(list)
        for place in sorted(self.keys):
            members[self._root(place)].append(self.keys[place])
        return list(members.values())
