"""The k hash functions behind every MinHash, in the index and in the sketches alike."""

from collections.abc import Iterable

import numpy as np
from xxhash import xxh64_intdigest

from lshdb import kernels
from lshdb.kernels.layout import EMPTY_SLOT, U32, U64, Flags, Hashes, SignatureValues
from lshdb.kernels.values import Elements


class HashFamily:
    """The k hash functions that a seed picks, and the kernels that apply them to element hashes.

    Function i depends on the seed and on i, not on k. `functions` is the (3, k) array that the
    kernels take: each function's slope, offset and padding draw.
    """

    def __init__(self, k: int, seed: int) -> None:
        self.k, self.seed = k, seed
        draws = [xxh64_intdigest(i.to_bytes(8, "little"), seed) >> 32 for i in range(3 * k)]
        self.functions: SignatureValues = np.array(draws, U32).reshape(k, 3).T.copy()
        self.functions[0] |= 1  # an odd slope makes the function a permutation

    def signature(self, hashes: Hashes) -> SignatureValues:
        """Returns each function's minimum over a contiguous array of hashes; 2**32 - 1 if none."""
        return kernels.signature(self.functions, hashes)

    def signatures(self, sets: Iterable[Elements]) -> SignatureValues:
        """Hashes each collection of elements, and returns a row of k minima for each."""
        return kernels.signatures(self.functions, sets)

    def padding_wins(self, signature: SignatureValues, count: int) -> Flags:
        """Returns, for each value of the signature, whether `count` padding elements lower it.

        These are the values of the paper's P′(x) that belong to the padding, which is never built.
        """
        return kernels.padding_wins(self.functions, signature, count)

    def band_keys(
        self, signature: SignatureValues, rows: int, count: int, padding: int = 0
    ) -> Hashes:
        """Returns the ascending keys of the signature's `count` bands of `rows` values.

        If the set has `padding` elements of padding, a band in which they win a value gets no key,
        since no query can collide with it.
        """
        return kernels.band_keys(self.functions, signature, rows, count, padding)

    def new_buffers(self, depth: int) -> Hashes:
        """Returns the empty set's buffers: k rows, each a threshold and `depth` slots."""
        return np.full((self.k, depth + 1), EMPTY_SLOT, U64)

    def update_buffers(self, state: Hashes, hashes: Hashes, inserts: bool | Flags) -> int:
        """Inserts or deletes each hash in the buffers, and returns a fault's position, or -1.

        A fault, a deletion that empties a buffer, ends the call and spoils the state. The caller
        must then insert the whole set into new buffers.
        """
        flags = np.full(len(hashes), inserts, bool)
        return kernels.update_buffers(self.functions, state, np.ascontiguousarray(hashes), flags)

    def buffered_signature(self, state: Hashes) -> SignatureValues:
        """Returns the signature that the buffers hold: the least value of each (Algorithm 1)."""
        return (state[:, 1] >> 32).astype(U32)


def band_recall(probability: float, rows: int, count: int) -> float:
    """Returns the chance that two sets agree in at least one of `count` bands of `rows` values.

    `probability` is the chance that one value agrees: for `MinHasher`, their Jaccard similarity.
    """
    return 1 - (1 - probability**rows) ** count
