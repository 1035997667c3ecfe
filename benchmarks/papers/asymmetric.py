"""Asymmetric minhash against minhash, L2-ALSH and Sign-ALSH at finding the largest overlaps."""

from itertools import islice

import numpy as np

from benchmarks.papers import datasets
from benchmarks.papers.projections import l2_alsh, sign_alsh
from lshdb.sketch import AsymmetricMinHasher, MinHasher

RECALLS = np.arange(1, 10) / 10
DOUBLINGS = 8  # an index has up to 256 tables
TABLES_AT_ONCE = 16


def mh_alsh(sets, queries, k, seed):
    hasher = AsymmetricMinHasher(int(np.diff(sets.indptr).max()), k, seed)
    return hasher.data_signatures(sets), hasher.query_signatures(queries)


def minhash(sets, queries, k, seed):
    return [MinHasher(k, seed).signatures(side) for side in (sets, queries)]


# With each scheme, the most rows that a table may have.
SCHEMES = {
    "MH-ALSH": (mh_alsh, 12),
    "minhash": (minhash, 12),
    "L2-ALSH": (l2_alsh, 20),
    "Sign-ALSH": (sign_alsh, 30),
}


def split(data, name, count, top):
    """Return the stored sets, `count` held-out queries, and each query's `top` largest overlaps."""
    matrix = datasets.as_matrix(datasets.element_lists(data, name))
    random = np.random.default_rng(0)
    order = random.permutation(matrix.shape[0])
    sets, queries = matrix[order[count:]], matrix[order[:count]]
    overlaps = (sets @ queries.T.toarray()).T
    overlaps += random.random(overlaps.shape, np.float32) / 2  # settles ties
    return sets, queries, np.argpartition(-overlaps, top)[:, :top]


def codes(scheme, sets, queries, k, seed):
    """Return the codes of both sides with a row for each hash function."""
    return [np.ascontiguousarray(side.T) for side in SCHEMES[scheme][0](sets, queries, k, seed)]


def precisions(scheme, sets, queries, gold, k):
    """The mean precision at each recall of the top 100, ranking by matching codes (section 6.3)."""
    found, seeds = np.rint(RECALLS * 100).astype(int), 20
    results = []
    for seed, batch in enumerate(np.array_split(np.arange(len(gold)), seeds)):
        stored, asked = codes(scheme, sets, queries[batch], k, seed)
        for query, best in zip(asked.T, gold[batch], strict=True):
            misses = (stored != query[:, None]).view(np.uint8).sum(axis=0, dtype=np.uint8)
            relevant = np.zeros(len(misses), bool)
            relevant[best] = True
            places = np.flatnonzero(relevant[misses.argsort(kind="stable")]) + 1
            results.append(found / places[found - 1])
    return np.mean(results, axis=0)


def ranking(data, report):
    panels = {}
    for name in ("news20", "mnist"):
        task = split(data, name, 500, 100)
        results = {(s, k): precisions(s, *task, k) for k in (32, 128) for s in SCHEMES}
        rows = [[*key, *values[[0, 4, 8]]] for key, values in results.items()]
        header = ["Scheme", "Hashes", "Recall 0.1", "Recall 0.5", "Recall 0.9"]
        report.table(f"Precision for the top 100 of {name}", header, rows)
        panels[f"{name}, 128 hashes"] = {s: (RECALLS, results[s, 128]) for s in SCHEMES}
    report.plot("ranking", panels, "recall of the top 100", "precision")


def tables(scheme, sets, queries):
    """Yield each table as bit fields: [r, q] marks the sets that share r + 1 rows with query q."""
    most, used = SCHEMES[scheme][1], -(-sets.shape[0] // 8)
    for seed in range(2**DOUBLINGS // TABLES_AT_ONCE):
        functions = zip(*codes(scheme, sets, queries, most * TABLES_AT_ONCE, seed), strict=True)
        for _ in range(TABLES_AT_ONCE):
            table = np.zeros((most, queries.shape[0], used + -used % 8), np.uint8)
            for r, (stored, asked) in enumerate(islice(functions, most)):
                values, which = np.unique(asked, return_inverse=True)
                matches = np.packbits(stored == values[:, None], axis=1, bitorder="little")
                table[r, :, :used] = matches[which] & (table[r - 1, :, :used] if r else 0xFF)
            yield table


def scans(scheme, sets, queries, gold):
    """Return recall and fraction scanned, each by [rows - 1, log2(tables)] (section 6.4).

    Each figure is the mean over all the disjoint indexes of its shape that the tables make up.
    Otherwise the best shape would often be one lucky table.
    """
    recall, scanned = np.zeros((2, SCHEMES[scheme][1], DOUBLINGS + 1))
    unpaired = {}
    for index in tables(scheme, sets, queries):
        for level in range(DOUBLINGS + 1):
            hits = np.take_along_axis(index, gold[None] // 8, axis=2) >> gold % 8 & 1
            recall[:, level] += hits.mean(axis=(1, 2))
            scanned[:, level] += np.bitwise_count(index.view(np.uint64)).sum(axis=(1, 2))
            if level not in unpaired:
                unpaired[level] = index
                break
            index |= unpaired.pop(level)
    indexes = 2 ** np.arange(DOUBLINGS, -1, -1)
    return recall / indexes, scanned / indexes / (len(gold) * sets.shape[0])


def least_scan(recall, scanned, wanted):
    """The least fraction scanned at a recall, interpolating between numbers of tables."""
    reaching = [
        np.interp(wanted, r, s) for r, s in zip(recall, scanned, strict=True) if r[-1] >= wanted
    ]
    return min(reaching, default=np.nan)


def buckets(data, report, name):
    task = split(data, name, 200, 10)
    curves = {}
    for scheme in SCHEMES:
        results = scans(scheme, *task)
        curves[scheme] = RECALLS, [least_scan(*results, wanted) for wanted in RECALLS]
    rows = [[scheme, *fractions[::2]] for scheme, (_, fractions) in curves.items()]
    title = f"Least fraction of {name} scanned by recall of the top 10; nan if out of reach"
    report.table(title, ["Scheme", *RECALLS[::2]], rows)
    labels = "recall of the top 10", "fraction scanned"
    report.plot(f"buckets-{name}", {name: curves}, *labels, y_scale="log")
