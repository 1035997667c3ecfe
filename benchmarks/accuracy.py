"""Each method against brute force: python -m benchmarks.accuracy FILE...

The command loads all but 200 sets, and this process opens the index and asks for those.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import lshdb
from benchmarks import data
from benchmarks.timing import print_table


def keys(answers):
    return [[hit.key for hit in hits] for hits in answers]


def measure(file, scratch):
    stored, queries = data.hold_out(data.load(file))
    source, path = scratch / "sets.jsonl", scratch / "sets.lshdb"
    with source.open("w") as lines:
        lines.writelines(json.dumps({"key": k, "elements": e}) + "\n" for k, e in stored)
    subprocess.run([sys.executable, "-m", "lshdb", "load", path, source], check=True)
    truth = data.Truth(stored)
    with lshdb.open(path) as db:
        equal = sum([hit[:2] for hit in db.search(q)] == truth.top(q) for q in queries)
        alsh = keys(db.search_many(queries, method="alsh"))
        near = keys(db.search_many(queries, metric="jaccard", threshold=0.8, method="minhash"))
    return [
        file.name.split(".")[0],
        f"{equal} of {len(queries)}",
        f"{truth.top_recall(queries, alsh):.2f}",
        "{:,} of {:,}".format(*truth.near_recall(queries, near)),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", type=Path, nargs="+", help='JSON Lines of {"key", "elements"}')
    rows = []
    for file in parser.parse_args().files:
        with tempfile.TemporaryDirectory() as scratch:
            rows.append(measure(file, Path(scratch)))
    header = ["Default top 10 equals brute force", "`alsh` recall@10", "`minhash` at 0.8 finds"]
    print_table(["Data", *header], rows)


if __name__ == "__main__":
    main()
