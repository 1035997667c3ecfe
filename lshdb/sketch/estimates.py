"""What follows from an estimate of Jaccard similarity and the sizes of the two sets."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.sketch.arguments import amounts
from lshdb.sketch.tagged import Estimate, check_batches, ratio

Sizes = tuple[ArrayLike, ArrayLike]


class SetEstimates:
    """Overlap, containment and Hamming distance for any sketch that estimates Jaccard.

    `sizes` is the pair (size of this set, size of the other), or two arrays for batches.
    """

    __slots__ = ()

    def jaccard(self, other: Any) -> Estimate:
        raise NotImplementedError

    def overlap(self, other: Any, sizes: Sizes | None = None) -> Estimate:
        """Estimate how many elements the sets share (b-bit paper, equation 14)."""
        return self._overlap(other, sizes)[0]

    def containment(self, other: Any, sizes: Sizes | None = None) -> Estimate:
        """Estimate the share of this set's elements that are in the other."""
        overlap, size, _ = self._overlap(other, sizes)
        return ratio(overlap, size)

    def hamming(self, other: Any, sizes: Sizes | None = None) -> Estimate:
        """Estimate how many elements are in just one of the sets (b-bit paper, equation 15)."""
        overlap, size, other_size = self._overlap(other, sizes)
        distance = size + other_size - 2 * overlap
        return distance if np.ndim(distance) else float(distance)

    def _overlap(self, other: Any, sizes: Sizes | None) -> tuple[Estimate, Any, Any]:
        # A b-bit estimate can leave [0, 1], and the formula has a pole at -1.
        jaccard = np.clip(self.jaccard(other), 0, 1)
        if sizes is None:
            sizes = self._known_size(), other._known_size()
        size, other_size = _size_pair(sizes)
        check_batches(jaccard.shape, size.shape, other_size.shape)
        return ratio(jaccard * (size + other_size), 1 + jaccard), size, other_size

    def _known_size(self) -> Estimate:
        raise InvalidValueError("this sketch does not tell the size of its set: pass sizes=(a, b)")


def _size_pair(sizes: Sizes) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    if not isinstance(sizes, tuple | list) or len(sizes) != 2:
        raise InvalidTypeError(f"sizes must be a pair, one for each side, not {sizes!r}")
    return amounts("sizes", sizes[0]), amounts("sizes", sizes[1])
