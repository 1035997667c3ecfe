"""k-MinHash: the signatures that the index itself keeps."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lshdb.errors import InvalidValueError
from lshdb.kernels import hash_elements
from lshdb.sketch.arguments import rectangular_array, valid_k, valid_seed
from lshdb.sketch.codec import Parameterised
from lshdb.sketch.family import HashFamily
from lshdb.sketch.matrix import Matrix, Rows, each_set, hash_sets, is_matrix
from lshdb.sketch.signature import EMPTY, Signature
from lshdb.sketch.tagged import Scheme, tagged_type


class Hasher(Parameterised):
    """What the minwise hashers share: k values a signature, fixed by a seed."""

    def __init__(self, k: int, seed: int, **options: object) -> None:
        self._k, self._seed = valid_k(k), valid_seed(seed)
        super().__init__(k=self._k, seed=self._seed, **options)

    @property
    def k(self) -> int:
        """The number of values in a signature."""
        return self._k

    @property
    def seed(self) -> int:
        """The seed that picked the hash functions."""
        return self._seed


class MinHasher(Hasher):
    """Makes MinHash signatures: the minimum of each of k hash functions over a set.

    Elements are `str`, `bytes` or `int`. One value of two signatures matches with probability J,
    the Jaccard similarity of their sets.

    k: the number of values in a signature. An estimate of J has the variance J(1 - J)/k.
    seed: picks the hash functions. Only signatures with the same k and seed can be compared.
    """

    def __init__(self, k: int = 128, seed: int = 0) -> None:
        super().__init__(k, seed)
        self._family = HashFamily(self.k, self.seed)
        self._type = tagged_type(Signature, Scheme("minhash", self.k, self.seed))

    def signature(self, elements: Iterable[Any]) -> Signature:
        """Returns the signature of one set. Order and repeats make no difference."""
        return self._family.signature(hash_elements(elements)).view(self._type)

    def signatures(self, sets: Iterable[Iterable[Any]] | Matrix) -> Signature:
        """Returns the signature of each set, in an array of shape (n, k).

        `sets` is an iterable of sets, a SciPy sparse matrix or a dense 0/1 array. A matrix's row is
        the set of its non-zero columns.
        """
        if is_matrix(sets):
            return as_signature(self, minima(self._family, hash_sets(sets)))
        return as_signature(self, self._family.signatures(each_set(sets)))

    def adopt(self, values: ArrayLike) -> Signature:
        """Returns plain integers of shape (..., k), say from a file, as this hasher's signatures.

        Only their shape and range are checked: the caller vouches that this hasher made them.
        """
        array = rectangular_array("the signatures", values)
        if array.shape[-1:] != (self.k,):
            raise InvalidValueError(
                f"expected {self.k} values a signature, not shape {array.shape}"
            )
        if array.dtype.kind not in "iu" or ((array < 0) | (array > EMPTY)).any():
            raise InvalidValueError("a signature's values are integers from 0 to 2**32 - 1")
        return as_signature(self, array.astype(np.uint32))


def family_of(hasher: MinHasher) -> HashFamily:
    """Returns the hash functions that the hasher uses."""
    return hasher._family


def as_signature(hasher: MinHasher, values: NDArray[np.uint32]) -> Signature:
    """Returns a view of the values as the hasher's signatures, without the checks of `adopt`."""
    return values.view(hasher._type)


def minima(family: HashFamily, hashes: Rows) -> NDArray[np.uint32]:
    """Returns the signature of each row of element hashes."""
    values = np.empty((len(hashes), family.k), np.uint32)
    for i, (start, end) in enumerate(pairwise(hashes.starts.tolist())):
        values[i] = family.signature(hashes.keys[start:end])
    return values
