"""The verbs of `Index`, over shards."""

import math
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import astuple
from functools import reduce
from itertools import chain, islice
from operator import add, attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np
from ray import cloudpickle

from lshdb import kernels
from lshdb.config import Config
from lshdb.distributed import cluster, joins, loading, local, shard
from lshdb.distributed.joins import GroupJoin, SearchJoin
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.index import Index
from lshdb.items import Items, Meta, checked_set, checked_sets
from lshdb.kernels import values
from lshdb.kernels.layout import U64, Signature
from lshdb.kernels.sources import Ragged
from lshdb.kernels.values import Elements, Value, ValueLike
from lshdb.limits import real, whole
from lshdb.reader import Stats, TableStats, estimated_score, queries_of, query_of
from lshdb.search.hits import Hit
from lshdb.search.joins import Pair
from lshdb.search.plan import Plan
from lshdb.search.request import Method, Metric, Request, SearchOptions, metric_code, with_options
from lshdb.search.weights import Query, hashes_of
from lshdb.sketch import MinHasher
from lshdb.store.tables.codecs import pack_key
from lshdb.store.tables.packing import batches

if TYPE_CHECKING:
    from ray.data import Dataset
    from typing_extensions import Unpack

_MOST_SHARDS = 4096
_QUERIES = 1024  # of `search_many`, in one call to each shard
_MOST_PROBLEMS = 100


class ShardedIndex:
    """Ordinary indexes on the nodes of a Ray cluster, each with the keys that hash to it.

    Get one from `create` or `open`. The verbs are those of `Index`, but a write is atomic only
    within each shard, and "the order stored" means shard by shard. A call that needs a shard which
    cannot be reached raises `MissingShardError`. Threads may share it, and Ray tasks may be passed
    it.
    """

    def __init__(self, shards: cluster.Cluster) -> None:
        self._cluster = shards
        try:
            settings = shards.call_all(attrgetter("config", "hasher"))
            self._config: Config = settings[0][0]
            self._hasher: MinHasher = settings[0][1]
            for number, (config, _) in enumerate(settings):
                if config != self._config:
                    raise InvalidValueError(
                        f"shards 0 and {number} of {self.path} have different configs; "
                        "reindex them alike"
                    )
        except BaseException:
            shards.close()
            raise

    @classmethod
    def create(
        cls, path: str | os.PathLike[str], shards: int, config: Config | None = None
    ) -> "ShardedIndex":
        """Makes a new index, dealing its shards out to the nodes, each under `path` on its disk.

        A path that begins with `$NAME` takes that environment variable from each node, and leaves
        out the nodes without it. The number of shards cannot be changed later.
        """
        if not isinstance(config, Config | None):
            raise InvalidTypeError(f"config must be an lshdb.Config, not {type(config).__name__}")
        count = whole("shards", shards, 1, _MOST_SHARDS)
        return cls(cluster.create(shard.portable(path), count, config or Config()))

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "ShardedIndex":
        """Finds every shard under `path` on the live nodes, and starts its actor there."""
        return cls(cluster.find(shard.portable(path)))

    @property
    def path(self) -> str:
        return self._cluster.path

    @property
    def shards(self) -> int:
        return len(self._cluster)

    @property
    def config(self) -> Config:
        return self._config

    @property
    def hasher(self) -> MinHasher:
        return self._hasher

    @with_options
    def search(
        self,
        elements: Elements | None = None,
        k: int | None = None,
        *,
        text: str | None = None,
        **options: "Unpack[SearchOptions]",
    ) -> list[Hit]:
        """Ties go to the lower shard. `where` runs on the nodes; `candidates` is for each shard.

        "idf" counts the sets of all the shards, in a call of its own before the search.
        """
        request = Request(k, **options)
        return self._search([query_of(self.config, elements, text, request)], request, 1)[0]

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
        """`search` for each query, in far fewer calls. Each shard uses `threads` threads."""
        request = Request(k, **options)
        threads = whole("threads", threads, 1, 1024)
        rest = queries_of(self.config, queries, texts, request)
        results: list[list[Hit]] = []
        while batch := list(islice(rest, _QUERIES)):
            results += self._search(batch, request, threads)
        return results

    def _search(self, queries: list[Query], request: Request, threads: int) -> list[list[Hit]]:
        answers = self._cluster.call_all(local.search, *self._sendable(queries, request), threads)
        return [
            sorted(chain(*hits), key=attrgetter("score"), reverse=True)[: request.k]
            for hits in zip(*answers, strict=True)
        ]

    def _sendable(self, queries: list[Query], request: Request) -> tuple[local.Queries, Request]:
        """The queries bring their weights, so that no shard uses an IDF of its own."""
        if callable(request.where):
            _require_pickles(request.where)
        hashes = Ragged.of(list(map(hashes_of, queries)))
        if request.weights is None:
            return local.Queries(hashes, None), request
        if request.weights == "idf":
            distinct, places = np.unique(hashes.values, return_inverse=True)
            found = self._cluster.call_all(local.frequencies, distinct, request)
            sets, counts = (reduce(add, column) for column in zip(*found, strict=True))
            return local.Queries(hashes, kernels.idf(sets, counts)[places]), request
        bare = copy(request)
        bare.weights = {}  # the mapping may be a whole vocabulary
        return local.Queries(hashes, np.concatenate([weights for _, weights in queries])), bare

    @with_options
    def explain(
        self,
        elements: Elements | None = None,
        k: int | None = None,
        *,
        text: str | None = None,
        **options: "Unpack[SearchOptions]",
    ) -> Plan:
        """Each shard plans for itself. Where they differ, their methods are joined by "+"."""
        request = Request(k, **options)
        query = query_of(self.config, elements, text, request)
        plans = self._cluster.call_all(local.explain, *self._sendable([query], request))
        methods, reasons = (sorted(set(field)) for field in zip(*map(astuple, plans), strict=True))
        return Plan("+".join(methods), "; ".join(reasons))

    def get(self, key: ValueLike) -> frozenset[Value]:
        return frozenset(self._at(key, Index.get))

    def text(self, key: ValueLike) -> str | None:
        text: str | None = self._at(key, Index.text)
        return text

    def size(self, key: ValueLike) -> int:
        return int(self._at(key, Index.size))

    def meta(self, key: ValueLike) -> dict[Any, Any] | None:
        meta: dict[Any, Any] | None = self._at(key, Index.meta)
        return meta

    def signature(self, key: ValueLike) -> Signature:
        return self.hasher.adopt(self._at(key, local.sketch)[1])

    def similarity(
        self, a: ValueLike, b: ValueLike, *, metric: Metric = "jaccard", estimate: bool = False
    ) -> float:
        code = metric_code(metric)
        if estimate:
            sizes, signatures = zip(*(self._at(key, local.sketch) for key in (a, b)), strict=True)
            return estimated_score(code, signatures, sizes)
        x, y = (np.frombuffer(self._at(key, local.members), U64) for key in (a, b))
        return kernels.score(code, len(np.intersect1d(x, y, assume_unique=True)), len(x), len(y))

    def pairs(
        self, threshold: float, *, metric: Metric = "jaccard", method: Method = "auto"
    ) -> Iterator[Pair]:
        """Yields `(key, key, score)` once for each two sets that reach the threshold.

        Like `clusters` and `duplicates`, it takes no snapshot: it may or may not see a write made
        meanwhile, and a compaction ends it with `StateError`.
        """
        return self._join(threshold, metric, method).pairs()

    def clusters(self, threshold: float, *, method: Method = "auto") -> list[list[Value]]:
        return self._join(threshold, "jaccard", method).clusters()

    def duplicates(self, threshold: float, *, method: Method = "auto") -> Iterator[Pair]:
        return self._join(threshold, "jaccard", method).duplicates()

    def _join(self, threshold: float, metric: Metric, method: Method) -> GroupJoin | SearchJoin:
        request = Request(
            metric=metric, threshold=real("threshold", threshold, math.inf), method=method
        )
        return joins.begin(self._cluster, request)

    def __contains__(self, key: object) -> bool:
        return bool(self._at(key, Index.__contains__))

    def __len__(self) -> int:
        return sum(self._cluster.call_all(len))

    def __iter__(self) -> Iterator[Value]:
        """The keys, of which it holds one shard's at a time."""
        for number in range(self.shards):
            yield from self._cluster.call(number, list)

    def put(
        self,
        key: ValueLike,
        elements: Elements | None = None,
        *,
        text: str | None = None,
        meta: Meta = None,
    ) -> None:
        loading.deliver(self._cluster, [[checked_set(self.config, key, elements, text, meta)]])

    def put_many(
        self, items: "Items | Dataset | None" = None, *, texts: Items | None = None
    ) -> int:
        """Stores items as `Index.put_many` takes them, or the rows of a Ray Data dataset.

        A dataset has the columns `key`, `elements` or `text`, and perhaps `meta`; its rows never
        pass through this process. Shards commit batch by batch, so after an error some sets are
        stored: call it again.
        """
        data = sys.modules.get("ray.data")  # slow to import, and without it there is no dataset
        if data is not None and isinstance(items, data.Dataset) and texts is None:
            return loading.from_dataset(self._cluster, self.config, items)
        return loading.deliver(self._cluster, batches(checked_sets(self.config, items, texts)))

    def delete(self, key: ValueLike) -> bool:
        return bool(self._at(key, Index.delete))

    def add(self, key: ValueLike, elements: Elements) -> int:
        return int(self._at(key, Index.add, _checked(elements)))

    def discard(self, key: ValueLike, elements: Elements) -> int:
        return int(self._at(key, Index.discard, _checked(elements)))

    def add_feature(self, element: ValueLike, keys: Iterable[ValueLike]) -> int:
        if isinstance(keys, str | bytes | int):
            raise InvalidTypeError(f"expected a collection of keys, not one: pass [{keys!r:.60}]")
        values.encode(element)
        groups = defaultdict(list)
        for key in values.listed(keys):
            groups[self._number(key)].append(key)
        send = self._cluster.send
        futures = {n: send(n, Index.add_feature, element, group) for n, group in groups.items()}
        return sum(self._cluster.gather(futures))

    def drop_features(self, elements: Elements) -> int:
        return sum(self._cluster.call_all(Index.drop_features, _checked(elements)))

    def compact(self) -> None:
        """Compacts all the shards at once. Each answers no call until it is done."""
        self._cluster.call_all(Index.compact)

    def migrate(self) -> None:
        """Migrates all the shards at once. Shards of different formats work together."""
        self._cluster.call_all(Index.migrate)

    def check(self) -> list[str]:
        """Each shard's problems, among them keys that belong in another; none if all are sound."""
        shards = self._cluster
        futures = {n: shards.beside(n, _problems, n, self.shards) for n in range(self.shards)}
        return list(chain(*shards.gather(futures)))

    def stats(self) -> Stats:
        """The sums over the shards, and the oldest format among them."""
        parts: list[Stats] = self._cluster.call_all(Index.stats)
        counts = ("sets", "elements", "faults", "file_bytes")
        totals: dict[str, Any] = {name: sum(getattr(p, name) for p in parts) for name in counts}
        usage = defaultdict(list)
        for name, table in chain.from_iterable(part.tables.items() for part in parts):
            usage[name].append(astuple(table))
        tables = {n: TableStats(*map(sum, zip(*rows, strict=True))) for n, rows in usage.items()}
        kinds = "+".join(sorted({part.kernels for part in parts}))
        return Stats(**totals, format=min(p.format for p in parts), kernels=kinds, tables=tables)

    def close(self) -> None:
        """Stops the actors. A copy that was passed to a task leaves them running."""
        self._cluster.close()

    def __enter__(self) -> "ShardedIndex":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<lshdb.distributed.ShardedIndex {self.path!r}, {self.shards} shards>"

    def _number(self, key: object) -> int:
        pack_key(key)  # refuses here what the shard would
        return shard.number_of(key, self.shards)

    def _at(self, key: object, verb: Callable[..., Any], *arguments: Any) -> Any:
        return self._cluster.call(self._number(key), verb, key, *arguments)


def _require_pickles(where: object) -> None:
    try:
        cloudpickle.dumps(where)
    except Exception as error:
        raise InvalidTypeError(f"where runs on the nodes, so it must pickle: {error}") from error


def _checked(elements: Elements) -> list[ValueLike]:
    """The elements as a list that can be sent, or the error that a shard would raise."""
    return kernels.sort_set(elements)[1]


def _problems(index: Index, number: int, shards: int) -> list[str]:
    strays = (key for key in index if shard.number_of(key, shards) != number)
    problems = index.check() or [
        f"the key {key!r:.60} belongs in shard {shard.number_of(key, shards)}"
        for key in islice(strays, _MOST_PROBLEMS)
    ]
    return [f"shard {number}: {problem}" for problem in problems]
