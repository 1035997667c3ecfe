"""Scores the records of one table against those of another, or against each other."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lshdb import kernels
from lshdb.jobs.match import learning
from lshdb.jobs.match.candidates import CandidateFinder, build_index
from lshdb.jobs.match.pairs import ScoredPairs
from lshdb.jobs.match.vectors import (
    FloatArray,
    IntArray,
    TokenizedCells,
    balanced_idf,
    entry_positions,
)
from lshdb.kernels.layout import Flags, Vectors
from lshdb.threads import map_in_threads

# A table of fewer records can afford a wider search for each, and one of more tokens needs it.
_LARGE_TABLE = 60_000  # records
_SHORT_RECORD = 64  # tokens
_MAX_EFFORT = 24
_LEARNING_SAMPLE = 3000  # records from which the columns' weights are learnt
_BATCH = 256  # records in one search


class ComparedColumns(NamedTuple):
    """The columns of one table that are compared, as normalized text, and its records' blocks."""

    names: Sequence[str]
    columns: Sequence[list[str]]
    labels: Sequence[int]  # Columns with the same label, other than 0, correspond.
    is_id: Sequence[bool]  # An id column weighs nothing, unless the tables prove to agree on it.
    blocks: IntArray  # Only records with the same number can be paired.


class Scorer:
    """Finds and scores similar records, by the cosine of their TF-IDF vectors.

    `sides` has a left and a right table, or one table that is both. `learn` and `nearest` work only
    within `searching`.
    """

    def __init__(self, sides: Sequence[ComparedColumns]) -> None:
        vocabulary = kernels.Vocabulary()
        cells = [TokenizedCells.cut(vocabulary, side.columns, side.labels) for side in sides]
        frequencies = list(map_in_threads(lambda table: table.frequencies(len(vocabulary)), cells))
        self._sides, self._cells, self._frequencies = sides, cells, frequencies[-1]
        self.left_count, self.right_count = counts = len(cells[0]), len(cells[-1])
        self._token_weights = balanced_idf((frequencies[0], frequencies[-1]), counts)
        self._weigh([1.0 - np.array(side.is_id) for side in sides])

    def _weigh(self, column_weights: Sequence[FloatArray]) -> None:
        """Adopts weights for each table's columns, and computes the records' vectors anew."""
        self.column_weights = column_weights

        def vectors_of(side: int) -> Vectors:
            return self._cells[side].vectors(column_weights[side], self._token_weights)

        vectors = list(map_in_threads(vectors_of, range(len(self._cells))))
        self._left_vectors, self._right_vectors = vectors[0], vectors[-1]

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
        rows = np.arange(0, self.left_count, 1 + self.left_count // _LEARNING_SAMPLE)
        top_two = learning.TopTwo.of(self.nearest(rows, 2))
        cells = self._cells[0], self._cells[-1]
        vectors = self._left_vectors, self._right_vectors
        weights = learning.estimate_column_weights(
            cells, vectors, self._token_weights, self.column_weights, top_two
        )
        # Corresponding columns weigh alike, so that equal records score 1.
        labels = np.concatenate([side.labels for side in self._sides])
        shared = np.concatenate(weights)
        for label in set(labels.tolist()) - {0}:
            shared[labels == label] = shared[labels == label].mean()
        self._weigh(np.split(shared, [cells[0].width]))

    def similarities(self, left: IntArray, right: IntArray) -> FloatArray:
        """Returns the cosine of each pair of a `left` and a `right` row number."""
        products = kernels.dot_products(
            self._left_vectors, self._right_vectors, left, right, len(self._token_weights)
        )
        return products.round(6)  # The weights are float32, good to seven digits.

    def nearest(
        self,
        rows: IntArray,
        k: int,
        skip: Flags | None = None,
        advance: Callable[[int], None] = lambda count: None,
    ) -> ScoredPairs:
        """Returns the `k` most similar right records for each left record in `rows`, ordered.

        The search is approximate and the scores are exact. No record is paired with itself or with
        one flagged in `skip`. `advance` is called with each number of records done.
        """
        effort = self._effort()
        is_one_table = len(self._sides) == 1
        wanted = k + 1 if is_one_table else k  # Each record then finds itself too.

        def search(batch: IntArray) -> tuple[int, ScoredPairs]:
            blocks = self._sides[0].blocks[batch]
            left, right = self._candidates.search(
                self._left_vectors, batch, blocks, wanted, effort, skip
            )
            pairs = ScoredPairs(left, right, self.similarities(left, right))
            return copies[batch].sum(), pairs.ordered().best(wanted)

        # Equal records are searched for once: a table may repeat one value by the thousand.
        originals, parts = self._first_copies(rows), []
        copies = np.bincount(originals)
        asked = np.flatnonzero(copies)
        with closing(
            map_in_threads(search, np.split(asked, range(_BATCH, len(asked), _BATCH)))
        ) as results:
            for count, pairs in results:
                parts.append(pairs)
                advance(int(count))
        found = ScoredPairs.concatenated(parts)
        places, sizes = entry_positions(
            found.left.searchsorted(np.arange(len(copies) + 1)), originals
        )
        pairs = ScoredPairs(np.repeat(rows, sizes), found.right[places], found.score[places])
        return pairs.take(pairs.left != pairs.right).best(k) if is_one_table else pairs

    def _effort(self) -> int:
        """Returns the factor by which to widen searches, for a small table or long records."""
        count = max(self.left_count, 1)
        tokens, _, _ = self._left_vectors
        for_few_records = max(_LARGE_TABLE // count, 1)
        for_long_records = max(len(tokens) // (_SHORT_RECORD * count), 1)
        return min(for_few_records * for_long_records, _MAX_EFFORT)

    def _first_copies(self, rows: IntArray) -> IntArray:
        """Returns, for each left record in `rows`, the first of them that is equal to it.

        Equal records have the same block, and the same cells in every column of any weight.
        """
        side, chosen, firsts = self._sides[0], rows.tolist(), dict[str, int]()
        weighted = compress(side.columns, self.column_weights[0])
        columns = (map(column.__getitem__, chosen) for column in weighted)
        texts = map("\n".join, zip(map(str, side.blocks[rows].tolist()), *columns, strict=True))
        return np.fromiter(map(firsts.setdefault, texts, chosen), np.int64)
