"""Power cuts during commits, a load, rewrites and a backup. As a script, it does the work."""

import itertools
import json
import os
import random
import re
import shutil
import sys
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import disk
import pytest
from trials import (
    EVERY_KIND,
    DiedError,
    Model,
    apply,
    checked_contents,
    command,
    forked,
    kinds_of_records,
    live,
)

import lshdb
from lshdb.store import bulk
from lshdb.store.engine import generations
from lshdb.store.engine.environment import Environment
from lshdb.store.tables import packing, rewrite, runs, staging

BATCH = 20
ROWS = {f"row {key}": random.Random(key).sample(range(5000), 12) for key in range(3 * BATCH)}
MANY = {f"many {key}": elements for key, elements in enumerate(ROWS.values())}
TASKS = ["create", "compact", "migrate", "backup", "load", "put_many", "reindex"]


def plan(commits):
    """Each task, and after it so many commits, which are named by their numbers."""
    numbers = itertools.count(1)
    return [step for task in TASKS for step in (task, *itertools.islice(numbers, commits))]


def work(root, steps):
    # So that a rewrite, and the merge that ends a load, take several commits.
    rewrite.BATCH_BYTES, staging.MERGE_BYTES, runs.STEP = 50_000, (10_000, 10_000), 1000
    source = root.with_name("rows.jsonl")
    source.write_text("\n".join(json.dumps({"key": k, "elements": e}) for k, e in ROWS.items()))
    for step in steps:
        if step == "create":
            with patch.object(generations, "create", partial(generations.create, version=1)):
                db = lshdb.open(root / "index", create=True, config=lshdb.Config(alsh=None))
        elif step == "compact":
            db.compact()
        elif step == "migrate":
            assert db.stats().format == 1
            db.migrate()
        elif step == "reindex":
            db.reindex(lshdb.Config(seed=1, alsh=None))
        elif step == "backup":
            db.backup(root / "copies" / "backup")
        elif step == "load":
            assert command("load", db.path, source, "--batch", BATCH).code == 0
        elif step == "put_many":
            put_in_a_new_generation(db)
        else:
            with db.transaction() as tx:
                apply(tx, step, "updates" if step % 3 == 0 else "puts")
        os.write(1, json.dumps(step).encode())


def put_in_a_new_generation(db):
    """Has `put_many` go the way that it goes with more sets than memory holds."""
    before = live(db.path)
    with (
        patch.object(bulk, "MOVE_BYTES", 0),
        patch.object(Environment, "used_bytes", lambda _: 0),
        patch.object(packing, "BATCH_BYTES", 1000),
    ):
        db.put_many(MANY.items())
    assert live(db.path) != before


def expectations(steps):
    """For each step, and then for the end, the states that the index and the backup may be in.

    The backup is looked at only while it is made, and in the step after.
    """
    model, index, backup = Model(), [None], [None]
    for step in steps:
        if step == "load":
            for count, (key, elements) in enumerate(ROWS.items(), 1):
                model.put(key, elements)
                index += [model.frozen()] * (count % BATCH == 0)
        elif step == "put_many":
            for key, elements in MANY.items():
                model.put(key, elements)
        elif step == "backup":
            backup.append(model.frozen())
        elif isinstance(step, int):
            apply(model, step, "updates" if step % 3 == 0 else "puts")
        yield [*index, model.frozen()], backup
        index, backup = [model.frozen()], backup[-1:] if step == "backup" else [None]
    yield index, backup


def state_of(path):
    """None if there is no index. Either way, work must be able to go on."""
    try:
        found = checked_contents(path)
    except lshdb.NotFoundError:
        found = None
    with lshdb.open(path, create=True) as db:
        db.put("afterwards", [1])
    return found


def is_sound(root, index, backup):
    try:
        return state_of(root / "index") in index and (
            backup == [None] or state_of(root / "copies" / "backup") in backup
        )
    except (AssertionError, lshdb.Error):
        return False


def cuts(events, counts, root, run=forked):
    """Cuts the power `counts[n]` times after the nth event. Yields the step, and if all is well."""
    steps = [json.loads(event.data) for event in events if event.kind == "mark"]
    rng, drive, expected, step = random.Random(0), disk.Folder(), list(expectations(steps)), 0
    for number, event in enumerate(events):
        drive.apply(event)
        step += event.kind == "mark"
        for repeat in range(counts[number]):
            shutil.rmtree(root, ignore_errors=True)
            dropping = repeat == 0 and event.kind in ("mark", "rename")
            drive.rebuild(root, disk.all_dropped if dropping else disk.at_random(rng))
            try:
                sound = run(is_sound, root, *expected[step])
            except DiedError:
                sound = False
            yield steps[min(step, len(steps) - 1)], sound


def files_of(root):
    """LMDB writes its lock file through a map, and starts it afresh after a restart."""
    found = (path for path in root.rglob("*") if path.is_file() and path.name != "lock.mdb")
    return {path.relative_to(root): path.read_bytes() for path in found}


@pytest.fixture(scope="module")
def events(tmp_path_factory, pytestconfig):
    commits = 8 if pytestconfig.getoption("--long") else 2
    (root := tmp_path_factory.mktemp("recording").resolve() / "root").mkdir()
    recorded, drive = (
        disk.record([sys.executable, __file__, root, str(commits)], root),
        disk.Folder(),
    )
    for event in recorded:
        drive.apply(event)
    drive.rebuild(root.with_name("replayed"), disk.all_kept)
    assert files_of(root.with_name("replayed")) == files_of(root), "the recording misses something"
    assert sum(event.kind == "mark" for event in recorded) == len(plan(commits))
    shutil.rmtree(root.parent)
    return recorded


def test_a_power_cut_keeps_every_acknowledged_commit_and_no_partial_one(
    events, path, rounds, share
):
    moments = [n for n, event in enumerate(events) if event.kind != "create"]
    counts = Counter(n for n in moments if events[n].kind in ("mark", "rename"))
    random.Random(0).shuffle(moments)
    counts.update(moments[n % len(moments)] for n in range(rounds(70, 2000) - counts.total()))
    steps, counts, kinds = Counter(), Counter(share(sorted(counts.elements()))), Counter()

    def in_this_process(judge, *arguments):
        with suppress(lshdb.NotFoundError):
            kinds.update(kinds_of_records(path / "index"))
        return judge(*arguments)

    for step, sound in cuts(events, counts, path, in_this_process):
        assert sound, f"after a cut during {step}"
        steps["commits" if isinstance(step, int) else step] += 1
    print(f"\n{steps.total()} power cuts, at {len(counts)} of {len(events)} moments: {dict(steps)}")
    print(f"the index then had {dict(kinds)}")
    assert set(kinds) >= rounds({"a log", "groups"}, EVERY_KIND)


SYNCS = {
    "a commit's pages": ("fdatasync", r".*/data\.mdb"),
    "a commit's root": ("flush", r".*/data\.mdb"),
    "a backup's data": ("fsync", r"copies/.*/data\.mdb"),
    "a rewrite's data": ("fsync", r"index/.*/data\.mdb"),
    "NEXT": ("fsync", r".*/NEXT"),
    "a generation's folder": ("fsync", r".*/data-\w+"),
    "the index's folder": ("fsync", "index"),
    "the folder above": ("fsync", ""),
}


@pytest.mark.parametrize("name", SYNCS)
def test_the_trial_fails_when_a_sync_is_left_out(events, path, name):
    kind, pattern = SYNCS[name]
    rest = [e for e in events if not (e.kind == kind and re.fullmatch(pattern, "/".join(e.path)))]
    assert len(rest) < len(events)
    marks = Counter(n for n, event in enumerate(rest) if event.kind == "mark")
    assert not all(sound for _, sound in cuts(rest, marks, path))


if __name__ == "__main__":
    work(Path(sys.argv[1]), plan(int(sys.argv[2])))
