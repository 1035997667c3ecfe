"""The shuffle of a join by searches: which sets must be sent to which shards, as queries.

With MinHash, each shard deals its band keys out to one task for each range of keys. That task sees
every set in its buckets, and tells each shard which of its sets share a bucket with which shard.
Candidate pairs are never listed, so a bucket costs its size and not the square of it.
"""

from itertools import pairwise

import numpy as np

from lshdb.distributed import local
from lshdb.distributed.buckets import Hand, deal
from lshdb.distributed.cluster import Cluster, Future, task
from lshdb.distributed.local import Named, Side
from lshdb.index import Index
from lshdb.kernels.layout import U32
from lshdb.kernels.sources import Ids

Routes = dict[int, Ids]  # for each target shard, the ids of the sets that it must see
Page = tuple[Ids, Ids]  # the ids of some queries, and the group of each

_PAGE_ELEMENTS = 1 << 21
_QUERY_ELEMENTS = 1000  # what a query costs besides its elements, counted in elements


def shuffle(cluster: Cluster, sides: list[Side], targets: list[list[int]]) -> list[list[Future]]:
    """For each shard, its `Routes` from every range of band keys."""
    # One more value than is needed, since Ray does not return a single one in a list.
    count, options = len(sides), {"num_returns": len(sides) + 1}
    dealt = [cluster.beside(side.number, _deal, side, count, **options) for side in sides]
    routed = [
        task(_route, targets, *(hands[part] for hands in dealt), **options) for part in range(count)
    ]
    cluster.gather({number: hands[-1] for number, hands in enumerate(dealt)})
    return [[routes[number] for routes in routed] for number in range(count)]


def _deal(index: Index, side: Side, count: int) -> list[Hand | None]:
    return [*deal(*local.band_entries(index, side), count), None]


def _route(targets: list[list[int]], *hands: Hand) -> list[Routes | None]:
    keys, ids = (np.concatenate(column) for column in zip(*hands, strict=True))
    shards = np.arange(len(hands), dtype=np.uint16).repeat([len(hand[0]) for hand in hands])
    _, buckets, counts = np.unique(keys, return_inverse=True, return_counts=True)
    shared = counts[buckets] > 1
    ids, shards, buckets = ids[shared], shards[shared], buckets[shared]
    bounds = shards.searchsorted(range(len(hands) + 1))
    spans = [slice(first, stop) for first, stop in pairwise(bounds)]
    routes: list[Routes] = [{} for _ in hands]
    for target, span in enumerate(spans):
        held = np.bincount(buckets[span], minlength=len(counts))
        for source, own in enumerate(spans):
            if target in targets[source]:
                meets = held[buckets[own]] > (source == target)  # a set does not meet itself
                routes[source][target] = np.unique(ids[own][meets])
    return [*routes, None]


def pages(
    index: Index,
    side: Side,
    targets: list[int],
    clusters: tuple[list[list[Named]], list[int]],
    *routes: Routes,
) -> dict[int, list[Page]]:
    """Cuts the queries for each target into a task's worth at a time; without routes, all sets.

    The sets of one of the shard's `clusters` come together, without the copies among them.
    """
    sizes = local.sizes(index, side)
    groups = np.arange(len(sizes), dtype=U32)
    for group in clusters[0]:
        groups[[id for id, _ in group]] = group[0][0]
    sizes[clusters[1]] = 0

    def cut(ids: Ids) -> list[Page]:
        ids = ids[sizes[ids] > 0]
        ids = ids[groups[ids].argsort(kind="stable")]
        numbers = (sizes[ids] + _QUERY_ELEMENTS).cumsum(dtype=np.int64) // _PAGE_ELEMENTS
        parts = np.split(ids, np.flatnonzero(np.diff(numbers)) + 1)
        return [(part, groups[part]) for part in parts if len(part)]

    if not routes:
        return dict.fromkeys(targets, cut(np.arange(len(sizes), dtype=U32)))
    return {t: cut(np.unique(np.concatenate([part[t] for part in routes]))) for t in targets}
