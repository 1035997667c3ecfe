"""Ten times the size: python -m benchmarks.scale [--sets 500000 5000000] (Linux only).

The sets are synthetic: about 50 elements each from a Zipf-like vocabulary, and one set in twenty
is a near-duplicate of an earlier one.
"""

import argparse
import gc
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np

import lshdb
from benchmarks.data import disk_bytes
from benchmarks.timing import latencies, print_table, seconds, take_turns

VOCABULARY = 10_000_000
BATCH = 10_000


def draw(rng, count):
    """Elements whose frequency falls as 1 / (rank + 10)."""
    ranks = (10 * ((VOCABULARY / 10) ** rng.random(count) - 1)).astype(int)
    return [f"w{rank}" for rank in ranks.tolist()]


def altered(rng, elements):
    """A near-duplicate: a twentieth of the elements replaced."""
    changed = len(elements) // 20
    return elements[changed:] + draw(rng, changed)


def batch(number):
    """The sets from `number * BATCH` on, which are the same at every size."""
    rng = np.random.default_rng(number)
    sizes = np.maximum(rng.lognormal(np.log(46), 0.5, BATCH).astype(int), 1)
    elements, ends = draw(rng, sizes.sum()), sizes.cumsum().tolist()
    sets = [elements[end - size : end] for end, size in zip(ends, sizes.tolist(), strict=True)]
    for i in range(19, BATCH, 20):
        sets[i] = altered(rng, sets[rng.integers(i)])
    return sets


def generate(path, count):
    with path.open("w") as file:
        for number in range(count // BATCH):
            for key, elements in enumerate(batch(number), number * BATCH):
                print(json.dumps({"key": f"set {key}", "elements": elements}), file=file)


def command(*arguments):
    """Seconds and peak heap, which leaves out the mapped file, of one `lshdb` command."""
    start, heap = time.perf_counter(), 0
    with subprocess.Popen([sys.executable, "-m", "lshdb", *arguments]) as process:
        while process.poll() is None:
            with suppress(OSError, TypeError):  # it has just ended
                status = Path(f"/proc/{process.pid}/status").read_text()
                heap = max(heap, int(re.search(r"RssAnon:\s*(\d+)", status)[1]) << 10)
            time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"lshdb {arguments[0]} failed")
    return time.perf_counter() - start, heap


def build(path, count):
    source = path.with_suffix(".jsonl")
    generate(source, count)
    shutil.rmtree(path, ignore_errors=True)
    load, compact = command("load", path, source), command("compact", path)
    source.unlink()
    return [load[0], load[1] / 1e6, compact[0], compact[1] / 1e6, disk_bytes(path) / 1e6]


def builds(paths, counts):
    """The small one before and after the large, since the machine's speed drifts meanwhile."""
    before, large, after = (build(paths[i], counts[i]) for i in (0, 1, 0))
    return np.transpose([np.mean([before, after], axis=0), large])


def medians(functions, inputs, rounds=5):
    """The median latency of each function, in microseconds."""
    times = take_turns([partial(latencies, function, inputs) for function in functions], rounds)
    return np.median(times, axis=1) * 1e6


def row(name, figures):
    return [name, *(f"{figure:,.0f}" for figure in figures), f"{figures[-1] / figures[0]:.2f}"]


def searches(indexes):
    rng, stored = np.random.default_rng(1 << 40), batch(0)[:200]
    near = [partial(db.search, metric="jaccard", threshold=0.8) for db in indexes]
    queries = [altered(rng, elements) for elements in stored]
    for db, search in zip(indexes, near, strict=True):
        exact = [search(query, method="exact") for query in queries]
        found = sum(len(search(query)) for query in queries)
        print(f"{len(db):,} sets: {found} of {sum(map(len, exact))} near-duplicates found")
    yield row("Near-duplicate search, µs", medians(near, queries))
    held_out = batch(1 << 41)[:200]
    yield row("Exact top 10, µs", medians([db.search for db in indexes], held_out))


def crossover(indexes):
    rng = np.random.default_rng(1 << 42)
    methods = [partial(db.search, method=m) for db in indexes for m in ("exact", "alsh")]
    for size in (10, 100, 1000, 10_000, 100_000):
        queries = [list(set(draw(rng, 3 * size)))[:size] for _ in range(5)]
        yield [f"{size:,}", *(f"{t / 1000:,.2f}" for t in medians(methods, queries, 3))]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, nargs=2, default=[500_000, 5_000_000])
    options = parser.parse_args()
    with ExitStack() as stack:
        place = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        paths = [place / f"{count}.lshdb" for count in options.sets]
        names = "`load`, s", "`load`, heap MB", "`compact`, s", "`compact`, heap MB", "Disk, MB"
        rows = list(map(row, names, builds(paths, options.sets)))
        gc.collect()
        openings = [partial(seconds, lambda p: lshdb.open(p).close(), path) for path in paths]
        rows.append(row("`open`, µs", np.array(take_turns(openings, 200)) * 1e6))
        indexes = [stack.enter_context(lshdb.open(path)) for path in paths]
        rows += searches(indexes)
        print_table(["Sets", *(f"{count:,}" for count in options.sets), "Ratio"], rows)
        header = [f"{m}, {count:,} sets, ms" for count in options.sets for m in ("exact", "alsh")]
        print_table(["Query size", *header], crossover(indexes))


if __name__ == "__main__":
    main()
