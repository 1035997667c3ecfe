"""Finding the rows that copy another. It knows nothing of files.

Two rows are copies if their sets reach the threshold, and neither of two doubts speaks against it.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128_digest

from lshdb import kernels
from lshdb.jobs.dedup.compared import Columns, RowSets, row_sets, sources_of
from lshdb.jobs.dedup.ordered import ordered_similarity
from lshdb.kernels.layout import COLUMN_BITS, JACCARD, Flags, Hashes, Match
from lshdb.kernels.sources import Ids
from lshdb.search.prefixes import Collection, PrefixJoin, Progress

_PATIENCE = 16  # refusals, after which a row is compared only for an exact copy
_FEW_PAIRS, _SAMPLE, _MOST_RUNS = 10, 200, 2000  # for the look at boilerplate


def is_confirmed(
    sets: tuple[Hashes, Hashes], sequences: tuple[Hashes, Hashes], threshold: float
) -> bool:
    """For two rows of `RowSets` whose sets reach the threshold."""
    return not _a_cell_differs(*sets, threshold) and not _the_order_differs(*sequences, threshold)


def _a_cell_differs(ours: Hashes, theirs: Hashes, threshold: float) -> bool:
    """Two questions on one passage are two rows, however long the passage."""
    both = np.concatenate([ours, theirs])
    if not np.bitwise_or.reduce(both) & COLUMN_BITS:
        return False
    columns, places = np.unique(both & COLUMN_BITS, return_inverse=True)
    shared = places[: len(ours)][theirs.take(theirs.searchsorted(ours), mode="clip") == ours]
    left, right, common = (
        np.bincount(part, minlength=len(columns))
        for part in (places[: len(ours)], places[len(ours) :], shared)
    )
    return bool((common / (left + right - common) < threshold).any())


def _the_order_differs(ours: Hashes, theirs: Hashes, threshold: float) -> bool:
    """Any two long rows of zeros and ones have the same runs."""
    if not (len(ours) and len(theirs)):
        return False
    return ordered_similarity(ours.tolist(), theirs.tolist()) < threshold


def _jaccard(ours: Hashes, theirs: Hashes) -> float:
    shared = len(np.intersect1d(ours, theirs, assume_unique=True))
    return kernels.score(JACCARD, shared, len(ours), len(theirs))


def similarity(columns: Columns, threshold: float, loose: bool) -> float:
    """The score of two rows if they are copies, and otherwise 0."""
    made = row_sets(sources_of(columns), loose=loose)
    sets, sequences = ((rows.row(0), rows.row(1)) for rows in made)
    score = _jaccard(*sets)
    return score if score >= threshold and is_confirmed(sets, sequences, threshold) else 0.0


class Rows:
    """The sets of some rows, numbered as they come."""

    def __init__(self) -> None:
        self.sets, self.sequences = Collection(roomy=True), Collection()

    def __len__(self) -> int:
        return len(self.sets)

    def extend(self, rows: RowSets) -> None:
        self.sets.extend(rows.sets.values, rows.sets.sizes())
        self.sequences.extend(rows.sequences.values, rows.sequences.sizes())


def copies(
    rows: Rows,
    threshold: float,
    order: Callable[[Ids], Ids],
    settled: int,
    gone: Flags,
    progress: Progress,
) -> Iterator[tuple[int, list[Match]]]:
    """Each kept row that has copies, with them.

    `order` arranges some rows, the most wanted first. The first `settled` rows all stay. Those
    that are `gone` play no part.
    """
    join = PrefixJoin(rows.sets, threshold, progress)
    partnered, done = join.partnered(), gone.copy()
    done[:settled] = True
    partnered = partnered[~gone[partnered]]
    old, new = np.split(partnered, [int(partnered.searchsorted(settled))])
    refusals, originals = np.zeros(len(rows), np.uint8), dict[bytes, int]()

    def identity(row: int) -> bytes:
        return xxh3_128_digest(rows.sets[row].tobytes() + rows.sequences[row].tobytes())

    def take(kept: int, other: int) -> bool:
        sets = rows.sets[kept], rows.sets[other]
        if is_confirmed(sets, (rows.sequences[kept], rows.sequences[other]), threshold):
            done[other] = True
            return True
        # Otherwise rows that are alike and yet all differ would each be compared with each.
        refusals[other] += 1
        done[other] = refusals[other] == _PATIENCE
        return False

    for step, row in enumerate(map(int, np.concatenate([old, order(new)]))):
        if step % 1024 == 0:
            progress("dropping", step, len(partnered))
        if row < settled or not done[row]:
            done[row] = True
            if found := [match for match in join.remaining(row, done) if take(row, match[1])]:
                yield row, found
            if row < settled:
                originals.setdefault(identity(row), row)
        elif refusals[row] == _PATIENCE:
            kept, size = originals.setdefault(identity(row), row), len(rows.sets[row])
            if kept != row:
                yield kept, [(1.0, row, size, size)]


def alike_in_boilerplate(
    rows: Rows, pairs: NDArray[np.int64], gone: Flags, threshold: float
) -> int:
    """About how many of the pairs fall below half the threshold without their common runs.

    0 unless it is a tenth of them. A run is common if several of a sample of the kept rows have it.
    """
    if len(pairs) < _FEW_PAIRS:
        return 0
    kept = np.flatnonzero(~gone)
    step = 1 + len(kept) // min(_SAMPLE + len(kept) // 200, 5 * _SAMPLE)
    sample = [rows.sets[row][:_MOST_RUNS] for row in kept[::step].tolist()]
    runs = np.sort(np.concatenate(sample))
    common, tried, alike = runs[2:][runs[2:] == runs[:-2]], pairs[:: 1 + len(pairs) // 64], 0
    for pair in tried.tolist() if len(common) else ():
        ours, theirs = (rows.sets[row] for row in pair)
        ours, theirs = (
            s[common.take(common.searchsorted(s), mode="clip") != s] for s in (ours, theirs)
        )
        alike += _jaccard(ours, theirs) < threshold / 2
    return alike * len(pairs) // len(tried) if 10 * alike >= len(tried) else 0
