"""Groups the records of one table that describe the same thing."""

from functools import partial

import numpy as np

from lshdb.jobs.match.decisions import linkage
from lshdb.jobs.match.decisions.assignment import (
    Advance,
    Assignment,
    Verdicts,
    first_of_each,
    threshold_basis,
)
from lshdb.jobs.match.scores.pairs import ScoredPairs
from lshdb.jobs.match.scores.scoring import CONFLICT_FACTOR, Measure, Scorer
from lshdb.jobs.match.scores.vectors import FloatArray, IntArray
from lshdb.jobs.match.scores.words import WordComparison

_LEAST_COSINE = 0.1  # of an edge
_NEIGHBOURS_AT_THRESHOLD = 10
_MARGIN = 0.1  # A verdict is "unsure" this close to the cut or the threshold.


def groups(scorer: Scorer, threshold: float | None, advance: Advance) -> Assignment:
    """Groups the records of one table. Each pair has a group's head and another member.

    With a threshold, every member reaches it with its head. With None, the groups are those of
    average linkage, at a cut that is chosen from the data.
    """
    originals = scorer.copies[0].originals
    if threshold is None:
        measure: Measure = partial(_likenesses, scorer)
        degree = linkage.degree_for(len(originals))
        neighbours = scorer.nearest(
            originals, degree, measure=measure, least=_LEAST_COSINE, advance=advance
        )
        heads, cut = _heads_by_linkage(neighbours, degree, scorer.copies[0].counts)
        basis = f"by average linkage down to {cut:g}"
    else:
        measure, cut, basis = scorer.scores, threshold, threshold_basis(threshold)
        neighbours = scorer.nearest(originals, _NEIGHBOURS_AT_THRESHOLD, advance=advance).rounded()
        heads = _heads_at_threshold(scorer, neighbours, threshold)
    rows, original_of = np.arange(scorer.left_count), scorer.copies[0].original_of
    # A copy follows its original, unless that stands alone and has too little in it to tell.
    copies = np.flatnonzero(original_of != rows)
    own = scorer.cosines(copies, original_of[copies])
    is_same = (own.score > 0) & (scorer.backed_cosines(own) >= cut)
    is_grouped = np.bincount(heads, minlength=len(rows))[heads[own.right]] > 1
    heads[copies] = np.where(is_same | is_grouped, heads[own.right], copies)

    members = np.flatnonzero(heads != rows)
    pairs = _scored(scorer, heads[members], members).ordered()
    is_alone = np.bincount(heads, minlength=len(rows))[heads] == 1
    nearest = neighbours.best(1)
    nearest = linkage.undirected(nearest.take(is_alone[nearest.left]))
    review = ScoredPairs.concatenated([pairs, _scored(scorer, nearest.left, nearest.right)])

    def judge(judged: ScoredPairs) -> Verdicts:
        """Returns the verdicts on pairs of a head and a member, or of records in no one group."""
        others, sizes = neighbours.of_rows(original_of[judged.right])
        is_inside = heads[others.right] == np.repeat(heads[judged.left], sizes)
        is_outside = ~is_inside & (heads[others.right] != heads[others.left])
        rivals, rival_support = first_of_each(others, sizes, is_outside)
        rival_scores = np.zeros(len(rivals))
        rival_scores[rivals >= 0] = _scored(
            scorer, judged.right[rivals >= 0], rivals[rivals >= 0]
        ).score
        _, support = first_of_each(others, sizes, is_inside)
        support = np.maximum(support, measure(scorer.cosines(judged.left, judged.right)))
        is_kept = heads[judged.left] == heads[judged.right]
        return Verdicts.of(
            judged.score,
            (rivals, rival_scores),
            is_sure=is_kept & (support >= min(cut + _MARGIN, 1)) & (support > rival_support),
            is_likely=is_kept,
            is_possible=is_kept | (support >= cut - _MARGIN),
        )

    return Assignment(pairs, review, judge, basis)


def _scored(scorer: Scorer, left: IntArray, right: IntArray) -> ScoredPairs:
    """Returns the pairs of `left` and `right` row numbers, with the scores that are reported."""
    return ScoredPairs(left, right, scorer.scores(scorer.cosines(left, right))).rounded()


def _likenesses(scorer: Scorer, pairs: ScoredPairs) -> FloatArray:
    """Returns the weights in the linkage of pairs that come with their cosines.

    It is the geometric mean of the cosine and the share of words that agree, which forgives
    misspellings and gaps. It is lowered for conflicts, and if either record is thin.
    """

    def of_batch(batch: ScoredPairs, words: WordComparison) -> FloatArray:
        weights = np.sqrt(scorer.masses(batch)) * scorer.pair_weights * words.is_comparable
        shares = words.by_side(words.agreement * weights) / np.maximum(words.by_side(weights), 0.1)
        likenesses: FloatArray = np.sqrt(batch.score * shares.mean(axis=0))
        likenesses *= scorer.fullness(batch)
        return likenesses * CONFLICT_FACTOR ** scorer.conflicts(words)

    return scorer.by_words(pairs, of_batch)


def _heads_by_linkage(
    neighbours: ScoredPairs, degree: int, copies: IntArray
) -> tuple[IntArray, float]:
    """Returns the head of each original's group, and the cut at which the groups were made.

    A head is the member that is most like the others, or the first of several. `copies` has each
    original's number of records.
    """
    count = len(copies)
    edges = linkage.undirected(neighbours.at_least(_LEAST_COSINE))
    trial = linkage.average_linkage(edges, count, degree, linkage.LOWEST_LINK)
    cut = linkage.choose_cut(trial.links)
    labels = linkage.average_linkage(edges, count, degree, cut).labels
    inside = edges.take(labels[edges.left] == labels[edges.right])
    centrality = (
        copies
        + np.bincount(inside.left, inside.score * copies[inside.right], count)
        + np.bincount(inside.right, inside.score * copies[inside.left], count)
    )
    order = np.lexsort((-centrality.round(6), labels))
    return order[labels[order].searchsorted(labels)], cut


def _heads_at_threshold(scorer: Scorer, neighbours: ScoredPairs, threshold: float) -> IntArray:
    """Returns the head of each original's group, with which it reaches the threshold.

    From the most similar pair down, the smaller of its records' groups joins the larger, if each of
    its members reaches the threshold with the larger's head. So a chain of similar records does not
    make a group.
    """
    heads = list(range(scorer.left_count))
    members: dict[int, list[int]] = {}  # of each group of several, by its head, which comes first
    refused: set[tuple[int, int]] = set()  # the heads of groups that failed to merge

    def all_reach(head: int, rows: list[int]) -> bool:
        scores = _scored(scorer, np.full(len(rows), head), np.array(rows)).score
        return bool(scores.min() >= threshold)

    for _, one, other in neighbours.at_least(threshold).best_first():
        if heads[one] == heads[other]:
            continue
        found = (members.get(head, [head]) for head in sorted((heads[one], heads[other])))
        larger, smaller = sorted(found, key=len, reverse=True)
        head, old_head = larger[0], smaller[0]
        if (head, old_head) in refused:
            continue
        is_scored = len(smaller) == 1 and head in (one, other)  # This very pair is the only test.
        if is_scored or all_reach(head, smaller):
            members.setdefault(head, larger).extend(members.pop(old_head, smaller))
            for member in smaller:
                heads[member] = head
        else:
            refused.add((head, old_head))
    return np.array(heads, np.int64)
