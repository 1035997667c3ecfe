"""The k hash functions behind every MinHash, in the index and in the sketches alike."""

from collections.abc import Iterable

import numpy as np
from xxhash import xxh64_intdigest

from lshdb import kernels
from lshdb.kernels.layout import U32, U64, VACANT, Flags, Hashes, Signature
from lshdb.kernels.values import Elements


class HashFamily:
    """Works on 64-bit element hashes. Function i depends on the seed and on i, not on k."""

    def __init__(self, k: int, seed: int) -> None:
        self.k, self.seed = k, seed
        draws = [xxh64_intdigest(i.to_bytes(8, "little"), seed) >> 32 for i in range(3 * k)]
        self.functions: Signature = np.array(draws, U32).reshape(k, 3).T.copy()
        self.functions[0] |= 1  # an odd slope makes the function a permutation

    def signature(self, hashes: Hashes) -> Signature:
        """The k minima over contiguous hashes; 2**32 - 1 throughout for the empty set."""
        return kernels.signature(self.functions, hashes)

    def signatures(self, sets: Iterable[Elements]) -> Signature:
        """A row for each collection of elements, which are hashed on the way."""
        return kernels.signatures(self.functions, sets)

    def padding_wins(self, signature: Signature, count: int) -> Flags:
        """The rows of P′(x) that belong to its `count` padding elements, which are never built."""
        return kernels.padding_wins(self.functions, signature, count)

    def band_keys(self, signature: Signature, rows: int, count: int, padding: int = 0) -> Hashes:
        """One key for each band, except those in which padding wins a row: no query meets them."""
        return kernels.band_keys(self.functions, signature, rows, count, padding)

    def new_buffers(self, depth: int) -> Hashes:
        """The ℓ-buffered k-MinHash of the empty set: k rows of a threshold and `depth` slots."""
        return np.full((self.k, depth + 1), VACANT, U64)

    def update_buffers(self, state: Hashes, hashes: Hashes, inserts: bool | Flags) -> int:
        """Inserts or deletes each element in turn. Returns the position of a fault, or -1.

        A fault ends the call and spoils the state: insert the whole set into new buffers.
        """
        flags = np.full(len(hashes), inserts, bool)
        return kernels.update_buffers(self.functions, state, np.ascontiguousarray(hashes), flags)

    def buffered_signature(self, state: Hashes) -> Signature:
        """Algorithm 1 of the buffered k-MinHash."""
        return (state[:, 1] >> 32).astype(U32)


def band_recall(probability: float, rows: int, count: int) -> float:
    """The chance that some band agrees, if each row does with the given probability."""
    return 1 - (1 - probability**rows) ** count
