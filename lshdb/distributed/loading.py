"""Stores many sets in shards: they are checked where they are read, and sent on in batches."""

import pickle
import uuid
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from lshdb.config import Config
from lshdb.distributed import local
from lshdb.distributed.cluster import Cluster, Future
from lshdb.distributed.shard import split
from lshdb.errors import Error, InvalidTypeError, InvalidValueError
from lshdb.files.formats.arrow.lists import list_column
from lshdb.internal.writing import CheckedSet, checked_columns, checked_set, weight

_BATCH_BYTES = 1 << 24  # one transaction of a shard; the sender holds one for each shard
_ROWS_AT_ONCE = 2048  # A block is turned into Python objects this many rows at a time.
_COLUMNS = "elements", "text", "meta"
_REFUSALS = InvalidTypeError, InvalidValueError


def from_dataset(cluster: Cluster, config: Config, dataset: Any) -> int:
    """Stores the rows of a Ray Data dataset in the shards, and returns how many there were.

    Ray Data's workers write to the shards, and the driver receives only a count for each block.
    After an error they may go on for a while, so the shards are told to refuse them before it is
    raised.
    """
    load = uuid.uuid4().hex

    def store_block(block: Any) -> dict[str, list[bytes]]:
        """Stores a block, and returns one row with its pickled count of sets, or its error."""
        outcome: int | Error
        try:
            outcome = deliver(cluster, _checked_batches(config, block), load)
        except Error as error:
            outcome = error  # If it were raised, Ray Data would replace it with its own.
        return {"outcome": [pickle.dumps(outcome)]}

    stored = 0
    try:
        for row in dataset.map_batches(
            store_block, batch_size=None, batch_format="pyarrow"
        ).iter_rows():
            outcome = pickle.loads(row["outcome"])
            if isinstance(outcome, Error):
                raise outcome
            stored += outcome
    except BaseException:
        with suppress(Error):
            cluster.call_all(local.abandon, load)
        raise
    return stored


def _checked_batches(config: Config, block: Any) -> Iterator[list[CheckedSet]]:
    """Yields the rows of a dataset's block, an Arrow table, as batches of checked sets."""
    names = block.column_names
    if block.num_rows and ("key" not in names or ("elements" in names) == ("text" in names)):
        raise InvalidValueError(
            f"a dataset needs the columns 'key' and either 'elements' or 'text', not {names}"
        )
    for rows in filter(len, block.to_batches(_ROWS_AT_ONCE)):
        keys = rows["key"].to_pylist()
        rest = [_cells(rows, name) for name in _COLUMNS]
        try:
            checked = list(checked_columns(config, keys, *rest))
        except _REFUSALS:  # Row by row is slower, but names the key that is at fault.
            each_row = zip(keys, *(column or [None] * len(keys) for column in rest), strict=True)
            checked = [_checked_row(config, *row) for row in each_row]
        yield checked


def _cells(rows: Any, name: str) -> Any:
    """Returns a column of a record batch, or None. Elements stay in their buffers if they can."""
    if name not in rows.schema.names:
        return None
    buffers = list_column(rows[name]) if name == "elements" and not rows[name].null_count else None
    return buffers or rows[name].to_pylist()


def _checked_row(config: Config, key: object, *rest: Any) -> CheckedSet:
    """Checks one row's key, elements, text and metadata; a refusal names the row's key."""
    try:
        return checked_set(config, key, *rest)
    except _REFUSALS as error:
        raise type(error)(f"the row with key {key!r:.60}: {error}") from None


def deliver(cluster: Cluster, batches: Iterable[list[CheckedSet]], load: str | None = None) -> int:
    """Stores batches of sets, each set in its key's shard, and returns how many there were.

    A shard's next transaction is filled while it stores the one before. Only one is under way for
    each shard: Ray may reorder the calls that it retries, and an earlier version of a set must not
    land on a later one. `load` is the name by which the writes can be abandoned.
    """
    waiting: dict[int, list[CheckedSet]] = defaultdict(list)
    waiting_bytes: dict[int, int] = defaultdict(int)
    writing: dict[int, Future] = {}

    def send(number: int) -> None:
        """Waits for a shard's last write to end, and then sends it the sets that are waiting."""
        if number in writing:
            cluster.result(writing.pop(number), number)
        writing[number] = cluster.send(number, local.store, waiting.pop(number), load)
        del waiting_bytes[number]

    count = 0
    try:
        for batch in batches:
            count += len(batch)
            key_records = [key_record for key_record, _, _ in batch]
            for number, share in split(batch, key_records, len(cluster)).items():
                waiting[number] += share
                waiting_bytes[number] += weight(share)
                if waiting_bytes[number] >= _BATCH_BYTES:
                    send(number)
        for number in list(waiting):
            send(number)
    except Exception:
        with suppress(Error):
            cluster.gather(writing)
        raise
    cluster.gather(writing)
    return count
