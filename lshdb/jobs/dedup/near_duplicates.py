"""Finding the rows that copy another. It knows nothing of files.

Two rows are copies if their sets of shingles reach the threshold, `is_confirmed` finds nothing
against it, and the template guard lets one go. `find_copies` is the whole of that, for every kind
of source.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128_digest

from lshdb import kernels
from lshdb.internal.prefix_join import JoinProgress, PrefixJoin, SetCollection, silent
from lshdb.jobs.dedup.guard import own_words, templates
from lshdb.jobs.dedup.guard.differences import Words
from lshdb.jobs.dedup.keep_rule import KeepRule
from lshdb.jobs.dedup.lcs import lcs_similarity
from lshdb.jobs.dedup.shingles import ShingleStore
from lshdb.kernels.layout import COLUMN_BITS, U64, Flags, Hashes
from lshdb.kernels.sources import Ids

# After so many unconfirmed pairs, a row is dropped only as an exact copy. Otherwise rows that are
# alike and yet all differ would each be compared with each.
_MOST_REFUSALS = 16


class DedupRules(NamedTuple):
    """What makes two rows copies, and which of them stays. See `lshdb.dedup` for each."""

    threshold: float
    loose: bool
    strict: bool
    keep: KeepRule


class Verdict(NamedTuple):
    """A `row` that reaches the threshold with an `other`, which comes before it, and their score.

    If it `is_copy`, it is dropped for that other row, which is kept. Otherwise it was spared, and
    a later verdict may still drop either of the two.
    """

    row: int
    other: int
    score: float
    is_copy: bool


def find_copies(
    shingles: ShingleStore,
    rules: DedupRules,
    old_count: int = 0,
    is_dropped: Flags | None = None,
    keep_values: Callable[[Ids], Any] | None = None,
    progress: JoinProgress = silent,
) -> Iterator[Verdict]:
    """Yields the verdicts on the new rows that reach the threshold with another row.

    The first `old_count` rows are old, and all stay. Those flagged in `is_dropped` are left out.
    `keep_values` returns the values by which the keep rule orders some rows, if it needs any.
    """
    done = np.zeros(len(shingles), bool) if is_dropped is None else is_dropped.copy()
    join = PrefixJoin(shingles.sets, rules.threshold, progress)
    partnered = join.partnered()
    partnered = partnered[~done[partnered]]
    old, new = np.split(partnered, [int(partnered.searchsorted(old_count))])
    values = keep_values(new) if keep_values and rules.keep.needs_values else []
    turns = np.concatenate([old, rules.keep.order(new, values)])
    if not rules.loose:
        fillings: dict[int, int] = {}
        for family in _families(join, turns, done.copy(), progress):
            if found := _template_fillings(family, shingles):
                fillings |= found
                yield from (link for link in family[1:] if link.row >= old_count)
        yield from _copies_within_templates(shingles, rules, turns, old_count, fillings)
        done[list(fillings)] = True
        turns = turns[~done[turns]]
        join.restart()
    yield from _take_turns(shingles, rules, join, turns, old_count, done, progress)


def count_spared(verdicts: Sequence[Verdict]) -> int:
    """Returns how many rows stay beside a similar one that stays too, given all the verdicts."""
    dropped = {verdict.row for verdict in verdicts if verdict.is_copy}
    return len({row for row, other, _, _ in verdicts if dropped.isdisjoint((row, other))})


def _families(
    join: PrefixJoin, turns: Ids, done: Flags, progress: JoinProgress
) -> Iterator[list[Verdict]]:
    """Yields each row that is in no family yet with its partners and theirs, and flags them done.

    Each comes with the row that brought it in. Going two steps finds a template whose first row is
    at its fringe, and going no further keeps all of a family alike enough to be aligned.
    """
    for turn, first in enumerate(map(int, turns)):
        if turn % 1024 == 0:
            progress("finding templates", turn, len(turns))
        if done[first]:
            continue
        done[first] = True
        family = [Verdict(first, first, 1.0, False), *_take_partners(join, first, done)]
        for member in family[1:]:
            if member.score < 1:
                family += _take_partners(join, member.row, done)
        yield family


def _take_partners(join: PrefixJoin, row: int, done: Flags) -> list[Verdict]:
    """Returns the row's partners that are not done, each as spared for now, and flags them."""
    found = [Verdict(other, row, score, False) for score, other, _, _ in join.remaining(row, done)]
    for partner in found:
        done[partner.row] = True
    return found


def _template_fillings(family: list[Verdict], shingles: ShingleStore) -> dict[int, int]:
    """Returns for each row a hash of how it fills its family's template; nothing if there is none.

    Rows with equal sets count as one, and get the same.
    """
    if len(family) < templates.FEWEST_FILLINGS:
        return {}
    first_with_set: dict[bytes, int] = {}
    originals = {
        row: first_with_set.setdefault(xxh3_128_digest(shingles.sets[row].data), row)
        for row, _, _, _ in family
    }
    distinct = list(first_with_set.values())
    found = templates.fillings(distinct, lambda row: _words(shingles, row))
    if found is None:
        return {}
    by_original = dict(zip(distinct, found, strict=True))
    return {row: by_original[original] for row, original in originals.items()}


def _copies_within_templates(
    shingles: ShingleStore, rules: DedupRules, turns: Ids, old_count: int, fillings: dict[int, int]
) -> Iterator[Verdict]:
    """Yields the verdicts among rows that fill a template alike. Every word of theirs counts.

    Their sets are joined again, each mixed with its filling. Rows that fill it differently then
    share nothing, so a large template is not compared row with row.
    """
    counts = Counter(fillings.values())
    rows = np.array(sorted(row for row, filling in fillings.items() if counts[filling] > 1), int)
    if not len(rows):
        return
    mixed = SetCollection()
    for row in rows.tolist():
        hashes = np.sort(shingles.sets[row] ^ U64.type(fillings[row]))
        mixed.extend(hashes, np.array([len(hashes)]))
    yield from _take_turns(
        shingles,
        rules._replace(strict=True),
        PrefixJoin(mixed, rules.threshold),
        rows.searchsorted(turns[np.isin(turns, rows)]),
        int(rows.searchsorted(old_count)),
        np.zeros(len(rows), bool),
        row_of=rows.item,
    )


def _take_turns(
    shingles: ShingleStore,
    rules: DedupRules,
    join: PrefixJoin,
    turns: NDArray[Any],
    old_count: int,
    done: Flags,
    progress: JoinProgress = silent,
    row_of: Callable[[int], int] = int,
) -> Iterator[Verdict]:
    """Keeps each set of `turns` that is not dropped by then, and yields verdicts on its partners.

    So a row is never dropped for one that is itself dropped. The join's first `old_count` sets are
    old, `done` flags those that it need not list, and `row_of` returns the row of one of its sets.
    """
    sets, sequences = shingles.sets, shingles.sequences
    done[:old_count] = True
    refusals = np.zeros(len(done), np.uint8)
    first_with_digest: dict[bytes, int] = {}  # among the old rows and the often refused

    def digest(row: int) -> bytes:
        """Returns bytes that only exact copies of the row share."""
        return xxh3_128_digest(sets[row].tobytes() + sequences[row].tobytes())

    for turn, id in enumerate(map(int, turns)):
        if turn % 1024 == 0:
            progress("dropping", turn, len(turns))
        row, is_old = row_of(id), id < old_count
        if is_old or not done[id]:
            done[id] = True
            kept = _KeptRow(shingles, rules, row)
            for score, other, _, _ in join.remaining(id, done):
                is_copy = kept.is_copied_by(row_of(other), score)
                if is_copy or not refusals[other]:
                    yield Verdict(row_of(other), row, score, is_copy)
                refusals[other] += not is_copy
                done[other] = is_copy or refusals[other] == _MOST_REFUSALS
            if is_old:
                first_with_digest.setdefault(digest(row), row)
        elif refusals[id] == _MOST_REFUSALS:
            original = first_with_digest.setdefault(digest(row), row)
            if original != row:
                yield Verdict(row, original, 1.0, True)


class _KeptRow:
    """A kept row, whose words are cut once for all the rows that are compared with it."""

    def __init__(self, shingles: ShingleStore, rules: DedupRules, row: int) -> None:
        self._shingles, self._rules, self._row = shingles, rules, row
        self._words: list[Words] | None = None

    def is_copied_by(self, other: int, score: float) -> bool:
        """Returns whether another row, which reaches the threshold with this score, may go."""
        shingles, rules, row = self._shingles, self._rules, self._row
        sets = shingles.sets[row], shingles.sets[other]
        if not is_confirmed(sets, (shingles.sequences[row], shingles.sequences[other]), rules):
            return False
        if rules.loose or score == 1:
            return True
        self._words = self._words or _words(shingles, row)
        stays = own_words.has_own_words if rules.strict else own_words.has_own_content
        return not stays(self._words, _words(shingles, other))


def _words(shingles: ShingleStore, row: int) -> list[Words]:
    """Returns a row's cells as the template guard takes them."""
    return list(map(Words, shingles.texts(row)))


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
    shared = np.bincount(our_columns[is_among(ours, theirs)], minlength=len(columns))
    return bool((shared / (our_sizes + their_sizes - shared) < threshold).any())


def _the_order_differs(ours: Hashes, theirs: Hashes, threshold: float) -> bool:
    """Returns whether two sequences of shingles fall short of the threshold, when order counts.

    Only repetitive rows have a sequence. Their sets say little: any two long rows of zeros and ones
    have the same shingles.
    """
    if not (len(ours) and len(theirs)):
        return False
    # The core's alignment is quick for copies. Past many edits it may miss some of what is shared.
    shared = len(ours) - sum(stop - start for start, stop, _, _ in kernels.align(ours, theirs))
    if shared / (len(ours) + len(theirs) - shared) >= threshold:
        return False
    return lcs_similarity(ours.tolist(), theirs.tolist()) < threshold


def is_among(hashes: Hashes, others: Hashes) -> Flags:
    """Returns whether each of the hashes is one of the `others`, which are sorted."""
    found: Flags = others.take(others.searchsorted(hashes), mode="clip") == hashes
    return found
