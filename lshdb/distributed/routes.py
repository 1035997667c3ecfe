"""Decides which sets must be sent to which shards as queries, in a join by searches.

With MinHash, each shard partitions its band keys among as many tasks as there are shards. A task
sees every set in its buckets, and tells each shard which of its sets share a bucket with which
shard. Candidate pairs are never listed, so a bucket costs its size and not the square of it.
"""

from itertools import pairwise

import numpy as np

from lshdb.distributed import local
from lshdb.distributed.buckets import KeyPartition, partition_keys
from lshdb.distributed.cluster import Cluster, Future, task
from lshdb.distributed.local import IdAndKey, JoinSide
from lshdb.index import Index
from lshdb.kernels.layout import U32
from lshdb.kernels.sources import Ids

ShardRoutes = dict[int, Ids]  # for each target shard, the ids of the sets that it must see
QueryPage = tuple[Ids, Ids]  # the ids of some queries, and for each the first id of its cluster

_PAGE_ELEMENTS = 1 << 21  # about how many elements one task is sent as queries
_QUERY_ELEMENTS = 1000  # what a query costs besides its elements, counted in elements


def shuffle(
    cluster: Cluster, sides: list[JoinSide], targets: list[list[int]]
) -> list[list[Future]]:
    """Shuffles the shards' MinHash band keys, to find which sets may have a match in which shard.

    `targets` lists, for each shard, the shards to which it sends queries. Returns, for each shard,
    a future of its `ShardRoutes` from every partition of the keys.
    """
    # One more value than is needed, since Ray does not return a single one in a list.
    count, options = len(sides), {"num_returns": len(sides) + 1}
    dealt = [
        cluster.beside(side.number, _partition_band_keys, side, count, **options) for side in sides
    ]
    routed = [
        task(_route, targets, *(partitions[part] for partitions in dealt), **options)
        for part in range(count)
    ]
    cluster.gather({number: partitions[-1] for number, partitions in enumerate(dealt)})
    return [[routes[number] for routes in routed] for number in range(count)]


def _partition_band_keys(index: Index, side: JoinSide, count: int) -> list[KeyPartition | None]:
    """Returns a shard's band keys in `count` partitions, followed by a None to wait on."""
    return [*partition_keys(*local.band_entries(index, side), count), None]


def _route(targets: list[list[int]], *partitions: KeyPartition) -> list[ShardRoutes | None]:
    """Returns, for each shard, which of its sets share a bucket with a set of each of its targets.

    `partitions` has one from each shard, in order, and so holds whole buckets. A None follows the
    results, since Ray does not return a single value in a list.
    """
    keys, ids = (np.concatenate(column) for column in zip(*partitions, strict=True))
    shards = np.arange(len(partitions), dtype=np.uint16).repeat(
        [len(own_keys) for own_keys, _ in partitions]
    )
    _, buckets, counts = np.unique(keys, return_inverse=True, return_counts=True)
    shared = counts[buckets] > 1
    ids, shards, buckets = ids[shared], shards[shared], buckets[shared]
    bounds = shards.searchsorted(range(len(partitions) + 1))
    spans = [slice(first, stop) for first, stop in pairwise(bounds)]
    routes: list[ShardRoutes] = [{} for _ in partitions]
    for target, span in enumerate(spans):
        held = np.bincount(buckets[span], minlength=len(counts))
        for source, own in enumerate(spans):
            if target in targets[source]:
                least = 2 if source == target else 1  # In its own shard a set counts itself too.
                meets = held[buckets[own]] >= least
                routes[source][target] = np.unique(ids[own][meets])
    return [*routes, None]


def pages(
    index: Index,
    side: JoinSide,
    targets: list[int],
    clusters: tuple[list[list[IdAndKey]], list[int]],
    *routes: ShardRoutes,
) -> dict[int, list[QueryPage]]:
    """Returns, for each target shard, the pages of this shard's sets that it must search for.

    A page is one task's worth of queries. Without `routes`, every target gets every set that is not
    empty. `clusters` has the shard's own clusters, whose sets are put next to each other, and the
    ids of the exact copies in them, which are left out.
    """
    sizes = local.sizes(index, side)
    groups = np.arange(len(sizes), dtype=U32)
    own_clusters, copies = clusters
    for members in own_clusters:
        member_ids = [id for id, _ in members]
        groups[member_ids] = member_ids[0]
    sizes[copies] = 0

    def cut(ids: Ids) -> list[QueryPage]:
        """Splits the ids into pages of about equal cost, ordered by cluster."""
        ids = ids[sizes[ids] > 0]
        ids = ids[groups[ids].argsort(kind="stable")]
        numbers = (sizes[ids] + _QUERY_ELEMENTS).cumsum(dtype=np.int64) // _PAGE_ELEMENTS
        parts = np.split(ids, np.flatnonzero(np.diff(numbers)) + 1)
        return [(part, groups[part]) for part in parts if len(part)]

    if not routes:
        return dict.fromkeys(targets, cut(np.arange(len(sizes), dtype=U32)))
    return {
        target: cut(np.unique(np.concatenate([part[target] for part in routes])))
        for target in targets
    }
