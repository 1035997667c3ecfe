"""Packing bytes into four bits each: patched dictionary coding (Zukowski et al., 2006).

Packed bytes begin with the size of a table, from 1 to 15. Then come the table; a varint count of
patches; a code of four bits for each byte, the first in a low half; and the patches. A code is a
place in the table, or `PATCH` for the next patch. If the size is 0, the bytes follow as they are.

A table of up to 8 bytes may have codes of one to three bits, the lowest first. Their width is then
in the high half of the table's size, and there are neither patches nor their count.
"""

import numpy as np

from lshdb.errors import CorruptError
from lshdb.kernels.reference.elements import varint

PATCH = 15


class ChunkBytes:
    """Reads some bytes of a chunk from the front. Raises `CorruptError` where they run out."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def take(self, size: int) -> bytes:
        """Returns the next `size` bytes."""
        self._at += size
        if size < 0 or self._at > len(self._data):
            raise CorruptError("the index is damaged: a chunk of members is cut short")
        return self._data[self._at - size : self._at]

    def varint(self) -> int:
        """Returns the next varint, which has up to five bytes."""
        number = 0
        for shift in range(0, 35, 7):
            [byte] = self.take(1)
            number |= (byte & 127) << shift
            if byte < 128:
                return number
        raise CorruptError("the index is damaged: a chunk of members is cut short")


def pack_nibbles(data: bytes) -> bytes:
    """Returns the bytes packed with a table of the commonest, or as they are if no longer."""
    given = np.frombuffer(data, np.uint8)
    counts = np.bincount(given, minlength=256)
    table = np.argsort(-counts, kind="stable")[: min(PATCH, int(np.count_nonzero(counts)))]
    code_of = np.full(256, PATCH, np.uint8)
    code_of[table] = np.arange(len(table))
    codes = code_of[given]
    patches = given[codes == PATCH].tobytes()
    width = max(len(table) - 1, 1).bit_length()
    bits = np.unpackbits(codes[:, None], axis=1, count=width, bitorder="little")
    packed = np.packbits(bits.ravel(), bitorder="little").tobytes()
    if len(table) + 1 + len(packed) + len(patches) >= len(data):
        return b"\0" + data
    if width < 4:
        return b"".join([bytes([width << 4 | len(table), *table.tolist()]), packed])
    return b"".join([bytes([len(table), *table.tolist()]), varint(len(patches)), packed, patches])


def unpack_nibbles(packed: ChunkBytes, size: int) -> bytes:
    """Reads `size` bytes that `pack_nibbles` packed, and returns them."""
    [shape] = packed.take(1)
    narrow, table_size = divmod(shape, 16)
    if shape == 0:
        return packed.take(size)
    wrong = CorruptError("the index is damaged: a chunk of members has a wrong table")
    if table_size == 0 or narrow > 3:
        raise wrong
    table = np.frombuffer(packed.take(table_size).ljust(PATCH + 1, b"\0"), np.uint8)
    width, patch_count = (narrow, 0) if narrow else (4, packed.varint())
    stored = np.frombuffer(packed.take((size * width + 7) // 8), np.uint8)
    patches = np.frombuffer(packed.take(patch_count), np.uint8)
    bits = np.unpackbits(stored, count=size * width, bitorder="little").reshape(size, width)
    codes = bits @ (1 << np.arange(width))
    if np.count_nonzero(codes == PATCH) != patch_count:
        raise wrong
    data = table[codes]
    data[codes == PATCH] = patches
    return bytes(data)
