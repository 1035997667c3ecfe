"""b-bit and one permutation hashing against plain minhash, on news20."""

from functools import partial

import numpy as np

from benchmarks.papers import datasets
from benchmarks.papers.report import timed
from lshdb.sketch import BBitSignature, MinHasher, OnePermutationHasher

Densified = partial(OnePermutationHasher, densify=True)

METHODS = {
    "minhash, 32 bits": (MinHasher, 32),
    "minhash, b = 4": (MinHasher, 4),
    "minhash, b = 2": (MinHasher, 2),
    "minhash, b = 1": (MinHasher, 1),
    "one permutation, 32 bits": (OnePermutationHasher, 32),
    "densified, 32 bits": (Densified, 32),
    "densified, b = 1": (Densified, 1),
}
TIMED = ("minhash, 32 bits", "minhash, b = 1", "one permutation, 32 bits", "densified, 32 bits")
BUDGETS = (256, 1024, 4096)


def sketch(method, k, seed, sets):
    hasher, b = METHODS[method]
    signatures = hasher(k, seed).signatures(sets)
    return signatures if b == 32 else BBitSignature(signatures, b)


def rmse(method, budget, sets, others, truth):
    k = budget // METHODS[method][1]
    errors = [
        sketch(method, k, seed, sets).jaccard(sketch(method, k, seed, others)) - truth
        for seed in range(10)
    ]
    return np.mean(np.square(errors)) ** 0.5


def error(data, report):
    matrix = datasets.as_matrix(datasets.element_lists(data, "news20"))
    random = np.random.default_rng(0)
    some = matrix[random.permutation(matrix.shape[0])[:3000]]
    exact, panels = datasets.jaccards(some, matrix), {}
    for centre in (0.5, 0.1):
        first, second = random.permutation(np.argwhere(abs(exact - centre) <= 0.05))[:400].T
        pairs = some[first], matrix[second], exact[first, second]
        errors = {m: np.array([rmse(m, bits, *pairs) for bits in BUDGETS]) for m in METHODS}
        plain = errors["minhash, 32 bits"]
        rows = [[m, *e, np.mean((plain / e) ** 2)] for m, e in errors.items()]
        title = f"RMSE on {len(first)} pairs of Jaccard {centre} ± 0.05, 10 seeds"
        report.table(title, ["Bits a set", *BUDGETS, "Plain MSE / this MSE"], rows)
        panels[f"Jaccard near {centre}"] = {m: (BUDGETS, e) for m, e in errors.items()}
    report.plot("bits", panels, "bits stored for a set", "RMSE", "log", "log")


def time(data, report):
    sets = datasets.element_lists(data, "news20")[:5000]
    words = [str(n) for n in range(500_000)]
    for name, batch, sizes in (
        ("5,000 messages", sets, (128, 1024)),
        ("one set of 500,000", [words], (128, 1024, 8192)),
    ):
        unit = 1e9 / sum(map(len, batch))
        rows = [[m, *(timed(partial(sketch, m, k, 0, batch)) * unit for k in sizes)] for m in TIMED]
        report.table(f"Nanoseconds an element to sketch {name}", ["k", *sizes], rows)

    rows = []
    for method, k in (("minhash, 32 bits", 128), ("minhash, b = 1", 384)):
        batch = sketch(method, k, 0, sets)
        rows.append([method, k, timed(partial(batch[0].jaccard, batch), repeats=21) / 5000 * 1e9])
    title = "Nanoseconds a comparison, at equal variance for Jaccard 0.5"
    report.table(title, ["Method", "k", "Time"], rows)
