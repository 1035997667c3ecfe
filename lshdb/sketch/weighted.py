"""Consistent weighted sampling, by the method of Ioffe, "Improved Consistent Sampling"."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lshdb import arrays, kernels
from lshdb.errors import InvalidTypeError, warn_caller
from lshdb.kernels.layout import Hashes
from lshdb.kernels.reference.signatures import avalanche
from lshdb.kernels.values import list_elements
from lshdb.sketch.arguments import non_negative_array
from lshdb.sketch.matrix import Matrix, Rows, each_set, from_hashes, hash_columns, is_matrix
from lshdb.sketch.minhash import Hasher
from lshdb.sketch.randomness import salts
from lshdb.sketch.signature import EMPTY, Signature
from lshdb.sketch.tagged import Scheme, tagged_type

WeightedSet = Mapping[Any, float] | Iterable[Any]
"""A mapping from element to weight, or a set, whose elements weigh 1."""

_CELLS = 2**14  # samples drawn at once, so that temporaries stay in cache
_HALF = np.uint64(32)


class WeightedMinHasher(Hasher):
    """Makes signatures of weighted sets: mappings from element to a weight of 0 or more.

    One value of two signatures matches with probability Σ min(x, y) / Σ max(x, y), the weighted
    Jaccard similarity.

    k: the number of values in a signature.
    seed: picks the samples. Only signatures with the same k and seed can be compared.
    """

    def __init__(self, k: int = 128, seed: int = 0) -> None:
        super().__init__(k, seed)
        self._type = tagged_type(Signature, Scheme("weighted", self.k, self.seed))

    def signature(self, weights: WeightedSet) -> Signature:
        """Returns the signature of one mapping from element to weight, or of a plain set.

        A row of a sparse matrix gives each column's weight. A list or an array of numbers is a
        plain set too, and not a vector of weights, so it draws a warning.
        """
        return self.signatures([weights]).reshape(self.k).view(self._type)

    def signatures(self, sets: Iterable[WeightedSet] | Matrix) -> Signature:
        """Returns the signature of each weighted set, in an array of shape (n, k).

        `sets` is an iterable of mappings or plain sets, or a matrix of each column's weight.
        """
        return sample(read_weights(sets), self.k, self.seed).view(self._type)


def read_weights(sets: Iterable[WeightedSet] | Matrix) -> Rows:
    """Returns each set's distinct element hashes and their positive weights."""
    if is_matrix(sets):
        rows = hash_columns(sets)
        return Rows(rows.starts, rows.keys, non_negative_array("weights", rows.values))
    hashes: list[NDArray[np.uint64]] = []
    weights: list[NDArray[Any]] = [np.empty(0)]
    for item in each_set(sets):
        if isinstance(item, Mapping):
            # 7 and "7" are one element, so their weights add up.
            keys, groups = np.unique(kernels.hash_elements(list(item)), return_inverse=True)
            given = non_negative_array("weights", list(item.values()))
            if given.ndim != 1:
                raise InvalidTypeError("each element takes one number as its weight")
            weights.append(np.bincount(groups, given, len(keys)))
        elif arrays.is_sparse(item) and item.shape[:-1] in ((), (1,)):
            row = read_weights(item.reshape(1, item.shape[-1]))
            keys = row.keys
            weights.append(row.values)
        else:
            keys = _plain_set(item)
            weights.append(np.ones(len(keys)))
        hashes.append(keys)
    rows = from_hashes(hashes, np.concatenate(weights))
    return rows.select(rows.values > 0)


def _plain_set(elements: Any) -> Hashes:
    """Returns the distinct hashes of a set without weights. Warns if it may be a vector of them."""
    if isinstance(elements, list | tuple) or hasattr(elements, "__array__"):
        is_flat_array = isinstance(elements, np.ndarray) and elements.ndim == 1
        is_numeric = is_flat_array and elements.dtype.kind in "biuf"
        elements = elements.tolist() if is_numeric else list_elements(elements)
        if elements and all(isinstance(value, Real) for value in elements):
            warn_caller(
                "a list or an array of numbers is a set of them, each of weight 1. If they are "
                "weights, pass dict(enumerate(weights)), or a 2-D array to `signatures`; if they "
                "are elements, pass set(elements)"
            )
    return kernels.hash_set(elements)


def sample(rows: Rows, k: int, seed: int) -> NDArray[np.uint32]:
    """Returns k consistent weighted samples of each row, which are its signature's values.

    The rows hold element hashes and positive weights. Time does not grow with the weights.
    """
    salt = salts(seed, "weighted", k)
    best = np.full((len(rows), k), np.iinfo(np.uint64).max, np.uint64)
    row_numbers, chunk = rows.row_numbers, max(1, _CELLS // k)
    for start in range(0, len(row_numbers), chunk):
        part = slice(start, start + chunk)
        bids = _bids(rows.keys[part, None] ^ salt, np.log(rows.values[part, None]))
        present, firsts = np.unique(row_numbers[part], return_index=True)
        best[present] = np.minimum(best[present], np.minimum.reduceat(bids, firsts))
    return best.astype(np.uint32)


def _bids(keys: NDArray[np.uint64], log_weights: NDArray[np.float64]) -> NDArray[np.uint64]:
    """Returns a word for each element and sample, of which the least in a set is the one sampled.

    The high half orders by Ioffe's ln a, and the low half is a hash of the sample (element, t).
    `keys` is each element's hash XORed with each sample's salt.
    """
    first = avalanche(keys)
    second = avalanche(first)
    third = avalanche(second)
    r = -np.log(_uniform(first >> _HALF) * _uniform(first))  # Gamma(2, 1), as is c
    c = -np.log(_uniform(second >> _HALF) * _uniform(second))
    beta = _uniform(third)
    t = np.floor(log_weights / r + beta)
    log_a = np.log(c) - r * (t - beta + 1)
    # |ln a| < 1024 for any float64 weight, which leaves 21 bits for its fraction.
    rank = ((log_a + 1024) * 2**21).astype(np.int64).view(np.uint64)
    name = avalanche(third + t.astype(np.int64).view(np.uint64)) >> _HALF
    bids: NDArray[np.uint64] = rank << _HALF | np.minimum(name, np.uint64(EMPTY - 1))
    return bids


def _uniform(words: NDArray[np.uint64]) -> NDArray[np.float64]:
    """Returns the low 32 bits of each word as a float in the open interval (0, 1)."""
    return (words.astype(np.uint32) + 0.5) * 2.0**-32
