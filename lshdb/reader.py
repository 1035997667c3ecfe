"""The read verbs, which `Index`, `Snapshot` and `Transaction` share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from itertools import compress
from operator import not_
from typing import Any, TypeVar

from lshdb import kernels, selection
from lshdb.config import Config
from lshdb.items import warn_of_short_texts
from lshdb.kernels.layout import SignatureValues
from lshdb.kernels.values import Elements, Value, ValueLike, iterate_texts
from lshdb.keywords import suggests_keywords
from lshdb.limits import checked_float, checked_int
from lshdb.queries import estimated_score, queries_of, query_of, stored_query
from lshdb.search import filters, hits, plan
from lshdb.search.filters import Filter, Where
from lshdb.search.hits import Hit
from lshdb.search.joins import KeyPair, SelfJoin
from lshdb.search.plan import Plan
from lshdb.search.prefixes import JoinProgress, silent
from lshdb.search.request import (
    Method,
    Metric,
    Request,
    Weighting,
    checked_request,
    metric_code,
)
from lshdb.selection import RawRecord, Record
from lshdb.sketch.minhash import MinHasher, as_signature
from lshdb.stats import Stats as Stats  # old pickles name this module
from lshdb.stats import TableStats as TableStats
from lshdb.stats import stats_of
from lshdb.store.tables import codecs
from lshdb.store.tables.codecs import Keys
from lshdb.store.tables.view import View, pages
from lshdb.store.tables.writer import Writer

Item = TypeVar("Item")

_PAGE = 1000  # keys read at a time by an iterator


class Reader(ABC):
    """The read verbs of `Index`, `Snapshot` and `Transaction`.

    Each call reads one committed state, or a transaction's own. Once the object is closed, every
    call raises `StateError`.
    """

    @abstractmethod
    def _view(self) -> AbstractContextManager[View]:
        """Lends the state that one call reads."""

    def _fixed(self) -> AbstractContextManager["Reader"]:
        """Lends a reader that all the steps of an iterator can use, as they must see one state."""
        return nullcontext(self)

    def _paced(self, steps: Iterator[Item]) -> Iterator[Item]:
        """Wraps an iterator that holds `_fixed`, so its caller's writes cannot bloat the file."""
        return steps

    @property
    def config(self) -> Config:
        """The settings that the index was made with, or last given by `reindex`."""
        with self._view() as view:
            return view.scheme.config

    @property
    def hasher(self) -> MinHasher:
        """A `MinHasher` whose signatures can be compared with those of the stored sets."""
        with self._view() as view:
            return _hasher(view.scheme.family.k, view.scheme.family.seed)

    @suggests_keywords
    def search(
        self,
        elements: Elements | None = None,
        k: int | None = None,
        *,
        text: str | None = None,
        metric: Metric = "containment",
        threshold: float | None = None,
        method: Method = "auto",
        where: Where | None = None,
        candidates: int | None = None,
        weights: Weighting | None = None,
        recall: float | None = None,
        exclude: Keys | None = None,
    ) -> list[Hit]:
        """Returns the stored sets that match a query best, best first, with exact scores.

        Ties go to the key stored first. A set that shares no element with the query is never a hit.

        elements: the query, as a collection of ints, strings or bytes.
        k: the most hits to return. Without it there are ten, or with a `threshold` all that reach
            it.
        text: a query to cut up with the index's tokenizer, in place of `elements`.
        metric: the score of a set x for the query q, where they share a elements: "containment" is
            a / |q|, "coverage" a / |x|, "jaccard" a / |q ∪ x|, "cosine" a / √(|q| |x|), and
            "overlap" a.
        threshold: the least score of a hit.
        method: "exact" reads the postings and misses nothing. "minhash" and "alsh" probe band
            tables, and may miss a set. "auto" takes the quickest way to keep `recall`. Without one
            it is exact if there are postings, but takes the MinHash bands for a Jaccard threshold
            at which they find 99.9% of sets.
        where: a mapping of the values that a set's metadata must have (see `AnyOf`, `Range`, `Has`
            and `Not`), or a function of `(key, meta)` that says whether the set may be a hit. It
            applies before `k`.
        candidates: the most sets that a band method verifies, even if that voids `recall`, as
            `explain` then says. By default there is no limit; but "minhash" with a limit on the
            hits and no `recall` verifies ten for each hit, and at least 200.
        weights: a mapping from the query's elements to their weights, or "idf" to weigh them by
            rarity. It needs postings, and the metric "containment", "cosine" or "overlap".
        recall: the least chance with which each true hit is returned, above 0 and at most 1. For
            "alsh" the default is 0.95. "minhash" can keep one only for a Jaccard or cosine
            threshold that is high enough for its bands.
        exclude: the keys of sets that may not be hits. Like `where`, it applies before `k`.

        Raises `InvalidTypeError` or `InvalidValueError` for a bad argument or a recall that the
        method cannot keep, and `StateError` if the index lacks a table that the search needs.
        """
        request = checked_request(
            k, metric, threshold, method, where, candidates, weights, recall, exclude
        )
        with self._view() as view:
            config = view.scheme.config
            found = hits.search(view, query_of(config, elements, text, request), request)
        if not found and text is not None:
            warn_of_short_texts(config, [text])
        return found

    @suggests_keywords
    def search_many(
        self,
        queries: Iterable[Elements] | None = None,
        k: int | None = None,
        *,
        texts: Iterable[str] | None = None,
        metric: Metric = "containment",
        threshold: float | None = None,
        method: Method = "auto",
        where: Where | None = None,
        candidates: int | None = None,
        weights: Weighting | None = None,
        recall: float | None = None,
        exclude: Keys | None = None,
        threads: int = 1,
    ) -> list[list[Hit]]:
        """Returns the hits of `search` for each query, in order, all from one state of the index.

        Pass either `queries`, each a collection of elements, or `texts`. The options and errors are
        those of `search`. `threads` threads share the work, but a `where` function is called only
        on this one, and a transaction uses no other.
        """
        request = checked_request(
            k, metric, threshold, method, where, candidates, weights, recall, exclude
        )
        threads = checked_int("threads", threads, 1, 1024)
        texts = None if texts is None else list(iterate_texts(texts))
        with self._view() as view:
            config = view.scheme.config
            sets = queries_of(config, queries, texts, request)
            if isinstance(view, Writer):
                threads = 1  # LMDB ties a write transaction to its thread.
            found = hits.search_many(view, sets, request, threads)
        if texts:
            warn_of_short_texts(config, compress(texts, map(not_, found)))
        return found

    @suggests_keywords
    def explain(
        self,
        elements: Elements | None = None,
        k: int | None = None,
        *,
        text: str | None = None,
        metric: Metric = "containment",
        threshold: float | None = None,
        method: Method = "auto",
        where: Where | None = None,
        candidates: int | None = None,
        weights: Weighting | None = None,
        recall: float | None = None,
        exclude: Keys | None = None,
    ) -> Plan:
        """Returns the method that `search` would use with these arguments, and the reason.

        The options and errors are those of `search`. A `where` function is not called.
        """
        request = checked_request(
            k, metric, threshold, method, where, candidates, weights, recall, exclude
        )
        with self._view() as view:
            query = query_of(view.scheme.config, elements, text, request)
            return hits.explain(view, query, request)

    @suggests_keywords
    def neighbors(
        self,
        key: ValueLike,
        k: int | None = None,
        *,
        metric: Metric = "jaccard",
        threshold: float | None = None,
        method: Method = "auto",
        where: Where | None = None,
        candidates: int | None = None,
        weights: Weighting | None = None,
        recall: float | None = None,
        exclude: Keys | None = None,
    ) -> list[Hit]:
        """Returns the sets most like the one stored under `key`, which is itself left out.

        It is `search` with that set as the query, but by Jaccard unless `metric` says otherwise.
        Raises `MissingKeyError` if no set has the key.
        """
        request = Request(k, metric, threshold, method, where, candidates, weights, recall, exclude)
        with self._view() as view:
            return hits.search(view, stored_query(view, key, request), request.without(key))

    def count(self, where: Where | None = None) -> int:
        """Returns how many sets pass `where`, a filter as for `search`; without one, all."""
        checked = filters.checked_filter(where)
        with self._view() as view:
            return view.state.sets if checked is None else len(filters.passing_ids(view, checked))

    @suggests_keywords
    def records(self, keys: Keys | None = None, *, where: Where | None = None) -> Iterator[Record]:
        """Yields a `Record` for each set that has one of the `keys` and passes `where`.

        Either may be left out. Records come once each, in the order of `keys` or else the order
        stored, and a key that no set has is passed over. On an `Index` they are those of the latest
        commit at the first step, and the loop may write.
        """
        key_records = None if keys is None else codecs.checked_keys(keys)
        raw = self._raw_records(key_records, filters.checked_filter(where))
        return (selection.as_record(each) for each in self._paced(raw))

    def _raw_records(self, keys: list[bytes] | None, where: Filter | None) -> Iterator[RawRecord]:
        """Yields the selected sets of one state."""
        with self._fixed() as reader:
            yield from selection.raw_records(reader._view, keys, where)  # noqa: SLF001

    def get(self, key: ValueLike) -> frozenset[Value]:
        """Returns the set's elements, each in the type in which it was stored.

        Raises `MissingKeyError`, a `KeyError`, if no set has the key, and `StateError` if the index
        was made with `keep_elements=False`.
        """
        with self._view() as view:
            return frozenset(view.elements(view.id(key)))

    def text(self, key: ValueLike) -> str | None:
        """Returns the text that the set was made from, as it was given, or None if none is kept.

        A set loses its text once its elements are edited. Raises `MissingKeyError` if no set has
        the key.
        """
        with self._view() as view:
            return view.text(view.id(key))

    def size(self, key: ValueLike) -> int:
        """Returns the number of the set's elements, without reading them.

        Raises `MissingKeyError` if no set has the key.
        """
        with self._view() as view:
            return view.size(view.id(key))

    def meta(self, key: ValueLike) -> dict[Any, Any] | None:
        """Returns the set's metadata as a new dict, or None if it has none.

        Tuples come back as lists. Raises `MissingKeyError` if no set has the key.
        """
        with self._view() as view:
            return view.meta(view.id(key))

    def signature(self, key: ValueLike) -> SignatureValues:
        """Returns the set's MinHash signature, which always equals `hasher.signature(get(key))`.

        Raises `MissingKeyError` if no set has the key.
        """
        with self._view() as view:
            family = view.scheme.family
            return as_signature(_hasher(family.k, family.seed), view.signature(view.id(key)))

    @suggests_keywords
    def similarity(
        self, a: ValueLike, b: ValueLike, *, metric: Metric = "jaccard", estimate: bool = False
    ) -> float:
        """Returns the score of the set with the key `b`, with the set `a` as the query.

        `metric` is as for `search`. The score is exact, or with `estimate` is estimated from the
        two signatures. Raises `MissingKeyError` if either set is missing.
        """
        code = metric_code(metric)
        with self._view() as view:
            id_a, id_b = view.id(a), view.id(b)
            size_a, size_b = view.size(id_a), view.size(id_b)
            if estimate:
                signatures = view.signature(id_a), view.signature(id_b)
                return estimated_score(code, signatures, (size_a, size_b))
            smaller, larger = (id_a, id_b) if size_a <= size_b else (id_b, id_a)
            [overlap] = view.overlaps(view.hashes(smaller), [larger])
        return kernels.score(code, overlap, size_a, size_b)

    @suggests_keywords
    def pairs(
        self,
        threshold: float,
        *,
        metric: Metric = "jaccard",
        method: Method = "auto",
        recall: float | None = None,
        where: Where | None = None,
    ) -> Iterator[KeyPair]:
        """Yields `(key, key, score)` once for each two sets that reach the threshold.

        The key stored first comes first; but for containment and coverage, the one that scores
        higher as the query. `metric`, `method`, `recall` and the errors are as for `search`. With
        `where`, only the sets that pass it take part. On an `Index`, the whole iteration sees the
        commit that was the latest at its first step, and the loop may write.
        """
        found = self._join(SelfJoin.pairs, threshold, metric, method, recall=recall, where=where)
        return self._paced(found)

    @suggests_keywords
    def clusters(
        self, threshold: float, *, method: Method = "auto", where: Where | None = None
    ) -> list[list[Value]]:
        """Returns the groups of two or more keys that pairs at this Jaccard threshold join.

        A chain of pairs is enough, so two sets of a group may be less alike than the threshold.
        Groups, and the keys in each, come in the order stored. `method`, `where` and the errors
        are as for `pairs`.
        """
        return list(self._join(SelfJoin.clusters, threshold, "jaccard", method, where=where))

    @suggests_keywords
    def duplicates(
        self, threshold: float, *, method: Method = "auto", where: Where | None = None
    ) -> Iterator[KeyPair]:
        """Yields `(dropped key, kept key, score)` for each set that is safe to drop.

        Sets are kept in the order stored, unless they reach this Jaccard threshold with a kept one.
        Nothing is deleted, but the loop may do that. `method`, `where` and the errors are as for
        `pairs`.
        """
        return self._join(SelfJoin.duplicates, threshold, "jaccard", method, where=where)

    def stats(self) -> Stats:
        """Returns the counts and sizes of the index and of its tables, without a scan."""
        with self._view() as view:
            return stats_of(view)

    def __contains__(self, key: object) -> bool:
        """Returns whether a set has this key. A value that cannot be a key raises an error."""
        with self._view() as view:
            return view.find(codecs.pack_key(key)) is not None

    def __len__(self) -> int:
        """Returns the number of stored sets, without a scan."""
        with self._view() as view:
            return view.state.sets

    def __iter__(self) -> Iterator[Value]:
        """Yields the keys in the order stored.

        On an `Index` they are those of the latest commit at the first step, and the loop may write.
        """
        return self._paced(self._keys())

    def _keys(self) -> Iterator[Value]:
        """Yields the keys of one state, reading a page of them at a time."""
        with self._fixed() as reader:
            yield from (key for page in pages(reader._view, _PAGE) for _, key in page)  # noqa: SLF001

    def _join(
        self,
        verb: Callable[[SelfJoin], Iterable[Item]],
        threshold: float,
        metric: Metric,
        method: Method,
        progress: JoinProgress = silent,
        recall: float | None = None,
        where: Where | None = None,
    ) -> Iterator[Item]:
        """Checks the options now, and returns an iterator that runs `verb` on a self-join."""
        request = Request(
            metric=metric,
            threshold=checked_float("threshold", threshold, float("inf")),
            method=method,
            where=where,
            recall=recall,
        )
        with self._view() as view:  # raises now rather than at the first step
            plan.first_choice(view.scheme, request.shape)

        def results() -> Iterator[Item]:
            with self._fixed() as reader:
                found = verb(SelfJoin(reader._view, request, progress))  # noqa: SLF001
                if not isinstance(found, list):
                    yield from found
                    return
            yield from found  # with no snapshot held, so the caller's writes can reuse pages

        return results()


_hasher = lru_cache(maxsize=16)(MinHasher)
