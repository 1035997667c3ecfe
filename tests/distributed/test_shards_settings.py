"""Other configurations, large joins, and the optional import."""

import subprocess
import sys

import pytest

import lshdb
from lshdb.distributed import ShardedIndex


def test_hashes_only_on_a_disk_that_the_nodes_share(nodes, sets, single_like, tmp_path):
    config = lshdb.Config(seed=5, keep_elements=False, postings=False, alsh=None, buffer_from=20)
    with ShardedIndex.create(tmp_path / "shared", 2, config) as sharded:
        sharded.put_many(sets)
    with ShardedIndex.open(tmp_path / "shared") as sharded, single_like(sharded, sets) as single:
        assert (sharded.config, sharded.shards) == (config, 2)
        pairs = sorted(single.pairs(0.5), key=repr)
        assert sorted(sharded.pairs(0.5), key=repr) == pairs
        assert sharded.clusters(0.5) == single.clusters(0.5)
        assert sharded.similarity(*pairs[0][:2]) == pairs[0][2]
        with pytest.raises(lshdb.StateError, match="keep_elements=False"):
            sharded.get(0)
        with pytest.raises(lshdb.StateError, match="postings=True"):
            sharded.pairs(0.5, method="exact")
        with pytest.raises(lshdb.StateError, match="weights need a table"):
            sharded.search([1], weights="idf")


def test_one_shard_hands_over_many_pairs_in_parts(nodes):
    with ShardedIndex.create("$DISK/one", shards=1) as sharded:
        sharded.put_many((key, [1, 2]) for key in range(600))
        for method in ("minhash", "auto"):
            pairs = [(a, b) for a, b, _ in sharded.pairs(0.9, method=method)]
            assert sorted(pairs) == [(a, b) for a in range(600) for b in range(a + 1, 600)]
        assert sharded.clusters(0.9) == [list(range(600))]


def test_very_many_copies_and_many_pages(nodes):
    with ShardedIndex.create("$DISK/copies", shards=2) as sharded:
        sharded.put_many((f"copy {i}", range(-20, 0)) for i in range(20_000))
        sharded.put_many((i, [i // 2, f"x{i // 2}"]) for i in range(10_000))
        for method in ("minhash", "exact"):
            *twos, copies = sorted(sharded.clusters(0.9, method=method), key=len)
            assert len(set(copies)) == len(copies) == 20_000
            assert sorted(map(sorted, twos)) == [[i, i + 1] for i in range(0, 10_000, 2)]
        assert sum(1 for _ in sharded.duplicates(0.9)) == 19_999 + 5_000


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


def test_lshdb_does_not_import_ray():
    code = "from lshdb import *; import sys, lshdb.cli.app; print('ray' in sys.modules)"
    assert python(code).stdout == "False\n"


def test_without_ray_the_error_names_the_extra():
    code = """
import sys, lshdb
sys.modules["ray"] = None
try:
    import lshdb.distributed
except ImportError as error:
    print(isinstance(error, lshdb.Error), error)
"""
    assert python(code).stdout == "True lshdb.distributed needs Ray: pip install 'lshdb[ray]'\n"
