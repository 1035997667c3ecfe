"""What a shard does beyond the verbs of `Index`. Only this module reads or writes through a view.

A function whose first argument is an index runs on that shard's node. Sets travel as
their hashes, so nothing needs `keep_elements`.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_128_digest

from lshdb.distributed.components import Part, objects
from lshdb.errors import StateError
from lshdb.index import Index
from lshdb.kernels import layout
from lshdb.kernels.layout import U32, U64, Counts, Hashes, Weights
from lshdb.kernels.sources import I64, Ids, Ragged
from lshdb.kernels.values import Value
from lshdb.search import hits, plan
from lshdb.search.hits import Hit
from lshdb.search.joins import Join, drops
from lshdb.search.request import Request
from lshdb.search.weights import Weighted
from lshdb.store.engine.keyspace import MINHASH
from lshdb.store.tables.packing import CheckedSet, pack_all
from lshdb.store.tables.view import View

Named = tuple[int, Value]  # a set's id in its shard, and its key
Query = tuple[Named, bytes]
Link = tuple[Named, Named, float]  # a query, a set that it matches, and the score

_MOST_LINKS = 100_000  # a call stops after the query that takes it past this


def store(index: Index, drafts: list[CheckedSet]) -> int:
    with index.transaction() as tx:
        return tx._store(pack_all(tx._scheme, drafts))


class Queries(NamedTuple):
    """Two or three arrays travel much faster than one for each query."""

    hashes: Ragged
    weights: Weights | None

    def each(self) -> Iterator[Hashes | Weighted]:
        rows = self.hashes.rows()
        if self.weights is None:
            return iter(rows)
        return map(Weighted, rows, np.split(self.weights, self.hashes.offsets[1:-1]))


def search(index: Index, queries: Queries, request: Request, threads: int) -> list[list[Hit]]:
    with index._view() as view:
        return hits.search_many(view, queries.each(), request, threads)


def explain(index: Index, queries: Queries, request: Request) -> plan.Plan:
    with index._view() as view:
        return hits.explain(view, next(queries.each()), request)


def frequencies(index: Index, hashes: Hashes, request: Request) -> tuple[int, Counts]:
    """The number of sets, and how many of them hold each."""
    with index._view() as view:
        plan.first_choice(view.scheme, request.shape)  # refuses weights if there are no postings
        return view.state.sets, view.frequencies(hashes)


def members(index: Index, key: Value) -> bytes:
    with index._view() as view:
        return view.hashes(view.id(key)).tobytes()


def sketch(index: Index, key: Value) -> tuple[int, layout.Signature]:
    with index._view() as view:
        id = view.id(key)
        return view.size(id), view.signature(id)


def _hashes(data: bytes) -> Hashes:
    return np.frombuffer(data, U64)


class Side(NamedTuple):
    """One shard's part in a join. Its ids keep their meaning for as long as its generation."""

    number: int
    generation: Path
    request: Request
    method: str


def begin(index: Index, number: int, request: Request) -> Side:
    with index._view() as view:
        method = plan.METHOD_OF[plan.first_choice(view.scheme, request.shape)[0]]
        return Side(number, view.environment.path, request, method)


@contextmanager
def _reading(index: Index, side: Side) -> Iterator[View]:
    with index._view() as view:
        if view.environment.path != side.generation:
            raise StateError(f"shard {side.number} was compacted during the join; start it again")
        yield view


def part(index: Index, side: Side) -> Part:
    """All the sets of one state, with their keys. A deleted set is an empty one."""
    with _reading(index, side) as view:
        count = view.state.next_id
        sizes, keys = np.zeros(count + 1, I64), np.empty(count, object)
        hashes: list[Hashes] = [np.empty(0, U64)]
        for ids, sets in view.hash_batches():
            sizes[ids + 1], keys[ids] = sets.sizes(), objects(view.keys(ids.tolist()))
            hashes.append(sets.values)
    return Part.numbered(side.number, Ragged(np.concatenate(hashes), sizes.cumsum()), keys)


def sizes(index: Index, side: Side) -> Ids:
    """By id. A deleted set has the size 0, like an empty one, and matches nothing either."""
    with _reading(index, side) as view:
        count = view.state.next_id
        return np.fromiter(map(view.size, range(count)), U32, count)


def band_entries(index: Index, side: Side) -> tuple[Hashes, Ids]:
    """Every MinHash band key of every set, and for each the set's id."""
    keys: list[Hashes] = [np.empty(0, U64)]
    owners: list[Ids] = [np.empty(0, U32)]
    with _reading(index, side) as view:
        for ids, sets in view.hash_batches():
            bands = view.scheme.keys_of(sets)[MINHASH]
            keys.append(bands.values)
            owners.append(ids.repeat(bands.sizes()))
    return np.concatenate(keys), np.concatenate(owners)


def queries(index: Index, side: Side, ids: Ids) -> list[Query]:
    with _reading(index, side) as view:
        live = [id for id in ids.tolist() if view.size(id)]
        return [(named, view.hashes(named[0]).tobytes()) for named in _named(view, live)]


def _named(view: View, ids: Iterable[int]) -> list[Named]:
    listed = list(ids)
    return list(zip(listed, view.keys(listed), strict=True))


def pairs(
    index: Index, side: Side, source: int, queries: list[Query], start: int = 0
) -> tuple[list[Link], int | None]:
    """The verified matches of another shard's sets, or its own, from the query `start` on.

    Returns them, and where to go on if there were too many. A pair that both of its sets would
    find is left to one of them, as in `Index.pairs`.
    """
    sign = {layout.CONTAINMENT: 1, layout.COVERAGE: -1}.get(side.request.metric)
    links: list[Link] = []
    with _reading(index, side) as view:
        earlier, flagged = np.zeros(view.state.next_id, bool), 0
        for position, (query, data) in enumerate(queries[start:], start):
            if len(links) > _MOST_LINKS:
                return links, position
            if not sign and source == side.number:
                earlier[flagged : query[0] + 1], flagged = True, query[0]
            hashes = _hashes(data)
            found = hits.matches(view, hashes, side.request, earlier)
            if sign:
                rank = sign * len(hashes), source, query[0]
                found = [m for m in found if (sign * m[3], side.number, m[1]) > rank]
            others = _named(view, (match[1] for match in found))
            links += ((query, other, m[0]) for other, m in zip(others, found, strict=True))
    return links, None


def clusters(index: Index, side: Side) -> tuple[list[list[Named]], list[int]]:
    """The shard's own clusters, and the ids of the sets in them that repeat an earlier one."""
    groups, copies = [], []
    with _reading(index, side) as view:
        for keys in Join(lambda: nullcontext(view), side.request).clusters():
            groups.append([(view.id(key), key) for key in keys])
            originals: dict[bytes, int] = {}
            for id, _ in groups[-1]:
                if originals.setdefault(xxh3_128_digest(view.hashes(id).tobytes()), id) != id:
                    copies.append(id)
    return groups, copies


def bridges(index: Index, side: Side, queries: list[Query], groups: dict[int, int]) -> list[Link]:
    """Like `pairs` for another shard's sets, but links a set here only once to each group.

    `groups` gives each query's cluster in its own shard, whose members come one after another.
    """
    links: list[Link] = []
    with _reading(index, side) as view:
        linked, taken = np.zeros(view.state.next_id, bool), list[int]()
        for _, group in groupby(queries, lambda query: groups[query[0][0]]):
            linked[taken], taken = False, []
            for query, data in group:
                found = hits.matches(view, _hashes(data), side.request, linked)
                ids = [match[1] for match in found]
                linked[ids] = True
                taken += ids
                links += ((query, o, m[0]) for o, m in zip(_named(view, ids), found, strict=True))
    return links


def duplicates(index: Index, side: Side, ids: Ids, dropped: Ids) -> list[Link]:
    """`Index.duplicates` for these sets, given that some are dropped already; kept set first."""
    with _reading(index, side) as view:
        join = Join(lambda: nullcontext(view), side.request)
        done, links = np.zeros(view.state.next_id, bool), list[Link]()
        done[dropped] = True
        for id, found in drops(join.search, filter(view.size, ids.tolist()), done):
            kept, *others = _named(view, [id, *(match[1] for match in found)])
            links += ((kept, other, m[0]) for other, m in zip(others, found, strict=True))
        return links
