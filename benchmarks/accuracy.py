"""Each method against brute force: python -m benchmarks.accuracy FILE...

The command loads all but 200 sets, and this process opens the index and asks for those. It then
drops the postings, and times `alsh` at several promised recalls.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import lshdb
from benchmarks import data
from benchmarks.timing import latencies, print_table, take_turns

PROMISES = (0.5, 0.8, 0.95, 0.99)


def keys(answers):
    return [[hit.key for hit in hits] for hits in answers]


def recall_against_time(db, queries, truth):
    """Yields a row for the exact search, and one for each recall of `alsh` without postings."""

    def row(name, **options):
        db.put("a commit, which empties the caches", [])
        search = partial(db.search, **options)
        first = latencies(search, queries)
        [later] = take_turns([partial(latencies, search, queries)], 1)
        times = (np.median(first), np.median(later), later.mean())
        found = truth.top_recall(queries, keys(db.search_many(queries, threads=2, **options)))
        return [name, f"{found:.3f}", *(f"{1e6 * seconds:,.0f}" for seconds in times)]

    yield row("`exact`")
    db.reindex(replace(db.config, postings=False))
    yield row("`candidates=200`", candidates=200)
    for promise in PROMISES:
        yield row(f"`recall={promise}`", recall=promise)


def measure(file, scratch):
    stored, queries = data.hold_out(data.load(file))
    source, path = scratch / "sets.jsonl", scratch / "sets.lshdb"
    with source.open("w") as lines:
        lines.writelines(json.dumps({"key": k, "elements": e}) + "\n" for k, e in stored)
    subprocess.run([sys.executable, "-m", "lshdb", "load", path, source], check=True)
    truth = data.Truth(stored)
    with lshdb.open(path) as db:
        equal = sum([hit[:2] for hit in db.search(q)] == truth.top(q) for q in queries)
        near = keys(db.search_many(queries, metric="jaccard", threshold=0.8, method="minhash"))
        header = [file.name.split(".")[0], "Recall@10", "Median µs, first pass", "Later", "Mean"]
        print_table(header, list(recall_against_time(db, queries, truth)))
    return [
        file.name.split(".")[0],
        f"{equal} of {len(queries)}",
        "{:,} of {:,}".format(*truth.near_recall(queries, near)),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", type=Path, nargs="+", help='JSON Lines of {"key", "elements"}')
    rows = []
    for file in parser.parse_args().files:
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(measure(file, Path(scratch)))
    header = ["Default top 10 equals brute force", "`minhash` at 0.8 finds"]
    print_table(["Data", *header], rows)


if __name__ == "__main__":
    main()
