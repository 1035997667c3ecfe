"""`lshdb dedup` beside rensa, gaoya and FastSketchLSH; docs/dedup.md has the method.

    python -m benchmarks.dedup speed FILE...
    python -m benchmarks.dedup accuracy FILE
    python -m benchmarks.dedup scale [--gigabytes 3]

A FILE is JSON Lines with a `text`.
"""

import argparse
import compileall
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import lshdb
from benchmarks import dedup_peers
from benchmarks.timing import print_table, seconds, take_turns

THRESHOLD = 0.8
EVERY_CORE = {name: value for name, value in os.environ.items() if not name.endswith("_THREADS")}


def command(name, path, folder):
    if name != "lshdb":
        return [sys.executable, dedup_peers.__file__, name, path]
    return [
        Path(sys.executable).with_name("lshdb"),
        "dedup",
        path,
        "-o",
        Path(folder, Path(path).name),
    ]


def run(arguments):
    return subprocess.run(arguments, env=EVERY_CORE, check=True, capture_output=True).stdout


def speed(paths, peers, rounds):
    names, rows = ["lshdb", *peers], []
    for path in paths:
        with tempfile.TemporaryDirectory() as folder:
            contenders = [partial(seconds, run, command(name, path, folder)) for name in names]
            times = take_turns(contenders, rounds)
        rows.append(
            [Path(path).name, *(f"{t:.2f}" for t in times), f"{min(times[1:]) / times[0]:.2f}"]
        )
    print_table(["Seconds", *names, "Fastest peer ÷ lshdb"], rows)


def runs_of(words):
    return set(zip(words, words[1:], words[2:], strict=False)) or {tuple(words)}


def similar_pairs(sets):
    """Brute force: the overlap of every two sets, by a sparse product."""
    from scipy.sparse import csr_array

    numbers, sizes = {}, np.array(list(map(len, sets)))
    columns = [numbers.setdefault(element, len(numbers)) for members in sets for element in members]
    matrix = csr_array((np.ones(len(columns), np.int32), columns, np.r_[0, sizes.cumsum()]))
    transposed, pairs = matrix.T.tocsr(), []
    for start in range(0, len(sets), 500):
        shared = (matrix[start : start + 500] @ transposed).tocoo()
        ours, theirs = shared.row + start, shared.col
        scores = shared.data / (sizes[ours] + sizes[theirs] - shared.data)
        similar = (ours < theirs) & (scores >= THRESHOLD)
        pairs += zip(ours[similar].tolist(), theirs[similar].tolist(), strict=True)
    return sorted(pairs)


def judged(dropped, pairs):
    """A drop is false if no kept row is similar. One is missed if an earlier kept row is."""
    due = set()
    for first, second in pairs:
        if first not in due:
            due.add(second)
    covered = {row for pair in pairs for row in pair if not dropped.issuperset(pair)}
    missed = {second for first, second in pairs if dropped.isdisjoint((first, second))}
    return len(due), len(dropped), len(dropped - covered), len(missed)


def accuracy(path, peers):
    """Each is judged on its own words, and lshdb without the template guard."""
    texts = [text for block in dedup_peers.blocks(path) for text in dedup_peers.texts_of(block)]
    cuts = {
        "lshdb": lshdb.Tokenizer(size=1, keep_symbols=True).tokens,
        "gaoya": lambda text: re.findall(r"[^\t\n\f\r -/:-@\[-`{-~]+", text.lower()),
        "spaces": lambda text: text.lower().split(),
    }
    truths = {name: similar_pairs([runs_of(cut(t)) for t in texts]) for name, cut in cuts.items()}
    ours = {row["line"] - 1 for row in lshdb.dedup(path, loose=True).dropped}
    rows = [["lshdb", *judged(ours, truths["lshdb"])]]
    for name in peers:
        dropped = set(json.loads(run([*command(name, path, None), "--drops"])))
        rows.append([name, *judged(dropped, truths.get(name, truths["spaces"]))])
    print_table(["", "Brute force drops", "Drops", "False", "Missed"], rows)


def generate(path, size):
    """Texts of 20 to 600 Zipf-distributed words. A tenth are copies with two more. Their count."""
    rng, words = (
        np.random.default_rng(0),
        np.array([b"%x" % (i * 7919) for i in range(1 << 20)], object),
    )
    rows = copies = 0
    with path.open("wb") as file:
        while file.tell() < size:
            ends = rng.integers(20, 600, 900).cumsum()
            drawn = words[np.exp2(20 * rng.random(ends[-1])).astype(int) - 1].tolist()
            texts = [b" ".join(drawn[a:b]) for a, b in zip([0, *ends], ends, strict=False)]
            texts += [text + b" and more" for text in texts[:100]]
            file.writelines(b'{"id": %d, "text": "%b"}\n' % row for row in enumerate(texts, rows))
            rows, copies = rows + len(texts), copies + 100
        file.flush()
        os.fsync(file.fileno())
    return rows, copies


def watched(arguments):
    """Seconds, the peak of anonymous memory in MB, and the last message. Linux only."""
    start, peak = time.perf_counter(), 0
    with subprocess.Popen(arguments, env=EVERY_CORE, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None:
            found = re.search(r"RssAnon:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            peak = max(peak, int(found[1]) if found else 0)
            time.sleep(0.02)
        return (
            time.perf_counter() - start,
            peak * 1024 / 1e6,
            process.stderr.readlines()[-1].strip(),
        )


def scale(gigabytes):
    rows = []
    for size in (gigabytes / 10, gigabytes):
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as out:
            path = Path(folder, "generated.jsonl")
            counts = generate(path, size * 1e9)
            taken, heap, said = watched(command("lshdb", path, out))
        rows.append([f"{size:g}", *counts, f"{taken:.1f}", f"{heap:.0f}", said])
    print_table(["GB", "Rows", "Copies", "Seconds", "Heap, MB", "Result"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["speed", "accuracy", "scale"])
    parser.add_argument("files", nargs="*")
    parser.add_argument("--peers", nargs="+", choices=dedup_peers.PEERS, default=dedup_peers.PEERS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--gigabytes", type=float, default=3)
    given = parser.parse_args()
    compileall.compile_dir(Path(lshdb.__file__).parent, quiet=1)  # as installing it does
    if given.what == "speed":
        speed(given.files, given.peers, given.rounds)
    elif given.what == "accuracy":
        accuracy(given.files[0], given.peers)
    else:
        scale(given.gigabytes)
