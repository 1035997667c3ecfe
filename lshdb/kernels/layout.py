"""The array types and byte layouts on which both sets of kernels agree.

Numbers are little-endian. docs/format.md shows where these values are stored.

A *chunk* holds some members of one set: a u32 count, that many ascending u64 hashes and, if
elements are kept, for each a varint of `length << 2 | kind` and its bytes.

A *block* holds rows of a run, each a key and a list of ids. After `BLOCK_HEADER` come the keys,
as `(key - first_key) >> key_shift` in `key_width` bytes; then a u16 for each row, the offset at
which its list ends; then the lists. A list is ascending `id - first_id` in `id_width` bytes. If
its offset has `TAGGED` set, a tag byte comes first: `REMOVALS` marks removals, and `BITMAP` a
u32 `word` followed by u64 bit fields, whose first bit is the id `64 * word`. A long list takes
several rows, which may span blocks. The tag `PAGE` marks additions whose ids share their high 16
bits: a u16 of those, and then a u16 for each id.

A row whose tag has `GROUP` is a *group*: the whole lists of up to 32 keys, of which the row's key
is the last. `GROUP_HEADER` gives its counts and widths. Bit-packed arrays follow, lowest bit first,
which go backwards from the last entry: if there are several keys, a bit for each entry, set if it
is the first met of its key; the differences between keys, shifted by `key_shift`; for each key its
last `id - first_id`; and for each other entry, how far its id lies below the one met before.
"""

import struct
from enum import IntEnum
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lshdb import limits

Buffer: TypeAlias = bytes | memoryview
Hashes: TypeAlias = NDArray[np.uint64]  # hashes of elements, or the keys of a table
SignatureValues: TypeAlias = NDArray[np.uint32]  # minimum hash values, one for each hash function
Entries: TypeAlias = NDArray[np.void]  # of dtype ENTRY: a key, and the id of a set that has it
Matches: TypeAlias = NDArray[np.void]  # of dtype MATCH: the sets that a query found
Match: TypeAlias = tuple[float, int, int, int]  # one row of `Matches`: score, id, overlap, size
Flags: TypeAlias = NDArray[np.bool_]
Counts: TypeAlias = NDArray[np.int64]
Weights: TypeAlias = NDArray[np.float64]
Bitmap: TypeAlias = NDArray[np.uint64]  # id i is bit i % 64 of word i // 64
ElementCounts: TypeAlias = NDArray[np.uint16]  # how often the hashes of each range occur
Tokens: TypeAlias = NDArray[np.uint32]  # the numbers that a `Vocabulary` gave
TokenWeights: TypeAlias = NDArray[np.float32]
Offsets: TypeAlias = NDArray[np.int64]  # where each row starts, and then where the last one ends
Vectors: TypeAlias = tuple[Tokens, TokenWeights, Offsets]  # sparse vectors, in compressed rows
# A table's cells, row by row: their code points, their offsets, and a label for each column.
CellTexts: TypeAlias = tuple[NDArray[np.uint32], Offsets, NDArray[np.int64]]

BOOL, U32, U64 = np.dtype(bool), np.dtype(np.uint32), np.dtype(np.uint64)
I64, F64 = np.dtype(np.int64), np.dtype(np.float64)
ENTRY = np.dtype([("key", U64), ("id", U32)])
MATCH = np.dtype([("score", np.float64), ("id", U32), ("overlap", U32), ("size", U32)])

REMOVED = 1 << 31  # set in the id of an entry that cancels an earlier one
LAST_KEY = (1 << 64) - 1  # the largest key or hash
EMPTY_SLOT = (1 << 64) - 1  # an unused slot of a signature's buffer, or an infinite threshold
BAND_BITS = 40  # a band key needs no more, since candidates are verified
SIZES_PER_BLOCK = 1000
MAX_SET_ELEMENTS = limits.MAX_SET_ELEMENTS
MAX_WEIGHT = 1e300  # the largest weight, so that those of any set add up to a finite sum

# The largest reach that fits in a key of the join (see `reference.joining`). It stands for any
# larger reach or size too, and is the mask of the bits that hold a reach.
MAX_REACH = (1 << 24) - 1
# The bits of a hash that can tell which column of a table it came from. Neither the keys nor the
# footprints of the join depend on them.
COLUMN_BITS = np.uint64(0xFFF << 8)

# The metrics, as the kernels number them.
CONTAINMENT, COVERAGE, JACCARD, COSINE, OVERLAP = range(5)

# How a band table pads its sets: not at all, or each to the next power of two. A positive number
# in their place is the size M to which every smaller set is padded.
UNPADDED, PAD_TO_POWER_OF_TWO = 0, -1
SAMPLED = -2  # in their place in an `OverlapModel`: the keys are elements of the query, not bands


class OverlapModel(NamedTuple):
    """What the number of a query's keys that lead to a set says of their overlap.

    shares: for each count, the overlap as a share of M + |query|. M is the set's padded size.
    padding: how the sets were padded, as for a band table; or SAMPLED, for which M is 0.
    least: the least count of a candidate. With 0, a set that no key leads to may be one.
    bounds: whether the shares give upper bounds, which are rounded down, and not estimates.
    """

    shares: NDArray[np.float64]
    padding: int
    least: int
    bounds: bool


class BandSearch(NamedTuple):
    """The settings of `search_bands`. A limit that is None does not apply.

    functions: the hash functions of the table's signatures.
    rows, bands: the signature values in a band (K), and the number of bands (L).
    padding: how the table's sets were padded: UNPADDED, PAD_TO_POWER_OF_TWO, or a size M.
    least: the fewest bands in which a set must collide with the query to be a candidate.
    shares: for each number of collisions, the estimated overlap as a share of M + |query|.
    metric, threshold, k: how matches are scored, their lowest score, and the most to return.
    kept: the most candidates to keep, taking those with the best estimates.
    most: the most candidates to verify. If there are more, none is verified.
    candidate_cost, member_cost: the cost of verifying a candidate, and each of its members.
    allowance, element_allowance: what verifying may cost: a fixed amount, and an amount for each
        element of the query.
    """

    functions: SignatureValues
    rows: int
    bands: int
    padding: int
    least: int
    shares: NDArray[np.float64]
    metric: int
    threshold: float
    k: int | None
    kept: int | None
    most: int | None
    candidate_cost: float
    member_cost: float
    allowance: float
    element_allowance: float


class MappedPages(NamedTuple):
    """LMDB's memory map, its page size, and the number of the root page of one commit's tree."""

    memory: memoryview
    page_size: int
    root: int


BLOCK_HEADER = struct.Struct("<QIHBBB")  # first_key, first_id, rows, key_shift, key_width, id_width
TAGGED = 0x8000  # set in a row's end offset if its list begins with a tag byte
REMOVALS, BITMAP = 1, 2  # the bits of a tag: the list holds removals; the list is a bitmap
GROUP = 4  # the bit of a tag that marks a group
PAGE = 8  # the tag of an array of the ids' low 16 bits
# GROUP | (keys - 1) << 3; the number of ids; and key_bits | last_bits << 6 | gap_bits << 11.
GROUP_HEADER = struct.Struct("<BHH")
WIDEST_FIELD = 56  # the most bits of a difference of keys, and the most ids of several keys

# Choices of the encoder, on which no reader depends.
MAX_ARRAY_IDS = 512  # the most ids in a row that is not a bitmap
MAX_GROUP_KEYS = 32  # a search for a key reads through half of a group's keys
MIN_GROUP_IDS = 4  # with fewer, a group's header takes more than packing saves
# A search unpacks a list before it counts it, so a long one stays as it is. The limit grows with
# the number of sets, as the rest of a search's time does.
SETS_PER_GROUP_ID, MAX_GROUP_IDS = 512, 4095
MIN_PAGE_IDS = 96  # the fewest ids that are worth a row of their own as a page
MIN_BITMAP_IDS = 16  # the fewest ids that become a bitmap
MIN_IDS_PER_WORD = 3  # the fewest ids for each 64-bit word of a bitmap


class WordOutcome(IntEnum):
    """What `compare_words` finds for a word in the other record of a pair."""

    EQUAL = 0
    MISSPELT = 1
    SHORTENED = 2  # One of the two abbreviates the other.
    ABSENT = 3
    ABSENT_NUMBER = 4
    SLIPPED = 5  # A code stands in its place that has a digit more or less, or two swapped.
    CONFLICTING = 6  # Any other code stands in its place.
