"""A real full disk: a small tmpfs, filled until only so much room is left."""

import json
import random
import shutil
from collections import Counter

import pytest
from trials import checked_contents, command, contents, forked, live, mount_small_disk

import lshdb
from lshdb import recovery

DISK = 16 << 20


def random_sets(first, count):
    rng = random.Random(first)
    return {key: (set(rng.sample(range(9999), 40)), None) for key in range(first, first + count)}


def put(db, sets):
    db.put_many((key, elements) for key, (elements, _) in sets.items())


def fill(disk, room):
    ballast = disk / "ballast"
    ballast.write_bytes(bytes(max(0, shutil.disk_usage(disk).free - room)))
    return ballast


def sweep(disk, steps, most, trial):
    """Runs the trial with ever more room; it returns whether there was enough."""
    disk.mkdir()

    def run():
        mount_small_disk(disk, DISK)
        counts = Counter()
        for step in range(steps + 1):
            counts["fitted" if trial(int(most * (step / steps) ** 2)) else "refused"] += 1
            for folder in disk.iterdir():
                shutil.rmtree(folder)
        return counts

    counts = forked(run)
    assert counts["fitted"] and counts["refused"]
    return dict(counts)


@pytest.mark.parametrize("task", ["commit", "compact", "reindex", "backup", "create"])
def test_a_full_disk_loses_nothing_and_work_resumes(path, rounds, task):
    index, other, old, new = path / "db", path / "other", random_sets(0, 100), random_sets(50, 100)

    def trial(room):
        with lshdb.open(index, create=True) as db:
            put(db, old)
            work = {
                "commit": lambda: put(db, new),
                "compact": db.compact,
                "reindex": lambda: db.reindex(lshdb.Config(seed=1)),
                "backup": lambda: db.backup(other),
                "create": lambda: lshdb.open(other, create=True).close(),
            }[task]
            ballast, fitted = fill(path, room), True
            try:
                work()
            except lshdb.StorageError as error:
                assert "no space left" in str(error).lower()
                assert contents(db) == old == checked_contents(index)
                assert not list(other.glob("data-*"))
                fitted = False
            ballast.unlink()
            if not fitted:
                work()
        assert checked_contents(index) == (old | new if task == "commit" else old)
        if task in ("backup", "create"):
            assert checked_contents(other) == (old if task == "backup" else {})
        return fitted

    print(f"\n{task} on a full disk: {sweep(path, rounds(6, 60), 2 << 20, trial)}")


def test_a_load_says_what_it_committed_and_runs_again(path, rounds):
    sets, source, index = random_sets(0, 200), path.with_name("sets.jsonl"), path / "db"
    rows = (json.dumps({"key": key, "elements": [*row]}) for key, (row, _) in sets.items())
    source.write_text("\n".join(rows))

    def trial(room):
        ballast = fill(path, room)
        outcome = command("load", index, source, "--batch", 40)
        if outcome.code:
            assert outcome.code == 6 and "no space left" in outcome.err.lower(), outcome.err
            found = checked_contents(index) if (index / "CURRENT").exists() else {}
            assert found == {key: sets[key] for key in range(len(found))}
            said = {0: "nothing was", 200: "every set was"}.get(len(found), f"{len(found)} sets")
            assert said in outcome.err
        ballast.unlink()
        assert command("load", index, source).code == 0
        assert checked_contents(index) == sets
        return outcome.code == 0

    print(f"\nload on a full disk: {sweep(path, rounds(6, 60), 4 << 20, trial)}")


def test_a_full_disk_can_still_be_read(path):
    path.mkdir()

    def trial():
        mount_small_disk(path, DISK)
        sets = random_sets(0, 10)
        with lshdb.open(path / "db", create=True) as db:
            put(db, sets)
            db.backup(path / "copy")
            db.backup(path / "bare")
        (live(path / "bare") / "lock.mdb").unlink()
        fill(path, 0)
        for name in ("db", "copy"):
            with lshdb.open(path / name) as db:
                # Each takes a reader's slot, most of them on untouched pages of the lock file.
                snapshots = [db.snapshot() for _ in range(500)]
                assert contents(snapshots[-1]) == sets
        with pytest.raises(lshdb.StorageError, match="space"):
            lshdb.open(path / "bare")
        assert len(list(recovery.salvage(path / "bare", pytest.fail))) == len(sets)

    forked(trial)
