"""Regroups sets that lie in many parts, so that each shares a group with all its partners.

Two sets are partners if they reach a Jaccard threshold. A group is made of whole connected
components of partners, so the compiled join and any greedy choice give there what they would give
on all the sets at once.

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
from lshdb.distributed.buckets import KeyPartition
from lshdb.distributed.cluster import Future, scatter, task
from lshdb.internal.prefix_join import PrefixJoin, SetCollection
from lshdb.internal.self_join import connected_groups
from lshdb.kernels.layout import U32, U64, Hashes
from lshdb.kernels.sources import I64, Ids, Ragged

# A set's place is 64 bits: the number of its part, and in the low `ID_BITS` its id in that part.
SetPlaces: TypeAlias = Hashes
# Ids of sets in one part, ascending, and for each the number of a task to send it to.
PartRoute: TypeAlias = tuple[Ids, Ids]

ID_BITS = 32
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing spreads places over tasks.


class Part(NamedTuple):
    """A batch of sets that one task handles, such as those of a shard, ascending by place.

    `extras` are columns that travel with the sets, such as their keys: each is an array or a
    `Ragged` with a row for every set.
    """

    places: SetPlaces
    sets: Ragged
    extras: tuple[Any, ...]

    @classmethod
    def numbered(cls, number: int, sets: Ragged, *extras: Any) -> "Part":
        """Returns the part with this number, whose sets get the ids 0, 1, ... in it."""
        first = number << ID_BITS
        return cls(np.arange(first, first + len(sets.offsets) - 1, dtype=U64), sets, extras)

    def take(self, ids: Ids) -> "Part":
        """Returns the sets at these positions, with their places and extras."""
        extras = tuple(
            _take_rows(column, ids) if isinstance(column, Ragged) else column[ids]
            for column in self.extras
        )
        return Part(self.places[ids], _take_rows(self.sets, ids), extras)


def _take_rows(rows: Ragged, ids: Ids) -> Ragged:
    """Returns a copy of the rows at these positions."""
    starts = rows.offsets[ids]
    sizes = rows.offsets[ids + 1] - starts
    offsets = np.append(0, sizes.cumsum()).astype(I64)
    shifts = (starts - offsets[:-1]).repeat(sizes)
    shifts += np.arange(len(shifts))
    return Ragged(rows.values[shifts], offsets)


def concatenate_rows(batches: Sequence[Ragged]) -> Ragged:
    """Returns the rows of all the batches, concatenated."""
    values = np.concatenate([np.empty(0, U64), *(batch.values for batch in batches)])
    sizes = np.concatenate([np.zeros(1, I64), *(batch.sizes() for batch in batches)])
    return Ragged(values, sizes.cumsum())


def objects(values: Iterable[Any]) -> NDArray[Any]:
    """Returns any Python values as a one-dimensional array of objects."""
    return np.fromiter(values, object)


def regroup(parts: list[Future], threshold: float, exact: bool) -> list[list[Future]]:
    """Starts the tasks that bring all partners together, and returns futures of the groups.

    `parts` are futures of the parts numbered 0, 1, and so on. There are as many groups. Each is a
    list of pieces: a future of a `Part` with the sets that it takes from each of `parts`.

    Sets without a partner may be left out. Unless `exact` is true, a pair of large sets is missed
    with a chance of at most `buckets.MISS_PROBABILITY`.
    """
    count = len(parts)
    if count == 1:
        return [parts]

    def shuffle(function: Any, arguments: Iterable[Sequence[Any]]) -> list[list[Future]]:
        """Starts `function(count, *each)` for each of `arguments`, and transposes the results.

        Every call returns `count` values. The nth list has futures of the nth value of every call.
        """
        calls = [scatter(function, count, count, *each) for each in arguments]
        return list(map(list, zip(*calls, strict=True)))

    def send_sets(routes: list[list[Future]], with_extras: bool) -> list[list[Future]]:
        """Sends each part's sets along its routes. Returns each task's pieces, one a part."""
        arguments = ((part, with_extras, *own) for part, own in zip(parts, routes, strict=True))
        return shuffle(_split_by_routes, arguments)

    samples = (task(_sample, part, buckets.SAMPLE_ELEMENTS // count) for part in parts)
    keys_of = task(buckets.choose, threshold, exact, *samples)
    partitions = shuffle(_deal, ((part, keys_of) for part in parts))
    candidates = send_sets(shuffle(_route, partitions), with_extras=False)
    links = [task(_local_components, threshold, *pieces) for pieces in candidates]
    return send_sets(shuffle(_merge_components, [links]), with_extras=True)


def prefix_join(pieces: Iterable[Part], threshold: float) -> PrefixJoin:
    """Returns the Jaccard self-join of the pieces' sets, whose ids count through all the pieces."""
    sets = SetCollection()
    for piece in pieces:
        sets.extend(piece.sets.values, piece.sets.sizes())
    return PrefixJoin(sets, threshold)


def components(pieces: Sequence[Part], threshold: float) -> Iterator[list[int]]:
    """Yields each connected component of two or more partners among the pieces' sets.

    A component is a list of ascending positions, which count through all the pieces.
    """
    join, count = prefix_join(pieces, threshold), sum(len(piece.places) for piece in pieces)
    return connected_groups(join.remaining, join.partnered().tolist(), np.zeros(count, bool))


def _sample(part: Part, most: int) -> buckets.ElementSample:
    """Returns up to `most` of a part's element hashes, evenly spaced, with the part's totals."""
    hashes = part.sets.values
    stride = 1 + len(hashes) // most
    return buckets.ElementSample(hashes[::stride].copy(), len(part.places), len(hashes))


def _deal(count: int, part: Part, keys_of: buckets.BucketKeyFunction) -> list[KeyPartition]:
    """Computes the bucket keys of a part's sets, and partitions them among `count` tasks."""
    keys = keys_of(part.sets)
    return buckets.partition_keys(keys.values, part.places.astype(U32).repeat(keys.sizes()), count)


def _route(count: int, *partitions: KeyPartition) -> list[PartRoute]:
    """Routes each set that shares a bucket to the task of that bucket's first set.

    `partitions` has one from each part, in order, and so holds whole buckets. Returns a route for
    each of the `count` parts.
    """
    keys = np.concatenate([keys for keys, _ in partitions])
    places = np.concatenate(
        [ids + U64.type(number << ID_BITS) for number, (_, ids) in enumerate(partitions)]
    )
    order = keys.argsort()
    keys, places = keys[order], places[order]
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1])[: len(keys)])
    sizes = np.diff(starts, append=len(keys))
    shared = sizes > 1
    firsts = np.minimum.reduceat(places, starts)[shared].repeat(sizes[shared])
    return _routes_by_part(count, places[shared.repeat(sizes)], firsts)


def _routes_by_part(count: int, places: SetPlaces, leaders: SetPlaces) -> list[PartRoute]:
    """Returns, for each of `count` parts, the route that sends its sets to their leaders' tasks.

    `leaders` gives for each of `places` the set whose place decides the task. A set may be listed
    with several leaders, and goes once to each of their tasks.
    """
    tasks = (leaders * _HASH_MULTIPLIER >> U64.type(32)) % U64.type(count)
    # A place and its task are packed into one number, to sort the pairs and drop repeats.
    places, tasks = np.divmod(np.unique(places * U64.type(count) + tasks), U64.type(count))
    bounds = places.searchsorted(np.arange(count + 1, dtype=U64) << U64.type(ID_BITS))
    return [
        (places[start:stop].astype(U32), tasks[start:stop].astype(U32))
        for start, stop in pairwise(bounds)
    ]


def _split_by_routes(count: int, part: Part, with_extras: bool, *routes: PartRoute) -> list[Part]:
    """Returns, for each of `count` tasks, the sets of the part that the routes send there."""
    ids, tasks = (np.concatenate(column) for column in zip(*routes, strict=True))
    part = part if with_extras else part._replace(extras=())
    return [part.take(np.unique(chosen)) for chosen in buckets.split_by_task(ids, tasks, count)]


def _local_components(threshold: float, *pieces: Part) -> tuple[SetPlaces, SetPlaces]:
    """Returns the places of the sets with a partner in these pieces, and of their leaders.

    A set's leader is the first set of its connected component among the pieces.
    """
    places = np.concatenate([piece.places for piece in pieces])
    found = list(components(pieces, threshold))
    firsts = places[[component[0] for component in found]]
    return places[list(chain.from_iterable(found))], firsts.repeat(list(map(len, found)))


def _merge_components(count: int, *links: tuple[SetPlaces, SetPlaces]) -> list[PartRoute]:
    """Unites the components that the tasks found, and routes each whole component to one task.

    `links` are the results of `_local_components`. Returns a route for each of the `count` parts.
    """
    members, firsts = (np.concatenate(column) for column in zip(*links, strict=True))
    places, numbers = np.unique(members, return_inverse=True)
    leaders = places[roots(numbers, places.searchsorted(firsts), len(places))]
    return _routes_by_part(count, places, leaders)


def roots(a: NDArray[np.intp], b: NDArray[np.intp], count: int) -> NDArray[np.intp]:
    """Returns, for each of a graph's `count` nodes, the least node of its connected component.

    The graph has an edge between each `a[i]` and `b[i]`.
    """
    parents = np.arange(count)
    while (apart := a != b).any():
        a, b = a[apart], b[apart]
        np.minimum.at(parents, np.maximum(a, b), np.minimum(a, b))
        while (parents != (further := parents[parents])).any():
            parents = further
        a, b = parents[a], parents[b]
    return parents
