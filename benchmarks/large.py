"""Large queries: python -m benchmarks.large INDEX, for an index that benchmarks.scale has kept.

The last two searches run on a copy, to which sets are added that hold half of the query.
"""

import argparse
import shutil
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

import lshdb
from benchmarks.scale import draw
from benchmarks.searcher import Searcher
from benchmarks.timing import latencies, print_table, take_turns

OPTIONS = {"Exact": {}, "`recall=0.95`": {"recall": 0.95}}


def distinct(rng, size):
    return list(dict.fromkeys(draw(rng, 3 * size)))[:size]


def milliseconds(turns):
    return [f"{np.median(times) * 1e3:,.2f}" for times in take_turns(turns, 3)]


def by_size(ours, baseline):
    """Prints the times of queries that no set holds much of."""
    rng, rows = np.random.default_rng(1 << 42), []
    for size in (10, 100, 1000, 10_000, 100_000):
        queries = [distinct(rng, size) for _ in range(3 if size > 1000 else 30)]
        turns = [partial(ours, "latencies", queries, options) for options in OPTIONS.values()]
        if baseline:
            turns.append(partial(baseline, "latencies", queries, {}))
            if baseline("answers", queries[:1], {}) != ours("answers", queries[:1], {}):
                print(f"{size}: THE ANSWERS DIFFER")
        rows.append([f"{size:,}", *milliseconds(turns)])
    print_table(["Query size, ms", *OPTIONS, "Baseline"][: len(rows[0])], rows)


def planted(db):
    """Prints the times of a query of 10,000 elements, half of which ten sets hold."""
    rng, rows = np.random.default_rng(1 << 44), []
    query = distinct(rng, 10_000)
    halves = [(f"half {n}", rng.permutation(query)[:5000].tolist()) for n in range(10)]
    others = [(f"other {n}", np.arange(6000) + 6000 * n) for n in range(1000)]
    for name, sets in (("They are the largest", halves), ("1,000 others are larger", others)):
        db.put_many(sets)
        searches = [partial(db.search, **options) for options in OPTIONS.values()]
        assert all({hit.key for hit in each(query)} == dict(halves).keys() for each in searches)
        rows.append([name, *milliseconds([partial(latencies, s, [query] * 5) for s in searches])])
    print_table(["Ten sets hold half, ms", *OPTIONS], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("index", type=Path)
    parser.add_argument("--baseline", nargs=2, metavar=("PYTHON", "INDEX"), help="to run in turn")
    options = parser.parse_args()
    with ExitStack() as stack:
        ours = stack.enter_context(Searcher(sys.executable, options.index))
        by_size(ours, options.baseline and stack.enter_context(Searcher(*options.baseline)))
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "copy")
        planted(stack.enter_context(lshdb.open(shutil.copytree(options.index, copy))))


if __name__ == "__main__":
    main()
