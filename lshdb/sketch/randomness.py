"""Pseudo-random numbers that a seed fixes for good, on every machine and NumPy release."""

from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from lshdb.kernels.reference.signatures import avalanche

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def salts(seed: int, purpose: str, count: int) -> NDArray[np.uint64]:
    """Returns `count` random words that the seed fixes. Each purpose has independent ones."""
    start = np.uint64(xxhash.xxh3_64_intdigest(purpose.encode(), seed))
    return avalanche(start + np.arange(count, dtype=np.uint64) * _GOLDEN)


def extend_history(history: int, change: str, *arrays: NDArray[Any]) -> int:
    """Returns the digest of a sketch's history with one more change, named and with its arrays.

    A history begins as the seed. It seeds the next change's random numbers, and tells apart
    sketches that have been through different changes.
    """
    digest = xxhash.xxh3_64(change.encode(), history)
    for array in arrays:
        digest.update(array.astype("<i8").tobytes())
    return digest.intdigest()


def generator(history: int) -> "np.random.RandomState":
    """Returns a random generator whose numbers depend only on this seed or history."""
    # NumPy freezes RandomState's streams, and may change Generator's in any release.
    return np.random.RandomState(np.random.PCG64(history))
