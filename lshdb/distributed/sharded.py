"""`ShardedIndex`: the verbs of `Index`, over shards on a Ray cluster."""

import math
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import astuple
from itertools import chain, compress, islice
from operator import attrgetter, not_
from typing import TYPE_CHECKING, Any

import numpy as np

from lshdb import kernels
from lshdb.config import Config
from lshdb.distributed import cluster, joins, loading, local, screening, searching, selection, shard
from lshdb.distributed.joins import GroupJoin, SearchJoin
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.files.listener import OnProgress, Progress
from lshdb.index import Index
from lshdb.internal.queries import (
    Hit,
    Method,
    Metric,
    Plan,
    Record,
    Request,
    Stats,
    TableStats,
    Weighting,
    Where,
    checked_filter,
    checked_for_deletion,
    estimated_score,
    metric_code,
    queries_of,
    query_of,
    warn_of_short_texts,
)
from lshdb.internal.screening import copy_request
from lshdb.internal.self_join import KeyPair
from lshdb.internal.writing import (
    Items,
    Keys,
    Meta,
    batches,
    check_key,
    checked_keys,
    checked_set,
    checked_sets,
    listed_keys,
    plain_meta,
)
from lshdb.kernels import values
from lshdb.kernels.layout import U64, SignatureValues
from lshdb.kernels.values import Elements, Value, ValueLike
from lshdb.keywords import suggests_keywords
from lshdb.limits import checked_float, checked_int
from lshdb.sketch import MinHasher

if TYPE_CHECKING:
    from ray.data import Dataset

_MAX_SHARDS = 4096
_MAX_PROBLEMS = 100


class ShardedIndex:
    """One index made of shards: ordinary indexes on Ray's nodes, among which the keys are hashed.

    Get one from `create` or `open`, after `ray.init()`. The verbs are those of `Index`, with these
    differences:

    - A write is durable when it returns, but atomic only within each shard.
    - A read sees each shard's latest commit; there is no snapshot across shards.
    - "The order stored" means shard 0's keys in the order stored, then shard 1's, and so on.
    - A call that needs a shard which cannot be reached raises `MissingShardError`.

    Reading a key that is not stored raises `MissingKeyError`. Threads may share the index, and it
    may be passed to Ray tasks. Close it, or use it in a `with` block, to stop its actors.
    """

    def __init__(self, shards: cluster.Cluster) -> None:
        self._cluster = shards
        try:
            settings = shards.call_all(attrgetter("config", "hasher"))
            first_config, first_hasher = settings[0]
            self._config: Config = first_config
            self._hasher: MinHasher = first_hasher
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
    @suggests_keywords
    def create(
        cls, path: str | os.PathLike[str], shards: int, config: Config | None = None
    ) -> "ShardedIndex":
        """Makes an empty index of 1 to 4,096 shards, a number that is then fixed, and opens it.

        The shards are placed on the nodes in turn, each under `path` on its node's disk. A path
        that begins with `$NAME` takes that environment variable from each node, and leaves out the
        nodes without it. Every shard gets `config`, or the default one.

        Raises `InvalidValueError` if there is an index at `path`. An unfinished one is replaced.
        """
        if not isinstance(config, Config | None):
            raise InvalidTypeError(f"config must be an lshdb.Config, not {type(config).__name__}")
        count = checked_int("shards", shards, 1, _MAX_SHARDS)
        return cls(cluster.create(shard.portable_path(path), count, config or Config()))

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "ShardedIndex":
        """Opens the index at `path`: finds every shard on the live nodes, and starts its actor.

        Raises `NotFoundError` if no node has a shard there, and `MissingShardError` if only some
        shards are found.
        """
        return cls(cluster.find(shard.portable_path(path)))

    @property
    def path(self) -> str:
        """The path under which the nodes hold their shards, with any `$NAME` left unexpanded."""
        return self._cluster.path

    @property
    def shards(self) -> int:
        """The number of shards."""
        return len(self._cluster)

    @property
    def config(self) -> Config:
        """The settings that all the shards share."""
        return self._config

    @property
    def hasher(self) -> MinHasher:
        """A `MinHasher` whose signatures compare with those of the stored sets."""
        return self._hasher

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
        """Returns the stored sets that match a query best, best first and with exact scores.

        The query is `elements`, or a `text` for the index's tokenizer to cut up. Ties go to the
        lower shard, and there to the key stored first.

        - `k`: the most hits to return. Without it: ten, or all that reach a given `threshold`.
        - `metric`: "containment" (the share of the query that a set has), "coverage" (the share of
          the set that the query has), "jaccard", "cosine", or "overlap" (the number in common).
        - `threshold`: the least score of a hit.
        - `method`: "exact" misses nothing; "minhash" and "alsh" take candidates from bands, and may
          miss a set; "auto" lets each shard choose.
        - `where`: a mapping that a set's metadata must match, or a function of `(key, meta)`. It
          applies before `k`. A function runs on the nodes, so it must pickle.
        - `candidates`: the most sets that a band method verifies in each shard, even if that voids
          `recall`. The default is as for `Index.search`.
        - `weights`: a mapping from the query's elements to their weights, or "idf" for their rarity
          over all the shards, which is counted in a call of its own before the search.
        - `recall`: the least chance with which each true hit is returned; 0.95 by default for
          "alsh". Each shard keeps it for its own sets, and so it holds for all.
        - `exclude`: the keys of sets that may not be hits. It applies before `k`.
        """
        request = Request(k, metric, threshold, method, where, candidates, weights, recall, exclude)
        query = query_of(self.config, elements, text, request)
        [hits] = searching.search(self._cluster, [query], request, threads=1)
        if not hits and text is not None:
            warn_of_short_texts(self.config, [text])
        return hits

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
        """Returns a list of hits for each query, as `search` would, in far fewer remote calls.

        Give `queries`, each a collection of elements, or `texts`. Each shard searches on `threads`
        threads. The other keywords are those of `search`.
        """
        request = Request(k, metric, threshold, method, where, candidates, weights, recall, exclude)
        threads = checked_int("threads", threads, 1, 1024)
        texts = None if texts is None else list(values.iterate_texts(texts))
        rest = queries_of(self.config, queries, texts, request)
        results = searching.search_many(self._cluster, rest, request, threads)
        if texts:
            warn_of_short_texts(self.config, compress(texts, map(not_, results)))
        return results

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
        """Returns the plan that `search` would follow with these arguments, and the reason for it.

        Each shard plans for itself. Where they differ, their methods are joined by "+".
        """
        request = Request(k, metric, threshold, method, where, candidates, weights, recall, exclude)
        query = query_of(self.config, elements, text, request)
        return searching.explain(self._cluster, query, request)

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
        """
        request = Request(k, metric, threshold, method, where, candidates, weights, recall, exclude)
        query = self._call_with_key(key, local.as_query, request.with_filter(None))
        [hits] = searching.search(self._cluster, [query], request.without(key), threads=1)
        return hits

    def count(self, where: Where | None = None) -> int:
        """Returns how many sets pass `where`, a filter as for `search`; without one, all."""
        _check_filter(where)
        return sum(self._cluster.call_all(Index.count, where))

    @suggests_keywords
    def records(self, keys: Keys | None = None, *, where: Where | None = None) -> Iterator[Record]:
        """Yields a `Record` for each set that has one of the `keys` and passes `where`.

        Either may be left out. Records come once each, in the order of `keys` or else the order
        stored, and a key that no set has is passed over. They are fetched a page at a time, so it
        may or may not see a write made meanwhile.
        """
        _check_filter(where)
        return selection.records(self._cluster, None if keys is None else checked_keys(keys), where)

    def get(self, key: ValueLike) -> frozenset[Value]:
        """Returns the set's elements, each in the type in which it was stored.

        Raises `StateError` if the index was made with `keep_elements=False`.
        """
        return frozenset(self._call_with_key(key, Index.get))

    def text(self, key: ValueLike) -> str | None:
        """Returns the set's text as it was given; None if none is kept, as after an edit."""
        text: str | None = self._call_with_key(key, Index.text)
        return text

    def size(self, key: ValueLike) -> int:
        """Returns the number of the set's elements, without reading them."""
        return int(self._call_with_key(key, Index.size))

    def meta(self, key: ValueLike) -> dict[Any, Any] | None:
        """Returns the set's metadata, or None if it has none. Tuples come back as lists."""
        meta: dict[Any, Any] | None = self._call_with_key(key, Index.meta)
        return meta

    def signature(self, key: ValueLike) -> SignatureValues:
        """Returns the set's k-MinHash, which always equals `hasher.signature(get(key))`."""
        _, signature = self._call_with_key(key, local.sketch)
        return self.hasher.adopt(signature)

    @suggests_keywords
    def similarity(
        self, a: ValueLike, b: ValueLike, *, metric: Metric = "jaccard", estimate: bool = False
    ) -> float:
        """Returns the score of the stored set `b`, with the stored set `a` as the query.

        The score is exact, unless `estimate` asks for one from the sets' signatures.
        """
        code = metric_code(metric)
        if estimate:
            sizes, signatures = zip(
                *(self._call_with_key(key, local.sketch) for key in (a, b)), strict=True
            )
            return estimated_score(code, signatures, sizes)
        first, second = (
            np.frombuffer(self._call_with_key(key, local.members), U64) for key in (a, b)
        )
        overlap = len(np.intersect1d(first, second, assume_unique=True))
        return kernels.score(code, overlap, len(first), len(second))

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
        higher as the query. `metric`, `method` and `recall` are as in `search`. With `where`, only
        the sets that pass it take part.

        Like `clusters` and `duplicates`, it takes no snapshot: it may or may not see a write made
        meanwhile, and a compaction ends it with `StateError`.
        """
        return self._begin_join(threshold, metric, method, where, recall).pairs()

    @suggests_keywords
    def clusters(
        self, threshold: float, *, method: Method = "auto", where: Where | None = None
    ) -> list[list[Value]]:
        """Returns the groups of two or more keys that pairs at this Jaccard threshold connect.

        Groups, and the keys in each, come in the order stored. Two sets of a group may be connected
        only through others, so use `duplicates` to choose what to drop. `method` and `where` are as
        in `pairs`.
        """
        return self._begin_join(threshold, "jaccard", method, where).clusters()

    @suggests_keywords
    def duplicates(
        self, threshold: float, *, method: Method = "auto", where: Where | None = None
    ) -> Iterator[KeyPair]:
        """Yields `(dropped key, kept key, score)` for each set that is safe to drop.

        Sets are kept in the order stored, unless they reach this Jaccard threshold with a kept one.
        Nothing is deleted. `method` and `where` are as in `pairs`.
        """
        return self._begin_join(threshold, "jaccard", method, where).duplicates()

    def _begin_join(
        self,
        threshold: float,
        metric: Metric,
        method: Method,
        where: Where | None,
        recall: float | None = None,
    ) -> GroupJoin | SearchJoin:
        """Checks the arguments of a self-join, and returns the join that suits them."""
        request = Request(
            metric=metric,
            threshold=checked_float("threshold", threshold, math.inf),
            method=method,
            where=where,
            recall=recall,
        )
        searching.require_picklable(where)
        return joins.begin(self._cluster, request)

    def __contains__(self, key: object) -> bool:
        """Returns whether a set is stored under the key."""
        return bool(self._call_with_key(key, Index.__contains__))

    def __len__(self) -> int:
        """Returns the number of sets in all the shards."""
        return sum(self._cluster.call_all(len))

    def __iter__(self) -> Iterator[Value]:
        """Yields the keys in the order stored, holding one shard's keys in memory at a time."""
        for number in range(self.shards):
            yield from self._cluster.call(number, list)

    @suggests_keywords
    def put(
        self,
        key: ValueLike,
        elements: Elements | None = None,
        *,
        text: str | None = None,
        meta: Meta = None,
    ) -> None:
        """Stores a set under the key, replacing any that was there, with its metadata.

        Give its `elements`, or a `text` for the index's tokenizer to cut up. `meta` is a mapping by
        which searches can filter.
        """
        loading.deliver(self._cluster, [[checked_set(self.config, key, elements, text, meta)]])

    @suggests_keywords
    def put_many(
        self, items: "Items | Dataset | None" = None, *, texts: Items | None = None
    ) -> int:
        """Stores many sets, as `put` does each, and returns their number.

        `items` is an iterable of `(key, elements)` or `(key, elements, meta)`, a mapping from keys
        to elements, or a Ray Data dataset. `texts` is such an iterable or mapping, with a text in
        place of the elements. A dataset has the columns `key`, `elements` or `text`, and perhaps
        `meta`; its rows never pass through this process.

        Shards commit batch by batch, so after an error some sets are stored: call it again.
        """
        # Ray Data is slow to import, and if no one has imported it there can be no dataset.
        data = sys.modules.get("ray.data")
        if data is not None and isinstance(items, data.Dataset) and texts is None:
            return loading.from_dataset(self._cluster, self.config, items)
        return loading.deliver(self._cluster, batches(checked_sets(self.config, items, texts)))

    @suggests_keywords
    def put_if_new(
        self,
        key: ValueLike,
        elements: Elements | None = None,
        *,
        text: str | None = None,
        meta: Meta = None,
        threshold: float = 0.8,
        metric: Metric = "jaccard",
        where: Where | None = None,
    ) -> Hit | None:
        """Stores a set as `put` does and returns None, or returns the best `Hit` that stops it.

        The rule is that of `Index.put_if_new`, over all the shards. Calls of this and of
        `put_many_if_new` take turns, from whichever process or job, so no two store copies of each
        other. The other write verbs do not wait for them.
        """
        request = copy_request(self.config.postings, threshold, metric, where)
        checked = checked_set(self.config, key, elements, text, meta)
        [outcome] = screening.put_new(self._cluster, [checked], request)
        return outcome

    @suggests_keywords
    def put_many_if_new(
        self,
        items: Items | None = None,
        *,
        texts: Items | None = None,
        threshold: float = 0.8,
        metric: Metric = "jaccard",
        where: Where | None = None,
    ) -> list[Hit | None]:
        """Returns what `put_if_new` would for each item in turn, and stores the same, much faster.

        `items` and `texts` are as for `put_many`, but cannot be a dataset: they all go to one node.
        Shards commit one by one, so after an error some sets may be stored.
        """
        request = copy_request(self.config.postings, threshold, metric, where)
        sets = list(checked_sets(self.config, items, texts))
        return screening.put_new(self._cluster, sets, request)

    def set_meta(self, key: ValueLike, meta: Meta) -> None:
        """Replaces a set's metadata, or removes it for None. Its elements and text stay."""
        self._call_with_key(key, Index.set_meta, plain_meta(meta))

    @suggests_keywords
    def delete_many(self, keys: Keys | None = None, *, where: Where | None = None) -> int:
        """Removes each set that has one of the `keys` and passes `where`. Returns how many.

        It needs at least one of the two. A key that no set has is passed over.
        """
        key_records, _ = checked_for_deletion(keys, where)
        searching.require_picklable(where)
        return selection.delete(self._cluster, key_records, where)

    def delete(self, key: ValueLike) -> bool:
        """Removes the set under the key, and returns whether there was one."""
        return bool(self._call_with_key(key, Index.delete))

    def add(self, key: ValueLike, elements: Elements) -> int:
        """Adds elements to a set, making the set if need be, and returns how many were new."""
        return int(self._call_with_key(key, Index.add, _checked_elements(elements)))

    def discard(self, key: ValueLike, elements: Elements) -> int:
        """Takes elements out of a set, and returns how many of them it held.

        The set stays even if it is then empty. A missing set holds none.
        """
        return int(self._call_with_key(key, Index.discard, _checked_elements(elements)))

    def add_feature(self, element: ValueLike, keys: Iterable[ValueLike]) -> int:
        """Adds one element to many sets, making missing ones, and returns how many gained it."""
        values.encode(element)  # Raises for a bad element before any shard is changed.
        groups = defaultdict(list)
        for key in listed_keys(keys):
            groups[self._shard_of(key)].append(key)
        send = self._cluster.send
        futures = {
            number: send(number, Index.add_feature, element, group)
            for number, group in groups.items()
        }
        return sum(self._cluster.gather(futures))

    def drop_features(self, elements: Elements) -> int:
        """Takes the elements out of every set, and returns how many sets changed."""
        return sum(self._cluster.call_all(Index.drop_features, _checked_elements(elements)))

    def compact(self, *, progress: OnProgress = None) -> None:
        """Rewrites all the shards at once, at their smallest and fastest.

        Each answers no call until it is done, and needs room for a second copy meanwhile.
        `progress` is called with a `Progress` that counts the shards which are done.
        """
        self._rewrite(Index.compact, "compacting", progress)

    def migrate(self, *, progress: OnProgress = None) -> None:
        """Moves all the shards at once to the newest format, which older releases refuse.

        Shards of different formats work together, so after an interruption it can be run again.
        `progress` is as for `compact`.
        """
        self._rewrite(Index.migrate, "migrating", progress)

    def _rewrite(self, verb: Callable[[Index], None], stage: str, progress: OnProgress) -> None:
        """Runs `verb` on all the shards at once, and reports each that is done as `stage`."""
        if progress is not None and not callable(progress):
            raise InvalidTypeError(f"progress must be a function, not {type(progress).__name__}")
        futures = {number: self._cluster.send(number, verb) for number in range(self.shards)}
        try:
            for number, future in futures.items():
                self._cluster.result(future, number)
                if progress is not None:
                    progress(Progress(stage, number + 1, self.shards, unit="shards"))
        finally:
            self._cluster.gather(futures)  # so that none is still at work after an error

    def check(self) -> list[str]:
        """Reads every shard, and returns up to 100 problems of each: none if all are sound.

        A key that belongs in another shard counts as a problem.
        """
        shards = self._cluster
        futures = {
            number: shards.beside(number, _shard_problems, number, self.shards)
            for number in range(self.shards)
        }
        return list(chain(*shards.gather(futures)))

    def stats(self) -> Stats:
        """Returns the counts and bytes summed over the shards, and the oldest format among them."""
        parts: list[Stats] = self._cluster.call_all(Index.stats)
        counts = ("sets", "elements", "faults", "file_bytes")
        totals: dict[str, Any] = {
            name: sum(getattr(part, name) for part in parts) for name in counts
        }
        usage = defaultdict(list)
        for name, table in chain.from_iterable(part.tables.items() for part in parts):
            usage[name].append(astuple(table))
        tables = {
            name: TableStats(*map(sum, zip(*rows, strict=True))) for name, rows in usage.items()
        }
        kinds = "+".join(sorted({part.kernels for part in parts}))
        oldest_format = min(part.format for part in parts)
        return Stats(**totals, format=oldest_format, kernels=kinds, tables=tables)

    def close(self) -> None:
        """Stops the shards' actors, after which the verbs raise `StateError`.

        Closing a copy that was passed to a Ray task leaves them running.
        """
        self._cluster.close()

    def __enter__(self) -> "ShardedIndex":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<lshdb.distributed.ShardedIndex {self.path!r}, {self.shards} shards>"

    def _shard_of(self, key: object) -> int:
        """Returns the number of the key's shard, or raises the error that a bad key would there."""
        check_key(key)
        return shard.number_of(key, self.shards)

    def _call_with_key(self, key: object, verb: Callable[..., Any], *arguments: Any) -> Any:
        """Runs `verb(index, key, *arguments)` on the key's shard, and returns its result."""
        return self._cluster.call(self._shard_of(key), verb, key, *arguments)


def _check_filter(where: Where | None) -> None:
    """Raises the error that a shard would for a bad filter, or one if it cannot be sent."""
    searching.require_picklable(checked_filter(where))


def _checked_elements(elements: Elements) -> list[ValueLike]:
    """Returns the elements as a list that can be sent, or raises the error that a shard would."""
    _, distinct = kernels.sort_set(elements)
    return distinct


def _shard_problems(index: Index, number: int, shards: int) -> list[str]:
    """Returns the damage found in shard `number` of `shards`, or else its misplaced keys."""
    strays = (key for key in index if shard.number_of(key, shards) != number)
    problems = index.check() or [
        f"the key {key!r:.60} belongs in shard {shard.number_of(key, shards)}"
        for key in islice(strays, _MAX_PROBLEMS)
    ]
    return [f"shard {number}: {problem}" for problem in problems]
