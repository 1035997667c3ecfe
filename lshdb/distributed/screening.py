"""`put_many_if_new` on shards, as one atomic step among all its callers.

A call runs as one task on shard 0's node, under a file lock there, so calls take turns whichever
process or job they come from. If such a task dies, the lock is free while a write that it sent may
still be on its way. So each call first leaves a *fencing token* in every shard, and a shard refuses
a write that does not carry its token: a late write lands before the next search, or not at all.
"""

import fcntl
import math
import uuid

from lshdb.distributed import searching, shard
from lshdb.distributed.cluster import Cluster
from lshdb.errors import StateError
from lshdb.index import Index
from lshdb.internal.disk import translating
from lshdb.internal.notes import read_note, write_note
from lshdb.internal.queries import Hit, Query, Request
from lshdb.internal.screening import Place, store_new
from lshdb.internal.stored_sets import stored_sets
from lshdb.internal.writing import BulkWriter, CheckedSet, batches, unpack_key
from lshdb.kernels.layout import Hashes

_TOKEN = "fencing token"  # the name of a note


def put_new(cluster: Cluster, sets: list[CheckedSet], request: Request) -> list[Hit | None]:
    """Stores each set that has no match by its turn. Returns for each its best match, or None."""
    searching.require_picklable(request.where)
    # Not retried, as a second run would report the sets that the first one stored as copies.
    future = cluster.beside(0, _in_turn, cluster, sets, request, num_cpus=0, max_retries=0)
    outcomes: list[Hit | None] = cluster.result(future, 0)
    return outcomes


def _in_turn(
    first_shard: Index, cluster: Cluster, sets: list[CheckedSet], request: Request
) -> list[Hit | None]:
    """Waits for the lock on shard 0, and then screens and stores the sets."""
    with translating(first_shard.path):
        marker = (first_shard.path / shard.MARKER).open("r+b")
    with marker:
        fcntl.flock(marker, fcntl.LOCK_EX)
        return store_new(FencedShards(cluster), sets, request)


class FencedShards:
    """All the shards as the `Target` of a screening. Making one voids the writes of any earlier."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._token = cluster, uuid.uuid4().bytes
        cluster.call_all(write_note, _TOKEN, self._token)

    def search(self, queries: list[Hashes], request: Request) -> list[list[Hit]]:
        """Returns the hits of each query over all the shards, best first."""
        each: list[Query] = list(queries)
        return searching.search_many(self._cluster, iter(each), request, threads=1)

    def place(self, key_record: bytes) -> Place:
        """Returns the key's shard, and its id there."""
        [number] = shard.numbers_of([key_record], len(self._cluster))
        return Place(number, self._cluster.call(number, _id_of, key_record))

    def store(self, sets: list[CheckedSet]) -> None:
        """Stores the sets, in one transaction for each shard that gets any."""
        cluster = self._cluster
        shares = shard.split(sets, [key_record for key_record, _, _ in sets], len(cluster))
        cluster.call_each(_store, shares, self._token)


def _id_of(index: Index, key_record: bytes) -> float:
    """Returns the id of the set with this key, or infinity if there is none."""
    with stored_sets(index) as stored:
        id = stored.find(unpack_key(key_record))
    return math.inf if id is None else id


def _store(index: Index, sets: list[CheckedSet], token: bytes) -> None:
    """Stores the sets in one transaction, or raises `StateError` if the token is out of date."""
    with index.transaction() as tx:
        if read_note(tx, _TOKEN) != token:
            raise StateError("put_if_new lost its turn when another call of it failed; try again")
        writer = BulkWriter(tx)
        for batch in batches(sets):
            writer.store(writer.pack(batch))
