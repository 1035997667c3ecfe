"""What changes cost, beside SQLite and LMDB: python -m benchmarks.updates FILE EVENTS.

The first table times the same calls on each contender, in turn and each in its own process.
"""

import argparse
import gzip
import itertools
import random
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

import lshdb
from benchmarks import data, scale, updater
from benchmarks.searcher import Searcher
from benchmarks.timing import latencies, print_table, take_turns

SETS = 100_000
TURNS = 10  # for durable commits, since a disk's speed drifts


class Contender:
    """A process that updates one engine's database, in a folder that keeps its copy of the sets."""

    def __init__(self, stack, python, engine, folder, sets):
        folder.mkdir(parents=True, exist_ok=True)
        self.engine = engine
        self.ask = stack.enter_context(Searcher(python, folder, updater.__file__))
        if engine != "lmdb" and not (folder / "built").exists():
            self.ask("build", engine, sets)

    def start(self, filled=True):
        self.ask("start", self.engine, filled and self.engine != "lmdb")


def read_events(path):
    """An `add` for each line of sender, receiver and time, below a header."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as lines:
        fields = [line.split() for line in itertools.islice(lines, 1, None)]
    return [("add", sender, [receiver]) for sender, receiver, _ in fields]


def in_one_transaction(contenders, calls, filled=True):
    """Each contender's seconds, and by what share its files grew. All must change as much."""
    times, growths, changes = {}, {}, set()
    for name, contender in contenders.items():
        if contender.engine != "lmdb":
            contender.start(filled)
            before = contender.ask("disk_bytes")
            times[name], changed = contender.ask("together", calls)
            growths[name] = contender.ask("disk_bytes") / max(before, 1) - 1
            changes.add(changed)
    if len(changes) > 1:
        raise SystemExit(f"the contenders disagree on how much changed: {changes}")
    return times, growths


def durably(contenders, calls, timed, filled=True):
    """Each contender's seconds and processor seconds for a call that is its own commit.

    Of each of `TURNS` stretches of the calls, the first `timed` are made so, and the rest together.
    """
    times = dict.fromkeys(contenders, np.zeros(2))
    for contender in contenders.values():
        contender.start(filled)
    step = len(calls) // TURNS
    for start in range(0, step * TURNS, step):
        for name, contender in contenders.items():
            times[name] = times[name] + contender.ask("apart", calls[start : start + timed])
            if timed < step and contender.engine != "lmdb":
                contender.ask("together", calls[start + timed : start + step])
    return [{name: both[i] / (TURNS * timed) for name, both in times.items()} for i in (0, 1)]


def peer_rows(contenders, sets, events):
    """Yields a row for each kind of update: µs for each contender, and ours as a multiple of it."""

    def timed_row(work, times, count=1):
        cells = [work, f"{times['lshdb'] / count * 1e6:,.1f}"]
        for name in list(contenders)[1:]:
            time = times.get(name)
            cells.append(f"{time / count * 1e6:,.1f} ({times['lshdb'] / time:.2f})" if time else "")
        return cells

    rng, keys = random.Random(0), [key for key, _ in sets]
    drawn = scale.draw(np.random.default_rng(0), len(sets))
    adds = [("add", rng.choice(keys), [element]) for element in drawn]
    discards = [
        ("discard", key, [rng.choice(held)]) for key, held in rng.choices(sets, k=len(sets))
    ]
    fifth = rng.sample(keys, len(keys) // 5)
    for work, calls, count, filled in (
        (f"An `add`, {len(adds):,} in a transaction", adds, len(adds), True),
        ("A `discard`, likewise", discards, len(discards), True),
        ("`add_feature` to a fifth, for each set", [("add_feature", "f", fifth)], len(fifth), True),
        ("An event, all in one transaction", events, len(events), False),
    ):
        yield timed_row(work, in_one_transaction(contenders, calls, filled)[0], count)
    times, growths = in_one_transaction(contenders, [("delete", key) for key in fifth])
    yield timed_row("A `delete`, of a fifth in one transaction", times, len(fifth))
    yield [
        "The files' growth by that",
        *(f"{growths[n]:.1%}" if n in growths else "" for n in contenders),
    ]

    puts = [("put", f"new {n}", held) for n, held in enumerate(scale.batch(1 << 20)[:2000])]
    for work, calls, timed, filled in (
        ("A durable `add`", adds[:2000], 200, True),
        ("A durable `put`", puts, 200, True),
        ("A durable event", events, 300, False),
    ):
        wall, processor = durably(contenders, calls, timed, filled)
        yield timed_row(work, wall)
        yield timed_row("Its processor time", processor)


def beside_peers(folder, events, baseline):
    held = itertools.chain.from_iterable(map(scale.batch, range(SETS // scale.BATCH)))
    sets = [(f"set {n}", list(dict.fromkeys(elements))) for n, elements in enumerate(held)]
    engines = {"lshdb": "lshdb", "SQLite": "sqlite", "Bare LMDB": "lmdb"}
    with ExitStack() as stack:
        contenders = {
            name: Contender(stack, sys.executable, engine, folder / engine, sets)
            for name, engine in engines.items()
        }
        if baseline:
            contenders["Baseline"] = Contender(stack, baseline, "lshdb", folder / "baseline", sets)
        print_table(["µs", *contenders], list(peer_rows(contenders, sets, events)))


def row(work, baseline, figures, unit="µs", scale=1e6):
    ours, base = (f"{figure * scale:,.0f} {unit}" for figure in figures)
    return [work, ours, f"{baseline}: {base}", f"{figures[0] / figures[1]:.2f}"]


def update_seconds(db, key, rounds=100):
    """The mean time to discard one of the set's elements or to add it back, each a commit."""
    chosen = np.random.default_rng(0).integers(db.size(key), size=(rounds, 1)).tolist()
    return np.mean([latencies(partial(verb, key), chosen) for verb in (db.discard, db.add)])


def one_element(sets, new):
    db = new()
    db.put_many(sets)
    db.put_many({"large": range(1_000_000), "small": range(1000)})
    times = take_turns([partial(update_seconds, db, key) for key in ("large", "small")])
    return row("One element of a set of 1,000,000", "of 1,000", times)


def rare_feature(sets, new):
    def drop_seconds(db):
        keys, rare = [key for key, _ in sets[:5]], [[f"rare {i}"] for i in range(50)]
        for [element] in rare:
            db.add_feature(element, keys)
        return latencies(db.drop_features, rare).mean()

    large, small = new(), new()
    large.put_many(sets)
    small.put_many(sets[: len(sets) // 10])
    times = take_turns([partial(drop_seconds, db) for db in (large, small)])
    return row("`drop_features` of an element of five sets", "in a tenth of the index", times)


def small_commits(sets, new):
    stored, queries = data.hold_out(sets)
    db = new()
    db.put_many(stored[:-10_000])
    worst = 0, None
    for count, (key, elements) in enumerate(stored[-10_000:], 1):
        db.put(key, elements)
        if count > 9000:
            worst = max(worst, (db.stats().tables["postings"].runs, count))
    db.backup(copy := db.path.with_name("compacted"))
    with lshdb.open(copy) as compacted:
        compacted.compact()
        times = take_turns([partial(latencies, i.search, queries) for i in (db, compacted)], 9)
    runs = db.stats().tables["postings"].runs
    work = f"A query after 10,000 commits, on {runs} runs (at most {worst[0]} in the last 1,000)"
    return row(work, "after `compact`", np.median(times, axis=1))


def tombstones(sets, new):
    stored, queries = data.hold_out(sets)
    thinned, compacted = new(), new()
    for db in (thinned, compacted):
        db.put_many(stored)
        db.compact()
        with db.transaction() as tx:
            for key, _ in stored[::5]:
                tx.delete(key)
    compacted.compact()
    searches = [partial(latencies, db.search, queries) for db in (thinned, compacted)]
    times = np.median(take_turns(searches, 9), axis=1)
    return row("A query after deleting a fifth", "after `compact`", times)


def space(sets, new):
    thinned, fresh = new(), new()
    thinned.put_many(sets)
    with thinned.transaction() as tx:
        for key, _ in sets[1::2]:
            tx.delete(key)
    thinned.compact()
    fresh.put_many(sets[::2])
    sizes = [data.disk_bytes(db.path) for db in (thinned, fresh)]
    return row("Half deleted, then `compact`", "a fresh load", sizes, "kB", 1e-3)


def buffers(new):
    """From what size stored buffers pay: the evidence for `Config.buffer_from`."""
    indexes = [new(lshdb.Config(buffer_from=size)) for size in (0, 2**32)]
    for size in (256, 1024, 4096, 16_384, 65_536):
        for db in indexes:
            db.put(size, range(size))
        times = take_turns([partial(update_seconds, db, size) for db in indexes])
        yield [f"{size:,}", *(f"{time * 1e6:,.0f}" for time in times)]


def beside_itself(folder, sets):
    numbers = itertools.count()

    def new(config=None):
        return lshdb.open(folder / str(next(numbers)), create=True, config=config)

    works = one_element, rare_feature, small_commits, tombstones, space
    print_table(["Work", "Cost", "Baseline", "Ratio"], [work(sets, new) for work in works])
    print_table(["Set size", "Update with buffers, µs", "Without, µs"], list(buffers(new)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help='JSON Lines of {"key", "elements"}, over 10,200')
    parser.add_argument("events", type=Path, help="a header, and lines of: sender receiver time")
    parser.add_argument("--baseline", metavar="PYTHON", help="with another lshdb, to run in turn")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the databases between runs")
    parser.add_argument("--only", choices=["peers", "itself"], help="the one comparison to make")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.only != "itself":
            folder = (options.keep or Path(scratch)).resolve()
            beside_peers(folder, read_events(options.events), options.baseline)
        if options.only != "peers":
            beside_itself(Path(scratch), data.load(options.file))


if __name__ == "__main__":
    main()
