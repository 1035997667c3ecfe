"""A table's records as weighted vectors of tokens, whose products are their similarities."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from string import punctuation
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from lshdb import kernels
from lshdb.kernels.layout import Offsets, Tokens, Vectors
from lshdb.tokenizer import Tokenizer, prepared

Numbers: TypeAlias = NDArray[np.int64]
Reals: TypeAlias = NDArray[np.float64]

# Short cells name a thing and long ones describe it. A token weighs 1 / √(this + its cell's size).
_SHORT_CELL = 20
_CHARACTERS = 1 << 20  # cut at a time

_TOKENIZER = Tokenizer(size=1, keep_symbols=True, fold_accents=True)
_SIGNS = b"+#"  # as in C++, C# and S8+. The other ASCII marks only part words
_MARKS = punctuation.encode().translate(None, _SIGNS) + bytes([*range(10), *range(11, 32), 127])
_BLANKS = bytes.maketrans(_MARKS, b" " * len(_MARKS))


def _words(cells: Iterable[str]) -> str:
    """Spelt cells, which have no line feeds, in the form that `Vocabulary.cut` takes."""
    text = "\n".join([*cells, "end"])  # with a word in it, `prepared` keeps the lines
    data = (text if text.isascii() else prepared(_TOKENIZER, text)).encode().translate(_BLANKS)
    for sign in _SIGNS:
        data = data.replace(b"%c" % sign, b" %c " % sign)
    return data.decode()


@dataclass(frozen=True)
class Cells:
    """The tokens of each cell of a table, row by row."""

    tokens: Tokens
    offsets: Offsets
    width: int

    @classmethod
    def cut(
        cls, vocabulary: kernels.Vocabulary, columns: Sequence[list[str]], labels: Sequence[int]
    ) -> "Cells":
        """Equal cells in columns with the same label, unless it is 0, share one more token."""
        count, characters = len(columns[0]), sum(sum(map(len, column)) for column in columns)
        step = 1 + count * _CHARACTERS // (1 + characters)
        tokens: list[NDArray[np.uint32]] = [np.zeros(0, np.uint32)]
        offsets = [np.zeros(1, np.int64)]
        for first in range(0, count, step):
            rows = zip(*(column[first : first + step] for column in columns), strict=True)
            found, ends = vocabulary.cut(_words(chain.from_iterable(rows)), labels)
            tokens.append(found)
            offsets.append(ends[1:] + offsets[-1][-1])
        return cls(np.concatenate(tokens), np.concatenate(offsets), len(columns))

    def __len__(self) -> int:
        return (len(self.offsets) - 1) // self.width

    def vectors(self, of_columns: Reals, of_tokens: Reals) -> Vectors:
        sizes = np.diff(self.offsets).reshape(-1, self.width)
        of_cells = (of_columns / np.sqrt(_SHORT_CELL + sizes)).astype(np.float32).ravel()
        own = of_tokens.astype(np.float32)
        return kernels.weigh_records(self.tokens, self.offsets, self.width, of_cells, own)

    def frequencies(self, size: int) -> Numbers:
        """How many records have each token of a vocabulary of this size."""
        tokens, _, _ = self.vectors(np.ones(self.width), np.ones(size))
        counts = np.zeros(size, np.int64)
        np.add.at(counts, tokens, 1)  # np.bincount would first copy them at twice the size
        return counts


def token_weights(frequencies: Sequence[Numbers], counts: Sequence[int]) -> Reals:
    """IDF over both tables, lowered for a token that is far more common in one than the other.

    Such a token is that table's habit, as `St` is against `Street`, or a slip of the hand.
    """
    both, total = frequencies[0] + frequencies[1], 1 + sum(counts)
    idf = np.log(total / (1 + both)) + 1
    # Found over expected. The half keeps a small table from seeming to shun all that it lacks.
    ours, theirs = (
        (found + 0.5) / (both * (count / total) + 0.5)
        for found, count in zip(frequencies, counts, strict=True)
    )
    weights: Reals = idf * 2 * np.sqrt(ours * theirs) / (ours + theirs)
    return weights


def spans(offsets: Offsets, rows: Numbers) -> tuple[Numbers, Numbers]:
    """The places of the rows' entries, one row after another, and each row's number of them."""
    sizes = offsets[rows + 1] - offsets[rows]
    return np.repeat(offsets[rows] - (sizes.cumsum() - sizes), sizes) + np.arange(
        sizes.sum()
    ), sizes
