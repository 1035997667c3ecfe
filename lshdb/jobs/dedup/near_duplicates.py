"""Finding the rows that copy another. It knows nothing of files.

Two rows are copies if their sets of shingles reach the threshold and `is_confirmed` finds nothing
against it. `find_similar` names the rows that could be copies, the keep rule puts them in order,
and `choose_drops` goes through them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128_digest

from lshdb import kernels
from lshdb.files.listener import counted
from lshdb.internal.prefix_join import JoinProgress, PrefixJoin, silent
from lshdb.jobs.dedup.keep_rule import KeepRule
from lshdb.jobs.dedup.lcs import lcs_similarity
from lshdb.jobs.dedup.shingles import CellsByField, ShingleStore, encode_columns, shingle_rows
from lshdb.kernels.layout import COLUMN_BITS, JACCARD, Flags, Hashes
from lshdb.kernels.sources import Ids
from lshdb.keywords import option

# After so many unconfirmed pairs, a row is dropped only as an exact copy. Otherwise rows that are
# alike and yet all differ would each be compared with each.
_MOST_REFUSALS = 16

# The estimate of boilerplate.
_FEWEST_PAIRS = 10
_SAMPLED_PAIRS = 64
_SAMPLED_ROWS = 200  # at first; the sample grows with the rows, to five times as many
_SAMPLED_SHINGLES = 2000  # of each row


class DedupRules(NamedTuple):
    """What makes two rows copies, and which of them stays. See `lshdb.dedup` for each."""

    threshold: float
    loose: bool
    keep: KeepRule


class SimilarRows(NamedTuple):
    """The rows, `old` and `new`, each ascending, whose set reaches the threshold with another's.

    `join` lists a row's partners. `undroppable` flags the old rows and those dropped already.
    """

    shingles: ShingleStore
    join: PrefixJoin
    old: Ids
    new: Ids
    undroppable: Flags


def find_similar(
    shingles: ShingleStore,
    rules: DedupRules,
    old_count: int,
    is_dropped: Flags,
    progress: JoinProgress = silent,
) -> SimilarRows:
    """Joins the rows with themselves, and returns those that have a partner at the threshold.

    The first `old_count` rows are old, and all stay. Those flagged in `is_dropped` are left out.
    """
    join = PrefixJoin(shingles.sets, rules.threshold, progress)
    partnered = join.partnered()
    partnered = partnered[~is_dropped[partnered]]
    old, new = np.split(partnered, [int(partnered.searchsorted(old_count))])
    undroppable = is_dropped.copy()
    undroppable[:old_count] = True
    return SimilarRows(shingles, join, old, new, undroppable)


def choose_drops(
    similar: SimilarRows, preferred: Ids, rules: DedupRules, progress: JoinProgress = silent
) -> Iterator[tuple[int, int, float]]:
    """Yields each row to drop, with the row that is kept in its place and their score.

    The old rows come first, and then the new ones in the order `preferred`. Each that has not been
    dropped by its turn is kept, and drops its confirmed copies. So a row is never dropped for one
    that is itself dropped.
    """
    sets, sequences = similar.shingles.sets, similar.shingles.sequences
    done = similar.undroppable.copy()  # the rows that the join need no longer list
    refusals = np.zeros(len(done), np.uint8)
    first_with_digest: dict[bytes, int] = {}  # among the old rows and the often refused

    def digest(row: int) -> bytes:
        """Returns bytes that only exact copies of the row share."""
        return xxh3_128_digest(sets[row].tobytes() + sequences[row].tobytes())

    turns = np.concatenate([similar.old, preferred])
    for turn, row in enumerate(map(int, turns)):
        if turn % 1024 == 0:
            progress("dropping", turn, len(turns))
        is_old = turn < len(similar.old)
        if is_old or not done[row]:
            done[row] = True
            for score, other, _, _ in similar.join.remaining(row, done):
                if is_confirmed(
                    (sets[row], sets[other]), (sequences[row], sequences[other]), rules
                ):
                    done[other] = True
                    yield other, row, score
                else:
                    refusals[other] += 1
                    done[other] = refusals[other] == _MOST_REFUSALS
            if is_old:
                first_with_digest.setdefault(digest(row), row)
        elif refusals[row] == _MOST_REFUSALS:
            original = first_with_digest.setdefault(digest(row), row)
            if original != row:
                yield row, original, 1.0


def copy_score(columns: CellsByField, rules: DedupRules) -> float:
    """Returns the score of the two rows in `columns` if they are copies, and otherwise 0."""
    pair = shingle_rows(encode_columns(columns), loose=rules.loose)
    sets = pair.sets.row(0), pair.sets.row(1)
    sequences = pair.sequences.row(0), pair.sequences.row(1)
    score = _jaccard(*sets)
    return score if score >= rules.threshold and is_confirmed(sets, sequences, rules) else 0.0


def is_confirmed(
    sets: tuple[Hashes, Hashes], sequences: tuple[Hashes, Hashes], rules: DedupRules
) -> bool:
    """Returns whether two rows whose sets reach the threshold are copies.

    They are unless a cell alone falls short of the threshold, or the order of their shingles does.
    `sets` and `sequences` are the two rows' parts of `ShingledRows`.
    """
    return not (
        _a_cell_differs(*sets, rules.threshold) or _the_order_differs(*sequences, rules.threshold)
    )


def _a_cell_differs(ours: Hashes, theirs: Hashes, threshold: float) -> bool:
    """Returns whether the two sets' shingles of some one column fall short of the threshold.

    Thus two questions on one passage are two rows, however long the passage.
    """
    both = np.concatenate([ours, theirs])
    if not np.bitwise_or.reduce(both) & COLUMN_BITS:
        return False
    columns, column_numbers = np.unique(both & COLUMN_BITS, return_inverse=True)
    our_columns, their_columns = column_numbers[: len(ours)], column_numbers[len(ours) :]
    our_sizes = np.bincount(our_columns, minlength=len(columns))
    their_sizes = np.bincount(their_columns, minlength=len(columns))
    shared = np.bincount(our_columns[_is_among(ours, theirs)], minlength=len(columns))
    return bool((shared / (our_sizes + their_sizes - shared) < threshold).any())


def _the_order_differs(ours: Hashes, theirs: Hashes, threshold: float) -> bool:
    """Returns whether two sequences of shingles fall short of the threshold, when order counts.

    Only repetitive rows have a sequence. Their sets say little: any two long rows of zeros and ones
    have the same shingles.
    """
    if not (len(ours) and len(theirs)):
        return False
    return lcs_similarity(ours.tolist(), theirs.tolist()) < threshold


def count_boilerplate(
    shingles: ShingleStore, pairs: NDArray[np.int64], is_dropped: Flags, threshold: float
) -> int:
    """Estimates how many of these pairs of rows are alike only in text that many rows have.

    Such a pair falls below half the threshold without the shingles that three or more of a sample
    of the kept rows have. Returns 0 if there are few pairs, or under a tenth of them are such.
    """
    if len(pairs) < _FEWEST_PAIRS:
        return 0
    kept = np.flatnonzero(~is_dropped)
    sample_size = min(_SAMPLED_ROWS + len(kept) // 200, 5 * _SAMPLED_ROWS)
    sampled_rows = kept[:: 1 + len(kept) // sample_size].tolist()
    sample = np.concatenate([shingles.sets[row][:_SAMPLED_SHINGLES] for row in sampled_rows])
    sample.sort()
    # In sorted order, a shingle that occurs three times equals the one two places before it.
    common = sample[2:][sample[2:] == sample[:-2]]
    if not len(common):
        return 0

    def own_shingles(row: int) -> Hashes:
        """Returns the row's set less the common shingles."""
        return shingles.sets[row][~_is_among(shingles.sets[row], common)]

    tried = pairs[:: 1 + len(pairs) // _SAMPLED_PAIRS].tolist()
    scores = [_jaccard(own_shingles(ours), own_shingles(theirs)) for ours, theirs in tried]
    alike = len([score for score in scores if score < threshold / 2])
    return alike * len(pairs) // len(tried) if 10 * alike >= len(tried) else 0


def boilerplate_warning(count: int, check_with: str) -> tuple[str, str]:
    """Returns the subject and the text of the warning that `count` drops rest on boilerplate.

    `check_with` is the keyword of the caller's option that shows the drops.
    """
    return (
        f"about {counted(count, 'drop')}",
        "the two rows share little but text that many others have too, such as a licence; "
        f"check with {option(check_with)}, and strip that text or raise {option('threshold')}",
    )


def _is_among(hashes: Hashes, others: Hashes) -> Flags:
    """Returns whether each of the hashes is one of the `others`, which are sorted."""
    found: Flags = others.take(others.searchsorted(hashes), mode="clip") == hashes
    return found


def _jaccard(ours: Hashes, theirs: Hashes) -> float:
    """Returns the Jaccard similarity of two sets of distinct hashes."""
    shared = len(np.intersect1d(ours, theirs, assume_unique=True))
    return kernels.score(JACCARD, shared, len(ours), len(theirs))
