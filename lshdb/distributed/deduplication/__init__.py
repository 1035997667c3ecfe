"""`lshdb.dedup` for a Ray Data dataset. Its rules are those of `lshdb.jobs.dedup`.

driver  the public function, which starts the tasks and holds no rows
tasks   what runs on the nodes: reading blocks, choosing the survivors, and cutting the blocks
"""

from lshdb.distributed.deduplication.driver import dedup

__all__ = ["dedup"]
