"""Signatures, their buffers, and band keys.

`functions` is a (3, k) array: the slope and the offset of each hash function, and a uniform draw
that stands for its values on the padding.
"""

from collections.abc import Iterable

import numpy as np

from lshdb.kernels.layout import BAND_BITS, CLASSES, U32, U64, VACANT, Flags, Hashes, Signature
from lshdb.kernels.reference.elements import hash_elements
from lshdb.kernels.sources import Ragged
from lshdb.kernels.values import Elements

_STEP = 1024  # elements at a time, to bound the temporary arrays


def _permuted(functions: Signature, hashes: Hashes) -> Signature:
    return functions[0, :, None] * (hashes >> 32).astype(U32) + functions[1, :, None]


def signature(functions: Signature, hashes: Hashes) -> Signature:
    """Each function's least `slope * x + offset mod 2**32` over the hashes' high halves x."""
    least = np.full(functions.shape[1], 2**32 - 1, U32)
    for first in range(0, len(hashes), _STEP):
        least = np.minimum(least, _permuted(functions, hashes[first : first + _STEP]).min(axis=1))
    return least


def signatures(functions: Signature, sets: Iterable[Elements]) -> Signature:
    """A row for each collection of elements."""
    rows = [signature(functions, hash_elements(elements)) for elements in sets]
    return np.array(rows, U32).reshape(-1, functions.shape[1])


def update_buffers(functions: Signature, state: Hashes, hashes: Hashes, inserts: Flags) -> int:
    """Algorithms 3 and 4 of the buffered k-MinHash, in place, until the first fault.

    A row of `state` is a threshold and then a sorted buffer. The paper's pair (h(x), x) is one
    word: h over the low half of the hash. As h is one-to-one on the high half, the word names
    the element even when h ties. Returns the position of the fault, or -1.
    """
    vacant = np.uint64(VACANT)
    for i, insert in enumerate(inserts):
        element = hashes[i : i + 1]
        pairs = _permuted(functions, element)[:, 0].astype(U64) << 32 | element & 0xFFFFFFFF
        rows = np.flatnonzero(pairs <= state[:, 0])
        if not len(rows):
            continue
        buffers, pair = state[rows, 1:], pairs[rows, None]
        held = buffers == pair
        buffers = np.c_[np.where(held, vacant, buffers), pair if insert else pair | vacant]
        state[rows, 1:] = buffers = np.sort(buffers)[:, :-1]
        if insert:
            state[rows, 0] = np.minimum(state[rows, 0], buffers[:, -1])
        elif (held.any(axis=1) & (buffers[:, 0] == vacant)).any():
            return i
    return -1


def padding_wins(functions: Signature, signature: Signature, padding: int) -> Flags:
    """The rows in which the least of `padding` further elements beats the signature.

    All of them exceed a value v with probability (1 - v / 2**32) ** padding. The power is taken
    by squaring, since multiplication alone gives the same bits on every machine.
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
    functions: Signature, signature: Signature, rows: int, count: int, padding: int
) -> Hashes:
    """The ascending keys of the `count` bands of `rows` values, less those that padding enters.

    Each band has its own share of the keys, so the keys of one set are distinct.
    """
    bands = np.arange(count, dtype=U64)
    mixed: Hashes = bands + np.uint64(1)
    for row in signature[: rows * count].reshape(count, rows).T:
        mixed = avalanche(mixed ^ row.astype(U64) << np.uint64(32))
    share = np.uint64((1 << BAND_BITS) // count)
    keys: Hashes = (bands * share + mixed % share) << np.uint64(64 - BAND_BITS)
    wins = padding_wins(functions, signature, padding)[: rows * count].reshape(count, rows)
    return keys[~wins.any(axis=1)]


def band_sets(
    functions: Signature, hashes: Ragged, tables: Iterable[tuple[int, int, int]]
) -> list[Ragged]:
    """For each table's rows, count and padding, the `band_keys` of each set. An empty one has none.

    The padding is UNPADDED, CLASSES or one M.
    """
    sets = [(signature(functions, row), len(row)) for row in hashes.rows()]

    def keys(least: Signature, size: int, rows: int, count: int, padding: int) -> Hashes:
        padded = 1 << (size - 1).bit_length() if padding == CLASSES else max(padding, size)
        return band_keys(functions, least, rows, count, padded - size)[: count if size else 0]

    return [Ragged.of([keys(*one, *table) for one in sets]) for table in tables]


def avalanche(words: Hashes) -> Hashes:
    """The last step of XXH64: a bijection that spreads each bit over the word."""
    words = (words ^ words >> 33) * np.uint64(0xC2B2AE3D27D4EB4F)
    words = (words ^ words >> 29) * np.uint64(0x165667B19E3779F9)
    return words ^ words >> np.uint64(32)
