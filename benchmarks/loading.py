"""Loading and compacting: python -m benchmarks.loading [FILE...] (Linux only).

Each FILE is JSON Lines with `text` or `elements`. Generated sets are those of `benchmarks.scale`,
in JSON Lines or, with --parquet, in Parquet.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks import scale
from benchmarks.data import disk_bytes
from benchmarks.timing import print_table, take_turns

# Each version runs this on its own index. It prints microseconds.
CALLS = """
import gzip, itertools, json, os, statistics, sys, time
import lshdb

kind, index, file = sys.argv[1:]
with (gzip.open if file.endswith(".gz") else open)(file, "rb") as lines:
    rows = [json.loads(line) for line in itertools.islice(lines, 0, 15_000, 50)]
given = [{name: row[name] for name in ("text", "elements") if name in row} for row in rows]
keys = (f"{os.getpid()} {number}" for number in itertools.count())

def times(call, **options):
    for one in given:
        start = time.perf_counter()
        call(**one, **options)
        yield 1e6 * (time.perf_counter() - start)

def search(**options):
    list(times(db.search, **options))
    return statistics.median(times(db.search, **options))

def in_a_transaction():
    start = time.perf_counter()
    with db.transaction() as tx:
        for one in given:
            tx.put(next(keys), **one)
    return 1e6 * (time.perf_counter() - start) / len(given)

with lshdb.open(index) as db:
    print(json.dumps({
        "Jaccard ≥ 0.8": search(metric="jaccard", threshold=0.8),
        "Top 10 by Jaccard": search(metric="jaccard"),
        "The same by `minhash`": search(metric="jaccard", method="minhash"),
        "Top 10 by containment": search(),
    } if kind == "searches" else {
        "A durable `put`": statistics.mean(times(lambda **one: db.put(next(keys), **one))),
        "`put`, 300 to a commit": in_a_transaction(),
    }))
"""


def measure(command, *arguments):
    """Seconds, peak heap (which leaves out the mapped file) and bytes written, of one command."""
    start, heap, written = time.perf_counter(), 0, 0
    options = {"stderr": subprocess.PIPE, "cwd": tempfile.gettempdir()}
    with subprocess.Popen([*command, *arguments], **options) as process:
        while process.poll() is None:
            with suppress(OSError, TypeError):  # it has just ended
                status, io = (
                    Path(f"/proc/{process.pid}/{n}").read_text() for n in ("status", "io")
                )
                heap = max(heap, int(re.search(r"RssAnon:\s*(\d+)", status)[1]) << 10)
                written = int(re.search(r"wchar: (\d+)", io)[1])
            time.sleep(0.02)
        if process.returncode:
            raise SystemExit(process.stderr.read().decode())
    return time.perf_counter() - start, heap, written


def generated(place, count, as_parquet):
    """A file of so many of the sets of `benchmarks.scale`."""
    if not as_parquet:
        scale.generate(file := place / "sets.jsonl", count)
        return file
    import pyarrow as pa
    import pyarrow.parquet as pq

    schema = pa.schema({"key": pa.string(), "elements": pa.list_(pa.string())})
    with pq.ParquetWriter(file := place / "sets.parquet", schema) as writer:
        for number, first in enumerate(range(0, count, scale.BATCH)):
            keys = [f"set {key}" for key in range(first, first + scale.BATCH)]
            writer.write_table(pa.table([keys, scale.batch(number)], schema=schema))
    return file


def load(command, index, file):
    shutil.rmtree(index, ignore_errors=True)
    return *measure(command, "load", index, file), disk_bytes(index)


def row(name, figures, digits=0):
    """One figure, or two and the second over the first."""
    ratio = [f"{figures[1] / figures[0]:.2f}"] if len(figures) == 2 else []
    return [name, *(f"{figure:,.{digits}f}" for figure in figures), *ratio]


def calls(kind, pythons, indexes, file):
    names = []

    def run(python, index):
        arguments = python, "-c", CALLS, kind, index, file
        figures = json.loads(subprocess.check_output(arguments, cwd=index.parent))
        names[:] = figures
        return list(figures.values())

    results = take_turns([partial(run, *pair) for pair in zip(pythons, indexes, strict=True)], 3)
    return [row(f"{name}, µs", pair) for name, *pair in zip(names, *results, strict=True)]


def compare(name, file, commands, place, options):
    """This version loads before and after a baseline, since the machine's speed drifts."""
    indexes = [place / f"{number}.lshdb" for number in range(len(commands))]
    loads = [load(c, index, file) for c, index in zip(commands, indexes, strict=True)]
    loads[0] = np.mean([loads[0], load(commands[0], indexes[0], file)], axis=0)
    seconds, *sizes = np.transpose(loads)
    rows = [row("`load`, s", seconds, 1)]
    for what, size in zip(("Heap", "Written", "Disk"), sizes, strict=True):
        rows.append(row(f"{what}, MB", size / 1e6))
    pythons = [command[0] for command in commands]
    if options.calls:
        rows += calls("searches", pythons, indexes, file)
    if options.compact:
        seconds = [measure(c, "compact", i)[0] for c, i in zip(commands, indexes, strict=True)]
        rows.append(row("`compact`, s", seconds, 1))
    if options.calls:
        rows += calls("puts", pythons, indexes, file)
    print_table([name, "lshdb", "Baseline", "Ratio"][: len(rows[0])], rows)


def growth(counts, command, place, as_parquet):
    figures = []
    for count in counts:
        file = generated(place, count, as_parquet)
        figures.append(np.divide(load(command, place / "ours.lshdb", file), [1, 1e6, 1e6, 1e6]))
    names = "`load`, s", "Heap, MB", "Written, MB", "Disk, MB"
    rows = (row(name, pair, 1) for name, *pair in zip(names, *figures, strict=True))
    print_table(["Sets", *(f"{count:,}" for count in counts), "Ratio"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", type=Path, nargs="*")
    parser.add_argument("--sets", type=int, default=0, help="also load so many generated sets")
    parser.add_argument("--parquet", action="store_true", help="generate Parquet, not JSON Lines")
    parser.add_argument("--compact", action="store_true", help="also time `lshdb compact`")
    parser.add_argument("--calls", action="store_true", help="also time searches and puts")
    parser.add_argument("--growth", type=int, nargs=2, help="load two numbers of sets, alone")
    parser.add_argument("--baseline", metavar="PYTHON", help="with another lshdb, to run in turn")
    options = parser.parse_args()
    if options.calls and options.parquet:
        parser.error("--calls takes its queries from JSON Lines, and not from Parquet")
    pythons = [sys.executable, options.baseline] if options.baseline else [sys.executable]
    commands = [[python, "-m", "lshdb"] for python in pythons]
    with tempfile.TemporaryDirectory() as folder:
        place = Path(folder)
        for file in options.files:
            compare(file.name, file.absolute(), commands, place, options)
        if options.sets:
            file = generated(place, options.sets, options.parquet)
            compare(f"{options.sets:,} sets", file, commands, place, options)
        if options.growth:
            growth(options.growth, commands[0], place, options.parquet)


if __name__ == "__main__":
    main()
