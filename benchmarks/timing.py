"""Clocks and tables."""

import gc
import time

import numpy as np


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def latencies(function, inputs):
    """Seconds for each input."""
    return np.array([seconds(function, item) for item in inputs])


def take_turns(contenders, rounds=5):
    """Calls each in turn, so that noise falls on all alike. Returns the medians of the results."""
    gc.collect()
    gc.freeze()  # the benchmark's own data is no contender's garbage
    results = [[contender() for contender in contenders] for _ in range(rounds)]
    return [np.median(column, axis=0) for column in zip(*results, strict=True)]


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
