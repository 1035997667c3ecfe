"""Records as vectors: cutting their cells into tokens, weighing those, and scoring pairs."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lshdb.kernels.layout import Offsets, Tokens, TokenWeights, Vectors


class Vocabulary:
    """Numbers tokens from 0, in the order in which it meets them. For one thread at a time."""

    def __init__(self) -> None:
        self._numbers: dict[object, int] = {}

    def __len__(self) -> int:
        return len(self._numbers)

    def cut(self, text: str, labels: Sequence[int]) -> tuple[Tokens, Offsets]:
        """Cuts cells into tokens, and returns each cell's distinct token numbers and their offsets.

        In `text` a line feed ends each cell, and spaces separate its words. A cell's tokens are:

        - each word, and its first two and last two characters;
        - each three consecutive characters of the cell without its spaces;
        - the whole cell without its spaces, paired with its label, unless the label is 0.

        Cell i has the label `labels[i % len(labels)]`.
        """
        if not labels:
            raise ValueError("the arrays do not fit each other")
        numbers, tokens, offsets = self._numbers, list[int](), [0]
        for place, cell in enumerate(text.split("\n")[:-1]):
            words = [word for word in cell.split(" ") if word]
            joined, found = "".join(words), list[object]()
            for word in words:
                found += [(0, word), f" {word} "[:3], f" {word} "[-3:]]
            found += [joined[at : at + 3] for at in range(len(joined) - 2)]
            if joined and (label := labels[place % len(labels)]):
                found.append((label, joined))
            tokens += [numbers.setdefault(token, len(numbers)) for token in dict.fromkeys(found)]
            offsets.append(len(tokens))
        return np.array(tokens, np.uint32), np.array(offsets, np.int64)


def weigh_records(
    tokens: Tokens, offsets: Offsets, width: int, of_cells: TokenWeights, of_tokens: TokenWeights
) -> Vectors:
    """Returns a vector of length 1 for each record, which is `width` consecutive cells.

    `tokens` and `offsets` are from `Vocabulary.cut`. `of_cells` has a weight for each cell, and
    `of_tokens` one for each token number. Before scaling, a token weighs its own weight times the
    root of the summed squares of the weights of the record's cells that hold it. A vector lists its
    tokens in the order in which they first occur.
    """
    records, sizes = len(of_cells) // width, np.diff(offsets)
    owners = np.repeat(np.arange(len(of_cells)) // width, sizes)
    _, firsts, slots = np.unique(owners << 32 | tokens, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    squares = np.bincount(slots, np.repeat(of_cells.astype(float) ** 2, sizes))[order]
    owners, merged = owners[firsts[order]], tokens[firsts[order]]
    squares = squares * of_tokens[merged].astype(float) ** 2
    totals = np.bincount(owners, squares)[owners]
    weights = np.sqrt(squares / np.where(totals > 0, totals, 1)).astype(np.float32)
    return merged, weights, owners.searchsorted(np.arange(records + 1)).astype(np.int64)


def dot_products(
    left: Vectors, right: Vectors, ours: NDArray[np.int64], theirs: NDArray[np.int64], size: int
) -> NDArray[np.float64]:
    """Returns the dot product of each pair: vector `ours[i]` of `left`, `theirs[i]` of `right`.

    Every token number must be below `size`. It is fastest if equal numbers in `ours` are adjacent.
    """
    left_tokens, left_weights, left_offsets = left
    right_tokens, right_weights, right_offsets = right
    products = np.zeros(len(ours))
    spread = np.zeros(size)  # one left vector at a time, in dense form
    starts = np.flatnonzero(np.diff(ours, prepend=-1)).tolist()
    for start, stop in zip(starts, [*starts[1:], len(ours)], strict=False):
        own = slice(*left_offsets[ours[start] : ours[start] + 2])
        spread[left_tokens[own]] = left_weights[own]
        firsts = right_offsets[theirs[start:stop]]
        sizes = right_offsets[theirs[start:stop] + 1] - firsts
        places = np.repeat(firsts - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum())
        terms = spread[right_tokens[places]] * right_weights[places]
        pairs = np.repeat(np.arange(stop - start), sizes)
        products[start:stop] = np.bincount(pairs, terms, stop - start)
        spread[left_tokens[own]] = 0
    return products
