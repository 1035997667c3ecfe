"""lshdb beside its peers on one data file: python -m benchmarks.compare FILE (Linux only)."""

import argparse
import gc
import multiprocessing
import os
import re
import tempfile
import time
from functools import partial
from pathlib import Path

import datasketch
import numpy as np
import rensa
import SetSimilaritySearch

import lshdb
from benchmarks import data, engines
from benchmarks.timing import latencies, print_table, seconds, take_turns
from lshdb.sketch import MinHasher


def resident(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) << 10


def serve(engine, sets, queries, pipe):
    """In a process of its own, so that its memory is its own: builds, then times on request."""
    with tempfile.TemporaryDirectory() as scratch:
        before, start = resident("VmRSS"), time.perf_counter()
        searches = engine(sets, Path(scratch))
        built = time.perf_counter() - start
        answers = {name: list(map(search, queries)) for name, search in searches.items()}
        gc.freeze()
        pipe.send((built, data.disk_bytes(scratch), resident("VmHWM") - before, answers))
        while name := pipe.recv():
            pipe.send(latencies(searches[name], queries))


def ask(pipe, name):
    pipe.send(name)
    return pipe.recv()


def searches(sets, options):
    stored, queries = data.hold_out(sets)
    context, workers, reports = multiprocessing.get_context("fork"), [], {}
    for label in options.engines:
        pipe, theirs = context.Pipe()
        arguments = engines.ENGINES[label], stored, queries, theirs
        workers.append((context.Process(target=serve, args=arguments, daemon=True), pipe))
        workers[-1][0].start()
        theirs.close()
        *costs, answers = pipe.recv()
        reports |= {name: (partial(ask, pipe, name), costs, answers[name]) for name in answers}
    times = dict(zip(reports, take_turns([r[0] for r in reports.values()]), strict=True))
    for worker, pipe in workers:
        pipe.send(None)
        worker.join()

    truth, points = data.Truth(stored), {}
    for job, title in (("top", "Top-10 containment"), ("near", "Jaccard ≥ 0.8")):
        rows, ours = [], times[job, "lshdb"]
        for label in (label for kind, label in reports if kind == job):
            (_, (built, disk, memory), answers), took = reports[job, label], times[job, label]
            if job == "top":
                points[label] = np.median(took) * 1e6, truth.top_recall(queries, answers)
                recall = f"{points[label][1]:.2f}"
            else:
                recall = "{} of {}".format(*truth.near_recall(queries, answers))
            micro = [
                f"{t * 1e6:,.0f}" for t in (np.median(took), took.mean(), np.quantile(took, 0.99))
            ]
            ratios = f"{np.median(took) / np.median(ours):.1f} / {took.mean() / ours.mean():.1f}"
            costs = f"{built:.1f}", f"{disk / 1e6:.0f}", f"{memory / 1e6:.0f}"
            rows.append([label, *micro, ratios, recall, *costs])
        timing = ["Median µs", "Mean µs", "p99 µs", "Times lshdb, median / mean"]
        print_table([title, *timing, "Recall", "Build s", "Disk MB", "Peak MB"], rows)
    if options.plot:
        plot(points, options.file.name.split(".")[0], options.plot)


def plot(points, title, path):
    from matplotlib.figure import Figure

    figure = Figure((6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for (label, point), marker in zip(points.items(), "*<^>osDvPXh", strict=False):
        axes.scatter(*point, s=70, marker=marker, label=label)
    axes.set(xscale="log", xlabel="median latency, µs", ylabel="recall@10", ylim=(0, 1.05))
    axes.set_title(f"Top-10 containment on {title}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", fontsize=8, frameon=False)
    figure.savefig(path, dpi=90)


def versus(work, peer, times, unit="s", scale=1):
    ours, theirs = (f"{t * scale:,.2f} {unit}" for t in times)
    return [work, ours, f"{peer}: {theirs}", f"{times[1] / times[0]:.2f}"]


def signatures(sets, scratch):
    lists = [elements for _, elements in sets]
    ours = partial(seconds, MinHasher(128, 0).signatures, lists)
    theirs = partial(seconds, rensa.RMinHash.digest_matrix_from_token_sets, lists, 128, 0)
    scale = 1e9 / sum(map(len, lists))
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])  # rensa starts a second thread whatever it is told
    times = take_turns([ours, theirs], 15)
    os.sched_setaffinity(0, cores)
    yield versus("Signatures on one core, an element", "rensa", times, "ns", scale)


def build(sets, scratch):
    def ours():
        with tempfile.TemporaryDirectory() as path, lshdb.open(path, create=True) as db:
            return seconds(db.put_many, sets)

    def theirs():
        return seconds(engines.fill_lsh, datasketch.MinHashLSH(0.8, 128), sets)

    yield versus("Durable `put_many`", "datasketch LSH", take_turns([ours, theirs], 3))


def commits(sets, scratch):
    """The mean over 50 commits, so that merges count."""
    stored, added = data.hold_out(sets, 5000)
    added = [(f"added {i}", elements) for i, elements in enumerate(added)]
    index = engines.fill_lsh(datasketch.MinHashLSH(0.8, 128), stored)
    with lshdb.open(scratch, create=True) as db:
        db.put_many(stored)
        gc.freeze()
        batches = (added[first : first + 100] for first in range(0, len(added), 100))
        times = [(seconds(db.put_many, b), seconds(engines.fill_lsh, index, b)) for b in batches]
    yield versus("Commit of 100 sets", "datasketch LSH", np.mean(times, axis=0), "ms", 1e3)


def pairs(sets, scratch):
    lists, ours, theirs = [elements for _, elements in sets], [], []
    with lshdb.open(scratch, create=True) as db:
        db.put_many(sets)
        ours_took = seconds(lambda: ours.extend(db.pairs(0.8)))
    took = seconds(lambda: theirs.extend(SetSimilaritySearch.all_pairs(lists, "jaccard", 0.8)))
    work = f"`pairs` at 0.8: {len(ours):,} and {len(theirs):,} found"
    yield versus(work, "SetSimilaritySearch", (ours_took, took))


def threads(sets, scratch):
    stored, queries = data.hold_out(sets, 2000)
    kinds = {
        "top 10": {},
        "Jaccard ≥ 0.8": {"metric": "jaccard", "threshold": 0.8},
        "`alsh`": {"method": "alsh"},
        "`where`": {"where": {"tenth": 0}},
    }
    with lshdb.open(scratch, create=True) as db:
        db.put_many((*item, {"tenth": i % 10}) for i, item in enumerate(stored))
        for name, options in kinds.items():
            search = partial(db.search_many, queries, **options)
            times = take_turns([partial(seconds, partial(search, threads=n)) for n in (2, 1)])
            work = f"`search_many` on two threads, {name}"
            yield versus(work, "one", times, "µs", 1e6 / len(queries))


def disk(sets, scratch):
    with lshdb.open(scratch, create=True, config=lshdb.Config(keep_elements=False)) as db:
        db.put_many(sets)
        db.compact()
        each = data.disk_bytes(scratch) / db.stats().elements
    yield ["Disk an element, `keep_elements=False`", f"{each:.1f} bytes", "", ""]


WORK = {work.__name__: work for work in (signatures, build, commits, pairs, threads, disk)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help='JSON Lines of {"key", "elements"}')
    parser.add_argument("--engines", nargs="*", choices=engines.ENGINES, default=engines.ENGINES)
    parser.add_argument("--work", nargs="*", choices=WORK, default=WORK)
    parser.add_argument("--plot", type=Path, help="write recall against latency to this image")
    options = parser.parse_args()
    sets = data.load(options.file)
    gc.freeze()
    if options.engines:
        options.engines = dict.fromkeys(["lshdb", *options.engines])
        searches(sets, options)
    rows = []
    for name in options.work:
        with tempfile.TemporaryDirectory() as scratch:
            rows += WORK[name](sets, scratch)
    print_table(["Work", "lshdb", "Peer", "Times lshdb"], rows)


if __name__ == "__main__":
    main()
