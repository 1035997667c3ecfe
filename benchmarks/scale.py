"""Searches at scale: python -m benchmarks.scale [--sets 1000000 ...] (Linux only).

The sets are synthetic: about 50 elements each from a Zipf-like vocabulary, and one set in twenty
is a near-duplicate of an earlier one.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np

import lshdb
from benchmarks import filters
from benchmarks.searcher import Searcher
from benchmarks.timing import print_table, seconds, take_turns

VOCABULARY = 10_000_000
BATCH = 10_000


def draw_ranks(rng, count):
    """Ranks in the vocabulary, whose frequency falls as 1 / (rank + 10)."""
    return (10 * ((VOCABULARY / 10) ** rng.random(count) - 1)).astype(int)


def words(ranks):
    return [f"w{rank}" for rank in ranks.tolist()]


def draw(rng, count):
    return words(draw_ranks(rng, count))


def altered(rng, elements):
    """A near-duplicate: a twentieth of the elements replaced."""
    changed = len(elements) // 20
    return elements[changed:] + draw(rng, changed)


def batch_ranks(number):
    """The sets from `number * BATCH` on, which are the same at every size, as arrays of ranks."""
    rng = np.random.default_rng(number)
    sizes = np.maximum(rng.lognormal(np.log(46), 0.5, BATCH).astype(int), 1)
    ranks, ends = draw_ranks(rng, sizes.sum()), sizes.cumsum().tolist()
    sets = [ranks[end - size : end] for end, size in zip(ends, sizes.tolist(), strict=True)]
    for i in range(19, BATCH, 20):
        original = sets[rng.integers(i)]
        changed = len(original) // 20
        sets[i] = np.concatenate([original[changed:], draw_ranks(rng, changed)])
    return sets


def batch(number):
    return list(map(words, batch_ranks(number)))


def generate(path, count, meta=False):
    with path.open("w") as file:
        for number in range(count // BATCH):
            for key, elements in enumerate(batch(number), number * BATCH):
                fields = {"meta": {"tenant": key % 1000, "tenth": key % 10, "half": key % 2}}
                record = {"key": f"set {key}", "elements": elements, **(fields if meta else {})}
                print(json.dumps(record), file=file)


def command(*arguments, program=("-m", "lshdb")):
    """Seconds and peak heap, which leaves out the mapped file, of one `lshdb` command."""
    start, heap = time.perf_counter(), 0
    with subprocess.Popen([sys.executable, *program, *arguments]) as process:
        while process.poll() is None:
            with suppress(OSError, TypeError):  # it has just ended
                status = Path(f"/proc/{process.pid}/status").read_text()
                heap = max(heap, int(re.search(r"RssAnon:\s*(\d+)", status)[1]) << 10)
            time.sleep(0.02)
    if process.returncode:
        raise SystemExit(f"{process.args} failed")
    return time.perf_counter() - start, heap


NEAR = {"metric": "jaccard", "threshold": 0.8}


def built(python, path, count):
    """The index at this path, which that Python loads unless it is there already."""
    if not path.exists():
        source, unfinished = path.with_suffix(".jsonl"), path.with_suffix(".unfinished")
        generate(source, count, meta=True)
        # From there, lest `-m` find this checkout.
        subprocess.run(
            [python, "-m", "lshdb", "load", unfinished, source], check=True, cwd=path.parent
        )
        unfinished.rename(path)
        source.unlink()
    return path


def near_duplicates():
    rng = np.random.default_rng(1 << 40)
    return [altered(rng, elements) for elements in batch(0)[:200]]


def kinds():
    """Each search's name, queries and options, and how many of them a baseline is given."""
    held_out, rng = batch(1 << 41)[:200], np.random.default_rng(1 << 43)
    for metric in ("containment", "jaccard", "cosine", "coverage", "overlap"):
        yield f"Top 10 by {metric}", held_out, {"metric": metric}, 200
    yield "Coverage ≥ 0.8", held_out, {"metric": "coverage", "threshold": 0.8}, 40
    for share, where, few in (
        ("half", {"half": 1}, 100),
        ("a tenth", {"tenth": 7}, 40),
        ("one in 1,000", {"tenant": 7}, 5),
        ("none", {"tenant": -1}, 1),
    ):
        yield f"`where` that passes {share}", held_out, {"where": where}, few
    halves = [elements[: len(elements) // 2] for elements in batch(0)[:200]]
    yield "Containment ≥ 0.8, half of a stored set", halves, {"threshold": 0.8}, 200
    yield "Jaccard ≥ 0.8, a near-duplicate", near_duplicates(), NEAR, 200
    yield "Top 10 by `alsh`", held_out, {"method": "alsh"}, 50
    yield 'Top 10, `weights="idf"`', held_out, {"weights": "idf"}, 0
    yield "The same by cosine", held_out, {"weights": "idf", "metric": "cosine"}, 0
    weights = {element: 2 * rng.random() for query in held_out for element in query}
    yield "Top 10, random weights", held_out, {"weights": weights}, 0


def kind_rows(ours, baseline):
    """A ratio is the median over the queries that both searches were given."""
    searches, turns = list(kinds()), {}
    for name, queries, options, few in searches:
        turns[name, ours] = partial(ours, "latencies", queries, options)
        if baseline and few:
            if baseline("answers", queries[:few], options) != ours(
                "answers", queries[:few], options
            ):
                print(f"{name}: THE ANSWERS DIFFER")
            turns[name, baseline] = partial(baseline, "latencies", queries[:few], options)
    times = dict(zip(turns, take_turns(turns.values()), strict=True))
    plain = np.median(times[searches[0][0], ours])
    for name, *_ in searches:
        now, then = times[name, ours], times.get((name, baseline))
        row = [name, f"{np.median(now) * 1e6:,.0f}", f"{np.median(now) / plain:.2f}", "", ""]
        if then is not None:
            row[3:] = f"{np.median(then) * 1e6:,.0f}", f"{np.median(then / now[: len(then)]):,.1f}"
        yield row


def searches(ours, baseline):
    header = ["Search", "µs", "Times the first row", "Baseline, µs", "Times as fast"]
    shown = len(header) if baseline else 3
    print_table(header[:shown], [row[:shown] for row in kind_rows(ours, baseline)])


def busy(ours, baseline):
    rows, searchers = [], list(filter(None, (ours, baseline)))
    for name, queries, options in (
        ("Top 10", batch(1 << 41), {}),
        ("Jaccard ≥ 0.8", near_duplicates(), NEAR),
    ):
        verbs = "latencies", "beside_a_busy_thread"
        turns = [partial(s, verb, queries[:40], options) for s in searchers for verb in verbs]
        rows.append([name, *(f"{np.mean(t) * 1e3:,.2f}" for t in take_turns(turns, 3))])
    header = ["Mean ms", "Alone", "Beside a busy thread", "Baseline, alone", "Baseline, beside one"]
    print_table(header[: len(rows[0])], rows)


def cold(ours, baseline):
    rows, queries = [], near_duplicates()
    for name, call in (
        ("Opening, and Jaccard ≥ 0.8", lambda n: ("answers", [queries[n]], NEAR)),
        ("Opening, and a top 10", lambda n: ("answers", [queries[n]], {})),
        (
            "Opening, Jaccard ≥ 0.8, and listing the keys",
            lambda n: ("search_then_scan", queries[n]),
        ),
    ):
        trials = [[s("cold", *call(n)) for s in filter(None, (ours, baseline))] for n in range(3)]
        rows.append([name, *(f"{f:,.2f}" for f in (np.median(trials, 0) * [1e-6, 1]).flat)])
    print_table(["Nothing cached", "MB read", "s", "Baseline, MB", "s"][: len(rows[0])], rows)


def ranges(place, count):
    path = place / f"{count}-ranges.lshdb"
    filters.build(path, map(batch, range(count // BATCH)))
    filters.report(path, batch(1 << 41)[:200])


PARTS = {part.__name__: part for part in (searches, busy, cold)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", type=int, nargs="+", default=[1_000_000])
    names = [*PARTS, "ranges"]
    parser.add_argument("--parts", nargs="+", choices=names, default=names)
    parser.add_argument("--keep", type=Path, help="keep the indexes here, and reuse those it has")
    parser.add_argument("--baseline", metavar="PYTHON", help="with another lshdb, to run in turn")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        place = (options.keep or Path(scratch)).resolve()
        place.mkdir(parents=True, exist_ok=True)
        for count in options.sets:
            if "ranges" in options.parts:  # it has an index of its own
                ranges(place, count)
            if not (parts := [PARTS[name] for name in options.parts if name in PARTS]):
                continue
            path = built(sys.executable, place / f"{count}.lshdb", count)
            [opening] = take_turns([partial(seconds, lambda p: lshdb.open(p).close(), path)], 200)
            print(f"{count:,} sets, which open in {opening * 1e6:,.0f} µs\n")
            with ExitStack() as stack:
                ours, baseline = stack.enter_context(Searcher(sys.executable, path)), None
                if python := options.baseline:
                    theirs = built(python, place / f"{count}-baseline.lshdb", count)
                    baseline = stack.enter_context(Searcher(python, theirs))
                for part in parts:
                    part(ours, baseline)


if __name__ == "__main__":
    main()
