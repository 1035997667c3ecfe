"""Pairs the records of two tables: each with its best partners, or with one partner each."""

from functools import cached_property

import numpy as np

from lshdb.jobs.match.decisions.assignment import (
    Advance,
    Assignment,
    Verdicts,
    first_of_each,
    threshold_basis,
)
from lshdb.jobs.match.decisions.confidence import Confidence
from lshdb.jobs.match.scores.pairs import ScoredPairs, TopTwo
from lshdb.jobs.match.scores.scoring import Scorer
from lshdb.jobs.match.scores.vectors import FloatArray, IntArray

_SPARE_PARTNERS = 10  # found for each record, in case its best goes to another
_MAX_PAIRS = 1 << 22  # in one later round of a one-to-one match
_PRIOR_RECORDS = 10  # pseudo-records, which keep the exclusiveness of a small table low
_EXCLUSIVE = 0.6  # from which right records are taken to have one partner at most
_BEHIND = 0.6  # of the score of the best rival for a right record
_SURE, _POSSIBLE = 0.7, 0.1  # the least probabilities for the verdicts "match" and "unsure"


class _Candidates:
    """The `k` best right originals of each left original, and the means to judge them.

    `found` has them as the search scored them. In `scored` a pair has lost by a rival: another left
    record that is more like its right one.
    """

    def __init__(self, scorer: Scorer, k: int, one_to_one: bool, advance: Advance) -> None:
        self._scorer, self._one_to_one = scorer, one_to_one
        self.found = scorer.nearest(scorer.copies[0].originals, k, advance=advance)
        exclusiveness = _exclusiveness(TopTwo.of(self.found), scorer.copies[0].counts)
        self._is_exclusive = one_to_one or exclusiveness >= _EXCLUSIVE
        # A rival is evidence only so far as the tables match one to one.
        self._power = 2 * exclusiveness**2
        self._best = np.zeros(scorer.right_count)
        np.maximum.at(self._best, self.found.right, self.found.score)
        self.scored = self.with_rivals(self.found)

    @cached_property
    def confidence(self) -> Confidence:
        """The model of these tables' matches, which is learnt only if it is needed."""
        return Confidence(self._scorer, self.found, self._is_exclusive)

    def with_rivals(self, pairs: ScoredPairs) -> ScoredPairs:
        """Returns the pairs of positive score, ordered, with their final rounded scores."""
        pairs = pairs.take(pairs.score > 0)
        share = pairs.score / np.maximum(self._best[pairs.right], pairs.score)
        return pairs._replace(score=pairs.score * share**self._power).ordered().rounded()

    def _chances(self, pairs: ScoredPairs) -> FloatArray:
        """Returns each scored pair's probability of being a match."""
        chances = self.confidence.probabilities(pairs)
        if self._is_exclusive and not self._one_to_one:
            # No assignment will settle the rivalry, so a pair that is far behind must be sure.
            chances[(pairs.score < _BEHIND * self._best[pairs.right]) & (chances < _SURE)] = 0
        return chances

    def merits(self, pairs: ScoredPairs, threshold: float | None) -> FloatArray:
        """Returns how far each pair is over the threshold or, with None, over the model's cut."""
        if threshold is None:
            return self._chances(pairs) - self.confidence.cut
        return pairs.score - threshold

    def assignment(
        self, pairs: ScoredPairs, review: ScoredPairs, threshold: float | None
    ) -> Assignment:
        """Returns the result that keeps `pairs`, chosen by the threshold or else by the model."""
        basis = self.confidence.basis if threshold is None else threshold_basis(threshold)
        return Assignment(pairs, review, self._judge, basis)

    def _judge(self, pairs: ScoredPairs) -> Verdicts:
        """Returns the verdicts on pairs of any records, copies too."""
        left, right = self._scorer.copies
        partners = right.original_of[pairs.right]
        others, sizes = self.scored.of_rows(left.original_of[pairs.left])
        rows, scores = first_of_each(others, sizes, others.right != np.repeat(partners, sizes))
        # A copy of the partner is exactly as good.
        tied = np.flatnonzero((right.counts[partners] > 1) & (scores <= pairs.score))
        places = (partners[tied] == pairs.right[tied]).astype(np.int64)
        rows[tied] = right.members(partners[tied], places, np.ones(len(tied), np.int64))
        scores[tied] = pairs.score[tied]
        chances = self._chances(pairs)
        return Verdicts.of(
            pairs.score,
            (rows, scores),
            is_sure=chances >= _SURE,
            is_likely=chances >= self.confidence.cut,
            is_possible=chances >= _POSSIBLE,
        )


def _exclusiveness(top_two: TopTwo, copies: IntArray) -> float:
    """Returns how nearly the tables match one to one, from 0 to 1.

    Of the left records whose best partner leads by at least the median margin, it is the share that
    have that partner to themselves. `copies` has each left original's number of records.
    """
    margins = top_two.best.score - top_two.runner_up.score
    clear = top_two.best.take(margins >= np.median(margins)) if len(margins) else top_two.best
    suitors = np.bincount(clear.right, copies[clear.left])
    return float((suitors == 1).sum() / (suitors.sum() + _PRIOR_RECORDS))


def best_partners(scorer: Scorer, k: int, threshold: float | None, advance: Advance) -> Assignment:
    """Pairs each left record with its `k` best right records that reach the threshold.

    A right record may be in many pairs. With a threshold of None, the likely matches are kept.
    """
    candidates = _Candidates(scorer, 2 * k + 3, False, advance)
    scored = candidates.scored
    kept = scored.take(candidates.merits(scored, threshold) >= 0).best(k)
    review = scored.best(1)
    review = review.take(~np.isin(review.left, kept.left))
    review = ScoredPairs.concatenated([kept.best(1), review]).ordered()
    return candidates.assignment(
        _with_copies(scorer, kept, k), _with_copies(scorer, review, 1), threshold
    )


def _with_copies(scorer: Scorer, pairs: ScoredPairs, k: int) -> ScoredPairs:
    """Returns the `k` best pairs of every left record, given the ordered pairs of the originals."""
    left, right = scorer.copies
    sizes = np.minimum(right.counts[pairs.right], k)
    partners = right.members(pairs.right, 0, sizes)
    pairs = ScoredPairs(np.repeat(pairs.left, sizes), partners, np.repeat(pairs.score, sizes))
    pairs, sizes = pairs.best(k).of_rows(left.original_of)
    return pairs._replace(left=np.repeat(np.arange(scorer.left_count), sizes))


class _GreedyMatching:
    """Gives each record at most one partner, taking the pairs that it is offered best first.

    `free` has, for each original of the left and of the right, its records without a partner.
    """

    def __init__(self, scorer: Scorer) -> None:
        self._copies = scorer.copies
        self.free = [copies.counts.copy() for copies in self._copies]

    def take(self, pairs: ScoredPairs, merits: FloatArray) -> ScoredPairs:
        """Takes pairs of originals by falling merit, and returns the pairs of records they give.

        A pair gives as many as both its originals have free records for.
        """
        left_free, right_free = (counts.tolist() for counts in self.free)
        taken = []
        for place, left, right in pairs._replace(score=merits).best_first():
            if left_free[left] and right_free[right]:
                size = min(left_free[left], right_free[right])
                taken.append((place, size, left_free[left], right_free[right]))
                left_free[left] -= size
                right_free[right] -= size
        self.free = [np.array(counts, np.int64) for counts in (left_free, right_free)]
        places, sizes, *were_free = np.array(taken, np.int64).reshape(-1, 4).T
        pairs = pairs.take(places)
        ours, theirs = (
            copies.members(originals, copies.counts[originals] - free, sizes)
            for copies, originals, free in zip(self._copies, pairs[:2], were_free, strict=True)
        )
        return ScoredPairs(ours, theirs, np.repeat(pairs.score, sizes))


def one_partner_each(scorer: Scorer, threshold: float | None, advance: Advance) -> Assignment:
    """Pairs the records one to one, greedily from the highest score down to the threshold.

    With a threshold of None it goes from the likeliest match down to the least that is accepted. A
    record whose candidates all went to others is searched for again, among those still free.
    """
    k, matching, rounds = _SPARE_PARTNERS, _GreedyMatching(scorer), []
    candidates = _Candidates(scorer, k, True, advance)
    found, scored = candidates.found, candidates.scored
    while True:
        merits = candidates.merits(scored, threshold)
        rounds.append(matching.take(scored.take(merits >= 0), merits[merits >= 0]))
        # A record that lost all its partners, the last of them still good enough, may have more.
        last = found.take((found.ranks() == k - 1) & (matching.free[0][found.left] > 0))
        rows = last.left[candidates.merits(last, threshold) >= 0]
        if not (len(rows) and len(rounds[-1].left)):
            break
        k = max(_SPARE_PARTNERS, min(4 * k, _MAX_PAIRS // len(rows)))
        found = scorer.nearest(rows, k, skip=matching.free[1] == 0)
        scored = candidates.with_rivals(found)
    pairs = ScoredPairs.concatenated(rounds).ordered()
    rest = candidates.scored
    rest = rest.take((matching.free[0][rest.left] > 0) & (matching.free[1][rest.right] > 0))
    review = ScoredPairs.concatenated([pairs, matching.take(rest, rest.score)])
    return candidates.assignment(pairs, review, threshold)
