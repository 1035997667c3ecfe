"""Storing many sets: they are checked where they are read, and sent on in batches."""

import pickle
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from lshdb.config import Config
from lshdb.distributed import local
from lshdb.distributed.cluster import Cluster, Future
from lshdb.distributed.shard import numbers_of
from lshdb.errors import Error, InvalidTypeError, InvalidValueError
from lshdb.items import checked_columns, checked_set
from lshdb.store.tables import packing
from lshdb.store.tables.packing import CheckedSet

_BATCH_BYTES = 1 << 24  # one transaction of a shard; the sender holds one for each shard
_ROWS = 2048  # of a dataset's block, turned into Python objects at a time
_COLUMNS = "elements", "text", "meta"
_REFUSALS = InvalidTypeError, InvalidValueError


def from_dataset(cluster: Cluster, config: Config, dataset: Any) -> int:
    """Ray Data's workers write to the shards; the driver receives one count for each block."""

    def store_block(block: Any) -> dict[str, list[bytes]]:
        outcome: int | Error
        try:
            outcome = deliver(cluster, _batches(config, block))
        except Error as error:
            outcome = error  # were it raised, Ray Data would put an exception of its own in place
        return {"outcome": [pickle.dumps(outcome)]}

    stored = 0
    for row in dataset.map_batches(
        store_block, batch_size=None, batch_format="pyarrow"
    ).iter_rows():
        outcome = pickle.loads(row["outcome"])
        if isinstance(outcome, Error):
            raise outcome
        stored += outcome
    return stored


def _batches(config: Config, block: Any) -> Iterator[list[CheckedSet]]:
    names = block.column_names
    if block.num_rows and ("key" not in names or ("elements" in names) == ("text" in names)):
        raise InvalidValueError(
            f"a dataset needs the columns 'key' and either 'elements' or 'text', not {names}"
        )
    for rows in filter(len, block.to_batches(_ROWS)):
        keys = rows["key"].to_pylist()
        rest = [rows[name].to_pylist() if name in names else None for name in _COLUMNS]
        try:
            drafts = list(checked_columns(config, keys, *rest))
        except _REFUSALS:
            every = zip(keys, *(column or [None] * len(keys) for column in rest), strict=True)
            drafts = [_draft_of_row(config, *row) for row in every]
        yield drafts


def _draft_of_row(config: Config, key: object, *rest: Any) -> CheckedSet:
    try:
        return checked_set(config, key, *rest)
    except _REFUSALS as error:
        raise type(error)(f"the row with key {key!r:.60}: {error}") from None


def deliver(cluster: Cluster, batches: Iterable[list[CheckedSet]]) -> int:
    """Fills a shard's next transaction while it stores the one before.

    Only one is under way at a time: Ray may reorder the calls that it retries, and an earlier
    version of a set must not land on a later one.
    """
    waiting, weights = defaultdict[int, list[CheckedSet]](list), defaultdict[int, int](int)
    writing: dict[int, Future] = {}

    def send(number: int) -> None:
        if number in writing:
            cluster.result(writing.pop(number), number)
        writing[number] = cluster.send(number, local.store, waiting.pop(number))
        del weights[number]

    count = 0
    try:
        for batch in batches:
            count += len(batch)
            for number, share in _shares(batch, len(cluster)).items():
                waiting[number] += share
                weights[number] += packing.weight(share)
                if weights[number] >= _BATCH_BYTES:
                    send(number)
        for number in list(waiting):
            send(number)
    except Exception:
        with suppress(Error):
            cluster.gather(writing)
        raise
    cluster.gather(writing)
    return count


def _shares(batch: list[CheckedSet], shards: int) -> dict[int, list[CheckedSet]]:
    shares = defaultdict(list)
    for number, one in zip(numbers_of([one[0] for one in batch], shards), batch, strict=True):
        shares[number].append(one)
    return shares
