"""Remembers the keys of a load in 8 bytes each, to tell when one repeats."""

from typing import Any

import numpy as np

from lshdb import kernels
from lshdb.kernels.layout import U64, Hashes

_MIN_RECENT = 1 << 14


class SeenKeys:
    """The keys that a load has met, as 64-bit hashes.

    The recent ones are in a hash table, and the rest in a sorted array.
    """

    def __init__(self) -> None:
        self._recent: set[int] = set()
        self._sorted: Hashes = np.empty(0, U64)

    def __len__(self) -> int:
        return len(self._recent) + len(self._sorted)

    def add(self, keys: list[Any]) -> list[int]:
        """Remembers valid keys, and returns the positions of those that came before."""
        hashes, recent, repeats = kernels.hash_elements(keys), self._recent, []
        older, given = set(), hashes.tolist()
        if len(self._sorted):
            ordered = np.sort(hashes)  # a search for sorted hashes stays in the cache
            found = self._sorted.take(self._sorted.searchsorted(ordered), mode="clip")
            older = set(ordered[found == ordered].tolist())
        if not older and len(new := set(given) - recent) == len(given):
            recent |= new
        else:
            for position, hash in enumerate(given):
                if hash in recent or hash in older:
                    repeats.append(position)
                else:
                    recent.add(hash)
        # Merging when the array would grow by a fixed share keeps the total cost linear.
        if len(recent) > _MIN_RECENT + len(self._sorted) // 32:
            added = np.sort(np.fromiter(recent, U64))
            self._sorted = np.insert(self._sorted, self._sorted.searchsorted(added), added)
            recent.clear()
        return repeats
