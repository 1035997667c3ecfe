"""Storing many sets: each is checked where it is read, and sent on in a batch."""

import pickle
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from lshdb.config import Config
from lshdb.distributed import local
from lshdb.distributed.cluster import Cluster, Future
from lshdb.distributed.shard import number_of
from lshdb.errors import Error, InvalidTypeError, InvalidValueError
from lshdb.items import draft
from lshdb.store.tables.codecs import unpack_key
from lshdb.store.tables.packing import Draft, weight

_BATCH_BYTES = 1 << 23  # one transaction of a shard; the sender holds one for each shard
_ROWS = 1024  # of a dataset's block, turned into Python objects at a time


def from_dataset(cluster: Cluster, config: Config, dataset: Any) -> int:
    """Ray Data's workers write to the shards; the driver receives one count for each block."""

    def store_block(block: Any) -> dict[str, list[bytes]]:
        outcome: int | Error
        try:
            outcome = deliver(cluster, _rows(config, block))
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


def _rows(config: Config, block: Any) -> Iterator[Draft]:
    names = block.column_names
    if block.num_rows and ("key" not in names or ("elements" in names) == ("text" in names)):
        raise InvalidValueError(
            f"a dataset needs the columns 'key' and either 'elements' or 'text', not {names}"
        )
    wanted = block.select([name for name in names if name in ("key", "elements", "text", "meta")])
    for batch in wanted.to_batches(_ROWS):
        for row in batch.to_pylist():
            try:
                given = row.get("elements"), row.get("text"), row.get("meta")
                checked = draft(config, row["key"], *given)
            except (InvalidTypeError, InvalidValueError) as error:
                raise type(error)(f"the row with key {row['key']!r:.60}: {error}") from None
            yield checked


def deliver(cluster: Cluster, sets: Iterable[Draft]) -> int:
    """Fills a shard's next batch while it stores the one before.

    Only one is under way at a time: Ray may reorder the calls that it retries, and an earlier
    version of a set must not land on a later one.
    """
    batches, weights = defaultdict[int, list[Draft]](list), defaultdict[int, int](int)
    writing: dict[int, Future] = {}

    def send(number: int) -> None:
        if number in writing:
            cluster.result(writing.pop(number), number)
        writing[number] = cluster.send(number, local.store, batches.pop(number))
        del weights[number]

    count = 0
    try:
        for checked in sets:
            number = number_of(unpack_key(checked[0]), len(cluster))
            batches[number].append(checked)
            weights[number] += weight([checked])
            count += 1
            if weights[number] >= _BATCH_BYTES:
                send(number)
        for number in list(batches):
            send(number)
    except Exception:
        with suppress(Error):
            cluster.gather(writing)
        raise
    cluster.gather(writing)
    return count
