"""One peer, from a JSON Lines file to a count of near-duplicates. benchmarks.dedup runs this.

    python benchmarks/dedup_peers.py PEER FILE [--drops]

Each compares runs of three words at 0.8, with 128 hashes, in the bands of its own examples.
rensa and FastSketchLSH do not cut text, so a process on each core does that for them: into
strings, as their guides show, or with NumPy into hashes, which is faster. With --drops it prints
the rows that are dropped when the first of each kind is kept.
"""

import gzip
import os
import sys
from array import array
from itertools import accumulate, chain
from pathlib import Path

from msgspec.json import decode

CORES = len(os.sched_getaffinity(0))
BATCH = 1 << 20


def texts_of(block):
    return [decode(line)["text"] for line in block.splitlines()]


def blocks(path):
    with gzip.open(path) if path.endswith(".gz") else Path(path).open("rb") as file:
        while block := file.read(BATCH):
            yield block + file.readline()


def on_every_core(function, path):
    from multiprocessing import get_context

    with get_context("fork").Pool(CORES) as pool:
        yield from pool.imap(function, blocks(path))


def as_strings(block):
    split = (text.lower().split() for text in texts_of(block))
    return [list(map(" ".join, zip(w, w[1:], w[2:], strict=False))) or [" ".join(w)] for w in split]


def as_hashes(block):
    """The runs' hashes end to end, and where each text's begin and the last end."""
    import numpy as np

    split = [text.lower().split() for text in texts_of(block)]
    for words in split:
        words += [""] * (3 - len(words))
    lengths = np.fromiter(map(len, split), np.int64, len(split))
    words = np.fromiter(map(hash, chain.from_iterable(split)), np.int64, lengths.sum())
    runs = (words[:-2] * 0x2545F4914F6CDD1D + words[1:-1]) * 0x2545F4914F6CDD1D + words[2:]
    ends, within = lengths.cumsum(), np.ones(len(words), bool)
    within[ends - 1] = within[ends - 2] = False
    return runs[within[:-2]].view(np.uint64), np.r_[0, (lengths - 2).cumsum()].astype(np.uint64)


def hashed_by_rensa(block):
    from rensa import RMinHash

    sets = RMinHash.hash_token_sets(as_strings(block))
    return array("Q", chain.from_iterable(sets)), array("Q", accumulate(map(len, sets), initial=0))


def rensa(path, drops, cut):
    from rensa import RMinHash, RMinHashLSH

    index, count, flagged, rows = RMinHashLSH(0.8, 128, 8), 0, 0, []
    for hashes, bounds in on_every_core(cut, path):
        matrix = RMinHash.digest_matrix_from_flat_token_hashes(hashes, bounds, 128, 42)
        flagged += sum(index.insert_matrix_and_query_duplicate_flags(matrix, count))
        count += len(bounds) - 1
        rows += matrix.to_rows() if drops else []
    return sharing_a_band(rows, 8) if drops else flagged


def sketch_strings(block):
    from FastSketchLSH import FastSimilaritySketch

    return FastSimilaritySketch(size=128, seed=42).batch(as_strings(block), num_threads=1)


def sketch_hashes(block):
    from FastSketchLSH import FastSimilaritySketch

    sketcher = FastSimilaritySketch(size=128, seed=42)
    return sketcher.batch_csr(*as_hashes(block), prehashed=True, num_threads=1)


def fastsketch(path, drops, sketch):
    import numpy as np
    from FastSketchLSH import LSH

    matrix = np.concatenate(list(on_every_core(sketch, path)))
    if drops:
        return sharing_a_band(matrix.tolist(), 16)
    return int(LSH(num_perm=128, num_bands=16).insert_and_query_duplicates(matrix).sum())


def gaoya(path, drops):
    from gaoya.minhash import MinHashStringIndex

    index = MinHashStringIndex(32, 0.8, 16, 8, None, "word", True, (3, 3), "smallvec")
    texts = [text for block in blocks(path) for text in texts_of(block)]
    index.par_bulk_insert_docs(list(range(len(texts))), texts)
    dropped = set()
    for row, found in enumerate(index.par_bulk_query(texts)):
        if len(found) > 1 and row not in dropped:
            dropped.update(other for other in found if other > row)
    return sorted(dropped) if drops else len(dropped)


def sharing_a_band(signatures, count):
    """The peers' own flags mark both rows of a pair. This is their rule, less the kept rows."""
    kept, dropped, rows = set(), [], 128 // count
    for row, signature in enumerate(signatures):
        bands = {(band, *signature[band * rows : (band + 1) * rows]) for band in range(count)}
        if bands & kept:
            dropped.append(row)
        else:
            kept |= bands
    return dropped


def rensa_with_numpy(path, drops):
    import numpy  # noqa: F401  # once, before the workers are forked

    return rensa(path, drops, as_hashes)


PEERS = {
    "gaoya": gaoya,
    "rensa": lambda *arguments: rensa(*arguments, hashed_by_rensa),
    "FastSketchLSH": lambda *arguments: fastsketch(*arguments, sketch_strings),
    "rensa+NumPy": rensa_with_numpy,
    "FastSketchLSH+NumPy": lambda *arguments: fastsketch(*arguments, sketch_hashes),
}

if __name__ == "__main__":
    print(PEERS[sys.argv[1]](sys.argv[2], "--drops" in sys.argv))
