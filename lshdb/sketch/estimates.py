"""What follows from an estimate of Jaccard similarity and the sizes of the two sets."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.sketch.arguments import non_negative_array
from lshdb.sketch.tagged import Estimate, check_batches, ratio

SizePair = tuple[ArrayLike, ArrayLike]


class SetEstimates:
    """Overlap, containment and Hamming distance for any sketch that estimates Jaccard."""

    __slots__ = ()

    def jaccard(self, other: Any) -> Estimate:
        """Estimates the Jaccard similarity of this sketch's set and the other's."""
        raise NotImplementedError

    def overlap(self, other: Any, sizes: SizePair | None = None) -> Estimate:
        """Estimates how many elements the two sets share (b-bit paper, equation 14).

        `sizes` is the pair (size of this set, size of the other), or two arrays for batches. It can
        be left out if the sketches tell the sizes of their sets.
        """
        return self._overlap_and_sizes(other, sizes)[0]

    def containment(self, other: Any, sizes: SizePair | None = None) -> Estimate:
        """Estimates the share of this set's elements that are in the other.

        `sizes` is as for `overlap`.
        """
        overlap, size, _ = self._overlap_and_sizes(other, sizes)
        return ratio(overlap, size)

    def hamming(self, other: Any, sizes: SizePair | None = None) -> Estimate:
        """Estimates how many elements are in just one of the sets (b-bit paper, equation 15).

        `sizes` is as for `overlap`.
        """
        overlap, size, other_size = self._overlap_and_sizes(other, sizes)
        distance = size + other_size - 2 * overlap
        return distance if np.ndim(distance) else float(distance)

    def _overlap_and_sizes(self, other: Any, sizes: SizePair | None) -> tuple[Estimate, Any, Any]:
        """Returns the estimated overlap, the size of this set, and the size of the other."""
        # A b-bit estimate can leave [0, 1], and the formula has a pole at -1.
        jaccard = np.clip(self.jaccard(other), 0, 1)
        if sizes is None:
            sizes = self._known_size(), other._known_size()
        size, other_size = _size_pair(sizes)
        check_batches(jaccard.shape, size.shape, other_size.shape)
        return ratio(jaccard * (size + other_size), 1 + jaccard), size, other_size

    def _known_size(self) -> Estimate:
        """Returns the set's size as far as the sketch tells it, or raises an error."""
        raise InvalidValueError("this sketch does not tell the size of its set: pass sizes=(a, b)")


def _size_pair(sizes: SizePair) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Checks the `sizes` argument, and returns its two sides as arrays."""
    if not isinstance(sizes, tuple | list) or len(sizes) != 2:
        raise InvalidTypeError(f"sizes must be a pair, one for each side, not {sizes!r}")
    ours, theirs = sizes
    return non_negative_array("sizes", ours), non_negative_array("sizes", theirs)
