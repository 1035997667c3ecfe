"""What a run tells of its result beside the counts: what it spared, and what may be wrong."""

from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from lshdb import kernels
from lshdb.files import fields
from lshdb.files.listener import counted
from lshdb.internal.prefix_join import SetCollection
from lshdb.jobs.dedup.near_duplicates import DedupRules, is_among
from lshdb.kernels.layout import JACCARD, Flags, Hashes
from lshdb.keywords import option

_LARGE_GROUP = 20  # inexact copies of one row

# The estimate of boilerplate.
_FEWEST_PAIRS = 10
_SAMPLED_PAIRS = 64
_SAMPLED_ROWS = 200  # at first; the sample grows with the rows, to five times as many
_SAMPLED_SHINGLES = 2000  # of each row


def notes(spared: int, differing: int, left_out: Collection[str]) -> list[str]:
    """Returns the notes on the `spared` rows, and on drops `differing` in a `left_out` field."""
    found = []
    if spared:
        found.append(
            f"kept {counted(spared, 'similar row')} with content of "
            f"{'its' if spared == 1 else 'their'} own; {option('loose', True)} drops such rows"
        )
    if differing:
        found.append(
            f"in {counted(differing, 'drop')} a field that was left out differed "
            f"({fields.listed(list(left_out))}); {option('on')} names the fields to compare"
        )
    return found


def warnings(
    boilerplate: int, most_copies: int, rules: DedupRules, check_with: str
) -> list[tuple[str, str]]:
    """Returns a subject and a warning if many drops may be wrong.

    `boilerplate` of them rest on common text, and `most_copies` are inexact copies of one row.
    `check_with` is the keyword of the caller's option that shows the drops.
    """
    if boilerplate:
        warning = (
            "the two rows share little but text that many others have too, such as a licence; "
            f"check with {option(check_with)}, and strip that text or raise {option('threshold')}"
        )
        return [(f"about {counted(boilerplate, 'drop')}", warning)]
    if most_copies >= _LARGE_GROUP and not rules.loose:
        warning = (
            "they differ from one kept row as reposts do, but so would letters to many people; "
            f"check with {option(check_with)}, or pass {option('threshold', 1)} to keep them"
        )
        return [(counted(most_copies, "drop"), warning)]
    return []


def count_boilerplate(
    sets: SetCollection, pairs: NDArray[np.int64], is_dropped: Flags, threshold: float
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
    sample = np.concatenate([sets[row][:_SAMPLED_SHINGLES] for row in sampled_rows])
    sample.sort()
    # In sorted order, a shingle that occurs three times equals the one two places before it.
    common = sample[2:][sample[2:] == sample[:-2]]
    if not len(common):
        return 0

    def own_shingles(row: int) -> Hashes:
        """Returns the row's set less the common shingles."""
        return sets[row][~is_among(sets[row], common)]

    tried = pairs[:: 1 + len(pairs) // _SAMPLED_PAIRS].tolist()
    scores = [jaccard(own_shingles(ours), own_shingles(theirs)) for ours, theirs in tried]
    alike = len([score for score in scores if score < threshold / 2])
    return alike * len(pairs) // len(tried) if 10 * alike >= len(tried) else 0


def jaccard(ours: Hashes, theirs: Hashes) -> float:
    """Returns the Jaccard similarity of two sets of distinct hashes."""
    shared = len(np.intersect1d(ours, theirs, assume_unique=True))
    return kernels.score(JACCARD, shared, len(ours), len(theirs))
