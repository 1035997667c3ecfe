"""Writes tests/fixtures/shards-N.zip: two shards as the installed lshdb makes them, in format N.

shards-1.zip comes from commit 38c373a, and shards-2.zip from af60cb2. None is ever written again.
"""

import zipfile
from pathlib import Path
from unittest.mock import patch

from loopback import two_nodes

FIXTURES = Path(__file__).parents[1] / "fixtures"
TEXTS = {"fox": "The quick brown fox jumps", "dog": "the quick brown dog", b"\xff": "é ü ß"}


def history(db):
    """For a sharded index or a single one."""
    db.put_many((key, range(key // 2, key // 2 + 12), {"odd": key % 2}) for key in range(30))
    db.put_many(texts=TEXTS)
    db.put("empty", [])
    db.delete(4)
    db.add_feature("é", [1, 2, "new"])
    db.discard(7, [3, 4])


def write():
    from lshdb.distributed import ShardedIndex, cluster

    def anonymous(path, survey=cluster._survey):
        return {node: ("host", shards) for node, (_, shards) in survey(path).items()}

    with two_nodes() as nodes, patch.object(cluster, "_survey", anonymous):
        with ShardedIndex.create("$DISK/released", shards=2) as db:
            history(db)
            target = FIXTURES / f"shards-{db.stats().format}.zip"
        with zipfile.ZipFile(target, "x", zipfile.ZIP_LZMA) as archive:
            for disk in nodes.disks:
                for name in ("SHARD", "CURRENT", "*/data.mdb"):
                    [file] = disk.glob(f"released/shard-*/{name}")
                    archive.write(file, file.relative_to(disk / "released"))


if __name__ == "__main__":
    write()
