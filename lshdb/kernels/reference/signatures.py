"""Signatures, their buffers, and band keys.

`functions` is a (3, k) array: the slope and the offset of each hash function, and a uniform draw
that stands for its values on the padding.
"""

from collections.abc import Iterable

import numpy as np

from lshdb.kernels.layout import (
    BAND_BITS,
    EMPTY_SLOT,
    PAD_TO_POWER_OF_TWO,
    U32,
    U64,
    Flags,
    Hashes,
    SignatureValues,
)
from lshdb.kernels.reference.elements import hash_elements
from lshdb.kernels.sources import Ragged
from lshdb.kernels.values import Elements

_STEP = 1024  # elements at a time, to bound the temporary arrays


def _permuted(functions: SignatureValues, hashes: Hashes) -> SignatureValues:
    """Returns the value of each hash function (a row) on each element hash (a column)."""
    return functions[0, :, None] * (hashes >> 32).astype(U32) + functions[1, :, None]


def signature(functions: SignatureValues, hashes: Hashes) -> SignatureValues:
    """Returns the MinHash signature of a set of element hashes; all 2**32 - 1 if it is empty.

    Each value is one function's least `slope * x + offset mod 2**32` over the high halves x of the
    hashes.
    """
    least = np.full(functions.shape[1], 2**32 - 1, U32)
    for first in range(0, len(hashes), _STEP):
        least = np.minimum(least, _permuted(functions, hashes[first : first + _STEP]).min(axis=1))
    return least


def signatures(functions: SignatureValues, sets: Iterable[Elements]) -> SignatureValues:
    """Hashes each collection of elements, and returns their signatures as the rows of an array."""
    rows = [signature(functions, hash_elements(elements)) for elements in sets]
    return np.array(rows, U32).reshape(-1, functions.shape[1])


def update_buffers(
    functions: SignatureValues, state: Hashes, hashes: Hashes, inserts: Flags
) -> int:
    """Inserts or deletes elements in a buffered k-MinHash, in place (its Algorithms 3 and 4).

    `inserts` tells for each hash whether it is inserted or deleted. A deletion that empties a
    buffer is a fault, which ends the call. Returns the position of that hash, or -1 if there was no
    fault.

    `state` has a row for each function: a threshold and then a sorted buffer. The paper's pair
    (h(x), x) is one word, with h above the low half of the hash. As h is one-to-one on the high
    half, the word names the element even when h ties.
    """
    vacant = np.uint64(EMPTY_SLOT)
    for i, insert in enumerate(inserts):
        element = hashes[i : i + 1]
        pairs = _permuted(functions, element)[:, 0].astype(U64) << 32 | element & 0xFFFFFFFF
        rows = np.flatnonzero(pairs <= state[:, 0])
        if not len(rows):
            continue
        buffers, pair = state[rows, 1:], pairs[rows, None]
        held = buffers == pair
        incoming = pair if insert else np.full_like(pair, vacant)
        buffers = np.c_[np.where(held, vacant, buffers), incoming]
        state[rows, 1:] = buffers = np.sort(buffers)[:, :-1]
        if insert:
            state[rows, 0] = np.minimum(state[rows, 0], buffers[:, -1])
        elif (held.any(axis=1) & (buffers[:, 0] == vacant)).any():
            return i
    return -1


def padding_wins(functions: SignatureValues, signature: SignatureValues, padding: int) -> Flags:
    """Returns, for each value of a signature, whether `padding` more elements would lower it.

    The elements are never built. All of them exceed a value v with probability (1 - v / 2**32) **
    padding, which is compared with the function's uniform draw. The power is taken by squaring,
    since multiplication alone gives the same bits on every machine.
    """
    base, power = 1.0 - signature / 2**32, np.ones(len(signature))
    with np.errstate(under="ignore"):
        for bit in f"{padding:b}":
            power *= power
            if bit == "1":
                power *= base
    wins: Flags = power < (functions[2] + 0.5) / 2**32
    return wins


def band_keys(
    functions: SignatureValues, signature: SignatureValues, rows: int, count: int, padding: int
) -> Hashes:
    """Hashes a signature's `count` bands of `rows` values, and returns their keys, ascending.

    `padding` is the number of padding elements that the set has. A band in which they win a value
    gets no key, since no query can collide with it. Each band has its own range of keys, so the
    keys of one set are distinct.
    """
    bands = np.arange(count, dtype=U64)
    mixed: Hashes = bands + np.uint64(1)
    for row in signature[: rows * count].reshape(count, rows).T:
        mixed = avalanche(mixed ^ row.astype(U64) << np.uint64(32))
    share = np.uint64((1 << BAND_BITS) // count)
    keys: Hashes = (bands * share + mixed % share) << np.uint64(64 - BAND_BITS)
    wins = padding_wins(functions, signature, padding)[: rows * count].reshape(count, rows)
    return keys[~wins.any(axis=1)]


def padded_size(size: int, padding: int) -> int:
    """Returns the size of a set once padded.

    `padding` is UNPADDED, PAD_TO_POWER_OF_TWO or a size M.
    """
    if padding == PAD_TO_POWER_OF_TWO:
        return 1 << (size - 1).bit_length()
    return max(size, padding)


def band_sets(
    functions: SignatureValues, hashes: Ragged, tables: Iterable[tuple[int, int, int]]
) -> list[Ragged]:
    """Returns, for each band table, a row of `band_keys` for each set. An empty set has none.

    `hashes` has a row of distinct hashes for each set. A table is (rows, count, padding), where
    the padding is UNPADDED, PAD_TO_POWER_OF_TWO or a size M.
    """
    sets = [(signature(functions, row), len(row)) for row in hashes.rows()]

    def keys(minima: SignatureValues, size: int, rows: int, count: int, padding: int) -> Hashes:
        """Returns the keys in one table of the set with this signature and size."""
        if not size:
            return np.empty(0, U64)
        return band_keys(functions, minima, rows, count, padded_size(size, padding) - size)

    return [Ragged.of([keys(minima, size, *table) for minima, size in sets]) for table in tables]


def avalanche(words: Hashes) -> Hashes:
    """Returns the words mixed by the last step of XXH64, a bijection that spreads every bit."""
    words = (words ^ words >> 33) * np.uint64(0xC2B2AE3D27D4EB4F)
    words = (words ^ words >> 29) * np.uint64(0x165667B19E3779F9)
    return words ^ words >> np.uint64(32)
