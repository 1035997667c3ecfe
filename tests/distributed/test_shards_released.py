"""Shards that each release wrote open, take writes and migrate."""

import zipfile

import pytest
from released_shards import FIXTURES, TEXTS, history

import lshdb
from lshdb.distributed import ShardedIndex

RELEASED = sorted(int(file.stem.split("-")[1]) for file in FIXTURES.glob("shards-*.zip"))


def answers(db):
    """Those that do not depend on the order stored."""
    searches = [{}, {"weights": "idf", "metric": "cosine"}, {"where": {"odd": lshdb.AnyOf([1, 2])}}]
    return (
        {key: (db.get(key), db.meta(key)) for key in db},
        [set(db.search([*range(9), "é"], threshold=0.1, **options)) for options in searches],
        {(frozenset([a, b]), score) for a, b, score in db.pairs(0.8)},
    )


@pytest.mark.parametrize("version", RELEASED)
def test_released_shards(nodes, db, version):
    folder = f"released-{version}"
    with zipfile.ZipFile(FIXTURES / f"shards-{version}.zip") as archive:
        for name in archive.namelist():
            archive.extract(name, nodes.disks[name.startswith("shard-0001")] / folder)
    history(db)
    with ShardedIndex.open(f"$DISK/{folder}") as sharded:
        assert answers(sharded) == answers(db)
        assert all(all(part) for part in answers(db)[1:])
        assert sharded.text("fox") == (TEXTS["fox"] if version > 1 else None)
        for index in (sharded, db):
            index.put_many(texts=[(key, f"a text {key}", {"odd": 2}) for key in range(25, 40)])
            index.delete("fox")
        assert (sharded.stats().format, sharded.text(25)) == (
            version,
            "a text 25" if version > 1 else None,
        )
        assert answers(sharded) == answers(db)

        # As after a migration that was interrupted.
        with lshdb.open(nodes.disks[0] / folder / "shard-0000") as first:
            first.migrate()
        assert sharded.stats().format == version
        assert answers(sharded) == answers(db)

        sharded.migrate()
        for index in (sharded, db):
            index.put_many(texts={key: f"Text {key}" for key in "abcdef"})
        assert sharded.stats().format == 3
        assert [sharded.text(key) for key in "abcdef"] == [f"Text {key}" for key in "abcdef"]
        assert answers(sharded) == answers(db)
        assert sharded.check() == []
