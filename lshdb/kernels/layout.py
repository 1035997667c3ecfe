"""The array types and byte layouts on which both sets of kernels agree.

Numbers are little-endian. docs/format.md shows where these values are stored.

A *chunk* holds some members of one set: a u32 count, that many ascending u64 hashes and, if
elements are kept, for each a varint of `length << 2 | kind` and its bytes.

A *block* holds rows of a run, each a key and a list of ids. After `BLOCK_HEADER` come the keys,
as `(key - first_key) >> key_shift` in `key_width` bytes; then a u16 for each row, the offset at
which its list ends; then the lists. A list is ascending `id - first_id` in `id_width` bytes. If
its offset has `TAGGED` set, a tag byte comes first: `NEGATIVE` marks removals, and `BITMAP` a
u32 `word` followed by u64 bit fields, whose first bit is the id `64 * word`. A long list takes
several rows, which may span blocks.
"""

import struct
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lshdb import limits

Buffer: TypeAlias = bytes | memoryview
Hashes: TypeAlias = NDArray[np.uint64]
Signature: TypeAlias = NDArray[np.uint32]
Entries: TypeAlias = NDArray[np.void]
Matches: TypeAlias = NDArray[np.void]
Match: TypeAlias = tuple[float, int, int, int]  # a row of them: score, id, overlap, size
Flags: TypeAlias = NDArray[np.bool_]
Counts: TypeAlias = NDArray[np.int64]
Weights: TypeAlias = NDArray[np.float64]
Bitmap: TypeAlias = NDArray[np.uint64]  # id i is bit i % 64 of word i // 64
ElementCounts: TypeAlias = NDArray[np.uint16]
Tokens: TypeAlias = NDArray[np.uint32]
TokenWeights: TypeAlias = NDArray[np.float32]
Offsets: TypeAlias = NDArray[np.int64]  # where each row starts, and then where the last one ends
Vectors: TypeAlias = tuple[Tokens, TokenWeights, Offsets]

BOOL, U32, U64 = np.dtype(bool), np.dtype(np.uint32), np.dtype(np.uint64)
I64, F64 = np.dtype(np.int64), np.dtype(np.float64)
ENTRY = np.dtype([("key", U64), ("id", U32)])
MATCH = np.dtype([("score", np.float64), ("id", U32), ("overlap", U32), ("size", U32)])

REMOVED = 1 << 31  # set in the id of an entry that cancels an earlier one
LAST_KEY = VACANT = (1 << 64) - 1  # VACANT: an unused slot of a buffer, or an infinite threshold
BAND_BITS = 40  # a band key needs no more, since candidates are verified
SIZES_PER_BLOCK = 1000
SET_ELEMENTS = limits.SET_ELEMENTS
HEAVIEST = 1e300  # of weights, so that those of any set add up to a finite sum
FARTHEST = (1 << 24) - 1  # stands for any larger reach or size too
COLUMN_BITS = np.uint64(0xFFF << 8)  # in neither a key nor a footprint

CONTAINMENT, COVERAGE, JACCARD, COSINE, OVERLAP = range(5)

UNPADDED, CLASSES = 0, -1


class BandSearch(NamedTuple):
    """How to search a band table. None is no limit."""

    functions: Signature
    rows: int
    bands: int
    padding: int  # UNPADDED, CLASSES, or one M
    least: int  # collisions that a candidate needs
    shares: NDArray[np.float64]  # for each count of them, the overlap as a share of M + |q|
    metric: int
    threshold: float
    k: int | None
    kept: int | None  # candidates, by their estimates
    # They are verified if there are at most so many, and if their costs are within the allowances.
    most: int | None
    candidate_cost: float
    member_cost: float
    allowance: float
    element_allowance: float  # for each element of the query


class MappedPages(NamedTuple):
    """LMDB's pages in memory, and the one at the top of a commit's records."""

    memory: memoryview
    page_size: int
    root: int


BLOCK_HEADER = struct.Struct("<QIHBBB")  # first_key, first_id, rows, key_shift, key_width, id_width
TAGGED, NEGATIVE, BITMAP = 0x8000, 1, 2

# Choices of the encoder, on which no reader depends.
LONGEST_ARRAY = 512
SHORTEST_BITMAP = 16
SPARSEST_BITMAP = 3  # ids a word
