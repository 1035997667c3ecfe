"""Decides which scored pairs to keep: the best partners, one partner each, or groups."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lshdb.jobs.match import learning
from lshdb.jobs.match.pairs import ScoredPairs
from lshdb.jobs.match.scoring import Scorer
from lshdb.jobs.match.vectors import FloatArray, IntArray

Advance = Callable[[int], None]

_SPARE_PARTNERS = 10  # found for each record, in case its best goes to another
_MAX_PAIRS = 1 << 22  # in one later round of a one-to-one match
_DIGITS = 4  # of a reported score


class Assignment(NamedTuple):
    """The `pairs` that a match keeps, and the `threshold` that they reach.

    `review` is for the report. It has each record's best pair, even if below the threshold.
    """

    pairs: ScoredPairs
    review: ScoredPairs
    threshold: float


class _RivalPenalty:
    """Lowers the score of a pair whose right record is more like some other left record.

    A rival is evidence only so far as the tables match one to one, so the penalty's strength is
    estimated from `pairs`. `count` is the number of right records.
    """

    def __init__(self, pairs: ScoredPairs, count: int) -> None:
        self._power = 2 * learning.exclusiveness(learning.TopTwo.of(pairs)) ** 2
        self._best = np.zeros(count)
        np.maximum.at(self._best, pairs.right, pairs.score)

    def applied_to(self, pairs: ScoredPairs) -> ScoredPairs:
        """Returns the pairs of positive similarity, ordered, with their final rounded scores."""
        pairs = pairs.take(pairs.score > 0)
        share = pairs.score / np.maximum(self._best[pairs.right], pairs.score)
        pairs = pairs._replace(score=pairs.score * share**self._power).ordered()
        return pairs._replace(score=pairs.score.round(_DIGITS))


def best_partners(scorer: Scorer, k: int, threshold: float | None, advance: Advance) -> Assignment:
    """Pairs each left record with its `k` best right records that reach the threshold.

    A right record may be in many pairs. A threshold of None is estimated from the scores.
    """
    similar = scorer.nearest(np.arange(scorer.left_count), 2 * k + 3, advance=advance)
    pairs = _RivalPenalty(similar, scorer.right_count).applied_to(similar)
    best = pairs.best(1)
    if threshold is None:
        threshold = learning.estimate_threshold(
            best.score, pairs.score[pairs.ranks() == 1], len(best.left)
        )
    return Assignment(pairs.best(k).at_least(threshold), best, threshold)


def one_partner_each(scorer: Scorer, threshold: float | None, advance: Advance) -> Assignment:
    """Pairs the records one to one, greedily from the highest score down to the threshold.

    A record whose candidates all went to others is searched for again, among the right records that
    are still free. A threshold of None is estimated from the scores.
    """
    rows, k = np.arange(scorer.left_count), _SPARE_PARTNERS
    similar = scorer.nearest(rows, k, advance=advance)
    penalty = _RivalPenalty(similar, scorer.right_count)
    first = penalty.applied_to(similar)
    review = _greedy_matching(first)
    if threshold is None:
        held = np.zeros(scorer.right_count)
        held[review.right] = review.score
        decoys = first.take(first.score > held[first.right]).best(1)
        threshold = learning.estimate_threshold(review.score, decoys.score, len(first.best(1).left))
    rounds = [review.at_least(threshold)]
    paired, taken = np.zeros(scorer.left_count, bool), np.zeros(scorer.right_count, bool)
    # A record that lost all its partners, the last of them still good enough, may have more.
    while len(rounds[-1].left):
        paired[rounds[-1].left] = taken[rounds[-1].right] = True
        last = similar.take(similar.ranks() == k - 1).at_least(threshold)
        if not len(rows := last.left[~paired[last.left]]):
            break
        k = max(_SPARE_PARTNERS, min(4 * k, _MAX_PAIRS // len(rows)))
        similar = scorer.nearest(rows, k, taken)
        rounds.append(_greedy_matching(penalty.applied_to(similar).at_least(threshold)))
    pairs = ScoredPairs.concatenated(rounds).ordered()
    below = review.take(~paired[review.left] & ~taken[review.right])
    return Assignment(pairs, ScoredPairs.concatenated([pairs, below]), threshold)


def _greedy_matching(pairs: ScoredPairs) -> ScoredPairs:
    """Takes pairs from the highest score down, skipping any with a record already taken."""
    chosen = []
    left_taken, right_taken = (
        bytearray(rows.max(initial=0) + 1) for rows in (pairs.left, pairs.right)
    )
    for place, left, right in pairs.best_first():
        if not (left_taken[left] or right_taken[right]):
            left_taken[left] = right_taken[right] = True
            chosen.append(place)
    return pairs.take(np.array(chosen, np.int64))


def groups(scorer: Scorer, threshold: float, advance: Advance) -> Assignment:
    """Groups the records of one table. Each pair has a group's head and another member.

    From the most similar pair down, the smaller of its records' groups joins the larger, if each of
    its members reaches the threshold with the larger's head. So a chain of similar records does not
    make a group.
    """
    count = scorer.left_count
    similar = scorer.nearest(np.arange(count), _SPARE_PARTNERS, advance=advance)
    similar = similar._replace(score=similar.score.round(_DIGITS))
    heads = list(range(count))  # of each record's group
    members: dict[int, list[int]] = {}  # of each group of several, by its head, which comes first
    refused: set[tuple[int, int]] = (
        set()
    )  # the heads of groups that failed to merge, set[tuple[int, int]]()

    def scores(left: IntArray, right: IntArray) -> FloatArray:
        return scorer.similarities(left, right).round(_DIGITS)

    for _, one, other in similar.at_least(threshold).best_first():
        if heads[one] == heads[other]:
            continue
        found = (members.get(head, [head]) for head in sorted((heads[one], heads[other])))
        larger, smaller = sorted(found, key=len, reverse=True)
        head, old_head = larger[0], smaller[0]
        if (head, old_head) in refused:
            continue
        is_scored = len(smaller) == 1 and head in (one, other)  # This very pair is the only test.
        if is_scored or scores(np.full(len(smaller), head), np.array(smaller)).min() >= threshold:
            members.setdefault(head, larger).extend(members.pop(old_head, smaller))
            for member in smaller:
                heads[member] = head
        else:
            refused.add((head, old_head))
    right = np.flatnonzero(np.array(heads, np.int64) != np.arange(count))
    left = np.array(heads, np.int64)[right]
    best = similar.best(1)
    # Two records that are each other's best are reviewed once.
    unordered = np.minimum(best.left, best.right) << 32 | np.maximum(best.left, best.right)
    _, once = np.unique(unordered, return_index=True)
    return Assignment(
        ScoredPairs(left, right, scores(left, right)).ordered(), best.take(once), threshold
    )
