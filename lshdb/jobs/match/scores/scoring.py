"""Scores the records of one table against those of another, or against each other."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import compress
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from lshdb import kernels
from lshdb.jobs.match.scores.candidates import CandidateFinder, build_index
from lshdb.jobs.match.scores.column_weights import estimate_column_weights
from lshdb.jobs.match.scores.copies import Copies
from lshdb.jobs.match.scores.pairs import ScoredPairs, TopTwo
from lshdb.jobs.match.scores.vectors import (
    FloatArray,
    IntArray,
    TokenizedCells,
    balanced_idf,
)
from lshdb.jobs.match.scores.words import WordComparison, cell_texts, column_strictness
from lshdb.kernels.layout import CellTexts, Flags, Vectors
from lshdb.threads import map_in_threads

# A table of fewer records can afford a wider search for each, and one of more tokens needs it.
_LARGE_TABLE = 60_000  # records
_SHORT_RECORD = 64  # tokens
_MAX_EFFORT = 24
_LEARNING_SAMPLE = 3000  # records from which the columns' weights are learnt
_BATCH = 256  # records in one search
_CELLS_PER_BATCH = 1 << 17  # of the pairs that are compared word by word at a time
CONFLICT_FACTOR = 0.5  # of the score, for each code that conflicts
_THIN = 0.35  # A record is thin if it has under this share of what it would with its gaps filled.

Scalar = TypeVar("Scalar", bound=np.generic)
# Rates pairs that come with their cosines. It must give no pair more than 1.
Measure = Callable[[ScoredPairs], FloatArray]


class ComparedColumns(NamedTuple):
    """The columns of one table that are compared, as normalized text, and its records' blocks."""

    names: Sequence[str]
    columns: Sequence[list[str]]
    labels: Sequence[int]  # Columns with the same label, other than 0, correspond.
    is_id: Sequence[bool]  # An id column weighs nothing, unless the tables prove to agree on it.
    blocks: IntArray  # Only records with the same number can be paired.


class Scorer:
    """Finds and scores similar records.

    A score is the cosine of two records' TF-IDF vectors, lowered for codes that conflict and if
    a record is thin. `sides` has a left and a right table, or one table that is both. `copies`
    has the equal records of the left and of the right; searches deal only in their originals.
    `learn` and `nearest` work only within `searching`.
    """

    def __init__(self, sides: Sequence[ComparedColumns]) -> None:
        vocabulary = kernels.Vocabulary()
        cells = [TokenizedCells.cut(vocabulary, side.columns, side.labels) for side in sides]
        self._sides, self._cells = sides, cells
        self.left_count, self.right_count = len(cells[0]), len(cells[-1])
        self.is_one_table = len(sides) == 1
        self.left_width = cells[0].width
        column_weights = [1.0 - np.array(side.is_id) for side in sides]
        self._fold(column_weights)

        def prepare(side: int) -> tuple[IntArray, IntArray, CellTexts]:
            counts = cells[side].frequencies(len(vocabulary), self.copies[side].counts == 0)
            return *counts, cell_texts(sides[side].columns, sides[side].labels)

        counts, distinct, self._texts = zip(
            *map_in_threads(prepare, range(len(sides))), strict=True
        )
        self._frequencies = counts[-1]
        # Copies would make a record's own tokens look common, and so part it from its variants.
        self._token_weights = balanced_idf(
            (distinct[0], distinct[-1]), [len(copies.originals) for copies in self.copies]
        )
        self._masses = list(map_in_threads(lambda table: table.masses(self._token_weights), cells))
        self._counterparts = _counterparts(sides[0].labels, sides[-1].labels)
        columns = *sides[0].columns, *sides[-1].columns
        names = *sides[0].names, *sides[-1].names
        self._strictness = np.array(list(map(column_strictness, names, columns)))
        self._weigh(column_weights)

    def _fold(self, column_weights: Sequence[FloatArray]) -> None:
        """Finds the records that are equal in all the columns of any weight."""
        copies = [
            Copies(list(compress(side.columns, weights)), side.blocks)
            for side, weights in zip(self._sides, column_weights, strict=True)
        ]
        self.copies = copies[0], copies[-1]

    def _weigh(self, column_weights: Sequence[FloatArray]) -> None:
        """Adopts weights for each table's columns, and computes the records' vectors anew."""
        self.column_weights = column_weights
        self.pair_weights = np.concatenate([column_weights[0], column_weights[-1]])

        def weighed(side: int) -> tuple[Vectors, FloatArray]:
            cells, weights = self._cells[side], column_weights[side]
            contents = self._masses[side] * (weights * cells.size_weights()) ** 2
            return cells.vectors(weights, self._token_weights), _fullness(contents)

        found = list(map_in_threads(weighed, range(len(self._cells))))
        self._left_vectors, self._left_fullness = found[0]
        self._right_vectors, self._right_fullness = found[-1]

    @contextmanager
    def searching(self, scratch: Path) -> Iterator[None]:
        """Builds an index of the right records in the folder `scratch`, and holds it open."""
        blocks = self._sides[-1].blocks
        with build_index(scratch, self._right_vectors, blocks, len(self._token_weights)) as index:
            self._candidates = CandidateFinder(
                index, blocks, self._frequencies, self._token_weights
            )
            yield

    def learn(self) -> None:
        """Reweighs the columns by a trial match of records spread over the left table."""
        originals = self.copies[0].originals
        rows = originals[:: 1 + len(originals) // _LEARNING_SAMPLE]
        top_two = TopTwo.of(self.nearest(rows, 2, measure=self.backed_cosines))
        cells = self._cells[0], self._cells[-1]
        vectors = self._left_vectors, self._right_vectors
        weights = estimate_column_weights(
            cells, vectors, self._token_weights, self.column_weights, top_two
        )
        shared = np.concatenate(weights)
        # Corresponding columns weigh alike, so that equal records score 1.
        shared = (shared + shared[self._counterparts]) / 2
        weights = np.split(shared, [self.left_width])
        if shared[self.pair_weights == 0].any():  # An id has proved to count.
            self._fold(weights)
        self._weigh(weights)

    def weights_by_name(self) -> list[dict[str, float]]:
        """Returns, for each table, the weight of every column that counts."""
        return [
            dict(compress(zip(side.names, weights.tolist(), strict=True), weights))
            for side, weights in zip(self._sides, self.column_weights, strict=True)
        ]

    def agreements(self, pairs: ScoredPairs) -> dict[str, FloatArray]:
        """Returns, for each left column that counts, how far its cell agrees in each pair.

        It is the share of the cell's words that the right record has, or NaN for a gap.
        """
        shares = self.by_words(
            pairs, lambda _, words: np.where(words.is_comparable, words.agreement, np.nan)
        )
        columns = zip(self._sides[0].names, shares.T, strict=False)  # The right cells follow.
        return dict(compress(columns, self.column_weights[0]))

    def cosines(self, left: IntArray, right: IntArray) -> ScoredPairs:
        """Returns each pair of a `left` and a `right` row number, with its cosine."""
        products = kernels.dot_products(
            self._left_vectors, self._right_vectors, left, right, len(self._token_weights)
        )
        # The weights are float32, good to seven digits.
        return ScoredPairs(left, right, products.round(6))

    def fullness(self, pairs: ScoredPairs) -> FloatArray:
        """Returns a factor for each pair: 1, or less if its left record is thin.

        In one table either record counts. In two, a thin right record may still be the best hit.
        """
        factors: FloatArray = self._left_fullness[pairs.left]
        if self.is_one_table:
            factors = np.minimum(factors, self._right_fullness[pairs.right])
        return factors

    def backed_cosines(self, pairs: ScoredPairs) -> FloatArray:
        """Returns the pairs' cosines, lowered where a record has little to compare."""
        return pairs.score * self.fullness(pairs)

    def scores(self, pairs: ScoredPairs) -> FloatArray:
        """Returns the scores of pairs that come with their cosines."""
        conflicts = self.by_words(pairs, lambda _, words: self.conflicts(words))
        return self.backed_cosines(pairs) * CONFLICT_FACTOR**conflicts

    def conflicts(self, words: WordComparison) -> FloatArray:
        """Returns the weighted number of codes that conflict in each of the compared pairs."""
        return words.conflicts(self._strictness)

    def masses(self, pairs: ScoredPairs) -> NDArray[np.float32]:
        """Returns the sum of squared token weights in each cell of each pair, left cells first."""
        return np.hstack([self._masses[0][pairs.left], self._masses[-1][pairs.right]])

    def by_words(
        self,
        pairs: ScoredPairs,
        function: Callable[[ScoredPairs, WordComparison], NDArray[Scalar]],
    ) -> NDArray[Scalar]:
        """Compares the pairs word by word, and returns a row of `function`'s results for each.

        `function` is called with one batch of pairs at a time, and their comparison.
        """
        step, results = 1 + _CELLS_PER_BATCH // len(self.pair_weights), []
        for first in range(0, max(len(pairs.left), 1), step):
            batch = pairs.take(slice(first, first + step))
            tallies = kernels.compare_words(self._texts[0], self._texts[-1], *batch[:2])
            words = WordComparison(tallies, self.left_width, self.pair_weights, self._counterparts)
            results.append(function(batch, words))
        return np.concatenate(results)

    def nearest(
        self,
        rows: IntArray,
        k: int,
        *,
        measure: Measure | None = None,
        least: float = 0,
        skip: Flags | None = None,
        advance: Callable[[int], None] = lambda count: None,
    ) -> ScoredPairs:
        """Returns the `k` best right originals for each left original in `rows`, ordered.

        Pairs are rated by `measure`, or else by `scores`, and need a cosine over `least`. The
        search is approximate and the ratings are exact. No record is paired with itself or with one
        flagged in `skip`. `advance` is called with each number of records done, copies included.
        """
        effort, rate = self._effort(), measure or self.scores
        is_one_table = self.is_one_table
        is_copy = self.copies[1].counts == 0
        hidden = is_copy if skip is None else is_copy | skip
        skip = hidden if hidden.any() else None

        def search(batch: IntArray) -> tuple[int, ScoredPairs]:
            blocks = self._sides[0].blocks[batch]
            # In one table each record finds itself too.
            found = self._candidates.search(
                self._left_vectors, batch, blocks, k + is_one_table, effort, skip
            )
            pairs = self.cosines(*found)
            is_self = is_one_table & (pairs.left == pairs.right)
            pairs = pairs.take((pairs.score > least) & ~is_self)
            # Evidence against the first few may let a later one win, if there is time to look.
            pairs = pairs.ordered().best(k + effort - 1)
            pairs = pairs._replace(score=rate(pairs))
            return self.copies[0].counts[batch].sum(), pairs.ordered().best(k)

        parts = []
        batches = np.split(rows, range(_BATCH, len(rows), _BATCH))
        with closing(map_in_threads(search, batches)) as results:
            for count, pairs in results:
                parts.append(pairs)
                advance(int(count))
        return ScoredPairs.concatenated(parts)

    def _effort(self) -> int:
        """Returns the factor by which to widen searches, for a small table or long records."""
        count = max(self.left_count, 1)
        tokens, _, _ = self._left_vectors
        for_few_records = max(_LARGE_TABLE // count, 1)
        for_long_records = max(len(tokens) // (_SHORT_RECORD * count), 1)
        return min(for_few_records * for_long_records, _MAX_EFFORT)


def _counterparts(left_labels: Sequence[int], right_labels: Sequence[int]) -> IntArray:
    """Returns, for each left column and then each right one, the position of its counterpart.

    A column that has none is its own.
    """
    width = len(left_labels)
    places = np.arange(width + len(right_labels))
    in_right = {label: width + at for at, label in enumerate(right_labels) if label}
    for at, label in enumerate(left_labels):
        if label in in_right:
            places[at], places[in_right[label]] = in_right[label], at
    return places


def _fullness(contents: FloatArray) -> FloatArray:
    """Returns a factor for each record: 1, or less if it is thin.

    `contents` has each cell's part in its record's squared length. A gap is taken to lack its
    column's mean, so a column that is mostly empty makes no record thin.
    """
    present = contents.sum(axis=1)
    lacking = (contents == 0) @ (contents.sum(axis=0) / max(len(contents), 1))
    factors: FloatArray = np.minimum(present / np.maximum(present + lacking, 1e-30) / _THIN, 1) ** 2
    return factors
