"""Remembers the keys of a load in 8 bytes each, to tell when one repeats."""

from array import array
from bisect import bisect_left

from xxhash import xxh3_64_intdigest

from lshdb.files.groups import key_bytes

_MIN_RECENT = 1 << 16


def fingerprint(key: object) -> int:
    """A 64-bit hash that is the same for 7, "7" and b"7"."""
    return xxh3_64_intdigest(key_bytes(key))


class Seen:
    """A set of fingerprints: the recent ones in a hash table, the rest in a sorted array."""

    def __init__(self) -> None:
        self._recent: set[int] = set()
        self._sorted = memoryview(array("Q"))

    def __len__(self) -> int:
        return len(self._recent) + len(self._sorted)

    def __contains__(self, fingerprint: int) -> bool:
        at = bisect_left(self._sorted, fingerprint)
        in_array = at < len(self._sorted) and self._sorted[at] == fingerprint
        return in_array or fingerprint in self._recent

    def add(self, fingerprint: int) -> None:
        """Remember a fingerprint that is not yet here."""
        self._recent.add(fingerprint)
        # Merging when the array would grow by a fixed share keeps the total cost linear.
        if len(self._recent) > _MIN_RECENT + len(self._sorted) // 8:
            import numpy as np

            recent = np.sort(np.fromiter(self._recent, np.uint64))
            older = np.asarray(self._sorted)
            self._sorted = np.insert(older, np.searchsorted(older, recent), recent).data
            self._recent.clear()
