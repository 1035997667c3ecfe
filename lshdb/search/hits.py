"""Answering a search."""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from lshdb.kernels.layout import Flags, Match, Matches
from lshdb.kernels.values import Value
from lshdb.search import bands, plan, weights
from lshdb.search.request import Request
from lshdb.search.weights import Query, Weighted
from lshdb.store.engine.keyspace import POSTINGS
from lshdb.store.tables.view import View

_BATCH = 64  # queries a kernel call


class Hit(NamedTuple):
    """A stored set that matches: its exact score, the elements it shares, and its own size."""

    key: Value
    score: float
    overlap: int
    size: int


def search(view: View, query: Query, request: Request) -> list[Hit]:
    return _named(view, matches(view, query, request))


def matches(view: View, query: Query, request: Request, skip: Flags | None = None) -> list[Match]:
    """The answer by id, leaving out the ids flagged in `skip`."""
    hashes = query.hashes if isinstance(query, Weighted) else query
    _, _, candidates = plan.choose(view, hashes, request, skip)
    if candidates is not None:
        return bands.verify(view, hashes, request, candidates)
    k, metric, threshold = request.k, request.metric, request.threshold
    _, weighed = weights.resolve(view, query, request)
    each = None if weighed is None else [weighed]
    if request.where is None:
        return list(
            view.rank(POSTINGS, [hashes], metric, k, threshold, skip, None, each)[0].tolist()
        )
    # Rank ever deeper until k pass the filter. Each ranking begins with the one before.
    passed: list[Match] = []
    seen, depth = 0, k and 4 * k
    while True:
        [ranked] = view.rank(POSTINGS, [hashes], metric, depth, threshold, skip, None, each)
        passed += islice(bands.passing(view, request.where, ranked[seen:]), k and k - len(passed))
        if depth is None or len(passed) == k or len(ranked) < depth:
            return passed
        seen, depth = depth, 8 * depth


def search_many(
    view: View, queries: Iterator[Query], request: Request, threads: int
) -> list[list[Hit]]:
    if request.where is not None or plan.first_choice(view, request)[0] != POSTINGS:
        return [search(view, query, request) for query in queries]

    def rank(batch: list[Query]) -> list[Matches]:
        resolved = [weights.resolve(view, query, request) for query in batch]
        hashes, each = [h for h, _ in resolved], [w for _, w in resolved if w is not None]
        how = request.metric, request.k, request.threshold
        return view.rank(POSTINGS, hashes, *how, weights=each or None)

    def named(ranked: Iterable[Matches]) -> list[list[Hit]]:
        return [_named(view, found.tolist()) for found in ranked]

    batches = iter(lambda: list(islice(queries, _BATCH)), [])
    if threads == 1:
        return [hits for batch in batches for hits in named(rank(batch))]

    from concurrent.futures import Future, ThreadPoolExecutor

    # The workers run only the kernel, which needs no GIL; this thread does the rest meanwhile.
    results, running = [], deque[Future[list[Matches]]]()
    with ThreadPoolExecutor(threads) as pool:
        for batch in batches:
            running.append(pool.submit(rank, batch))
            if len(running) > 2 * threads:
                results += named(running.popleft().result())
        for future in running:
            results += named(future.result())
    return results


def _named(view: View, found: list[Match]) -> list[Hit]:
    if not found:
        return []
    keys = view.keys([match[1] for match in found])
    return [
        tuple.__new__(Hit, (key, score, overlap, size))  # cheaper than calling Hit
        for key, (score, _, overlap, size) in zip(keys, found, strict=True)
    ]
