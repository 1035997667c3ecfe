"""From one million sets to ten: python -m benchmarks.growth [--keep DIR] (Linux only).

The sets of `benchmarks.scale` are written as Parquet, a million to a file, then loaded and
compacted by the scripts in tools/, searched, and updated. Ten million take 25 GB of disk. It fails
unless 100 searches equal a brute force that shares no code with lshdb.
"""

import argparse
import json
import shutil
import tempfile
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy import sparse

import lshdb
from benchmarks import scale
from benchmarks.scale import BATCH, VOCABULARY
from benchmarks.timing import latencies, print_table, seconds, take_turns

TOOLS = Path(__file__).parents[1] / "tools"
MILLION = 1_000_000
CHANGES = 100_000  # in one transaction
TOP, TOP_JACCARD, NEAR = "Top 10 by containment", "Top 10 by Jaccard", "Jaccard ≥ 0.8"
OPTIONS = {TOP: {}, TOP_JACCARD: {"metric": "jaccard"}, NEAR: scale.NEAR}


def queries():
    """Returns 200 queries for each kind of search."""
    held_out = scale.batch(1 << 41)
    return {TOP: held_out[:200], TOP_JACCARD: held_out[200:400], NEAR: scale.near_duplicates()}


def checked_searches():
    """Returns the kind and the query of each search that is compared with brute force."""
    counts = {TOP: 40, TOP_JACCARD: 40, NEAR: 20}
    return [(kind, query) for kind, some in queries().items() for query in some[: counts[kind]]]


def incidence(ranks, offsets):
    """Returns a matrix of ones, with a row for each set and a column for each rank."""
    rows = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
    cells = np.sort(rows * VOCABULARY + ranks)
    cells = cells[np.r_[True, cells[1:] != cells[:-1]]]
    starts = cells.searchsorted(np.arange(len(offsets)) * VOCABULARY)
    ones = np.ones(len(cells), np.int16)
    return sparse.csr_array((ones, cells % VOCABULARY, starts), (len(offsets) - 1, VOCABULARY))


def joined(sets):
    """Returns the arrays end to end, and the offsets at which they begin and end."""
    return np.concatenate(sets), np.cumsum([0, *map(len, sets)])


def ranked(kind, pairs):
    """Returns the (number, score) pairs that this kind of search keeps, best first."""
    return sorted(pairs, key=lambda pair: (-pair[1], pair[0]))[: None if kind == NEAR else 10]


class BruteForce:
    """Scores every set against every query. `best` has each query's (number, score) pairs."""

    def __init__(self, searches):
        self.kinds = [kind for kind, _ in searches]
        asked = incidence(*joined([[int(word[1:]) for word in query] for _, query in searches]))
        self.sizes, self.columns = np.diff(asked.indptr), asked.T.tocsr()
        self.best = [[] for _ in searches]

    def see(self, first, sets):
        """Takes the matrix of the sets from number `first` on."""
        overlaps, sizes = (sets @ self.columns).toarray().T, np.diff(sets.indptr)
        for kind, size, shared, best in zip(
            self.kinds, self.sizes, overlaps, self.best, strict=True
        ):
            scores = shared / (size if kind == TOP else size + sizes - shared)
            is_good = scores >= 0.8 if kind == NEAR else scores > (best[9][1] if best[9:] else 0)
            best += [(first + row, scores.item(row)) for row in np.flatnonzero(is_good).tolist()]
            best[:] = ranked(kind, best)


def prefixed(prefix, numbers):
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def prepared(place, million):
    """Returns the Parquet file of one of the millions. Beside it are brute force's answers."""
    source = place / f"{million}.parquet"
    if source.with_suffix(".json").exists():
        return source
    brute_force = BruteForce(checked_searches())
    schema = pa.schema({"key": pa.string(), "elements": pa.list_(pa.string())})
    with pq.ParquetWriter(source, schema, use_dictionary=False, write_statistics=False) as writer:
        for first in range(million * MILLION, (million + 1) * MILLION, BATCH):
            ranks, offsets = joined(scale.batch_ranks(first // BATCH))
            elements = pa.ListArray.from_arrays(offsets, prefixed("w", ranks))
            keys = prefixed("set ", np.arange(first, first + BATCH))
            writer.write_table(pa.table([keys, elements], schema=schema))
            brute_force.see(first, incidence(ranks, offsets))
    source.with_suffix(".json").write_text(json.dumps(brute_force.best))
    return source


def build(path, sources, count):
    """Loads and compacts the index, and yields the figures of each step."""
    for verb, script, inputs in (("load", "bulk_load.py", sources), ("compact", "compact.py", [])):
        elapsed, heap = scale.command(path, *inputs, program=[TOOLS / script])
        yield f"`{verb}`, µs for a set", elapsed / count * 1e6
        yield f"Heap of `{verb}`, MB", heap / 1e6
        yield f"Disk after `{verb}`, MB", next(path.glob("*/data.mdb")).stat().st_size / 1e6


def require_answers(db, sources):
    """Exits unless each checked search has brute force's keys and scores, in its order."""
    answers = [json.loads(source.with_suffix(".json").read_text()) for source in sources]
    for (kind, query), *parts in zip(checked_searches(), *answers, strict=True):
        best = ranked(kind, chain.from_iterable(parts))
        found = [(hit.key, hit.score) for hit in db.search(query, **OPTIONS[kind])]
        if found != [(f"set {number}", score) for number, score in best]:
            raise SystemExit(f"{kind} gave {found}, and brute force {best}")


def search(db, when=""):
    """Yields the median time of each kind of search."""
    asked = queries()
    turns = [partial(latencies, partial(db.search, **OPTIONS[kind]), asked[kind]) for kind in asked]
    for kind, times in zip(asked, take_turns(turns, 3), strict=True):
        yield f"{kind}{when}, µs", np.median(times) * 1e6


def update(db):
    """Yields the cost of each kind of update to random sets, and checks what it did."""
    rng, count = np.random.default_rng(1 << 45), len(db)
    keys = [f"set {number}" for number in rng.choice(count, CHANGES, replace=False).tolist()]

    def together(change):
        with db.transaction() as tx:
            for key in keys:
                change(tx, key)

    times = latencies(lambda key: db.add(key, ["added alone"]), keys[:300])
    yield "A durable `add`, µs", times.mean() * 1e6
    new_sets = enumerate(scale.batch(1 << 46)[:300])
    times = latencies(lambda new: db.put(f"new {new[0]}", new[1]), new_sets)
    yield "A durable `put`, µs", times.mean() * 1e6
    elapsed = seconds(together, lambda tx, key: tx.add(key, ["added together"]))
    yield f"An `add`, {CHANGES:,} in a transaction, µs", elapsed / CHANGES * 1e6
    assert {hit.key for hit in db.search(["added together"], threshold=1)} == set(keys)
    elapsed = seconds(together, lambda tx, key: tx.delete(key))
    yield "A `delete`, likewise, µs", elapsed / CHANGES * 1e6
    assert len(db) == count + 300 - CHANGES and not db.search(["added alone", "added together"])


def measure(path, sources):
    """Yields the name and the value of every figure for an index of these sets."""
    count = len(sources) * MILLION
    shutil.rmtree(path, ignore_errors=True)
    yield from build(path, sources, count)
    with lshdb.open(path) as db:
        assert len(db) == count
        require_answers(db, sources)
        yield from search(db)
        yield from update(db)
        yield from search(db, ", after the updates")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--millions", type=int, nargs="+", default=[1, 10])
    parser.add_argument("--keep", type=Path, help="keep the files here, and reuse the Parquet")
    options, rows = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as scratch:
        place = options.keep or Path(scratch)
        place.mkdir(parents=True, exist_ok=True)
        sources = [prepared(place, million) for million in range(max(options.millions))]
        for count in options.millions:
            for name, value in measure(place / f"{count}.lshdb", sources[:count]):
                print(f"{count} million: {name}: {value:,.1f}", flush=True)
                rows.setdefault(name, []).append(value)
    header = ["Millions of sets", *options.millions, "Ratio"]
    print_table(
        header,
        [
            [name, *(f"{value:,.1f}" for value in values), f"{values[-1] / values[0]:.2f}"]
            for name, values in rows.items()
        ],
    )


if __name__ == "__main__":
    main()
