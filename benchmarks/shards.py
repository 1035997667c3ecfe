"""One machine's verbs against Ray's, on a two-node cluster started on this machine.

    python -m benchmarks.shards [TEXTS...]

The indexes hold sets of `benchmarks.scale`. Each of TEXTS has a `{"text"}` line for each row, and
is cleaned by `lshdb.dedup` and `lshdb.distributed.dedup`. Needs the extra `ray`.
"""

import argparse
import logging
import os
import shutil
import tempfile
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.json

import lshdb
from benchmarks import scale
from benchmarks.timing import latencies, print_table, seconds, take_turns
from lshdb.jobs.dedup.shingles import MAIN, encode_columns, shingle_rows
from tests.distributed.loopback import two_nodes

THRESHOLD = 0.8
PARTS = 200  # for counting the sets that a large cluster would send


def empty_indexes(stack, nodes, scratch):
    """One index, one shard and two shards, which are deleted when the stack is closed."""
    from lshdb.distributed import ShardedIndex

    for place in (scratch, *nodes.disks):
        stack.callback(shutil.rmtree, Path(place, "bench"), ignore_errors=True)
    single = lshdb.open(Path(scratch, "bench"), create=True)
    sharded = [ShardedIndex.create(f"$DISK/bench/{count}", count) for count in (1, 2)]
    return [stack.enter_context(index) for index in (single, *sharded)]


def dataset_of(table):
    import ray.data

    parts = np.array_split(np.arange(len(table)), 4)
    return ray.data.from_arrow([table.take(part) for part in parts])


def row(name, times, scale=1, digits=2):
    return [name, *("" if np.isnan(time) else f"{time * scale:,.{digits}f}" for time in times)]


def load_rows(fresh, stack, sets):
    """Returns the rows, and the indexes."""
    table = pyarrow.table(dict(zip(("key", "elements"), zip(*sets, strict=True), strict=True)))
    with ExitStack() as first:
        sharded, dataset = fresh(first)[1:], dataset_of(table)
        sharded[0].put_many(dataset_of(table[:4]))  # starts Ray Data's workers
        from_dataset = [np.nan, *(seconds(db.put_many, dataset) for db in sharded)]
    indexes = fresh(stack)
    return [
        row("`put_many` from a list, s", [seconds(db.put_many, sets) for db in indexes]),
        row("`put_many` from a dataset, s", from_dataset),
        row("`compact`, s", [seconds(db.compact) for db in indexes]),
    ], indexes


def answers(db, queries):
    """What must be the same however many shards there are."""
    searches = (db.search_many(queries, weights=weights) for weights in (None, "idf"))
    scores = [[hit.score for hit in hits] for results in searches for hits in results]
    pairs = {(frozenset([a, b]), score) for a, b, score in db.pairs(THRESHOLD)}
    return scores, pairs, set(map(frozenset, db.clusters(THRESHOLD)))


def read_rows(indexes, queries, rounds):
    expected, *others = (answers(db, queries) for db in indexes)
    if any(other != expected for other in others):
        raise SystemExit("the shards' answers differ from the single index's")
    print(f"Equal scores, and the same {len(expected[1]):,} pairs, on all three.\n")

    def turns(measure):
        return take_turns([partial(measure, db) for db in indexes], rounds)

    def one(**options):
        return turns(lambda db: np.median(latencies(partial(db.search, **options), queries[:100])))

    def many(**options):
        return turns(lambda db: seconds(partial(db.search_many, **options), queries) / len(queries))

    near = {"metric": "jaccard", "threshold": THRESHOLD}
    return [
        row("`search`, median µs", one(), 1e6, 0),
        row("`search` with IDF, median µs", one(weights="idf"), 1e6, 0),
        row("`search_many`, top 10, µs a query", many(), 1e6, 0),
        row("`search_many` with IDF, µs a query", many(weights="idf"), 1e6, 0),
        row("`search_many`, Jaccard ≥ 0.8, µs a query", many(**near), 1e6, 0),
        row("`pairs`, s", turns(lambda db: seconds(list, db.pairs(THRESHOLD)))),
    ]


def copies_rows(fresh, counts, rounds):
    with ExitStack() as stack:
        indexes = fresh(stack)
        for count in counts:
            for db in indexes:
                db.put_many((key, range(20)) for key in range(len(db), count))
            times = take_turns([partial(seconds, db.clusters, THRESHOLD) for db in indexes], rounds)
            yield row(f"`clusters` of {count:,} copies, s", times)


def sent(table):
    """For bands and for prefixes: how often a row's set is sent to be compared, on average."""
    from lshdb.distributed import buckets, components

    texts = table["text"].to_pylist()
    parts = [
        components.Part.numbered(n, shingle_rows(encode_columns({MAIN: texts[n::PARTS]})).sets)
        for n in range(PARTS)
    ]
    samples = (components._sample(part, buckets.SAMPLE_ELEMENTS // PARTS) for part in parts)
    bands = partial(buckets.band_keys, *buckets.bands(THRESHOLD))
    for keys_of in (bands, buckets.by_prefixes(THRESHOLD, *samples)):
        routes = components._route(
            PARTS, *(components._deal(1, part, keys_of)[0] for part in parts)
        )
        yield sum(len(ids) for ids, _ in routes) / len(texts)


def dedup_row(name, table, rounds):
    import ray

    from lshdb.distributed import dedup

    dataset, expected = dataset_of(table), lshdb.dedup(table).kept
    if pyarrow.concat_tables(ray.get(dedup(dataset).to_arrow_refs())) != expected:
        raise SystemExit(f"the two ways drop different rows of {name}")
    ways = partial(seconds, lshdb.dedup, table), partial(seconds, dedup, dataset)
    counts = len(table), len(table) - len(expected), round(table["text"].nbytes / 1e6)
    figures = (*take_turns(ways, rounds), *sent(table))
    return [name, *(f"{count:,}" for count in counts), *(f"{figure:.2f}" for figure in figures)]


def corpora(files, sets):
    yield "generated", pyarrow.table({"text": [" ".join(elements) for _, elements in sets]})
    for file in files:
        table = pyarrow.json.read_json(file, pyarrow.json.ReadOptions(block_size=1 << 26))
        yield Path(file).name.partition(".")[0], table.select(["text"])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("texts", nargs="*")
    parser.add_argument("--sets", type=int, default=200_000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    made = (scale.batch(number) for number in range(-(-options.sets // scale.BATCH)))
    sets, rounds = list(enumerate(one for batch in made for one in batch)), options.rounds
    rng = np.random.default_rng(0)
    queries = [scale.altered(rng, elements) for _, elements in sets[:: len(sets) // 1000]]
    print(f"{len(sets):,} sets; {os.cpu_count()} cores.")
    warnings.simplefilter("ignore", lshdb.InputWarning)

    with two_nodes(store_bytes=1 << 30) as nodes, tempfile.TemporaryDirectory() as scratch:
        import ray.data  # noqa: F401  (it sets its logger's level)

        logging.getLogger("ray.data").setLevel(logging.ERROR)
        fresh = partial(empty_indexes, nodes=nodes, scratch=scratch)
        with ExitStack() as stack:
            rows, indexes = load_rows(fresh, stack, sets)
            rows += read_rows(indexes, queries, rounds)
        rows += copies_rows(fresh, [20_000, 80_000], rounds)
        print_table(["", "one index", "1 shard", "2 shards"], rows)

        header = ["", "rows", "dropped", "MB", "`lshdb.dedup`, s", "on Ray, s"]
        rows = [dedup_row(*corpus, rounds) for corpus in corpora(options.texts, sets)]
        print_table([*header, "sent, by bands", "by prefixes"], rows)


if __name__ == "__main__":
    main()
