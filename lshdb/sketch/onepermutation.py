"""One permutation hashing: Li, Owen and Zhang, as set out in section 4 of the b-bit paper."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lshdb.kernels.reference.signatures import avalanche
from lshdb.sketch.matrix import Matrix, Rows, hash_sets
from lshdb.sketch.minhash import Hasher
from lshdb.sketch.randomness import salts
from lshdb.sketch.signature import EMPTY, Signature
from lshdb.sketch.tagged import Scheme, tagged_type

_CELLS = 2**16  # entries worked on at once, so that temporaries stay in cache
_NO_OFFER = np.int64(2**63 - 1)  # its low half is EMPTY


class OnePermutationHasher(Hasher):
    """Makes signatures with one hash of each element, which is fast for large sets and large k.

    It cuts the range of the hash into k bins, and keeps each bin's minimum.

    k: the number of bins, and so of values in a signature.
    seed: picks the hash function. Only signatures with equal parameters can be compared.
    densify: makes an empty bin borrow another bin's value, where it would hold 2**32 - 1. Every
        value then matches with probability equal to the Jaccard similarity, as `band_keys` and
        `BBitSignature` require.
    """

    def __init__(self, k: int = 128, seed: int = 0, *, densify: bool = False) -> None:
        super().__init__(k, seed, densify=bool(densify))
        kind = "densified one permutation" if densify else "one permutation"
        self._type = tagged_type(Signature, Scheme(kind, self.k, self.seed))
        self._salt = salts(self.seed, "one permutation", 1)
        self._steps = 1 + salts(self.seed, "densify", self.k - 1).argsort() if densify else None

    def signature(self, elements: Iterable[Any]) -> Signature:
        """Returns the signature of one set."""
        return self.signatures([elements]).reshape(self.k).view(self._type)

    def signatures(self, sets: Iterable[Iterable[Any]] | Matrix) -> Signature:
        """Returns the signature of each set, in an array of shape (n, k).

        `sets` is an iterable of sets, a SciPy sparse matrix or a dense 0/1 array. A matrix's row is
        the set of its non-zero columns.
        """
        rows = hash_sets(sets)
        universe = np.uint64(self.k * int(EMPTY))
        permuted = np.empty_like(rows.keys)
        for start in range(0, len(permuted), _CELLS):
            part = avalanche(rows.keys[start : start + _CELLS] ^ self._salt)
            # The remainder, written with `//`, which NumPy does faster than `%`.
            permuted[start : start + _CELLS] = part - part // universe * universe
        values = bin_minima(rows.with_keys(permuted), self.k, int(EMPTY))
        if self._steps is not None:
            chunk = max(1, _CELLS // self.k)
            for start in range(0, len(values), chunk):
                _densify(values[start : start + chunk], self._steps)
        return values.view(self._type)


def bin_minima(permuted: Rows, k: int, width: int) -> NDArray[np.uint32]:
    """Returns each row's least offset within each of k bins of `width` (Algorithm 3).

    The rows' keys are below k × width. A bin that holds none of them gets EMPTY.
    """
    cells = np.repeat(np.arange(len(permuted)) * k, permuted.sizes)
    values = np.full(len(permuted) * k, EMPTY)
    for start in range(0, len(cells), _CELLS):
        part = permuted.keys[start : start + _CELLS].astype(np.int64)
        bins = part // width
        offsets = (part - bins * width).astype(np.uint32)
        np.minimum.at(values, cells[start : start + _CELLS] + bins, offsets)
    return values.reshape(-1, k)


def _densify(values: NDArray[np.uint32], steps: NDArray[np.intp]) -> None:
    """Fills each empty bin j from the first filled one of j + steps[0], j + steps[1], ... mod k.

    Every set searches in the same order, so two sets agree in bin j just when the first bin that
    their union fills holds a shared element. The steps are random, so that one filled bin does
    not serve a whole band.
    """
    k = values.shape[1]
    # Filled bins make offers to the bins that would reach them: about k log k a set, where
    # searching from each empty bin would take k² for a tiny set. An offer is its step's number
    # over the value, so that the least offer is the first.
    offers = np.where(values == EMPTY, _NO_OFFER, values.astype(np.int64))
    rows, bins = np.nonzero(values != EMPTY)
    taken = 0
    while (waiting := (offers == _NO_OFFER).any(axis=1)[rows]).any():
        rows, bins = rows[waiting], bins[waiting]
        block = steps[taken : taken + max(1, offers.size // len(rows)), None]
        targets = bins - block
        wrapped = targets < 0  # multiplied, since a masked addition is slower
        targets += wrapped * k + rows * k
        numbers = np.arange(taken + 1, taken + 1 + len(block))[:, None]
        np.minimum.at(offers.ravel(), targets.ravel(), (numbers << 32 | values[rows, bins]).ravel())
        taken += len(block)
    values[:] = offers.astype(np.uint32)
