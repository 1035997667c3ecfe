"""Reading and searching one state of an index by set id and by hash.

Ids rise in the order stored, and keep their meaning until the index is rewritten. Hashes serve
where elements would not, since an index need not keep those.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from lshdb.config import Config
from lshdb.kernels.layout import Counts, Flags, Hashes, Match, SignatureValues
from lshdb.kernels.sources import Ids, Ragged
from lshdb.kernels.values import Value, ValueLike
from lshdb.queries import stored_query
from lshdb.reader import Reader
from lshdb.search import hits, plan
from lshdb.search.hits import Hit
from lshdb.search.joins import SelfJoin, greedy_drops
from lshdb.search.plan import Plan
from lshdb.search.request import Request
from lshdb.search.weights import Query
from lshdb.store.engine.keyspace import MINHASH
from lshdb.store.tables.codecs import pack_key
from lshdb.store.tables.view import View


class StoredSets:
    """One state of an index. Get it from `stored_sets`, and use it only inside that block."""

    def __init__(self, view: View) -> None:
        self._view = view

    def __len__(self) -> int:
        return self._view.state.sets

    @property
    def config(self) -> Config:
        """The index's settings."""
        return self._view.scheme.config

    @property
    def id_limit(self) -> int:
        """The number that every id is below. The id of a deleted set is not given out again."""
        return self._view.state.next_id

    @property
    def generation(self) -> Path:
        """The data file's path. It changes when a rewrite gives the sets new ids."""
        return self._view.environment.path

    def id(self, key: ValueLike) -> int:
        """Returns the id of the set with this key, or raises `MissingKeyError`."""
        return self._view.id(key)

    def find(self, key: object) -> int | None:
        """Returns the id of the set with this key, or None if there is none."""
        return self._view.find(pack_key(key))

    def keys(self, ids: Iterable[int]) -> list[Value]:
        """Returns the keys of these sets, in the same order."""
        return self._view.keys(ids)

    def size(self, id: int) -> int:
        """Returns the number of the set's elements, which is 0 for a deleted set."""
        return self._view.size(id)

    def hashes(self, id: int) -> Hashes:
        """Returns the sorted hashes of the set's elements."""
        return self._view.hashes(id)

    def text(self, id: int) -> str | None:
        """Returns the text that the set was made from, or None if none is kept."""
        return self._view.text(id)

    def signature(self, id: int) -> SignatureValues:
        """Returns the set's MinHash signature, as a bare array."""
        return self._view.signature(id)

    def hash_batches(self) -> Iterator[tuple[Ids, Ragged]]:
        """Yields the sets in batches, by ascending id: their ids, and each one's sorted hashes."""
        return self._view.hash_batches()

    def minhash_band_keys(self, hashes: Ragged) -> Ragged:
        """Returns the keys that the MinHash band table has for sets with these hashes."""
        return self._view.scheme.keys_of(hashes)[MINHASH]

    def frequencies(self, hashes: Hashes) -> Counts:
        """Returns how many sets hold each of the sorted hashes. The index must have postings."""
        return self._view.frequencies(hashes)

    def method_for(self, request: Request) -> str:
        """Returns the method that a search tries first, or raises `StateError` if none serves."""
        table, _ = plan.first_choice(self._view.scheme, request.shape)
        return plan.METHOD_OF[table]

    def search_many(
        self, queries: Iterator[Query], request: Request, threads: int
    ) -> list[list[Hit]]:
        """Returns the hits of each query, best first."""
        return hits.search_many(self._view, queries, request, threads)

    def query(self, key: ValueLike, request: Request) -> Query:
        """Returns the set with this key as a query, or raises `MissingKeyError`."""
        return stored_query(self._view, key, request)

    def explain(self, query: Query, request: Request) -> Plan:
        """Returns the plan that a search for this query would follow."""
        return hits.explain(self._view, query, request)

    def matches(self, query: Query, request: Request, skip: Flags) -> list[Match]:
        """Returns the query's matches by id, best first, without the ids flagged in `skip`."""
        return hits.matches(self._view, query, request, skip)

    def left_out(self, request: Request) -> Flags:
        """Returns a flag for each id, which is set if the request's filter rejects that set."""
        return SelfJoin(lambda: nullcontext(self._view), request).left_out

    def clusters(self, request: Request) -> list[list[Value]]:
        """Returns the groups of keys that pairs join, as `Index.clusters` does."""
        return SelfJoin(lambda: nullcontext(self._view), request).clusters()

    def drops(
        self, request: Request, ids: Iterable[int], done: Flags
    ) -> Iterator[tuple[int, list[Match]]]:
        """Keeps each of these sets in turn, and yields its id with the matches that it displaces.

        A set that is flagged in `done` is neither kept nor dropped. Those that are get flagged.
        """
        join = SelfJoin(lambda: nullcontext(self._view), request)
        done |= join.left_out
        return greedy_drops(join.search, ids, done)


@contextmanager
def stored_sets(reader: Reader) -> Iterator[StoredSets]:
    """Lends the state that an index, a snapshot or a transaction reads now."""
    with reader._view() as view:
        yield StoredSets(view)
