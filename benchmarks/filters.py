"""Ranges and lists, for `benchmarks.scale`. Each set has a price, a time and a URL of its own."""

from datetime import datetime, timedelta
from functools import partial
from itertools import count as counter

import numpy as np

import lshdb
from benchmarks.timing import print_table, seconds, take_turns
from lshdb import Has, Range

START, YEAR = datetime(2024, 1, 1), timedelta(365)
SHARES = {"half": 0.5, "a fifth": 0.2, "a tenth": 0.1, "a hundredth": 0.01, "none": 0}

# Each turns a number from 0 to 1 into a value, and keeps their order.
VALUES = {
    "price": lambda place: 1000 * place,
    "time": lambda place: START + place * YEAR,
    "url": lambda place: f"https://example.org/items/{int(place * 1e9):09}",
}


def meta(rng):
    tags = [f"{name} {int(rng.random() / share)}" for name, share in SHARES.items() if share]
    return {**{field: value(rng.random()) for field, value in VALUES.items()}, "tags": tags}


def build(path, batches):
    """Stores the batches of sets with metadata, unless the index is there already."""
    if not path.exists():
        rng, keys, unfinished = np.random.default_rng(0), counter(), path.with_suffix(".unfinished")
        with lshdb.open(unfinished, create=True) as db:
            for sets in batches:
                db.put_many((next(keys), elements, meta(rng)) for elements in sets)
            db.compact()
        unfinished.rename(path)


def conditions(rng):
    """Yields each kind of filter's name, and a function that makes one with new bounds."""

    def between(field, share):
        low = rng.random() * (1 - share)
        value = VALUES[field]
        return {field: Range(gte=value(low), lt=value(low + (share or 1e-9)))}

    def has(name, share):
        return {"tags": Has(f"{name} {rng.integers(1 / (share or 1e-9))}")}

    for name, share in SHARES.items():
        is_between = name in ("a fifth", "a tenth")
        for field in ["price"] if is_between else VALUES:
            yield f"`Range` of {field}s that passes {name}", partial(between, field, share)
        if not is_between:
            yield f"`Has` that passes {name}", partial(has, name, share)


def report(path, queries):
    """Prints each filter's time as a top 10, and for its `count`. A new one is never cached."""
    with lshdb.open(path, readonly=True) as db, db._view() as view:

        def searches(make, is_new):
            where, times = make(), []
            for query in queries:
                if is_new:
                    where = make()
                    if "tags" in where:  # there are too few tags for each to be new
                        view.shared._remembered.clear()
                times.append(seconds(partial(db.search, query, where=where)))
            return np.median(times)

        def counting(make):
            view.shared._remembered.clear()
            return seconds(db.count, make())

        rows = []
        searches(lambda: None, False)  # the first search of a block computes its checksum
        for name, make in conditions(np.random.default_rng(1)):
            turns = [partial(searches, lambda: None, False)]
            turns += [partial(searches, make, is_new) for is_new in (False, True)]
            plain, same, new = take_turns(turns, 3)
            count = np.median([counting(make) for _ in range(9)])
            rows.append([name, f"{same / plain:.2f}", f"{new / plain:.2f}", f"{count * 1e3:.1f}"])
    header = ["Filter", f"Top 10, times the plain {plain * 1e6:.0f} µs", "A new filter each time"]
    print_table([*header, "`count`, ms"], rows)
