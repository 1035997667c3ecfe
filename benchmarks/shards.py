"""One index against one and two shards, on a two-node Ray cluster started on this machine.

    python -m benchmarks.shards FILE

FILE has a `{"key", "elements"}` line for each set. Needs the extra `ray`.
"""

import argparse
import logging
import os
import shutil
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow

import lshdb
from benchmarks import data
from benchmarks.timing import latencies, print_table, seconds, take_turns
from tests.distributed.loopback import two_nodes

THRESHOLD = 0.8


def empty_indexes(stack, nodes, scratch):
    """One index, one shard and two shards, which are deleted when the stack is closed."""
    from lshdb.distributed import ShardedIndex

    for place in (scratch, *nodes.disks):
        stack.callback(shutil.rmtree, Path(place, "bench"), ignore_errors=True)
    single = lshdb.open(Path(scratch, "bench"), create=True)
    sharded = [ShardedIndex.create(f"$DISK/bench/{count}", count) for count in (1, 2)]
    return [stack.enter_context(index) for index in (single, *sharded)]


def load_seconds(fresh, sources, rounds):
    """The median time for each kind of index to store its source, if it has one."""
    times = []
    for _ in range(rounds):
        with ExitStack() as stack:
            both = zip(fresh(stack), sources, strict=True)
            times.append([np.nan if s is None else seconds(db.put_many, s) for db, s in both])
    return np.median(times, axis=0)


def answers(db, queries):
    """What must be the same however many shards there are."""
    scores = [[hit.score for hit in hits] for hits in db.search_many(queries)]
    pairs = db.pairs(THRESHOLD, method="minhash")
    clusters = db.clusters(THRESHOLD, method="minhash")
    return scores, {(frozenset([a, b]), s) for a, b, s in pairs}, set(map(frozenset, clusters))


def row(name, times, scale=1, digits=2):
    cells = ["" if np.isnan(time) else f"{time * scale:,.{digits}f}" for time in times]
    return [name, *cells, f"{times[1] / times[2]:.2f}"]


def read_rows(indexes, queries, rounds):
    expected, *others = (answers(db, queries) for db in indexes)
    if any(other != expected for other in others):
        raise SystemExit("the shards' answers differ from the single index's")
    print(f"Equal scores, and the same {len(expected[1]):,} pairs, on all three.\n")

    def turns(measure, rounds=rounds):
        return take_turns([partial(measure, db) for db in indexes], rounds)

    def pairs(db, method):
        return seconds(lambda: list(db.pairs(THRESHOLD, method=method)))

    one = turns(lambda db: np.median(latencies(db.search, queries)))
    many = turns(lambda db: seconds(db.search_many, queries * 10) / (10 * len(queries)))
    clusters = turns(lambda db: seconds(partial(db.clusters, method="minhash"), THRESHOLD))
    return [
        row("search, median µs", one, 1e6, 0),
        row("search_many, µs a query", many, 1e6, 0),
        row("pairs by minhash, s", turns(partial(pairs, method="minhash"))),
        row("exact pairs, s", turns(partial(pairs, method="exact"))),
        row("clusters by minhash, s", clusters),
    ]


def copies_rows(fresh, members, counts, rounds):
    with ExitStack() as stack:
        indexes = fresh(stack)
        for count in counts:
            for db in indexes:
                db.put_many((key, members) for key in range(len(db), count))
            times = take_turns([partial(seconds, db.clusters, THRESHOLD) for db in indexes], rounds)
            yield row(f"clusters of {count:,} copies, s", times)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--copies", type=int, default=80_000)
    options = parser.parse_args()
    sets, queries = data.hold_out(data.load(options.file))
    rounds, mean = options.rounds, np.mean([len(elements) for _, elements in sets])
    print(f"{len(sets):,} sets of {mean:.0f} elements on average; {os.cpu_count()} cores.")

    with two_nodes(store_bytes=1 << 30) as nodes, tempfile.TemporaryDirectory() as scratch:
        import ray.data

        logging.getLogger("ray.data").setLevel(logging.ERROR)
        fresh = partial(empty_indexes, nodes=nodes, scratch=scratch)
        table = pyarrow.table(dict(zip(("key", "elements"), zip(*sets, strict=True), strict=True)))
        blocks = [table.take(part) for part in np.array_split(range(len(sets)), 4)]
        dataset = ray.data.from_arrow(blocks)
        rows = [
            row("put_many from a list, s", load_seconds(fresh, [sets] * 3, rounds)),
            row(
                "put_many from a dataset, s", load_seconds(fresh, [None, dataset, dataset], rounds)
            ),
        ]
        with ExitStack() as stack:
            indexes = fresh(stack)
            for db in indexes:
                db.put_many(sets)
                db.compact()
            rows += read_rows(indexes, queries, rounds)
        rows += copies_rows(fresh, range(20), [options.copies // 4, options.copies], rounds)
        print_table(["", "one index", "1 shard", "2 shards", "speed-up, 2 over 1"], rows)


if __name__ == "__main__":
    main()
