"""liftHash and dropHash against minhash from scratch, on 2,000 KOS entries with k = 500."""

from copy import deepcopy

import numpy as np
from scipy import sparse

from benchmarks.papers import datasets
from benchmarks.papers.report import timed
from lshdb.sketch import PermutationMinHash

K = 500


def entries(data):
    matrix = datasets.binary(datasets.kos(data))
    return matrix[np.random.default_rng(0).permutation(matrix.shape[0])[:2000]]


class Insertion:
    """`count` features at random positions, each held by a set with probability 0.1."""

    def __init__(self, matrix, count, random):
        self.positions = np.sort(random.permutation(matrix.shape[1])[:count])
        self.bits = random.random((matrix.shape[0], count)) < 0.1
        old = np.arange(matrix.shape[1])
        order = np.insert(old, self.positions, len(old) + np.arange(count))
        self.result = sparse.hstack((matrix, sparse.csr_array(self.bits)), "csr")[:, order]
        self.result.sum_duplicates()

    def at_once(self, sketch):
        sketch.insert_features(self.positions, self.bits)
        return sketch.signatures

    def singly(self, sketch):
        for i in reversed(range(len(self.positions))):
            sketch.insert_features(self.positions[[i]], self.bits[:, [i]])
            signatures = sketch.signatures
        return signatures


class Deletion:
    def __init__(self, matrix, count, random):
        self.positions = np.sort(random.permutation(matrix.shape[1])[:count])
        self.result = matrix[:, np.delete(np.arange(matrix.shape[1]), self.positions)]
        self.result.sum_duplicates()

    def at_once(self, sketch):
        sketch.delete_features(self.positions)
        return sketch.signatures

    def singly(self, sketch):
        for position in self.positions[::-1]:
            sketch.delete_features([position])
            signatures = sketch.signatures
        return signatures


def error(data, report):
    matrix = entries(data)
    first, second = datasets.random_pairs(2000, 10_000)

    def squared_errors(kind, count, seed):
        change = kind(matrix, count, np.random.default_rng(seed))
        overlaps = datasets.inner_products(change.result, first, second)
        sizes = change.result.sum(axis=1)
        truth = overlaps / (sizes[first] + sizes[second] - overlaps)
        updated = change.at_once(PermutationMinHash(matrix, K, seed))
        fresh = PermutationMinHash(change.result, K, seed + 100).signatures
        return [np.mean((s[first].jaccard(s[second]) - truth) ** 2) for s in (updated, fresh)]

    rows = [
        [kind.__name__, n, *np.mean([squared_errors(kind, n, s) for s in range(10)], axis=0) ** 0.5]
        for kind in (Insertion, Deletion)
        for n in (10, 100, 1000)
    ]
    header = ["Change", "Features", "Updated", "Recomputed"]
    report.table("RMSE of Jaccard, 10,000 pairs, 10 seeds", header, rows)


def time(data, report):
    matrix = entries(data)
    sketch = PermutationMinHash(matrix, K)

    def measure(kind, count):
        change = kind(matrix, count, np.random.default_rng(count))
        fresh = timed(lambda: PermutationMinHash(change.result, K, 1).signatures)
        at_once = timed(change.at_once, lambda: [deepcopy(sketch)])
        singly = timed(change.singly, lambda: [deepcopy(sketch)], repeats=3) / count
        return [fresh * 1e3, at_once * 1e3, fresh / at_once, singly * 1e3, fresh / singly]

    rows = [
        [kind.__name__, count, *measure(kind, count)]
        for kind in (Insertion, Deletion)
        for count in (1, 10, 100)
    ]
    header = ["Change", "Features", "Recompute", "One call", "Speed-up", "Singly, each", "Speed-up"]
    report.table("Milliseconds until the new signatures are in hand", header, rows)
