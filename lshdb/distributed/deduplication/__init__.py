"""`lshdb.dedup` for a Ray Data dataset. Its rules and stages are those of `lshdb.jobs.dedup`.

driver  the public function, which starts the tasks and holds no rows
tasks   what runs on the nodes: reading blocks, choosing the survivors, and dropping the rest
"""

from lshdb.distributed.deduplication.driver import dedup

__all__ = ["dedup"]
