"""The ℓ-buffered k-MinHash against vanilla minhash (ℓ = 1) and against the BSS sketch."""

from functools import partial

import numpy as np
from scipy import sparse

from benchmarks.papers import datasets
from benchmarks.papers.bss import BSS
from benchmarks.papers.report import timed
from lshdb.kernels import hash_elements
from lshdb.sketch import BufferedMinHash, MinHasher, choose_bands
from lshdb.sketch.family import HashFamily

PAPERS_ALPHA = 0.1


def random_elements(count, seed=0):
    return np.random.default_rng(seed).choice(2**32, count, replace=False)


def stress_kernels(elements, k, depth):
    """Insert every element, then delete each, recovering at every fault.

    Return the number of deletions made by the time of each fault.

    `BufferedMinHash.update` would serve the whole stream with one recovery, so this drives its
    kernels directly. A recovery reads the set again, and so hashes it again.
    """
    family, hashes = HashFamily(k, 0), hash_elements(elements)
    deleted, faults = 0, []
    while deleted < len(elements):
        state = family.new_buffers(depth)
        family.update_buffers(state, hash_elements(elements[deleted:]), True)
        deleted += family.update_buffers(state, hashes[deleted:], False) + 1
        faults.append(deleted)
    return faults


def recoveries_alone(elements, k, faults):
    """The least that vanilla minhash must do: a plain signature at each fault."""
    hasher = MinHasher(k)
    for deleted in faults:
        hasher.signature(elements[deleted:])


def stress_calls(elements, k, depth):
    """The same through `BufferedMinHash`, with one Python call for each update."""
    deleted = 0
    sketch = BufferedMinHash(k, recover=lambda: elements[deleted:], depth=depth)
    for element in elements.tolist():
        sketch.insert(element)
    for element in elements.tolist():
        deleted += 1
        sketch.delete(element)


def time(_data, report):
    def measure(power):
        elements, faults = random_elements(2**power), []
        vanilla = timed(lambda: faults.extend(stress_kernels(elements, 2000, 1)), repeats=1)
        buffered = timed(partial(stress_kernels, elements, 2000, 32))
        least = timed(partial(recoveries_alone, elements, 2000, faults), repeats=1)
        by_call = [timed(partial(stress_calls, elements, 2000, d), repeats=1) for d in (1, 32)]
        yield "the same kernels", vanilla, buffered
        yield "a Python call an update", *by_call
        yield "kernels; ℓ = 1 only signs afresh", least, buffered

    rows = [
        [name, f"2^{power}", vanilla, buffered, vanilla / buffered]
        for power in (12, 16)
        for name, vanilla, buffered in measure(power)
    ]
    title = "Seconds for n insertions and then n deletions, k = 2000"
    report.table(title, ["Through", "n", "ℓ = 1", "ℓ = 32", "Speed-up"], rows)


def faults(_data, report):
    depths, elements = (1, 2, 4, 8, 16, 32, 64, 128), random_elements(2**16)
    counts = {
        f"k = {k}": [len(stress_kernels(elements, k, d)) for d in depths] for k in (100, 2000)
    }
    report.table("Faults, n = 2^16", ["ℓ", *depths], [[k, *row] for k, row in counts.items()])
    curves = {k: (depths, row) for k, row in counts.items()}
    report.plot("faults", {"65,536 deletions": curves}, "buffer depth ℓ", "faults", "log", "log")


def streamed(members, k, depth):
    """Sketch a set that arrives among as many strangers, who then leave."""
    strangers = -1 - members
    buffered, bss = BufferedMinHash(k, recover=lambda: members, depth=depth), BSS(cells=k)
    for elements, step in ((strangers, 1), (members, 1), (strangers, -1)):
        buffered.update(elements, step)
        bss.update(elements, step)
    return buffered.signature, bss


def error(_data, report):
    """Equal memory of 1024 × 17 words, on sets that hold 5% of a universe of 2^17."""
    random, size = np.random.default_rng(0), 2**17 // 20
    plain, wide = MinHasher(1024), MinHasher(1024 * 17)

    def errors(jaccard):
        shared = round(2 * size * jaccard / (1 + jaccard))
        union = random.choice(2**17, 2 * size - shared, replace=False)
        sets = union[:size], union[-size:]
        buffered, bss = zip(*(streamed(members, 1024, 17) for members in sets), strict=True)
        sampled = [plain.signatures(s.sample(a) for s in bss) for a in (PAPERS_ALPHA, 0.005)]
        pairs = buffered, wide.signatures(sets), *sampled
        return [first.jaccard(second) - shared / len(union) for first, second in pairs]

    rows = [
        [jaccard, *np.mean([np.square(errors(jaccard)) for _ in range(200)], axis=0) ** 0.5]
        for jaccard in (0.1, 0.3, 0.5, 0.7, 0.9)
    ]
    header = ["Jaccard", "Buffered", "Vanilla, 17 × k", "BSS, α = 0.1", "BSS, α = 0.005"]
    report.table("RMSE over 200 pairs", header, rows)


def candidates(signatures, rows, count):
    """Mark the pairs of sets that share a band. Empty samples share none."""
    keys = signatures.band_keys(rows, count)
    buckets = np.unique(keys, return_inverse=True)[1].reshape(-1)
    filled = np.repeat(signatures.cardinality() > 0, count).astype(np.float32)
    member = sparse.csr_array((filled, buckets, np.arange(len(keys) + 1) * count))
    member.eliminate_zeros()
    return np.triu((member @ member.T).toarray() > 0, 1)


def pairs(data, report):
    graph = datasets.facebook(data)
    exact = np.triu(datasets.jaccards(graph, graph), 1)
    neighbourhoods = np.split(graph.indices.astype(np.int64), graph.indptr[1:-1])
    signatures, bss = zip(*(streamed(members, 2100, 12) for members in neighbourhoods), strict=True)
    hasher = MinHasher(2100)
    buffered = hasher.adopt(signatures)
    sampled = hasher.signatures(sketch.sample(PAPERS_ALPHA) for sketch in bss)
    bss_found = {(r, 2100 // r): candidates(sampled, r, 2100 // r) for r in (2, 3, 4, 5, 6, 8, 12)}

    def scores(bands, found, truth):
        hits = (found & truth).sum()
        precision, recall = hits / found.sum(), hits / truth.sum()
        return [*bands, precision, recall, 2 * precision * recall / (precision + recall)]

    rows = []
    for threshold in (0.1, 0.4):
        truth, bands = exact >= threshold, choose_bands(threshold, 0.8, 2100)
        ours = scores(bands, candidates(buffered, *bands), truth)
        best = max((scores(*found, truth) for found in bss_found.items()), key=lambda s: s[-1])
        rows += [
            [threshold, truth.sum(), "buffered", *ours],
            [threshold, truth.sum(), "BSS", *best],
        ]
    header = ["Jaccard", "True pairs", "Sketch", "Rows", "Bands", "Precision", "Recall", "F1"]
    report.table("All pairs of Facebook neighbourhoods", header, rows)
