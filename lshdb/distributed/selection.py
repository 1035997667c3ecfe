"""Reading and deleting the sets of all the shards that have given keys, or pass a filter."""

from collections.abc import Iterator

from lshdb.distributed import shard
from lshdb.distributed.cluster import Cluster
from lshdb.index import Index
from lshdb.internal.metadata import passing_keys
from lshdb.internal.queries import Record, Where
from lshdb.internal.writing import checked_keys, unpack_key
from lshdb.kernels.values import Value

_RECORDS_PER_CALL = 1024


def records(
    cluster: Cluster, key_records: list[bytes] | None, where: Where | None
) -> Iterator[Record]:
    """Yields the records that have these keys, in their order; or else all, shard by shard."""
    if key_records is None:
        for number in range(len(cluster)):
            keys = cluster.call(number, passing_keys, where)
            yield from records(cluster, checked_keys(keys), where)
        return
    # A key is its bytes, which follow the byte for its type.
    distinct = list({record[1:]: record for record in key_records}.values())
    for start in range(0, len(distinct), _RECORDS_PER_CALL):
        page = distinct[start : start + _RECORDS_PER_CALL]
        found = {}
        for part in cluster.call_each(_records, _keys_by_shard(cluster, page), where):
            found.update(part)
        yield from (found[record[1:]] for record in page if record[1:] in found)


def delete(cluster: Cluster, key_records: list[bytes] | None, where: Where | None) -> int:
    """Deletes the sets that have these keys, or any for None, and pass `where`; and counts them."""
    if key_records is None:
        return sum(cluster.call_all(_delete, None, where))
    return sum(cluster.call_each(_delete, _keys_by_shard(cluster, key_records), where))


def _keys_by_shard(cluster: Cluster, key_records: list[bytes]) -> dict[int, list[Value]]:
    """Returns the keys that these records stand for, by the number of their shard."""
    return shard.split(map(unpack_key, key_records), key_records, len(cluster))


def _records(index: Index, keys: list[Value], where: Where | None) -> dict[bytes, Record]:
    """Returns one shard's records that have these keys and pass `where`, by the key's bytes."""
    found = list(index.records(keys, where=where))
    key_records = checked_keys([record.key for record in found])
    return {name[1:]: record for name, record in zip(key_records, found, strict=True)}


def _delete(index: Index, keys: list[Value] | None, where: Where | None) -> int:
    """Runs `delete_many` on one shard."""
    return index.delete_many(keys, where=where)
