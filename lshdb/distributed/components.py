"""Regrouping sets that lie in many parts, so that each shares a group with all its partners.

Partners reach a Jaccard threshold. A group is made of whole connected components, so the compiled
join and any greedy choice give there what they would give on all the sets at once.

1. The sets' bucket keys are shuffled. Partners share a bucket, and most other sets are alone.
2. Sets that are not alone go to the task of their bucket's first set, which finds the components
   among those that it gets. Near-copies share many buckets, but mostly that first set too.
3. One task unites the components, of which it sees only numbers.
4. The sets that have a partner go to the group of their component.

Pairs are never listed, so many copies cost their number and not the square of it. The driver holds
only references.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lshdb.distributed import buckets
from lshdb.distributed.buckets import Hand
from lshdb.distributed.cluster import Future, scatter, task
from lshdb.kernels.layout import U32, U64, Hashes
from lshdb.kernels.sources import I64, Ids, Ragged
from lshdb.search.joins import clusters
from lshdb.search.prefixes import Collection, PrefixJoin

Places: TypeAlias = Hashes  # of sets: the number of the part, and in the low half the id there
Route: TypeAlias = tuple[Ids, Ids]  # ids of a part, ascending, and for each a task to go to

ID_BITS = 32
_SCATTER = np.uint64(0x9E3779B97F4A7C15)


class Part(NamedTuple):
    """Sets in the order of their places. `extras`, arrays or `Ragged`, have a row for each."""

    places: Places
    sets: Ragged
    extras: tuple[Any, ...]

    @classmethod
    def numbered(cls, number: int, sets: Ragged, *extras: Any) -> "Part":
        first = number << ID_BITS
        return cls(np.arange(first, first + len(sets.offsets) - 1, dtype=U64), sets, extras)

    def take(self, ids: Ids) -> "Part":
        extras = tuple(_rows(c, ids) if isinstance(c, Ragged) else c[ids] for c in self.extras)
        return Part(self.places[ids], _rows(self.sets, ids), extras)


def _rows(rows: Ragged, ids: Ids) -> Ragged:
    starts = rows.offsets[ids]
    sizes = rows.offsets[ids + 1] - starts
    offsets = np.append(0, sizes.cumsum()).astype(I64)
    shifts = (starts - offsets[:-1]).repeat(sizes)
    shifts += np.arange(len(shifts))
    return Ragged(rows.values[shifts], offsets)


def end_to_end(batches: Sequence[Ragged]) -> Ragged:
    values = np.concatenate([np.empty(0, U64), *(batch.values for batch in batches)])
    sizes = np.concatenate([np.zeros(1, I64), *(batch.sizes() for batch in batches)])
    return Ragged(values, sizes.cumsum())


def objects(values: Iterable[Any]) -> NDArray[Any]:
    """Any Python values as an array."""
    return np.fromiter(values, object)


def regroup(parts: list[Future], threshold: float, exact: bool) -> list[list[Future]]:
    """From `Part.numbered` 0, 1, ... to as many groups, each a `Part` from every one of them.

    Sets without a partner may be left out. Unless it must be `exact`, a pair of large sets is
    missed with the chance `buckets.MISS`.
    """
    count = len(parts)
    if count == 1:
        return [parts]

    def shuffle(function: Any, arguments: Iterable[Sequence[Any]]) -> list[list[Future]]:
        """Each call returns `count` values. The nth list has the nth of every call."""
        calls = [scatter(function, count, count, *each) for each in arguments]
        return list(map(list, zip(*calls, strict=True)))

    samples = (task(_sample, part, buckets.SAMPLE // count) for part in parts)
    keys_of = task(buckets.choose, threshold, exact, *samples)
    routes = shuffle(_route, shuffle(_deal, ((part, keys_of) for part in parts)))
    met = shuffle(_ship, ((part, False, *to) for part, to in zip(parts, routes, strict=True)))
    links = [task(_link, threshold, *pieces) for pieces in met]
    routes = shuffle(_unite, [links])
    return shuffle(_ship, ((part, True, *to) for part, to in zip(parts, routes, strict=True)))


def join_of(pieces: Iterable[Part], threshold: float) -> PrefixJoin:
    """Its ids are positions in the pieces, end to end."""
    sets = Collection()
    for piece in pieces:
        sets.extend(piece.sets.values, piece.sets.sizes())
    return PrefixJoin(sets, threshold)


def components(pieces: Sequence[Part], threshold: float) -> Iterator[list[int]]:
    """Those of two sets or more, as ascending positions in the pieces."""
    join, count = join_of(pieces, threshold), sum(len(piece.places) for piece in pieces)
    return clusters(join.remaining, join.partnered().tolist(), np.zeros(count, bool))


def _sample(part: Part, most: int) -> buckets.Sample:
    hashes = part.sets.values
    return buckets.Sample(hashes[:: 1 + len(hashes) // most].copy(), len(part.places), len(hashes))


def _deal(count: int, part: Part, keys_of: buckets.KeysOf) -> list[Hand]:
    keys = keys_of(part.sets)
    return buckets.deal(keys.values, part.places.astype(U32).repeat(keys.sizes()), count)


def _route(count: int, *hands: Hand) -> list[Route]:
    """Sees whole buckets, as a hand from each part."""
    keys = np.concatenate([keys for keys, _ in hands])
    places = np.concatenate([ids + U64.type(n << ID_BITS) for n, (_, ids) in enumerate(hands)])
    order = keys.argsort()
    keys, places = keys[order], places[order]
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1])[: len(keys)])
    sizes = np.diff(starts, append=len(keys))
    shared = sizes > 1
    firsts = np.minimum.reduceat(places, starts)[shared].repeat(sizes[shared])
    return _routes(count, places[shared.repeat(sizes)], firsts)


def _routes(count: int, places: Places, leaders: Places) -> list[Route]:
    """For each part: its places go to their leaders' tasks, once to each."""
    tasks = (leaders * _SCATTER >> U64.type(32)) % U64.type(count)
    places, tasks = np.divmod(np.unique(places * U64.type(count) + tasks), U64.type(count))
    bounds = places.searchsorted(np.arange(count + 1, dtype=U64) << U64.type(ID_BITS))
    return [(places[a:b].astype(U32), tasks[a:b].astype(U32)) for a, b in pairwise(bounds)]


def _ship(count: int, part: Part, with_extras: bool, *routes: Route) -> list[Part]:
    ids, tasks = (np.concatenate(column) for column in zip(*routes, strict=True))
    part = part if with_extras else part._replace(extras=())
    return [part.take(np.unique(hand)) for hand in buckets.split(ids, tasks, count)]


def _link(threshold: float, *pieces: Part) -> tuple[Places, Places]:
    """Each set that has a partner here, and the first of its component."""
    places = np.concatenate([piece.places for piece in pieces])
    found = list(components(pieces, threshold))
    firsts = places[[component[0] for component in found]]
    return places[list(chain.from_iterable(found))], firsts.repeat(list(map(len, found)))


def _unite(count: int, *links: tuple[Places, Places]) -> list[Route]:
    ours, theirs = (np.concatenate(column) for column in zip(*links, strict=True))
    places, numbers = np.unique(ours, return_inverse=True)
    return _routes(count, places, places[roots(numbers, places.searchsorted(theirs), len(places))])


def roots(a: NDArray[np.intp], b: NDArray[np.intp], count: int) -> NDArray[np.intp]:
    """The least node of each node's component, in a graph with edges from `a` to `b`."""
    parents = np.arange(count)
    while (apart := a != b).any():
        a, b = a[apart], b[apart]
        np.minimum.at(parents, np.maximum(a, b), np.minimum(a, b))
        while (parents != (further := parents[parents])).any():
            parents = further
        a, b = parents[a], parents[b]
    return parents
