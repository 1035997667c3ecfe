"""Killed actors, lost directories and lost nodes."""

import os
import shutil
import signal

import pytest
import ray

import lshdb
from lshdb.distributed import MissingShardError, ShardedIndex, loading
from lshdb.distributed.cluster import Cluster
from lshdb.distributed.shard import number_of
from lshdb.store.tables import packing


def directories(nodes, name):
    """By shard."""
    found = (path for disk in nodes.disks for path in (disk / name).glob("shard-*"))
    return sorted(found, key=lambda path: path.name)


def key_in(number, shards=2):
    return next(key for key in range(99) if number_of(key, shards) == number)


def test_an_actor_killed_in_mid_load(nodes, sets, single_like, monkeypatch, tmp_path):
    monkeypatch.setattr(loading, "_BATCH_BYTES", 8000)
    monkeypatch.setattr(packing, "BATCH_BYTES", 1000)
    with ShardedIndex.create("$DISK/killed", shards=2) as sharded:
        cluster, flag = sharded._cluster, tmp_path / "died"
        before = cluster.call_all(lambda _: os.getpid())

        def die_once_after_the_commit(index):
            commit = type(index).transaction

            class Fatal:
                def __enter__(self):
                    self.transaction = commit(index)
                    return self.transaction.__enter__()

                def __exit__(self, *exception):
                    self.transaction.__exit__(*exception)
                    flag.touch()
                    os.kill(os.getpid(), signal.SIGKILL)

            index.transaction = Fatal

        def items():
            for position, item in enumerate(sets):
                if position == len(sets) // 3:
                    ray.kill(cluster.actors[0], no_restart=False)
                if position == len(sets) // 2:
                    cluster.call(1, die_once_after_the_commit)  # so that batch is stored twice
                yield item

        assert sharded.put_many(items()) == len(sets)
        assert flag.exists()
        assert not set(before) & set(cluster.call_all(lambda _: os.getpid()))
        assert sharded.check() == []
        with single_like(sharded, sets) as single:
            queries = [members for _, members, _ in sets]
            assert sharded.search_many(queries) == single.search_many(queries)
            found = sorted(sharded.pairs(0.5, method="exact"), key=repr)
            assert found == sorted(single.pairs(0.5, method="exact"), key=repr)


def test_a_lost_directory_is_an_error_and_stays_lost(nodes, tmp_path):
    with ShardedIndex.create("$DISK/lost", shards=2) as sharded:
        sharded.put_many((key, [1]) for key in range(20))
        lost = directories(nodes, "lost")[1]
        shutil.move(lost, tmp_path / "away")
        for call in (
            lambda: sharded.search([1]),
            lambda: len(sharded),
            lambda: list(sharded),
            lambda: key_in(1) in sharded,
            lambda: sharded.put(key_in(1), [2]),
            lambda: sharded.put_many(ray.data.from_items([{"key": key_in(1), "elements": [2]}])),
            lambda: sharded.clusters(0.9),
            sharded.check,
            sharded.compact,
            lambda: ShardedIndex.open("$DISK/lost"),
        ):
            with pytest.raises(MissingShardError, match=r"shard 1 of \$DISK/lost.* is missing"):
                call()
        with pytest.raises(lshdb.InvalidValueError, match=r"use ShardedIndex\.open"):
            ShardedIndex.create("$DISK/lost", shards=2)
        assert not lost.exists()
        assert sharded.get(key_in(0)) == {1}

        shutil.move(tmp_path / "away", lost)
        assert len(sharded) == 20
        shutil.copytree(lost, tmp_path / "backup")
        sharded.delete(key_in(1))
        shutil.rmtree(lost)
        shutil.move(tmp_path / "backup", lost)
        assert len(sharded) == 20
        with lshdb.open(lost) as ordinary:
            ordinary.put(key_in(0), [3])
        assert sharded.check() == [f"shard 1: the key {key_in(0)} belongs in shard 0"]
    with pytest.raises(lshdb.StateError, match="closed"):
        len(sharded)

    copy = directories(nodes, "lost")[0].with_name(lost.name)
    shutil.copytree(lost, copy)
    with pytest.raises(lshdb.FormatError, match="two nodes have a copy of shard 1"):
        ShardedIndex.open("$DISK/lost")
    marker = (copy / "SHARD").read_text()
    for text, error, words in [
        (marker.replace('"id": "', '"id": "x'), lshdb.FormatError, "2 different indexes"),
        (marker.replace('"format": 1', '"format": 2'), lshdb.FormatError, "upgrade"),
        (marker[:20], lshdb.CorruptError, "SHARD is damaged"),
    ]:
        (copy / "SHARD").write_text(text)
        with pytest.raises(error, match=words):
            ShardedIndex.open("$DISK/lost")


def test_what_cannot_be_created_or_opened(nodes, db, tmp_path):
    with pytest.raises(lshdb.NotFoundError):
        ShardedIndex.open("$DISK/misspelt")
    with pytest.raises(lshdb.FormatError, match="a single index"):
        ShardedIndex.open(db.path)
    with pytest.raises(lshdb.StateError, match="no Ray node can hold"):
        ShardedIndex.create("$UNSET_DISK/new", shards=2)
    with pytest.raises(lshdb.InvalidValueError, match="shards must be"):
        ShardedIndex.create("$DISK/new", shards=0)
    with pytest.raises(lshdb.InvalidTypeError, match="config must be"):
        ShardedIndex.create("$DISK/new", shards=2, config={})
    assert not any((disk / name).exists() for disk in nodes.disks for name in ("misspelt", "new"))

    db.put("key", [1])
    db.backup(tmp_path / "index" / "shard-0001")
    (tmp_path / "notes" / "shard-0001").mkdir(parents=True)
    (tmp_path / "notes" / "shard-0001" / "notes.txt").touch()
    for taken in (tmp_path / "index", tmp_path / "notes"):
        before = set(taken.rglob("*"))
        with pytest.raises(lshdb.InvalidValueError, match="shard-0001 exists"):
            ShardedIndex.create(taken, shards=2)
        assert before <= set(taken.rglob("*"))
        assert [path.name for path in taken.iterdir()] == ["shard-0001"]


def test_an_interrupted_create_is_run_again(nodes, monkeypatch):
    def stop_at_the_markers(cluster, futures, gather=Cluster.gather):
        gather(cluster, futures)
        cluster.result(cluster.actors[0].mark.remote())
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Cluster, "gather", stop_at_the_markers)
        ShardedIndex.create("$DISK/again", shards=2)
    first, second = directories(nodes, "again")
    assert (first / "SHARD").exists() and not (second / "SHARD").exists()
    with pytest.raises(MissingShardError):
        ShardedIndex.open("$DISK/again")

    # What a kill leaves at other steps: a bare directory, half an index, and half a marker.
    first.with_name("shard-0002").mkdir()
    (first.with_name("shard-0003") / "data-0123456789ab").mkdir(parents=True)
    (first.with_name("shard-0003") / "NEXT").write_text("data-0123456789ab\n")
    (second / "SHARD.new").write_text("{")
    config = lshdb.Config(seed=3)
    with ShardedIndex.create("$DISK/again", 1, config) as sharded:
        with pytest.raises(lshdb.InvalidValueError, match=r"use ShardedIndex\.open"):
            ShardedIndex.create("$DISK/again", shards=1)  # whole, though empty
        sharded.put("key", [1])
        assert (sharded.config, list(sharded), sharded.check()) == (config, ["key"], [])
    assert [path.name for disk in nodes.disks for path in disk.glob("again/*")] == ["shard-0000"]


def test_shards_are_found_again_after_restarts(nodes):
    def disks(index):
        return index._cluster.call_all(lambda _: os.environ["DISK"])

    sharded = ShardedIndex.create("$DISK/restart", shards=2)
    sharded.put_many((key, [1]) for key in range(20))
    placed = disks(sharded)
    assert sorted(placed) == [str(disk) for disk in nodes.disks]
    assert [str(path.parents[1]) for path in directories(nodes, "restart")] == placed

    nodes.stop(1)
    try:
        missing = f"shard {placed.index(str(nodes.disks[1]))} of"
        for call in (
            lambda: sharded.search([1]),
            sharded.check,
            lambda: ShardedIndex.open(sharded.path),
        ):
            with pytest.raises(MissingShardError, match=missing):
                call()
        nodes.down()
        with pytest.raises(lshdb.StateError, match=r"ray\.init"):
            ShardedIndex.open("$DISK/restart")
        assert not ray.is_initialized()
    finally:
        nodes.down()
        nodes.disks.reverse()  # the new nodes also come up in the other order
        nodes.up()

    with pytest.raises(lshdb.StateError, match="session"):
        len(sharded)
    sharded.close()
    with ShardedIndex.open("$DISK/restart") as sharded:
        assert disks(sharded) == placed
        assert len(sharded.search([1], threshold=1)) == 20
