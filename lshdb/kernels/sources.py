"""What the batch kernels take: sources, and ragged arrays.

A *source* is one set as it was given, checked and in bytes, so that kernels can read it without
the GIL. Its first byte is its kind:

- ELEMENTS: then a record for each element, in any order and perhaps repeated: a varint of
  `length << 2 | kind`, and its bytes.
- HASHES: then u64 hashes, likewise.
- TEXT: `TEXT_HEADER`, the text in UTF-8 and, if PREPARED is set, the form of it that is to be cut
  in its place. Cutting knows only ASCII, so the shingles of a source never depend on a version of
  Unicode. docs/format.md has the rules.
"""

import struct
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lshdb.errors import CorruptError
from lshdb.kernels.layout import REMOVED, U64, Hashes

Ids: TypeAlias = NDArray[np.uint32]

I64 = np.dtype(np.int64)

ELEMENTS, HASHES, TEXT = range(3)
TEXT_HEADER = struct.Struct("<BBBI")  # TEXT, flags, the shingles' size less 1, the text's bytes
BY_CHARACTER, SYMBOLS, PREPARED = 1, 2, 4  # the flags of a TEXT source

# The encodings of a chunk, in which a source is stored. `reference.chunks` has their layouts.
PLAIN_CHUNK, PACKED_CHUNK, ZSTD_CHUNK, PIECE_CHUNK, PREFIXED_CHUNK = range(5)
ZSTD_FROM = 256  # bytes; Zstandard makes a shorter text hardly smaller than LZ4 does

PURGED = REMOVED + 1  # in place of a set's new id: its records are not to be copied


class Ragged(NamedTuple):
    """Arrays of u64, end to end: row i is `values[offsets[i] : offsets[i + 1]]`."""

    values: Hashes
    offsets: NDArray[np.int64]

    @classmethod
    def of(cls, rows: Sequence[Hashes]) -> "Ragged":
        """Returns the given rows as one ragged array. A single row is not copied."""
        values = rows[0] if len(rows) == 1 else np.concatenate([np.empty(0, U64), *rows])
        return cls(values, np.array([0, *accumulate(map(len, rows))], I64))

    def sizes(self) -> NDArray[np.int64]:
        """Returns the length of each row."""
        return self.offsets[1:] - self.offsets[:-1]

    def row(self, number: int) -> Hashes:
        """Returns one row, as a view."""
        return self.values[self.offsets[number] : self.offsets[number + 1]]

    def rows(self) -> list[Hashes]:
        """Returns every row, each as a view."""
        return [self.values[start:stop] for start, stop in pairwise(self.offsets.tolist())]


def text_of(source: bytes) -> str:
    """Returns the text in a TEXT source as it was given, and not its prepared form."""
    _kind, _flags, _shingle_size, length = TEXT_HEADER.unpack_from(source)
    stop = TEXT_HEADER.size + length
    try:
        return source[TEXT_HEADER.size : stop].decode("utf-8", "surrogatepass")
    except UnicodeDecodeError:
        raise CorruptError("the index is damaged: a stored text is unreadable") from None
