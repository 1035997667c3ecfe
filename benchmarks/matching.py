"""How well and how fast `match` pairs records, beside TF-IDF; and what `joins` finds in a lake.

python -m benchmarks.matching accuracy FOLDER    # with abt-buy/, amazon-google/, dblp-acm/, ...
python -m benchmarks.matching grouping FOLDER    # with cora/, fake-1000/, historical-10k/, ...
python -m benchmarks.matching generated
python -m benchmarks.matching speed [--one-table]
python -m benchmarks.matching lake columns.jsonl.gz
"""

import argparse
import csv
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from itertools import combinations, zip_longest
from pathlib import Path

import numpy as np

import lshdb
from benchmarks import data, dirty
from benchmarks.tfidf import SETTINGS, similarities
from benchmarks.timing import print_table, seconds


def read(path, encoding="utf-8"):
    with Path(path).open(encoding=encoding, errors="replace", newline="") as file:
        return list(csv.DictReader(file))


def write(path, rows):
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def public_tables(folder):
    """Yields a name, two tables with an `id`, and the true pairs of ids."""
    for a, b in (("Abt", "Buy"), ("Amazon", "Google")):
        names = ("left", "right", "matches")
        left, right, true = (read(folder / f"{a}-{b}".lower() / f"{n}.csv") for n in names)
        yield f"{a} → {b}", left, right, {(row["left"], row["right"]) for row in true}
        yield f"{b} → {a}", right, left, {(row["right"], row["left"]) for row in true}
    yield "DBLP → ACM", *bibliographies(folder)
    for name, title in (("fodors-zagats", "Fodor's → Zagat"), ("historical-two", "historical-two")):
        left, right, true = (read(folder / name / f"{n}.csv") for n in ("left", "right", "matches"))
        yield title, left, right, {(row["left"], row["right"]) for row in true}


def bibliographies(folder):
    """Returns DBLP, ACM, and the true pairs of their ids."""
    names = ("DBLP2", "ACM", "DBLP-ACM_perfectMapping")
    left, right, true = (read(folder / "dblp-acm" / f"{name}.csv", "latin-1") for name in names)
    return left, right, {(row["idDBLP"], row["idACM"]) for row in true}


def found(pairs, true):
    """The percentage of records with a partner for which `pairs` holds it."""
    return 100 * len({left for left, _ in true.intersection(pairs)}) / len(dict(true))


def f1(pairs, true):
    return 200 * len(true.intersection(pairs)) / (len(true) + len(pairs))


def ids(rows):
    return [(row["left_id"], row["right_id"]) for row in rows]


def tfidf_figures(left, right, true, setting):
    """First hit, first ten, and the F1 of a greedy pairing at the best threshold in hindsight."""
    scores = similarities(left, right, setting)
    best = np.argsort(-scores, axis=1, kind="stable")[:, :10].tolist()
    tens = [
        (scores[i, j], left[i]["id"], right[j]["id"]) for i, row in enumerate(best) for j in row
    ]
    ours, theirs, right_so_far, most = set(), set(), 0, 0
    for _, a, b in sorted(tens, key=lambda pair: -pair[0]):
        if a not in ours and b not in theirs:
            ours.add(a), theirs.add(b)
            right_so_far += (a, b) in true
            most = max(most, 200 * right_so_far / (len(true) + len(ours)))
    pairs = [pair[1:] for pair in tens]
    return found(pairs[::10], true), found(pairs, true), most


def quality(tables):
    rows = []
    for name, left, right, true in tables:
        paired = lshdb.match(left, right, one_to_one=True)
        ours = (
            found(ids(lshdb.match(left, right)), true),
            found(ids(lshdb.match(left, right, k=10)), true),
            f1(ids(paired), true),
        )
        theirs = np.max([tfidf_figures(left, right, true, setting) for setting in SETTINGS], axis=0)
        figures = [f"{figure:.1f}" for pair in zip(ours, theirs, strict=True) for figure in pair]
        rows.append([name, *figures])
    header = "", "First hit", "TF-IDF", "First ten", "TF-IDF", "F1", "TF-IDF"
    print_table(header, rows)


def accuracy(arguments):
    quality(public_tables(arguments.path))


def grouped_f1(memberships, true):
    """The F1 of the pairs within groups, given as (group, id), against the true pairs."""
    groups = defaultdict(set)
    for group, member in memberships:
        groups[group].add(member)
    pairs = {pair for members in groups.values() for pair in combinations(sorted(members), 2)}
    return f1(pairs, {tuple(sorted(pair)) for pair in true})


def splink_f1(python, path, true):
    """The F1 of splink's clusters, at the best of its thresholds."""
    with tempfile.TemporaryDirectory() as folder:
        out, peer = Path(folder, "out.csv"), Path(__file__).with_name("splink_peer.py")
        subprocess.run([python, peer, path, out], check=True)
        by_threshold = defaultdict(list)
        for row in read(out):
            by_threshold[row["threshold"]].append((row["cluster_id"], row["id"]))
    return max(grouped_f1(memberships, true) for memberships in by_threshold.values())


def grouping(arguments):
    def ours(table, true):
        pairs = ids(lshdb.match(table))
        return f"{grouped_f1([(pair[0], id) for pair in pairs for id in pair], true):.1f}"

    rows = []
    for name in ("cora", "fake-1000", "historical-10k", "historical-one"):
        path = arguments.path / name / "left.csv"
        true = {(row["left"], row["right"]) for row in read(path.with_name("matches.csv"))}
        theirs = "" if name == "cora" else f"{splink_f1(arguments.splink, path, true):.1f}"
        rows.append([name, ours(read(path), true), theirs])
    left, right, true = bibliographies(arguments.path)
    rows.append(["DBLP and ACM stacked", ours(left + right, true), ""])
    print_table(("", "F1", "splink"), rows)


def generated(arguments):
    # Another seed than those on which the scoring was worked out.
    quality(
        (f"{kind}, {shared:.0%} shared", *dirty.tables(kind, 2000, shared, seed=7))
        for shared in arguments.shared
        for kind in dirty.KINDS
    )
    strangers = dirty.tables("people", 2500, 0, seed=7)[:2]
    print(f"People with no one in common: {len(lshdb.match(*strangers, one_to_one=True))} pairs")


def watched(*command):
    """A command's seconds, and its most heap in bytes (Linux)."""
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_THREADS")}
    start, heap = time.perf_counter(), 0
    process = subprocess.Popen([sys.executable, *map(str, command)], env=environment)
    while process.poll() is None:
        if used := re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
            heap = max(heap, 1024 * int(used[1]))
        time.sleep(0.02)
    if process.returncode:
        sys.exit(f"{command} failed")
    return time.perf_counter() - start, heap


def speed(arguments):
    left, right, true = dirty.tables("contacts", arguments.count, seed=7)
    if arguments.one_table:
        with tempfile.TemporaryDirectory() as folder:
            rows = [row | {"id": id} for id, row in enumerate(left + right)]
            table, out = write(Path(folder, "table.csv"), rows), Path(folder, "out.csv")
            took, heap = watched("-m", "lshdb", "match", table, "-o", out)
        print(f"{len(rows):,} records are grouped in {took:.0f} s and {heap / 1e6:.0f} MB of heap")
        return
    true, peer = {(str(a), str(b)) for a, b in true}, Path(__file__).with_name("tfidf.py")
    with tempfile.TemporaryDirectory() as folder:
        files = write(Path(folder, "left.csv"), left), write(Path(folder, "right.csv"), right)
        out, results = Path(folder, "out.csv"), {}
        commands = {"lshdb match": ["-m", "lshdb", "match", *files, "-o", out]}
        commands |= {f"TF-IDF, {name}": [peer, name, *files, out] for name in arguments.peers}
        for name, command in commands.items():
            results[name] = *watched(*command), found(ids(read(out)), true)
    ours = results["lshdb match"][0]
    print_table(
        ("", "Seconds", "Over lshdb's", "Heap, MB", "First hit"),
        [
            (name, f"{took:.1f}", f"{took / ours:.1f}", f"{heap / 1e6:.0f}", f"{share:.1f}")
            for name, (took, heap, share) in results.items()
        ],
    )


def write_lake(columns, folder):
    """Each table's columns of distinct values side by side, after a row number."""
    tables = defaultdict(dict)
    for key, values in data.load(columns):
        table, _, name = key.split(":", 2)
        tables[table][name] = values
    for table, cells in tables.items():
        (path := folder / f"{table}.csv").parent.mkdir(parents=True, exist_ok=True)
        with path.open("w", encoding="utf-8", newline="") as file:
            rows = ((number, *row) for number, row in enumerate(zip_longest(*cells.values()), 1))
            csv.writer(file).writerows([("row", *cells), *rows])


def lake(arguments):
    from faker.providers.address import Provider as World

    queries = {
        "years": list(map(str, range(1995, 2016))),
        "states": [state.upper() for state in dirty.Places.states],
        "countries": list(World.alpha_3_country_codes),
    }
    with tempfile.TemporaryDirectory() as folder:
        tables, index = Path(folder, "tables"), Path(folder, "index")
        write_lake(arguments.path, tables)
        for run in ("first", "second"):
            took = seconds(lambda: lshdb.joins(tables, queries["years"], index=index))
            print(f"The {run} run takes {took:.1f} s")
        for name, values in queries.items():
            hits = lshdb.joins(tables, values, index=index)
            rows = [(h.key, f"{h.score:.2f}", h.size, ", ".join(h.shared[:3])) for h in hits]
            print_table((name, "Score", "Size", "Shared"), rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    for command in (accuracy, grouping, generated, speed, lake):
        own = commands.add_parser(command.__name__)
        own.set_defaults(command=command)
        if command in (accuracy, grouping, lake):
            own.add_argument("path", type=Path)
            if command is grouping:
                own.add_argument("--splink", default=sys.executable, help="a Python that has it")
        elif command is generated:
            own.add_argument("--shared", type=float, nargs="+", default=[0.7, 0.2])
        else:
            own.add_argument("--count", type=int, default=100_000)
            own.add_argument("--one-table", action="store_true", help="group the two stacked")
            own.add_argument("--peers", nargs="*", default=["sp_matmul_rs"])
    arguments = parser.parse_args()
    arguments.command(arguments)


if __name__ == "__main__":
    main()
