"""One index in shards, and `dedup` for a dataset, on a Ray cluster.

It needs the extra `ray`: `pip install 'lshdb[ray]'`.
"""

from lshdb.errors import Error


class _MissingExtraError(Error, ImportError):
    """Ray is not installed."""


try:
    from lshdb.distributed.deduplication import dedup
    from lshdb.distributed.shard import MissingShardError
    from lshdb.distributed.sharded import ShardedIndex
except ModuleNotFoundError as error:
    if (error.name or "").partition(".")[0] != "ray":
        raise
    raise _MissingExtraError("lshdb.distributed needs Ray: pip install 'lshdb[ray]'") from error

__all__ = ["MissingShardError", "ShardedIndex", "dedup"]
