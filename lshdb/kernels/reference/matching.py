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
        """The distinct tokens of each cell. A line feed ends a cell, and spaces part its words.

        The tokens are each word, with its first two and last two characters; each three
        characters of the cell without its spaces; and the whole of that with the cell's label,
        unless this is 0. The cells take the labels in turn, over and over.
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
    """Merges each `width` cells into a vector of length 1, with its tokens as they first come.

    A token weighs its own weight times the root of the summed squares of its cells' weights.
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
    """For each i, of the vectors `left[ours[i]]` and `right[theirs[i]]`. Tokens are below `size`.

    It is fastest if equal numbers in `ours` are adjacent.
    """
    products, spread = np.zeros(len(ours)), np.zeros(size)
    starts = np.flatnonzero(np.diff(ours, prepend=-1)).tolist()
    for start, stop in zip(starts, [*starts[1:], len(ours)], strict=False):
        own = slice(*left[2][ours[start] : ours[start] + 2])
        spread[left[0][own]] = left[1][own]
        firsts = right[2][theirs[start:stop]]
        sizes = right[2][theirs[start:stop] + 1] - firsts
        places = np.repeat(firsts - (sizes.cumsum() - sizes), sizes) + np.arange(sizes.sum())
        terms = spread[right[0][places]] * right[1][places]
        pairs = np.repeat(np.arange(stop - start), sizes)
        products[start:stop] = np.bincount(pairs, terms, stop - start)
        spread[left[0][own]] = 0
    return products
