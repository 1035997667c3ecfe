"""Turns records into TF-IDF vectors of tokens, whose dot products are their similarities."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from string import punctuation
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from lshdb import kernels
from lshdb.kernels.layout import Offsets, Tokens, Vectors
from lshdb.tokenizer import Tokenizer, prepare_text

IntArray: TypeAlias = NDArray[np.int64]
FloatArray: TypeAlias = NDArray[np.float64]

# Short cells name a thing and long ones describe it. A token weighs 1 / √(this + its cell's size).
_SHORT_CELL = 20
_CHARACTERS_PER_BATCH = 1 << 20
_CELLS_PER_BATCH = 1 << 13

_TOKENIZER = Tokenizer(size=1, keep_symbols=True, fold_accents=True)
_SIGNS = b"+#"  # as in C++, C# and S8+. Other ASCII punctuation only separates words.
_MARKS = punctuation.encode().translate(None, _SIGNS) + bytes([*range(10), *range(11, 32), 127])
_BLANKS = bytes.maketrans(_MARKS, b" " * len(_MARKS))


def as_word_lines(cells: Iterable[str]) -> str:
    """Joins cells into the text that `Vocabulary.cut` takes: a line of words for each.

    The cells must be normalized, and so have no line feeds. Accents are folded, and punctuation
    becomes spaces, except that `+` and `#` become words.
    """
    text = "\n".join([*cells, "end"])  # with a word in it, `prepared` keeps the lines
    data = (text if text.isascii() else prepare_text(_TOKENIZER, text)).encode().translate(_BLANKS)
    for sign in _SIGNS:
        data = data.replace(b"%c" % sign, b" %c " % sign)
    return data.decode()


def cell_batches(columns: Sequence[list[str]]) -> Iterator[Iterable[str]]:
    """Yields a table's cells row by row, in batches of whole rows and about a megabyte."""
    count, characters = len(columns[0]), sum(sum(map(len, column)) for column in columns)
    step = 1 + count * _CHARACTERS_PER_BATCH // (1 + characters)
    for first in range(0, count, step):
        rows = zip(*(column[first : first + step] for column in columns), strict=True)
        yield chain.from_iterable(rows)


@dataclass(frozen=True)
class TokenizedCells:
    """The token ids of every cell of a table of `width` columns, row by row.

    Cell number `row * width + column` has the tokens from its entry in `offsets` to the next.
    """

    tokens: Tokens
    offsets: Offsets
    width: int

    @classmethod
    def cut(
        cls, vocabulary: kernels.Vocabulary, columns: Sequence[list[str]], labels: Sequence[int]
    ) -> "TokenizedCells":
        """Tokenizes a table's columns, adding new tokens to `vocabulary`.

        `labels` has a number for each column. Equal cells in columns with the same label, unless it
        is 0, share one more token.
        """
        tokens: list[NDArray[np.uint32]] = [np.zeros(0, np.uint32)]
        offsets = [np.zeros(1, np.int64)]
        for cells in cell_batches(columns):
            found, ends = vocabulary.cut(as_word_lines(cells), labels)
            tokens.append(found)
            offsets.append(ends[1:] + offsets[-1][-1])
        return cls(np.concatenate(tokens), np.concatenate(offsets), len(columns))

    def __len__(self) -> int:
        return (len(self.offsets) - 1) // self.width

    def vectors(self, column_weights: FloatArray, token_weights: FloatArray) -> Vectors:
        """Returns each record's unit vector, weighing tokens by rarity, column and cell size."""
        cell_weights = (column_weights * self.size_weights()).astype(np.float32).ravel()
        return kernels.weigh_records(
            self.tokens, self.offsets, self.width, cell_weights, token_weights.astype(np.float32)
        )

    def size_weights(self) -> FloatArray:
        """Returns the weight that a cell's size gives its tokens, by row and column."""
        sizes = np.diff(self.offsets).reshape(-1, self.width)
        weights: FloatArray = 1 / np.sqrt(_SHORT_CELL + sizes)
        return weights

    def masses(self, token_weights: FloatArray) -> NDArray[np.float32]:
        """Returns the sum of each cell's squared token weights, by row and column."""
        squares, parts = token_weights**2, [np.zeros(0, np.float32)]
        for first in range(0, len(self.offsets) - 1, _CELLS_PER_BATCH):
            offsets = self.offsets[first : first + _CELLS_PER_BATCH + 1]
            sums = np.append(0, squares[self.tokens[offsets[0] : offsets[-1]]].cumsum())
            parts.append(np.diff(sums[offsets - offsets[0]]).astype(np.float32))
        return np.concatenate(parts).reshape(-1, self.width)

    def frequencies(self, size: int, is_copy: NDArray[np.bool_]) -> tuple[IntArray, IntArray]:
        """Returns how many records have each token of a vocabulary of `size`, twice.

        The second count leaves out the records flagged in `is_copy`.
        """
        tokens, _, offsets = self.vectors(np.ones(self.width), np.ones(size))
        counts, in_copies = np.zeros((2, size), np.int64)
        np.add.at(counts, tokens, 1)  # np.bincount would first copy them at twice the size
        if is_copy.any():
            np.add.at(in_copies, tokens[np.repeat(is_copy, np.diff(offsets))], 1)
        return counts, counts - in_copies


def balanced_idf(frequencies: Sequence[IntArray], counts: Sequence[int]) -> FloatArray:
    """Returns each token's IDF over two tables, lowered if it is far commoner in one.

    Such a token is that table's habit, as `St` is against `Street`, or a typo. `frequencies` has
    each table's document frequencies, and `counts` its number of records.
    """
    left_frequencies, right_frequencies = frequencies
    both, total = left_frequencies + right_frequencies, 1 + sum(counts)
    idf = np.log(total / (1 + both)) + 1
    # Observed over expected frequency, smoothed so that what a small table lacks counts little.
    in_left, in_right = (
        (found + 0.5) / (both * (count / total) + 0.5)
        for found, count in zip(frequencies, counts, strict=True)
    )
    weights: FloatArray = idf * 2 * np.sqrt(in_left * in_right) / (in_left + in_right)
    return weights


def entry_positions(offsets: Offsets, rows: IntArray) -> tuple[IntArray, IntArray]:
    """Returns the positions of some rows' entries in a ragged array, and each row's size.

    Row `i` runs from `offsets[i]` to `offsets[i + 1]`. The positions come in the order of `rows`.
    """
    sizes = offsets[rows + 1] - offsets[rows]
    starts_in_result = sizes.cumsum() - sizes
    positions = np.repeat(offsets[rows] - starts_in_result, sizes) + np.arange(sizes.sum())
    return positions, sizes
