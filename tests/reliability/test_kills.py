"""SIGKILL at random moments and at every step of a switch."""

import dataclasses
import itertools
import json
import os
import random
import shutil
import signal
import sys
import time
from collections import Counter
from contextlib import nullcontext

import pytest
from trials import (
    EVERY_KIND,
    Child,
    DiedError,
    Model,
    apply,
    checked_contents,
    command,
    contents,
    forked,
    kinds_of_records,
)

import lshdb
from lshdb.store.tables import rewrite, runs

CONFIG = lshdb.Config(buffer_from=40)  # so that some sets have signature buffers
SECONDS = {"puts": 0.03, "updates": 0.03, "merges": 0.0003, "compact": 0.08, "reindex": 0.12}


def work(send, path, kind, first):
    """Commits for ever, and sends each commit's number once it has returned."""
    rewrite.BATCH_BYTES = 50_000  # so that a rewrite takes several commits
    if kind == "merges":
        merge = runs.merge_due

        def announced(records, table):
            if runs.due(records.state.runs[table]):
                send("merging")
                merge(records, table)
                send("merged")

        runs.merge_due = announced
    db = lshdb.open(path)
    send("ready")
    for step in itertools.count(first):
        with db.transaction() as tx:
            apply(tx, step, kind)
        send(step)
        if kind == "compact":
            db.compact()
        elif kind == "reindex":
            db.reindex(dataclasses.replace(CONFIG, seed=step))


@pytest.mark.parametrize("kind", SECONDS)
def test_kills_keep_each_commit_whole(path, rounds, share, kind):
    rng, model, step, counts = random.Random(kind), Model(), 20, Counter()
    with lshdb.open(path, create=True, config=CONFIG) as db, db.transaction() as tx:
        for target, number in itertools.product((tx, model), range(step + 1)):
            apply(target, number, "puts")
    kinds = Counter()
    for trial in share(range(rounds(6, 340))):
        # With a bystander LMDB cannot start afresh, and must recover the dead writer's lock.
        with lshdb.open(path) if trial % 2 else nullcontext() as bystander:
            with Child(work, path, kind, step + 1) as child:
                news = [child.receive()]
                if trial % 3 and kind != "merges":  # lest a busy machine never get to a commit
                    news.append(child.receive())
                while kind == "merges" and (news[-1] != "merging" or rng.random() < 0.8):
                    news.append(child.receive())
                time.sleep(rng.random() * SECONDS[kind])
                news += child.kill()
            acknowledged = max([step, *(item for item in news if isinstance(item, int))])
            counts["kills"] += 1
            counts["inside a merge"] += news[-1] == "merging"
            counts["with leftovers"] += len(list(path.iterdir())) > 3
            counts["acknowledged commits"] += acknowledged - step

            found = checked_contents(path)
            kinds.update(kinds_of_records(path))
            assert found["last"][1]["step"] in (acknowledged, acknowledged + 1)
            while step < found["last"][1]["step"]:
                step += 1
                apply(model, step, kind)
            assert found == model
            if bystander is not None:
                step += 1
                with bystander.transaction() as tx:
                    apply(tx, step, kind)
                apply(model, step, kind)
                assert contents(bystander) == model
    print(f"\n{kind}: {dict(+counts)}; the index then had {dict(kinds)}")
    assert set(kinds) >= rounds({"groups", "ordered fields"}, EVERY_KIND)


def kill_while_repeating(task, folder, rng):
    """Does the task at one new path after another. Returns the path at which it was killed."""

    def repeat(send):
        for number in itertools.count():
            send(number)
            task(folder / str(number))

    with Child(repeat) as child:
        child.receive()
        started = time.monotonic()
        number = child.receive()
        time.sleep(rng.random() * (time.monotonic() - started))
        return folder / str(max([number, *child.kill()]))


def test_a_killed_load_keeps_whole_batches_and_runs_again(path, rounds):
    rng, source, counts = random.Random(0), path.with_name("sets.jsonl"), Counter()
    rows = [{"key": key, "elements": rng.sample(range(5000), 20)} for key in range(300)]
    source.write_text("".join(json.dumps(row) + "\n" for row in rows))
    expected = [(row["key"], (set(row["elements"]), None)) for row in rows]

    def load(index):
        outcome = command("load", index, source, "--batch", 50)
        assert outcome.code == 0, outcome.err

    load(path.with_name("warm"))
    for _ in range(rounds(4, 150)):
        index = kill_while_repeating(load, path, rng)
        found = checked_contents(index) if (index / "CURRENT").exists() else {}
        assert len(found) % 50 == 0 and found == dict(expected[: len(found)])
        counts[len(found)] += 1
        load(index)
        assert checked_contents(index) == dict(expected)
        shutil.rmtree(path)
    print(f"\nload: {counts.total()} kills, by sets committed: {dict(sorted(counts.items()))}")


def create(path):
    lshdb.open(path, create=True).close()


def finish_creating(path):
    """An interrupted creation has made an empty index or none. Returns which."""
    made = (path / "CURRENT").exists()
    if not made:
        with pytest.raises(lshdb.NotFoundError):
            lshdb.open(path)
        create(path)
    assert checked_contents(path) == {}
    return made


def test_a_killed_creation_can_be_repeated(path, rounds):
    rng, counts = random.Random(0), Counter()
    for _ in range(rounds(8, 150)):
        counts[finish_creating(kill_while_repeating(create, path, rng))] += 1
        shutil.rmtree(path)
    print(f"\ncreation: {counts.total()} kills, {counts[False]} before the index existed")


FILE_CALLS = {"mkdir", "open", "write", "commit", "copyfd", "fsync", "replace", "unlink", "rmdir"}


def die_after_call(count, task):
    """Kills this process just after so many calls that may change a file."""
    calls = itertools.count(1)

    def watch(frame, event, function):
        if event == "c_return" and function.__name__ in FILE_CALLS and next(calls) == count:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.setprofile(watch)
    task()
    sys.setprofile(None)


def each_death(task):
    """Kills the task one step later each time, until it finishes."""
    for count in itertools.count(1):
        try:
            forked(die_after_call, count, task)
        except DiedError as death:
            assert str(death).endswith(str(-signal.SIGKILL))
            yield count
        else:
            print(f"\nswitch: {count - 1} kills, one after each step")
            return


@pytest.mark.parametrize("verb", ["compact", "reindex"])
def test_a_kill_at_each_step_of_the_switch(path, verb):
    model, switched = Model(), set()
    with lshdb.open(path, create=True) as reader, lshdb.open(path) as writer:
        task = writer.compact if verb == "compact" else lambda: writer.reindex(CONFIG)
        before = (path / "CURRENT").read_text()
        for count in each_death(task):
            switched.add(before != (before := (path / "CURRENT").read_text()))
            assert checked_contents(path) == model
            for target in (writer, model):
                target.put(count % 3, [count])
            assert contents(reader) == model
    assert switched == {False, True}


def test_a_kill_at_each_step_of_creation(path):
    made = set()
    for _ in each_death(lambda: create(path)):
        made.add(finish_creating(path))
        shutil.rmtree(path, ignore_errors=True)
    assert made == {False, True}


def test_a_kill_at_each_step_of_a_backup(path):
    copy, made = path.with_name("copy"), set()
    with lshdb.open(path, create=True) as db:
        db.put("a", [1])
        for _ in each_death(lambda: db.backup(copy)):
            made.add(done := (copy / "CURRENT").exists())
            if not done:
                db.backup(copy)
            assert checked_contents(copy) == {"a": ({1}, None)}
            shutil.rmtree(copy)
    assert made == {False, True}
