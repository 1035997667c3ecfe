"""Compensating a feature hasher against remapping it and against doing nothing, on KOS."""

from collections import defaultdict

import numpy as np

from benchmarks.papers import datasets
from benchmarks.papers.report import timed
from lshdb.sketch import FeatureHasher

BINS = 256
COUNTS = (1000, 2000, 3000, 4000)
SEEDS = 30


def adversarial(hasher, count, seed):
    """The features of one random bin after another, until there are `count`."""
    turn = np.random.default_rng(seed).permutation(hasher.bins)
    return np.argsort(turn[hasher.mapping], kind="stable")[:count]


def without(matrix, positions):
    return matrix[:, np.delete(np.arange(matrix.shape[1]), positions)]


def blanked(matrix, positions):
    """No compensation: the old mapping serves on, and the deleted features are 0."""
    result = matrix.copy()
    result.data[np.isin(result.indices, positions)] = 0
    result.eliminate_zeros()
    return result


def after_deletion(matrix, count, seed, binary):
    """Return the matrix after the deletion, and its sketch by each method."""

    def new(dimension=matrix.shape[1], bins=BINS, seed=seed):
        return FeatureHasher(dimension, bins, seed, binary=binary)

    def compensated(**options):
        hasher = new()
        hasher.delete_features(doomed, **options)
        return hasher.transform(rest)

    doomed = adversarial(new(), count, seed)
    rest, fewer = without(matrix, doomed), BINS - count // 1000
    return rest, {
        "compensated": compensated(),
        "remapped": new(rest.shape[1], seed=seed + SEEDS).transform(rest),
        "no compensation": new().transform(blanked(matrix, doomed)),
        "shrunk": compensated(bins=fewer),
        "shrunk by the paper's rule": compensated(bins=fewer, compose=True),
    }


def after_insertion(matrix, count, seed, binary):
    dimension, more = matrix.shape[1], BINS + count // 1000
    landed = np.sort(np.random.default_rng(seed).permutation(dimension)[:count])

    def grown(bins):
        hasher = FeatureHasher(dimension - count, BINS, seed, binary=binary)
        hasher.insert_features(landed - np.arange(count), bins)
        return hasher.transform(matrix)

    return matrix, {
        "expanded": grown(more),
        "remapped": FeatureHasher(dimension, more, seed + SEEDS, binary=binary).transform(matrix),
        "no compensation": grown(BINS),
    }


def mean_squared_errors(matrix, change, counts, binary):
    first, second = datasets.random_pairs(matrix.shape[0], 3000)
    errors = defaultdict(lambda: np.zeros((len(counts), SEEDS)))
    for i, count in enumerate(counts):
        for seed in range(SEEDS):
            result, sketches = change(matrix, count, seed, binary)
            truth = datasets.inner_products(result, first, second)
            for method, sketch in sketches.items():
                estimates = sketch[first].inner_product(sketch[second])
                errors[method][i, seed] = np.mean((estimates - truth) ** 2)
    return errors


def error(data, report):
    counted, panels = datasets.kos(data), {}
    for form, matrix in (("signed", counted), ("binary", datasets.binary(counted))):
        for change, counts in ((after_deletion, COUNTS), (after_insertion, COUNTS[-1:])):
            errors = mean_squared_errors(matrix, change, counts, form == "binary")
            rows = [
                [method, *(f"{e.mean():.3g} ± {e.std() / SEEDS**0.5:.2g}" for e in by_count)]
                for method, by_count in errors.items()
            ]
            title = f"MSE of the inner product ± its standard error, {form}, {change.__name__}"
            report.table(title, ["Features changed", *counts], rows)
            if change is after_deletion:
                panels[form] = {method: (counts, e.mean(axis=1)) for method, e in errors.items()}
    report.plot("features", panels, "features deleted", "MSE of the inner product")


def time(data, report):
    matrix = datasets.kos(data)

    def new():
        return [FeatureHasher(matrix.shape[1], BINS)]

    def measure(count):
        (old,) = new()
        doomed, sketch = adversarial(old, count, 0), old.transform(matrix)
        rest, blank = without(matrix, doomed), blanked(matrix, doomed)
        seconds = [
            timed(lambda h: h.delete_features(doomed), new, 21),
            timed(lambda: FeatureHasher(rest.shape[1], BINS, 1), repeats=21),
            timed(lambda h: h.delete_features(doomed).patch(sketch, matrix), new, 21),
            timed(lambda: FeatureHasher(rest.shape[1], BINS, 1).transform(rest), repeats=21),
            timed(lambda: old.transform(blank), repeats=21),
        ]
        return [count, *(s * 1e3 for s in seconds)]

    header = ["Deleted", "Compensate", "Remap", "Compensate, patch", "Remap, transform"]
    rows = [measure(count) for count in (10, 100, 1000, 4000)]
    report.table("Milliseconds", [*header, "No compensation, transform"], rows)
