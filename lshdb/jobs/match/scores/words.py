"""Compares two records word by word, for the evidence that a cosine of their tokens misses.

A misspelt word shares few tokens with the right one, and `HD200` shares most with `HD300`.
"""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from lshdb.jobs.match.scores.vectors import FloatArray, as_word_lines, cell_batches
from lshdb.kernels.layout import CellTexts, WordOutcome

_NUMERALS = {
    word: str(number)
    for words in (
        "i ii iii iv v vi vii viii ix x xi xii xiii xiv xv xvi xvii xviii xix xx",
        "one two three four five six seven eight nine ten",
        "first second third fourth fifth sixth seventh eighth ninth tenth",
    )
    for number, word in enumerate(words.split(), 1)
}
# A numeral beside a number is something else, as in `4 x 6` or `12 V`.
_NUMERAL = re.compile(rf" (?<=[^\d ] )(?=[efinostvx])({'|'.join(_NUMERALS)})(?![^ \n]| \d)")
_FRACTION = re.compile(r"[.,](?<=\d.)(\d\d?)(?![.,]?\d)")
_POINT = "DECIMALPOINT"  # stands for one while punctuation is removed; cells are in lower case
_UNSPACED = re.compile("[\u0e00-\u0eff\u3040-\u30ff\u3400-\u9fff]")  # Thai, Lao, kana and Han

_YEAR = re.compile(r"(1[5-9]|20)\d\d")
_TELLING_NAME = re.compile(
    r"(?i)capacity|code|dos(e|age)|edition|episode|model|part|season|size|storage|version|volume"
)
_BARE_NUMBER = 0.1  # of a conflict
_SAMPLE = 200  # cells by which a column's kind is judged

_SHORT_CELL = 12  # words. A word counts less in a longer cell, which describes rather than names.
_MAX_CONFLICTS = 2
_SLIP = 0.75  # of a conflict
_CREDIT = {  # how far a word with each outcome agrees; the others do not
    WordOutcome.EQUAL: 1,
    WordOutcome.MISSPELT: 0.8,
    WordOutcome.SHORTENED: 0.6,
    WordOutcome.SLIPPED: 0.4,
}


class WordComparison:
    """What some pairs of records share, word by word.

    `tallies` is from `kernels.compare_words`. Arrays have a row for each pair, and a column for
    each column of the left table, `left_width` in all, and then of the right. `weights` has those
    columns' weights, and `counterparts` each one's corresponding column, or else itself.
    """

    def __init__(
        self,
        tallies: NDArray[np.uint8],
        left_width: int,
        weights: FloatArray,
        counterparts: NDArray[np.int64],
    ) -> None:
        self._tallies = np.moveaxis(tallies, 2, 0)
        self._left_width, self._weights, self._counterparts = left_width, weights, counterparts

    def count(self, *outcomes: WordOutcome) -> FloatArray:
        """Returns each cell's number of words that have one of the outcomes."""
        counts = np.zeros(self._tallies.shape[1:])
        for outcome in outcomes:
            counts += self._tallies[outcome]
        return counts

    def by_side(self, values: FloatArray) -> FloatArray:
        """Returns two rows: each pair's sum of `values` over its left cells, and over its right."""
        return np.add.reduceat(values, [0, self._left_width], axis=1).T

    @cached_property
    def words(self) -> FloatArray:
        """Each cell's number of words."""
        return self.count(*WordOutcome)

    @cached_property
    def is_comparable(self) -> NDArray[np.bool_]:
        """Whether each cell is filled, and its counterpart too. A gap is no disagreement."""
        return (self.words > 0) & (self.words[:, self._counterparts] > 0)

    @cached_property
    def word_weights(self) -> FloatArray:
        """The weight of a word in each cell."""
        return self._weights * _SHORT_CELL / np.maximum(self.words, _SHORT_CELL)

    @cached_property
    def agreement(self) -> FloatArray:
        """The share of each comparable cell's words that the other record has, and else 0."""
        credit = sum(self._tallies[outcome] * share for outcome, share in _CREDIT.items())
        shares: FloatArray = credit * self.is_comparable / np.maximum(self.words, 1)
        return shares

    @cached_property
    def unexplained(self) -> FloatArray:
        """Each comparable cell's number of words that the other record has in no form."""
        outcomes = WordOutcome.ABSENT, WordOutcome.ABSENT_NUMBER, WordOutcome.CONFLICTING
        return self.count(*outcomes) * self.is_comparable

    def conflicts(self, strictness: FloatArray) -> FloatArray:
        """Returns each pair's weighted number of codes that conflict, up to two.

        `strictness` has a factor for each column. What may be a slip of the finger counts less.
        """
        codes = self.count(WordOutcome.CONFLICTING) + _SLIP * self.count(WordOutcome.SLIPPED)
        counts: FloatArray = self.by_side(codes * self.word_weights * strictness).min(axis=0)
        return np.minimum(counts, _MAX_CONFLICTS)


def column_strictness(name: str, cells: Sequence[str]) -> float:
    """Returns how much a conflict counts in a column: in full, unless it holds bare numbers.

    An age, a price or a duration varies while the thing stays the same. Years count in full, and so
    do the numbers of a column whose name says that they tell things apart.
    """
    sample = [cell for cell in cells[:: 1 + len(cells) // _SAMPLE] if cell]
    bare = sum(not any(map(str.isalpha, cell)) and not _YEAR.fullmatch(cell) for cell in sample)
    return _BARE_NUMBER if 2 * bare > len(sample) and not _TELLING_NAME.search(name) else 1.0


def cell_texts(columns: Sequence[list[str]], labels: Sequence[int]) -> CellTexts:
    """Returns a table's normalized cells in the form that `kernels.compare_words` takes.

    Punctuation goes, except for decimal points. `Part II` and `part two` become `part 2`. In a
    script that has no spaces, each character is a word.
    """
    characters, sizes = [np.zeros(0, np.uint32)], [np.zeros(1, np.int64)]
    for cells in cell_batches(columns):
        text = _FRACTION.sub(_marked_fraction, "\n".join(cells))
        text = as_word_lines([text]).removesuffix("end")
        text = text.replace(_POINT, ".").replace(_POINT.lower(), ".")
        text = _NUMERAL.sub(lambda found: f" {_NUMERALS[found[1]]}", text)
        if not text.isascii():
            text = _UNSPACED.sub(r" \g<0> ", text)
        points = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), np.uint32)
        is_end = points == ord("\n")
        characters.append(points[~is_end])
        sizes.append(np.diff(np.flatnonzero(is_end), prepend=-1) - 1)
    return np.concatenate(characters), np.concatenate(sizes).cumsum(), np.array(labels, np.int64)


def _marked_fraction(found: re.Match[str]) -> str:
    """Returns a decimal fraction without trailing zeros, after the stand-in for its point."""
    digits = found[1].rstrip("0")
    return digits and _POINT + digits
