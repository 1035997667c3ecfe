"""Learns from two tables, without labels, how likely a pair of their records is to be a match.

The one thing known is that a record has at most one partner. So a kind of pair that records often
have several of, such as "the same address and another first name", is no match, and a kind that
they have one of or none is. Expectation-maximization finds the logistic model that bears this out:

- E step: belief propagation (Williams and Lau's, for data association) turns the pairs' odds into
  probabilities under which rivals for one record exclude each other.
- M step: a Newton step fits the model to those probabilities.

Where the tables are too small, or plainly repeat their records, a fixed rule on the score stands.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lshdb.jobs.match.scores.pairs import ScoredPairs, TopTwo
from lshdb.jobs.match.scores.scoring import Scorer
from lshdb.jobs.match.scores.vectors import FloatArray, IntArray
from lshdb.jobs.match.scores.words import WordComparison
from lshdb.kernels.layout import WordOutcome

CANDIDATES = 5  # of each record, from which the model is learnt

_MIN_RECORDS = 100  # with several candidates, for a model to be learnt
_MAX_RECORDS = 5500  # in the sample that it is learnt from
_MAX_COLUMNS = 24  # that it weighs singly, of both tables together
_ROUNDS = 50
_MOMENTUM = 0.75  # Plain EM needs hundreds of rounds when few records have a partner.
_PRIOR_STRENGTH = 0.5
_MIN_ALONE = 0.02  # the least share of a table that is taken to have no partner
_SHARES, _CUTS = (0.4, 0.7), (0.4, 0.15)  # the cut, by the share of records that have a partner
_LEAST_SCORE = 0.2  # of a match
_LEAST_OF_MEAN = 0.38  # the least cosine of a match, as a share of the sure ones' mean
_MAX_AMBIGUOUS = 0.5  # the share of paired records that may have two matches as good
_AS_GOOD = 0.85  # as a share of the better one's cosine

# The fixed rule, and the model before it has learnt anything.
_SLOPE = 15  # log odds for each unit of score
_FIXED_THRESHOLD = 0.35
_FIXED_CONFLICT_FACTOR = 0.6  # beyond the one in the score
_PRIOR_THRESHOLD = 0.7
_PRIOR_CONFLICT = -2  # log odds

_PLAIN_COSINE = 0.6  # with which a pair that nothing contradicts is plainly a match
_CERTAIN_COSINE = 0.9  # with which it is one whatever the model says
_CERTAIN = 0.9  # its least probability
_MAX_REPEATED = 0.3  # the share of records that may have several plain matches


class _Model(NamedTuple):
    """What was learnt of two tables' matches."""

    coefficients: FloatArray  # of the features, in a pair's log odds
    least_cosine: float  # under which no pair is a match
    share: float  # of the smaller table's records that have a partner


class Confidence:
    """Gives pairs their probability of being a match. A pair is accepted from `cut` on.

    It is learnt from `candidates`, each left original's best pairs in order. `is_exclusive` says
    that a right record, too, has at most one partner.
    """

    def __init__(self, scorer: Scorer, candidates: ScoredPairs, is_exclusive: bool) -> None:
        self._scorer, self.cut = scorer, 0.5
        self._model: _Model | None = None
        weights = scorer.pair_weights
        self._columns = np.argsort(-weights, kind="stable")[:_MAX_COLUMNS]
        self._columns = self._columns[weights[self._columns] > 0]
        pairs, outsiders, step = _sample(candidates.best(CANDIDATES), scorer.right_count)
        ranks = pairs.ranks()
        contested = (ranks == 2).sum()
        # Without rivals, as in blocks of one, every kind of pair would look like a match.
        if contested < _MIN_RECORDS or 2 * contested < (ranks == 0).sum():
            return
        pairs = scorer.cosines(pairs.left, pairs.right)
        is_plain = scorer.backed_cosines(pairs) >= _PLAIN_COSINE
        is_plain[is_plain] = scorer.by_words(pairs.take(is_plain), self._is_plain)
        if _repeated_share(pairs.left[is_plain]) > _MAX_REPEATED:
            return
        is_exclusive = is_exclusive and _repeated_share(pairs.right[is_plain]) <= _MAX_REPEATED
        sizes = [len(copies.originals) / step for copies in scorer.copies]
        graph = ScoredPairs.concatenated([pairs, scorer.cosines(outsiders.left, outsiders.right)])
        rivals = [np.unique(rows, return_inverse=True)[1] for rows in graph[: 1 + is_exclusive]]
        features = scorer.by_words(graph, self._features)
        self._model = _fit(features, len(pairs.left), rivals, sizes[: len(rivals)])
        # Where most records have a partner, the tables' own few duplicates depress the odds.
        self.cut = float(np.interp(self._model.share, _SHARES, _CUTS))
        # If most records then have two matches as good, those are look-alikes that all have.
        accepted = pairs.take(self.probabilities(pairs) >= self.cut).ordered()
        best, runner_up = TopTwo.of(accepted)
        alike = runner_up.score[runner_up.score >= _AS_GOOD * best.score]
        if len(alike) > _MAX_AMBIGUOUS * len(accepted.best(1).left) + 10:
            least = min(float(np.quantile(alike, 0.99)) + 0.05, _CERTAIN_COSINE)
            self._model = self._model._replace(least_cosine=least)

    @property
    def basis(self) -> str:
        """Says how pairs are accepted, for the summary."""
        if self._model is None:
            return f"at a score of {_FIXED_THRESHOLD} or more, and higher where codes conflict"
        return "by the evidence in their fields"

    def probabilities(self, pairs: ScoredPairs) -> FloatArray:
        """Returns each scored pair's probability of being a match, were it without rivals."""
        scorer, model = self._scorer, self._model
        if model is None:
            conflicts = scorer.by_words(pairs, lambda _, words: scorer.conflicts(words))
            scores = pairs.score * _FIXED_CONFLICT_FACTOR**conflicts
            return _logistic(_SLOPE * (scores - _FIXED_THRESHOLD))

        def of_batch(batch: ScoredPairs, words: WordComparison) -> FloatArray:
            features = self._features(batch, words)
            # No column is excused here: without matches, the columns' weights mean nothing.
            is_certain = _is_uncontradicted(words, scorer.pair_weights > 0)
            is_certain &= features[:, 0] >= _CERTAIN_COSINE
            chances = _logistic(features @ model.coefficients)
            chances[features[:, 0] < model.least_cosine] = 0
            chances[is_certain] = chances[is_certain].clip(_CERTAIN)
            return chances

        # Where nearly all records have a partner, the model would pair off whatever is left.
        chances, is_high = np.zeros(len(pairs.left)), pairs.score >= _LEAST_SCORE
        chances[is_high] = scorer.by_words(scorer.cosines(*pairs.take(is_high)[:2]), of_batch)
        return chances

    def _is_plain(self, pairs: ScoredPairs, words: WordComparison) -> NDArray[np.bool_]:
        """Returns whether nothing contradicts each pair in a column that weighs, or in its name.

        A record's first column is taken for its name. Where the best hits are only look-alikes,
        such as the songs of an album, it is just the name that comes to weigh nothing.
        """
        scorer = self._scorer
        names = [int(np.argmax(weights > 0)) for weights in scorer.column_weights]
        absent = words.count(WordOutcome.ABSENT)[:, [names[0], scorer.left_width + names[1]]]
        is_named_alike: NDArray[np.bool_] = absent.min(axis=1) == 0
        return is_named_alike & _is_uncontradicted(words, words.word_weights)

    def _features(self, pairs: ScoredPairs, words: WordComparison) -> FloatArray:
        """Returns a row for each pair that comes with its cosine.

        The row has the cosine, the conflicts, a constant, how rare the agreeing words are, and
        three measures of each column.
        """
        scorer, columns = self._scorer, self._columns
        shared = words.by_side(words.agreement * words.word_weights * scorer.masses(pairs))
        rarity = shared.min(axis=0) / np.log(scorer.left_count + scorer.right_count) ** 2
        unexplained = words.unexplained[:, columns]
        return np.column_stack(
            [
                scorer.backed_cosines(pairs),
                scorer.conflicts(words),
                np.ones(len(rarity)),
                np.log1p(rarity),
                words.agreement[:, columns],
                unexplained / np.maximum(words.words[:, columns], 1),
                unexplained > 0,
            ]
        )


def _is_uncontradicted(words: WordComparison, weights: NDArray[Any]) -> NDArray[np.bool_]:
    """Returns whether one record of each pair only adds words to the other, and no numbers.

    `weights` has the weight of a word in each cell or column. Under a quarter of a word is excused.
    """
    numbers = words.count(WordOutcome.ABSENT_NUMBER, WordOutcome.CONFLICTING) * words.is_comparable
    against: FloatArray = np.maximum(
        words.by_side(words.unexplained * weights).min(axis=0),
        words.by_side(numbers * weights).max(axis=0),
    )
    return against < 0.25


def _sample(pairs: ScoredPairs, right_count: int) -> tuple[ScoredPairs, ScoredPairs, int]:
    """Returns the pairs of about one left record in `step`, their rivals outside, and that step.

    The records are chosen by their best partner, so that rivals for it stay together. The outsiders
    are the other records' best pairs with a right record of the sample. Without them, that record
    would seem to be free.
    """
    ranks = pairs.ranks()
    step = 1 + int((ranks == 0).sum()) // _MAX_RECORDS
    is_chosen = pairs.right[np.arange(len(ranks)) - ranks] % step == 0
    is_wanted = np.bincount(pairs.right[is_chosen], minlength=right_count) > 0
    is_rival = ~is_chosen & (ranks == 0) & is_wanted[pairs.right]
    return pairs.take(is_chosen), pairs.take(is_rival), step


def _repeated_share(rows: IntArray) -> float:
    """Returns the share of the distinct `rows` that occur more than once; less if few."""
    _, counts = np.unique(rows, return_counts=True)
    return float((counts > 1).sum() / (len(counts) + 10))


def _fit(graph: FloatArray, count: int, rivals: list[IntArray], sizes: list[float]) -> _Model:
    """Returns the model that best explains the first `count` pairs; the others are only rivals.

    `graph` has the features of each pair. `rivals` has the pairs' records in each table whose
    records have at most one partner, and `sizes` those tables' numbers of records.
    """
    features = graph[:count]
    prior = np.zeros(features.shape[1])
    prior[:3] = _SLOPE, _PRIOR_CONFLICT, -_SLOPE * _PRIOR_THRESHOLD
    strengths = np.full(len(prior), _PRIOR_STRENGTH)
    strengths[2] = 0.01  # The constant is free.
    fitted = coefficients = ahead = prior
    for turn in range(_ROUNDS):
        beliefs = _beliefs(graph @ ahead, rivals)[:count]
        for _ in range(3 if turn < 2 else 1):
            fitted = fitted - _newton_step(features, beliefs, fitted, prior, strengths)
        matches = float(beliefs.sum())
        # The fit has the odds among all pairs. Belief propagation takes those between two records
        # that are still free.
        previous, coefficients = coefficients, fitted.copy()
        coefficients[2] -= sum(np.log(max(1 - matches / size, _MIN_ALONE)) for size in sizes)
        ahead = coefficients + (_MOMENTUM if turn > 2 else 0) * (coefficients - previous)
    # Every record has just one best hit, so chance hits look exclusive too. They score far less.
    sure = features[beliefs >= _CERTAIN, 0]
    least = max(_LEAST_SCORE, _LEAST_OF_MEAN * float(sure.sum()) / (len(sure) + 1))
    return _Model(coefficients, least, matches / min(sizes))


def _beliefs(log_odds: FloatArray, rivals: list[IntArray]) -> FloatArray:
    """Returns each pair's probability, given that no two pairs of one record are both matches."""
    odds = np.exp(np.clip(log_odds, -30, 15))
    is_free = np.ones((2, len(odds)))  # the chance that no other pair takes each of its records
    for _ in range(4):
        for side, rows in enumerate(rivals):
            claims = odds * is_free[1 - side]
            is_free[side] = 1 / (1 + np.maximum(np.bincount(rows, claims)[rows] - claims, 0))
    odds *= is_free[0] * is_free[1]
    beliefs: FloatArray = odds / (1 + odds)
    return beliefs


def _newton_step(
    features: FloatArray,
    targets: FloatArray,
    coefficients: FloatArray,
    prior: FloatArray,
    strengths: FloatArray,
) -> FloatArray:
    """Returns what to subtract from the coefficients of a logistic regression with a prior."""
    predicted = _logistic(features @ coefficients)
    gradient = features.T @ (predicted - targets) + strengths * (coefficients - prior)
    variances = predicted * (1 - predicted)
    is_open: NDArray[np.bool_] = variances > 1e-4  # The other pairs hardly bend the likelihood.
    rows = features[is_open]
    hessian = (rows.T * variances[is_open]) @ rows + np.diag(strengths)
    step: FloatArray = np.linalg.solve(hessian, gradient).astype(np.float64)
    return step / max(1.0, float(np.abs(step).max()) / 3)  # A full step can overshoot at first.


def _logistic(log_odds: FloatArray) -> FloatArray:
    """Returns the probabilities that have these log odds."""
    chances: FloatArray = 1 / (1 + np.exp(-np.clip(log_odds, -30, 30)))
    return chances
