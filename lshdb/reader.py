"""The read verbs, which `Index`, `Snapshot` and `Transaction` share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, TypeVar

from lshdb import kernels
from lshdb.config import Config
from lshdb.items import many_queries, many_sets, one_query, one_set
from lshdb.kernels.layout import Signature
from lshdb.kernels.values import Elements, Value, ValueLike
from lshdb.limits import real, whole
from lshdb.search import hits, plan
from lshdb.search.hits import Hit
from lshdb.search.joins import KeyPair, SelfJoin
from lshdb.search.plan import Plan
from lshdb.search.prefixes import JoinProgress, silent
from lshdb.search.request import (
    Method,
    Metric,
    Request,
    SearchOptions,
    checked,
    metric_code,
    with_options,
)
from lshdb.search.weights import Query, by_mapping
from lshdb.sketch import MinHasher
from lshdb.store.tables import codecs
from lshdb.store.tables.view import View, pages
from lshdb.store.tables.writer import Writer

if TYPE_CHECKING:
    from typing_extensions import Unpack

Item = TypeVar("Item")

_PAGE = 1000  # keys read at a time by an iterator


@dataclass(frozen=True)
class TableStats:
    """`bytes` counts keys and values, without LMDB's own overhead and free pages."""

    entries: int
    bytes: int
    runs: int


@dataclass(frozen=True)
class Stats:
    """`faults` counts the times that a set's signature buffers had to be rebuilt."""

    sets: int
    elements: int
    faults: int
    file_bytes: int
    format: int
    kernels: str
    tables: dict[str, TableStats]


class Reader(ABC):
    """A key that is not stored raises `MissingKeyError`, a `KeyError`."""

    @abstractmethod
    def _view(self) -> AbstractContextManager[View]:
        """The state that one call reads."""

    def _fixed(self) -> AbstractContextManager["Reader"]:
        """The reader for all the steps of an iterator."""
        return nullcontext(self)

    def _paced(self, steps: Iterator[Item]) -> Iterator[Item]:
        """Wraps an iterator that holds `_fixed` while its caller may write."""
        return steps

    @property
    def config(self) -> Config:
        with self._view() as view:
            return view.scheme.config

    @property
    def hasher(self) -> MinHasher:
        """Makes signatures that compare with the stored sets'."""
        with self._view() as view:
            return _hasher(view.scheme.family.k, view.scheme.family.seed)

    @with_options
    def search(
        self,
        elements: Elements | None = None,
        k: int | None = None,
        *,
        text: str | None = None,
        **options: "Unpack[SearchOptions]",
    ) -> list[Hit]:
        """The stored sets that match best, with exact scores; ties go to the key stored first.

        Returns the best `k` that reach `threshold`: all of them if only a threshold is given, and
        ten if neither is. `where` is a mapping that a set's metadata must match, or a function of
        `(key, meta)`; it applies before `k`. `candidates` caps the sets that the band methods
        verify; the default is ten a hit and at least 200, or all of them without `k`. `weights`
        gives the query's elements their weights: by a mapping, or "idf" for their rarity.
        """
        request = checked(k, options)
        with self._view() as view:
            return hits.search(view, query_of(view.scheme.config, elements, text, request), request)

    @with_options
    def search_many(
        self,
        queries: Iterable[Elements] | None = None,
        k: int | None = None,
        *,
        texts: Iterable[str] | None = None,
        threads: int = 1,
        **options: "Unpack[SearchOptions]",
    ) -> list[list[Hit]]:
        """`search` for each query, on one state. `threads` share all but calls of `where`."""
        request = checked(k, options)
        threads = whole("threads", threads, 1, 1024)
        with self._view() as view:
            sets = queries_of(view.scheme.config, queries, texts, request)
            threads = 1 if isinstance(view, Writer) else threads  # LMDB ties it to this thread
            return hits.search_many(view, sets, request, threads)

    @with_options
    def explain(
        self,
        elements: Elements | None = None,
        k: int | None = None,
        *,
        text: str | None = None,
        **options: "Unpack[SearchOptions]",
    ) -> Plan:
        """The plan that `search` would follow with these arguments."""
        request = checked(k, options)
        with self._view() as view:
            query = query_of(view.scheme.config, elements, text, request)
            return hits.explain(view, query, request)

    def get(self, key: ValueLike) -> frozenset[Value]:
        """The set's elements, each in the type in which it was stored."""
        with self._view() as view:
            return frozenset(view.elements(view.id(key)))

    def text(self, key: ValueLike) -> str | None:
        """The text as it was given. None if none is kept, as once the set's elements are edited."""
        with self._view() as view:
            return view.text(view.id(key))

    def size(self, key: ValueLike) -> int:
        """The number of the set's elements, without reading them."""
        with self._view() as view:
            return view.size(view.id(key))

    def meta(self, key: ValueLike) -> dict[Any, Any] | None:
        """The set's metadata, or None. Tuples come back as lists."""
        with self._view() as view:
            return view.meta(view.id(key))

    def signature(self, key: ValueLike) -> Signature:
        """The set's k-MinHash, always equal to `hasher.signature(get(key))`."""
        with self._view() as view:
            family = view.scheme.family
            return _hasher(family.k, family.seed)._wrap(view.signature(view.id(key)))

    def similarity(
        self, a: ValueLike, b: ValueLike, *, metric: Metric = "jaccard", estimate: bool = False
    ) -> float:
        """The score of `b` with `a` as the query: exact, or estimated from their signatures."""
        code = metric_code(metric)
        with self._view() as view:
            ids = view.id(a), view.id(b)
            sizes = view.size(ids[0]), view.size(ids[1])
            if estimate:
                return estimated_score(code, [view.signature(id) for id in ids], sizes)
            smaller, larger = ids if sizes[0] <= sizes[1] else ids[::-1]
            [overlap] = view.overlaps(view.hashes(smaller), [larger])
        return kernels.score(code, overlap, *sizes)

    def pairs(
        self, threshold: float, *, metric: Metric = "jaccard", method: Method = "auto"
    ) -> Iterator[KeyPair]:
        """Yields `(key, key, score)` once for each two sets that reach the threshold.

        The key stored first comes first; but for containment and coverage, the one that scores
        higher as the query.
        """
        return self._paced(self._join(SelfJoin.pairs, threshold, metric, method))

    def clusters(self, threshold: float, *, method: Method = "auto") -> list[list[Value]]:
        """The groups of two or more keys that pairs at this Jaccard threshold join.

        Groups, and the keys in each, come in the order stored.
        """
        return list(self._join(SelfJoin.clusters, threshold, "jaccard", method))

    def duplicates(self, threshold: float, *, method: Method = "auto") -> Iterator[KeyPair]:
        """Yields `(dropped key, kept key, score)` for each set that is safe to drop.

        Sets are kept in the order stored, unless they reach this Jaccard threshold with a kept
        one. Nothing is deleted.
        """
        return self._join(SelfJoin.duplicates, threshold, "jaccard", method)

    def stats(self) -> Stats:
        """Counts and bytes, without a scan."""
        with self._view() as view:
            tables = {name: TableStats(*usage) for name, usage in view.usage().items()}
            state, size = view.state, view.environment.used_bytes()
            counts = state.sets, state.elements, state.faults
            return Stats(*counts, size, view.scheme.version, kernels.NAME, tables)

    def __contains__(self, key: object) -> bool:
        with self._view() as view:
            return view.find(codecs.pack_key(key)) is not None

    def __len__(self) -> int:
        with self._view() as view:
            return view.state.sets

    def __iter__(self) -> Iterator[Value]:
        """The keys in the order stored."""
        return self._paced(self._keys())

    def _keys(self) -> Iterator[Value]:
        with self._fixed() as reader:
            yield from (key for page in pages(reader._view, _PAGE) for _, key in page)

    def _join(
        self,
        verb: Callable[[SelfJoin], Iterable[Item]],
        threshold: float,
        metric: Metric,
        method: Method,
        progress: JoinProgress = silent,
    ) -> Iterator[Item]:
        request = Request(
            metric=metric, threshold=real("threshold", threshold, float("inf")), method=method
        )
        with self._view() as view:  # raises now rather than at the first step
            plan.first_choice(view.scheme, request.shape)

        def results() -> Iterator[Item]:
            with self._fixed() as reader:
                found = verb(SelfJoin(reader._view, request, progress))
                if not isinstance(found, list):
                    yield from found
                    return
            yield from found  # with no snapshot held, so the caller's writes can reuse pages

        return results()


def query_of(
    config: Config, elements: Elements | None, text: str | None, request: Request
) -> Query:
    if request.weights is None or isinstance(request.weights, str):
        return one_query(config, elements, text)
    return by_mapping(one_set(config, elements, text), request.weights)


def queries_of(config: Config, queries: object, texts: object, request: Request) -> Iterator[Query]:
    if request.weights is None or isinstance(request.weights, str):
        return many_queries(config, queries, texts)
    return (by_mapping(each, request.weights) for each in many_sets(config, queries, texts))


def estimated_score(metric: int, signatures: Sequence[Signature], sizes: Sequence[int]) -> float:
    """Of the second of two sets, with the first as the query."""
    jaccard = float((signatures[0] == signatures[1]).mean())
    return kernels.score(metric, min(jaccard * sum(sizes) / (1 + jaccard), *sizes), *sizes)


_hasher = lru_cache(maxsize=16)(MinHasher)
