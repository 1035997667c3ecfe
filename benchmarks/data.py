"""Benchmark data: reading it, holding queries out, and the true answers."""

import gzip
import json
import random
from pathlib import Path

import numpy as np
from scipy import sparse


def load(path):
    """`(key, distinct strings)` for each `{"key", "elements"}` line of a JSON Lines file."""
    with (gzip.open if str(path).endswith(".gz") else open)(path, "rb") as lines:
        records = map(json.loads, lines)
        return [(r["key"], list(dict.fromkeys(map(str, r["elements"])))) for r in records]


def hold_out(sets, count=200, seed=0):
    """Splits into the sets to store, and `count` queries of ten or more elements."""
    eligible = [i for i, (_, elements) in enumerate(sets) if len(elements) >= 10]
    chosen = random.Random(seed).sample(eligible, count)
    left_out = set(chosen)
    return [item for i, item in enumerate(sets) if i not in left_out], [sets[i][1] for i in chosen]


def disk_bytes(path):
    return sum(file.stat().st_size for file in Path(path).rglob("*") if file.is_file())


def incidence(sets):
    """The vocabulary, and a matrix with a row for each element and a column for each set."""
    vocabulary = {}
    rows = [vocabulary.setdefault(e, len(vocabulary)) for _, elements in sets for e in elements]
    starts = np.cumsum([0, *(len(elements) for _, elements in sets)])
    arrays = np.ones(len(rows), np.int32), np.array(rows, np.int32), starts.astype(np.int32)
    return vocabulary, sparse.csc_matrix(arrays, (len(vocabulary), len(sets))).tocsr()


class Truth:
    """Brute force: the overlap of a query with every set."""

    def __init__(self, sets):
        self.keys = [key for key, _ in sets]
        self.positions = {key: i for i, key in enumerate(self.keys)}
        self.sizes = np.array([len(elements) for _, elements in sets])
        self.vocabulary, self.matrix = incidence(sets)

    def overlaps(self, query):
        rows = [self.vocabulary[e] for e in query if e in self.vocabulary]
        return np.bincount(self.matrix[rows].indices, minlength=len(self.keys))

    def top(self, query, k=10):
        """`(key, containment)`, best first."""
        overlaps = self.overlaps(query)
        best = np.argsort(-overlaps, kind="stable")[:k]
        return [(self.keys[i], overlaps[i] / len(query)) for i in best if overlaps[i]]

    def near(self, query, threshold=0.8):
        """The keys at this Jaccard similarity or more."""
        overlaps = self.overlaps(query)
        jaccard = overlaps / (len(query) + self.sizes - overlaps)
        return {self.keys[i] for i in np.flatnonzero(jaccard >= threshold)}

    def top_recall(self, queries, answers, k=10):
        """Mean recall@k of lists of keys; a key tied with the k-th best counts."""
        recalls = []
        for query, keys in zip(queries, answers, strict=True):
            overlaps = self.overlaps(query)
            best = np.sort(overlaps[overlaps > 0])[-k:]
            if len(best):
                good = sum(overlaps[self.positions[key]] >= best[0] for key in keys)
                recalls.append(min(1, good / len(best)))
        return np.mean(recalls)

    def near_recall(self, queries, answers):
        """How many of the near-duplicates were found, and how many there are."""
        wanted = [self.near(query) for query in queries]
        found = sum(len(true & set(keys)) for true, keys in zip(wanted, answers, strict=True))
        return found, sum(map(len, wanted))
