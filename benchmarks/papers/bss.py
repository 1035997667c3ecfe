"""The sketch of Bury, Schwiegelshohn and Sorella, as the buffered paper's appendix B.1 has it."""

import numpy as np

from lshdb.kernels import hash_elements

LEVELS = 32


class BSS:
    """Counters by level and cell; level i samples an element with probability 2^-(i + 1)."""

    def __init__(self, cells):
        self.counters = np.zeros((LEVELS, cells), np.int32)

    def update(self, elements, step):
        """Insert with a `step` of 1, delete with -1. The stream must be legal."""
        hashes = hash_elements(elements)
        low = (hashes % 2**LEVELS).astype(np.int64) | 1 << LEVELS - 1
        levels = np.log2(low & -low).astype(int)
        np.add.at(self.counters, (levels, (hashes >> LEVELS) % self.counters.shape[1]), step)

    def sample(self, alpha):
        """The set to minhash in the original's stead: the filled cells of level log(α·size)."""
        level = int(np.log2(max(1, alpha * self.counters.sum())))
        return level * self.counters.shape[1] + np.flatnonzero(self.counters[level])
