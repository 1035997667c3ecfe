"""Scoring the records of one table against those of another, or against each other."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lshdb import kernels
from lshdb.jobs.match import learning
from lshdb.jobs.match.candidates import Candidates, indexed
from lshdb.jobs.match.pairs import Pairs
from lshdb.jobs.match.vectors import Cells, Numbers, Reals, spans, token_weights
from lshdb.kernels.layout import Flags
from lshdb.threads import ahead

# A table of fewer records can afford a wider search for each, and one of more tokens needs it.
_LARGE, _SHORT, _MOST_EFFORT = 60_000, 64, 24
_SAMPLE = 3000  # records from which the columns' weights are learnt
_BATCH = 256


class Side(NamedTuple):
    """What is compared of one table."""

    names: Sequence[str]
    columns: Sequence[list[str]]
    labels: Sequence[int]  # columns that share one, other than 0, correspond
    ids: Sequence[bool]  # these columns weigh nothing, unless the tables prove to agree on them
    blocks: Numbers


class Scorer:
    """Gives the cosine of two records' vectors. With one table, that is both left and right."""

    def __init__(self, sides: Sequence[Side]) -> None:
        vocabulary = kernels.Vocabulary()
        cells = [Cells.cut(vocabulary, side.columns, side.labels) for side in sides]
        frequencies = list(ahead(lambda table: table.frequencies(len(vocabulary)), cells))
        self._sides, self._cells, self._frequencies = sides, cells, frequencies[-1]
        self.counts = len(cells[0]), len(cells[-1])
        self._of_tokens = token_weights((frequencies[0], frequencies[-1]), self.counts)
        self._weigh([1.0 - np.array(side.ids) for side in sides])

    def _weigh(self, of_columns: Sequence[Reals]) -> None:
        self.of_columns = of_columns
        tables = zip(self._cells, of_columns, strict=True)
        vectors = list(ahead(lambda table: table[0].vectors(table[1], self._of_tokens), tables))
        self._vectors = vectors[0], vectors[-1]

    @contextmanager
    def searching(self, scratch: Path) -> Iterator[None]:
        """Holds the index that `nearest` needs."""
        blocks = self._sides[-1].blocks
        with indexed(scratch, self._vectors[1], blocks, len(self._of_tokens)) as view:
            self._candidates = Candidates(view, blocks, self._frequencies, self._of_tokens)
            yield

    def learn(self) -> None:
        """Weighs the columns by a first match of some records, spread over the left table."""
        rows = np.arange(0, self.counts[0], 1 + self.counts[0] // _SAMPLE)
        leads = learning.Leads.of(self.nearest(rows, 2))
        cells = self._cells[0], self._cells[-1]
        weights = learning.column_weights(
            cells, self._vectors, self._of_tokens, self.of_columns, leads
        )
        # Corresponding columns weigh alike, so that equal records score 1.
        labels, shared = (
            np.concatenate([side.labels for side in self._sides]),
            np.concatenate(weights),
        )
        for label in set(labels.tolist()) - {0}:
            shared[labels == label] = shared[labels == label].mean()
        self._weigh(np.split(shared, [cells[0].width]))

    def similarities(self, left: Numbers, right: Numbers) -> Reals:
        products = kernels.dot_products(*self._vectors, left, right, len(self._of_tokens))
        return products.round(6)  # the weights have seven digits

    def nearest(
        self,
        rows: Numbers,
        k: int,
        skip: Flags | None = None,
        advance: Callable[[int], None] = lambda count: None,
    ) -> Pairs:
        """The `k` most similar right records for each left one in `rows`, but none in `skip`."""
        count = max(self.counts[0], 1)
        effort = max(_LARGE // count, 1) * max(len(self._vectors[0][0]) // (_SHORT * count), 1)
        effort = min(effort, _MOST_EFFORT)
        alone = len(self._sides) == 1  # then each record finds itself too

        def search(batch: Numbers) -> tuple[int, Pairs]:
            blocks, wanted = self._sides[0].blocks[batch], k + alone
            found = self._candidates.search(self._vectors[0], batch, blocks, wanted, effort, skip)
            return copies[batch].sum(), Pairs(*found, self.similarities(*found)).ordered().best(
                wanted
            )

        # Equal records are searched for once: a table may repeat one value by the thousand.
        originals, parts = self._originals(rows), []
        copies = np.bincount(originals)
        asked = np.flatnonzero(copies)
        with closing(ahead(search, np.split(asked, range(_BATCH, len(asked), _BATCH)))) as results:
            for count, pairs in results:
                parts.append(pairs)
                advance(int(count))
        found = Pairs.joined(parts)
        places, sizes = spans(found.left.searchsorted(np.arange(len(copies) + 1)), originals)
        pairs = Pairs(np.repeat(rows, sizes), found.right[places], found.score[places])
        return pairs.take(pairs.left != pairs.right).best(k) if alone else pairs

    def _originals(self, rows: Numbers) -> Numbers:
        """For each of these left records, the first with its block and its cells that count."""
        side, chosen, firsts = self._sides[0], rows.tolist(), dict[str, int]()
        columns = (map(c.__getitem__, chosen) for c in compress(side.columns, self.of_columns[0]))
        texts = map("\n".join, zip(map(str, side.blocks[rows].tolist()), *columns, strict=True))
        return np.fromiter(map(firsts.setdefault, texts, chosen), np.int64)
