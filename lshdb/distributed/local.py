"""What a shard does beyond the verbs of `Index`.

A function whose first argument is an index runs on that shard's node. Sets travel as their hashes,
so nothing needs `keep_elements`.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_128_digest

from lshdb.distributed.components import Part, objects
from lshdb.errors import StateError
from lshdb.index import Index
from lshdb.internal.queries import Hit, Plan, Query, Request, WeightedQuery
from lshdb.internal.self_join import ids_of, size_order
from lshdb.internal.stored_sets import StoredSets, stored_sets
from lshdb.internal.writing import CheckedSet, put_checked
from lshdb.kernels import layout
from lshdb.kernels.layout import U32, U64, Counts, Hashes, Match, Weights
from lshdb.kernels.sources import I64, Ids, Ragged
from lshdb.kernels.values import Value

IdAndKey = tuple[int, Value]  # a set's id in its shard, and its key
JoinQuery = tuple[IdAndKey, bytes]  # a set to search for, and its sorted hashes
VerifiedPair = tuple[IdAndKey, IdAndKey, float]  # a query, a set that it matches, and the score

_MOST_LINKS = 100_000  # a call stops after the query that takes it past this


_abandoned: set[str] = set()  # the names of the failed loads, in the process of a shard's actor


def store(index: Index, sets: list[CheckedSet], load: str | None = None) -> int:
    """Stores checked sets in one transaction, and returns their number.

    Raises `StateError` if they belong to a `load` that has been abandoned.
    """
    if load in _abandoned:
        raise StateError("this load has failed elsewhere")
    return put_checked(index, sets)


def abandon(index: Index, load: str) -> None:
    """Makes this shard refuse the rest of a load. An actor takes one call at a time."""
    _abandoned.add(load)


class Queries(NamedTuple):
    """The hashes of many queries end to end, and their weights if they have any.

    Two or three arrays travel much faster than one for each query.
    """

    hashes: Ragged
    weights: Weights | None

    def each(self) -> Iterator[Hashes | WeightedQuery]:
        """Yields the queries one by one, as a search takes them."""
        rows = self.hashes.rows()
        if self.weights is None:
            return iter(rows)
        return map(WeightedQuery, rows, np.split(self.weights, self.hashes.offsets[1:-1]))


def search(index: Index, queries: Queries, request: Request, threads: int) -> list[list[Hit]]:
    """Returns this shard's hits for each query, best first."""
    with stored_sets(index) as stored:
        return stored.search_many(queries.each(), request, threads)


def explain(index: Index, queries: Queries, request: Request) -> Plan:
    """Returns the plan that this shard would follow for the first query."""
    with stored_sets(index) as stored:
        return stored.explain(next(queries.each()), request)


def frequencies(index: Index, hashes: Hashes, request: Request) -> tuple[int, Counts]:
    """Returns the number of this shard's sets, and how many of them hold each sorted hash."""
    with stored_sets(index) as stored:
        stored.method_for(request)  # refuses weights if there are no postings
        return len(stored), stored.frequencies(hashes)


def members(index: Index, key: Value) -> bytes:
    """Returns the sorted hashes of the set with this key, as bytes."""
    with stored_sets(index) as stored:
        return stored.hashes(stored.id(key)).tobytes()


def as_query(index: Index, key: Value, request: Request) -> Query:
    """Returns the set with this key as a query."""
    with stored_sets(index) as stored:
        return stored.query(key, request)


def sketch(index: Index, key: Value) -> tuple[int, layout.SignatureValues]:
    """Returns the size and the MinHash signature of the set with this key."""
    with stored_sets(index) as stored:
        id = stored.id(key)
        return stored.size(id), stored.signature(id)


def _hashes(data: bytes) -> Hashes:
    return np.frombuffer(data, U64)


class JoinSide(NamedTuple):
    """One shard's part in a join: its number, its data file, the request and the method it uses.

    The shard's ids keep their meaning for as long as `generation` is its data file.
    """

    number: int
    generation: Path
    request: Request
    method: str


def begin(index: Index, number: int, request: Request) -> JoinSide:
    """Returns shard `number`'s side of a new join, or raises if it cannot serve the request."""
    with stored_sets(index) as stored:
        method = stored.method_for(request)
        return JoinSide(number, stored.generation, request, method)


@contextmanager
def _reading(index: Index, side: JoinSide) -> Iterator[StoredSets]:
    """Lends the shard's latest state, or raises `StateError` if its ids changed during the join."""
    with stored_sets(index) as stored:
        if stored.generation != side.generation:
            raise StateError(f"shard {side.number} was compacted during the join; start it again")
        yield stored


def part(index: Index, side: JoinSide) -> Part:
    """Returns the hashes and keys of all the shard's sets, by id.

    A set that is deleted, or that the join's filter rejects, is an empty one.
    """
    with _reading(index, side) as stored:
        count, is_joined = stored.id_limit, ~stored.left_out(side.request)
        sizes, keys = np.zeros(count + 1, I64), np.empty(count, object)
        hashes: list[Hashes] = [np.empty(0, U64)]
        for ids, sets in stored.hash_batches():
            sizes[ids + 1] = sets.sizes() * is_joined[ids]
            keys[ids] = objects(stored.keys(ids.tolist()))
            hashes.append(sets.values[is_joined[ids].repeat(sets.sizes())])
    return Part.numbered(side.number, Ragged(np.concatenate(hashes), sizes.cumsum()), keys)


def sizes(index: Index, side: JoinSide) -> Ids:
    """Returns the size of each set, by id.

    A set that is deleted, or that the join's filter rejects, has the size 0 and matches nothing.
    """
    with _reading(index, side) as stored:
        count = stored.id_limit
        found = np.fromiter(map(stored.size, range(count)), U32, count)
        found[stored.left_out(side.request)] = 0
        return found


def band_entries(index: Index, side: JoinSide) -> tuple[Hashes, Ids]:
    """Returns every MinHash band key of every set, and for each key the id of its set."""
    keys: list[Hashes] = [np.empty(0, U64)]
    owners: list[Ids] = [np.empty(0, U32)]
    with _reading(index, side) as stored:
        for ids, sets in stored.hash_batches():
            bands = stored.minhash_band_keys(sets)
            keys.append(bands.values)
            owners.append(ids.repeat(bands.sizes()))
    return np.concatenate(keys), np.concatenate(owners)


def queries(index: Index, side: JoinSide, ids: Ids) -> list[JoinQuery]:
    """Returns these sets as queries to send to a shard, without the empty and the deleted."""
    with _reading(index, side) as stored:
        live = [id for id in ids.tolist() if stored.size(id)]
        return [((id, key), stored.hashes(id).tobytes()) for id, key in _named(stored, live)]


def _named(stored: StoredSets, ids: Iterable[int]) -> list[IdAndKey]:
    """Returns each id with the key of its set."""
    listed = list(ids)
    return list(zip(listed, stored.keys(listed), strict=True))


def _links(stored: StoredSets, query: IdAndKey, matches: list[Match]) -> list[VerifiedPair]:
    """Returns a link from the query to each of its matches in this shard."""
    others = _named(stored, ids_of(matches))
    return [(query, other, score) for other, (score, _, _, _) in zip(others, matches, strict=True)]


def pairs(
    index: Index, side: JoinSide, source: int, queries: list[JoinQuery], start: int = 0
) -> tuple[list[VerifiedPair], int | None]:
    """Searches this shard for sets of the shard `source`, which may be itself, from `start` on.

    Returns the verified links, and the position of the query to go on from if there were too many,
    or else None. A pair that both of its sets would find is left to one of them, as in
    `Index.pairs`.
    """
    order = size_order(side.request.metric)
    is_symmetric = order == 0
    links: list[VerifiedPair] = []
    with _reading(index, side) as stored:
        earlier, flagged = np.zeros(stored.id_limit, bool), 0
        for position, (query, data) in enumerate(queries[start:], start):
            if len(links) > _MOST_LINKS:
                return links, position
            query_id, _ = query
            if is_symmetric and source == side.number:
                earlier[flagged : query_id + 1] = True
                flagged = query_id
            hashes = _hashes(data)
            found = stored.matches(hashes, side.request, earlier)
            if not is_symmetric:
                own_rank = order * len(hashes), source, query_id
                found = [
                    (score, id, overlap, size)
                    for score, id, overlap, size in found
                    if (order * size, side.number, id) > own_rank
                ]
            links += _links(stored, query, found)
    return links, None


def clusters(index: Index, side: JoinSide) -> tuple[list[list[IdAndKey]], list[int]]:
    """Returns the shard's own clusters, and the ids in them that copy an earlier set exactly."""
    groups, copies = [], []
    with _reading(index, side) as stored:
        for keys in stored.clusters(side.request):
            groups.append([(stored.id(key), key) for key in keys])
            originals: dict[bytes, int] = {}
            for id, _ in groups[-1]:
                if originals.setdefault(xxh3_128_digest(stored.hashes(id).tobytes()), id) != id:
                    copies.append(id)
    return groups, copies


def bridges(
    index: Index, side: JoinSide, queries: list[JoinQuery], groups: dict[int, int]
) -> list[VerifiedPair]:
    """Returns the links from another shard's sets to this one's that can join two clusters.

    `groups` gives, by id, each query's cluster in its own shard, whose members come one after
    another. A set here is linked only once to each such cluster.
    """

    def cluster_of(query: JoinQuery) -> int:
        (id, _), _ = query
        return groups[id]

    links: list[VerifiedPair] = []
    with _reading(index, side) as stored:
        linked, taken = np.zeros(stored.id_limit, bool), list[int]()
        for _, group in groupby(queries, cluster_of):
            linked[taken] = False
            taken = []
            for query, data in group:
                found = stored.matches(_hashes(data), side.request, linked)
                ids = ids_of(found)
                linked[ids] = True
                taken += ids
                links += _links(stored, query, found)
    return links


def duplicates(index: Index, side: JoinSide, ids: Ids, dropped: Ids) -> list[VerifiedPair]:
    """Keeps each of these sets in turn, and returns a link from it to each set that it displaces.

    It is `Index.duplicates` within this shard, given that the sets `dropped` are gone already.
    """
    with _reading(index, side) as stored:
        done, links = np.zeros(stored.id_limit, bool), list[VerifiedPair]()
        done[dropped] = True
        for id, found in stored.drops(side.request, filter(stored.size, ids.tolist()), done):
            [kept] = _named(stored, [id])
            links += _links(stored, kept, found)
        return links
