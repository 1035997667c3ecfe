"""Counting, selecting, neighbours and storing what is new: on shards as on one machine."""

import random
from concurrent.futures import ThreadPoolExecutor

import pyarrow
import pytest

import lshdb
from lshdb import Has, Not, Range
from lshdb.distributed import ShardedIndex, loading, screening
from lshdb.distributed.shard import Manifest, Shard, survey
from lshdb.internal.writing import checked_set

FILTERS = [{"part": Range(gte=1, lt=4)}, {"tags": Has("odd")}, {"part": Not(2)}]


@pytest.fixture(scope="module")
def opened(nodes):
    with ShardedIndex.create("$DISK/verbs", shards=2) as index:
        yield index


@pytest.fixture
def sharded(opened):
    yield opened
    opened.delete_many(list(opened))
    assert len(opened) == 0


@pytest.fixture
def items(sets):
    return [
        (key, members, {**meta, "tags": ["odd"] * (meta["part"] % 2)})
        for key, members, meta in sets
    ]


def test_reads_and_deletions(sharded, items, single_like):
    sharded.put_many(items)
    keys = [key for key, _, _ in items[40:10:-1]] + ["missing", items[20][0]]
    with single_like(sharded, items) as single:
        for index in (sharded, single):
            index.set_meta(keys[0], {"part": 2.5})
        for where in (None, *FILTERS, lambda key, meta: meta["part"] > 2):
            assert sharded.count(where) == single.count(where) > 0
            for chosen in (None, keys):
                found = list(sharded.records(chosen, where=where))
                assert found == list(single.records(chosen, where=where))
            for key in keys[:3]:
                options = {"where": where, "exclude": keys[::2]}
                assert sharded.neighbors(key, 3, **options) == single.neighbors(key, 3, **options)
        for where in FILTERS:
            assert sharded.clusters(0.8, where=where) == single.clusters(0.8, where=where)
        for chosen, where in ((keys, FILTERS[0]), (keys, None), (None, FILTERS[1])):
            count = sharded.delete_many(chosen, where=where)
            assert count == single.delete_many(chosen, where=where) > 0
        assert list(sharded) == list(single)


def test_a_recall_reaches_every_shard(sharded, items, single_like):
    sharded.put_many(items)
    query, sure = (
        max((members for _, members, _ in items), key=len),
        {"method": "alsh", "recall": 1},
    )
    with single_like(sharded, items) as single:
        assert sharded.search(query, 30, **sure) == single.search(query, 30, method="exact")
        assert set(sharded.pairs(0.5, **sure)) == set(single.pairs(0.5, method="exact"))
    with pytest.raises(lshdb.InvalidValueError, match="give a recall of"):
        list(sharded.pairs(0.2, method="minhash", recall=0.99))


@pytest.mark.parametrize("options", [{}, {"metric": "containment", "where": FILTERS[2]}])
def test_a_batch_equals_a_loop(sharded, items, options):
    rng = random.Random(2)
    items = [
        (rng.randrange(30), *rest) for _, *rest in sorted(items, key=lambda i: min(i[1] or [0]))
    ]
    before, batch = items[:70:4], items[:70]
    sharded.put_many(before)
    expected = []
    for key, members, meta in batch:
        hits = sharded.search(members, 1, threshold=0.8, **{"metric": "jaccard", **options})
        expected.append(hits[0] if hits else sharded.put(key, members, meta=meta))
    stored = list(sharded.records())
    sharded.delete_many(list(sharded))
    sharded.put_many(before)
    assert sharded.put_many_if_new(batch, **options) == expected
    assert list(sharded.records()) == stored
    assert 0 < expected.count(None) < len(expected)


def test_racing_callers_store_each_document_once(sharded):
    def post(index, name):
        return [index.put_if_new(f"{name}{n}", range(9 * n, 9 * n + 9)) for n in range(6)]

    with ShardedIndex.open(sharded.path) as other, ThreadPoolExecutor(3) as pool:
        outcomes = list(pool.map(post, (sharded, other, sharded), "abc"))
    assert [copies.count(None) for copies in zip(*outcomes, strict=True)] == [1] * 6
    assert len(sharded) == 6


def test_the_write_of_a_caller_that_lost_its_turn_is_refused(sharded):
    late = screening.FencedShards(sharded._cluster)
    assert sharded.put_if_new("a", [1]) is None
    with pytest.raises(lshdb.StateError, match="lost its turn"):
        late.store([checked_set(sharded.config, "b", [1], None, None)])
    assert list(sharded) == ["a"]


def test_no_block_is_stored_after_a_dataset_has_failed(sharded):
    class Dataset:
        """Has a bad block, and keeps the function with which a slower worker stores its own."""

        def map_batches(self, store_block, **_):
            self.store_block = store_block
            return self

        def iter_rows(self):
            [outcome] = self.store_block(pyarrow.table({"key": [1], "elements": [[0.5]]}))[
                "outcome"
            ]
            yield {"outcome": outcome}

    dataset = Dataset()
    with pytest.raises(lshdb.InvalidTypeError):
        loading.from_dataset(sharded._cluster, sharded.config, dataset)
    dataset.store_block(pyarrow.table({"key": [2], "elements": [[1]]}))
    assert len(sharded) == 0


def test_the_steps_of_making_a_shard_can_be_repeated(tmp_path):
    mine, another = (Shard(str(tmp_path), Manifest(id, ("host",)), 0) for id in "ab")
    (tmp_path / "shard-0000").mkdir()  # as far as a first try may have come
    for _ in range(2):
        mine.create(lshdb.Config())
    for _ in range(2):
        mine.mark()
    with pytest.raises(lshdb.InvalidValueError, match="there is a sharded index"):
        another.mark()
    with pytest.raises(lshdb.InvalidValueError, match="needs a new directory"):
        another.create(lshdb.Config())
    _, [found] = survey(str(tmp_path))
    assert found.manifest == mine.manifest


def test_a_compaction_counts_the_shards(sharded):
    reports = []
    sharded.compact(progress=reports.append)
    assert [(report.done, report.total) for report in reports] == [(1, 2), (2, 2)]
