"""Writes, from the driver and from Ray Data."""

import os
import random

import pytest
import ray

import lshdb
from lshdb.distributed import ShardedIndex, loading
from lshdb.distributed.shard import number_of
from lshdb.store.tables import packing


@pytest.fixture(scope="module")
def opened(nodes):
    with ShardedIndex.create("$DISK/writes", shards=2) as index:
        yield index


@pytest.fixture
def sharded(opened):
    yield opened
    assert opened.check() == []
    for key in list(opened):
        opened.delete(key)


def test_the_shard_of_a_key_never_changes():
    # XXH64 of no bytes and of "a", from the algorithm's published test values.
    assert number_of("", 1000) == 0xEF46DB3751D8E999 % 1000
    assert number_of("a", 4096) == 0xD24EC4F1A98C6E5B % 4096


def test_a_key_is_its_bytes(sharded):
    for number in range(10):
        sharded.put(number, ["a"])
        assert sharded.add(str(number), ["b"]) == 1
        assert sharded.get(b"%d" % number) == {"a", "b"}
    assert len(sharded) == 10


def test_random_writes_match_one_index(sharded, db):
    rng = random.Random(1)

    def some(count):
        return rng.sample(range(count), rng.randint(0, 6))

    for _ in range(200):
        key = rng.randrange(25)
        verb, *arguments = rng.choice(
            [
                ("put", key, some(30)),
                ("put_many", {other: some(30) for other in some(25)}),
                ("delete", key),
                ("add", key, some(30)),
                ("discard", key, some(30)),
                ("add_feature", rng.randrange(30), some(25)),
                ("drop_features", some(30)[:2]),
            ]
        )
        assert getattr(sharded, verb)(*arguments) == getattr(db, verb)(*arguments)
    sharded.compact()
    assert {key: sharded.get(key) for key in sharded} == {key: db.get(key) for key in db}


def test_the_last_version_wins_across_batches(sharded, monkeypatch):
    monkeypatch.setattr(loading, "_BATCH_BYTES", 2000)
    monkeypatch.setattr(packing, "BATCH_BYTES", 1000)
    assert sharded.put_many((i % 7, [i]) for i in range(140)) == 140
    assert [sharded.get(key) for key in range(7)] == [{133 + key} for key in range(7)]


def test_a_dataset_never_passes_through_the_driver(sharded, monkeypatch):
    def row(numbered):
        id = int(numbered["id"])
        return {"key": id, "elements": [id, id + 1, -1], "meta": {"pid": os.getpid()}}

    dataset = ray.data.range(40, override_num_blocks=4).map(row)
    with monkeypatch.context() as patch:
        patch.setattr("lshdb.distributed.loading.checked_columns", None)  # in this process only
        assert sharded.put_many(dataset) == 40
    assert [sharded.get(id) for id in range(40)] == [{id, id + 1, -1} for id in range(40)]
    assert sharded.meta(3)["pid"] != os.getpid()


def test_texts(sharded):
    rows = [{"key": "fox", "text": "The quick brown fox jumps", "ignored": 0.5}]
    assert sharded.put_many(ray.data.from_items(rows)) == 1
    sharded.put("dog", text="the quick brown dog")
    assert sharded.put_many(texts={"cat": "a slow grey cat"}) == 1
    assert sharded.get("cat") == {"a slow grey", "slow grey cat"}
    sharded.put("set", ["a"])
    assert [sharded.text(key) for key in ("fox", "cat", "set")] == [
        rows[0]["text"],
        "a slow grey cat",
        None,
    ]
    hits = sharded.search(text="quick brown fox")
    assert [(hit.key, hit.score) for hit in hits] == [("fox", 1)]
    assert len(sharded.search_many(texts=["the quick brown"])[0]) == 2


@pytest.mark.parametrize(
    ("row", "error", "words"),
    [
        ({"name": "a", "elements": [1]}, lshdb.InvalidValueError, "needs the columns 'key'"),
        ({"key": "a", "elements": [0.5]}, lshdb.InvalidTypeError, "row with key 'a'.*float"),
    ],
)
def test_a_bad_dataset(sharded, row, error, words):
    with pytest.raises(error, match=words) as caught:
        sharded.put_many(ray.data.from_items([row]))
    assert type(caught.value) is error


def test_a_task_may_use_and_close_its_copy(sharded):
    @ray.remote
    def write(index):
        with index:
            index.put("remote", [1])

    ray.get(write.remote(sharded))
    assert sharded.get("remote") == {1}


def test_joins_of_nothing(sharded):
    sharded.put_many([("a", []), ("b", [])])
    assert list(sharded.pairs(0.9)) == list(sharded.duplicates(0)) == sharded.clusters(0.9) == []


def test_deleting_during_a_join(sharded):
    sharded.put_many((key, [1, 2, 3]) for key in range(12))
    for dropped, _, _ in sharded.duplicates(0.9):
        assert sharded.delete(dropped)
    assert len(sharded) == 1


def test_a_compaction_ends_a_join(sharded):
    sharded.put_many((key, [1, 2, 3]) for key in range(12))
    pairs = sharded.pairs(0.9)
    sharded.compact()
    with pytest.raises(lshdb.StateError, match="compacted during the join"):
        list(pairs)
