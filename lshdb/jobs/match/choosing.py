"""From similarities to the answer: the best partners, one partner each, or groups."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lshdb.jobs.match import learning
from lshdb.jobs.match.pairs import Pairs
from lshdb.jobs.match.scoring import Scorer
from lshdb.jobs.match.vectors import Numbers, Reals

Advance = Callable[[int], None]

_SPARE = 10  # partners that a record keeps, in case it loses the best
_MOST_PAIRS = 1 << 22  # in one later round of a one-to-one match
_DIGITS = 4


class Outcome(NamedTuple):
    """`pairs` is the answer. `review` has, whatever the threshold, each record's best pair."""

    pairs: Pairs
    review: Pairs
    threshold: float


class _Rivalry:
    """Lowers the score of a pair whose right record is more like some other left record.

    That is evidence only so far as the tables match one to one, which they show themselves.
    """

    def __init__(self, pairs: Pairs, count: int) -> None:
        self._power = 2 * learning.exclusiveness(learning.Leads.of(pairs)) ** 2
        self._best = np.zeros(count)
        np.maximum.at(self._best, pairs.right, pairs.score)

    def scored(self, pairs: Pairs) -> Pairs:
        pairs = pairs.take(pairs.score > 0)
        share = pairs.score / np.maximum(self._best[pairs.right], pairs.score)
        pairs = pairs._replace(score=pairs.score * share**self._power).ordered()
        return pairs._replace(score=pairs.score.round(_DIGITS))


def best_partners(scorer: Scorer, k: int, threshold: float | None, advance: Advance) -> Outcome:
    """Each left record's `k` best. A threshold of None is chosen from the scores."""
    similar = scorer.nearest(np.arange(scorer.counts[0]), 2 * k + 3, advance=advance)
    pairs = _Rivalry(similar, scorer.counts[1]).scored(similar)
    best = pairs.best(1)
    if threshold is None:
        threshold = learning.threshold(best.score, pairs.score[pairs.ranks() == 1], len(best.left))
    return Outcome(pairs.best(k).reaching(threshold), best, threshold)


def one_partner_each(scorer: Scorer, threshold: float | None, advance: Advance) -> Outcome:
    """Takes pairs from the best down, passing over those with a record that is taken."""
    rows, k = np.arange(scorer.counts[0]), _SPARE
    similar = scorer.nearest(rows, k, advance=advance)
    rivalry = _Rivalry(similar, scorer.counts[1])
    first = rivalry.scored(similar)
    review = _greedy(first)
    if threshold is None:
        held = np.zeros(scorer.counts[1])
        held[review.right] = review.score
        decoys = first.take(first.score > held[first.right]).best(1)
        threshold = learning.threshold(review.score, decoys.score, len(first.best(1).left))
    rounds = [review.reaching(threshold)]
    paired, taken = (np.zeros(count, bool) for count in scorer.counts)
    # A record that lost all its partners, the last of them still good enough, may have more.
    while len(rounds[-1].left):
        paired[rounds[-1].left] = taken[rounds[-1].right] = True
        last = similar.take(similar.ranks() == k - 1).reaching(threshold)
        if not len(rows := last.left[~paired[last.left]]):
            break
        k = max(_SPARE, min(4 * k, _MOST_PAIRS // len(rows)))
        similar = scorer.nearest(rows, k, taken)
        rounds.append(_greedy(rivalry.scored(similar).reaching(threshold)))
    pairs = Pairs.joined(rounds).ordered()
    below = review.take(~paired[review.left] & ~taken[review.right])
    return Outcome(pairs, Pairs.joined([pairs, below]), threshold)


def _greedy(pairs: Pairs) -> Pairs:
    chosen = []
    ours, theirs = (bytearray(rows.max(initial=0) + 1) for rows in (pairs.left, pairs.right))
    for place, left, right in pairs.walk():
        if not (ours[left] or theirs[right]):
            ours[left] = theirs[right] = 1
            chosen.append(place)
    return pairs.take(np.array(chosen, np.int64))


def groups(scorer: Scorer, threshold: float, advance: Advance) -> Outcome:
    """Pairs each record of a group with the group's head, which is on the left.

    From the most similar pair down, the smaller of its records' groups joins the larger, if each
    of its members reaches the threshold with the larger's head. So no chain makes a group.
    """
    count = scorer.counts[0]
    similar = scorer.nearest(np.arange(count), _SPARE, advance=advance)
    similar = similar._replace(score=similar.score.round(_DIGITS))
    heads, members, refused = list(range(count)), dict[int, list[int]](), set[tuple[int, int]]()

    def scores(left: Numbers, right: Numbers) -> Reals:
        return scorer.similarities(left, right).round(_DIGITS)

    for _, a, b in similar.reaching(threshold).walk():
        if heads[a] == heads[b]:
            continue
        found = (members.get(head, [head]) for head in sorted((heads[a], heads[b])))
        larger, smaller = sorted(found, key=len, reverse=True)
        link = larger[0], smaller[0]
        if link in refused:
            continue
        is_known = len(smaller) == 1 and larger[0] in (a, b)
        if is_known or scores(np.full(len(smaller), link[0]), np.array(smaller)).min() >= threshold:
            members.setdefault(larger[0], larger).extend(members.pop(smaller[0], smaller))
            for member in smaller:
                heads[member] = larger[0]
        else:
            refused.add(link)
    right = np.flatnonzero(np.array(heads, np.int64) != np.arange(count))
    left = np.array(heads, np.int64)[right]
    best = similar.best(1)
    _, once = np.unique(np.minimum(*best[:2]) << 32 | np.maximum(*best[:2]), return_index=True)
    return Outcome(Pairs(left, right, scores(left, right)).ordered(), best.take(once), threshold)
