"""What changes cost, each against a baseline in the same run: python -m benchmarks.updates FILE."""

import argparse
import itertools
import os
import tempfile
from functools import partial
from pathlib import Path

import lmdb
import numpy as np

import lshdb
from benchmarks import data
from benchmarks.timing import latencies, print_table, seconds, take_turns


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


def single_put(sets, new):
    """The mean, so that merges count."""
    db, times = new(), []
    db.put_many(sets[:-3000])
    with lmdb.open(str(db.path.with_name("bare")), map_size=1 << 30) as bare:

        def commit(key, value):
            with bare.begin(write=True) as txn:
                txn.put(key, value)

        for i, (key, elements) in enumerate(sets[-3000:]):
            record = i.to_bytes(4, "big"), os.urandom(4000)
            times.append((seconds(db.put, key, elements), seconds(commit, *record)))
    return row("A durable `put`", "a bare LMDB commit of 4 kB", np.mean(times, axis=0))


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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help='JSON Lines of {"key", "elements"}, over 10,200')
    sets, numbers = data.load(parser.parse_args().file), itertools.count()
    with tempfile.TemporaryDirectory() as scratch:

        def new(config=None):
            return lshdb.open(Path(scratch, str(next(numbers))), create=True, config=config)

        works = one_element, single_put, rare_feature, small_commits, space
        print_table(["Work", "Cost", "Baseline", "Ratio"], [work(sets, new) for work in works])
        print_table(["Set size", "Update with buffers, µs", "Without, µs"], list(buffers(new)))


if __name__ == "__main__":
    main()
