"""The keys of an ordered fields table, on which both sets of kernels agree.

A scalar is *spelt* as a byte for its kind, and then bytes that sort as the values of that kind do.
Equal values are spelt alike. A key with the top bit set is a hash, which serves a test of equality.
The others form a trie over the spellings, which serves ranges: 20 bits name a *node*, by a hash of
the field and of a prefix, and the other 43 are the next `CHUNK` bytes and their number. So the keys
of a node sort as their values do. docs/format.md has the details.
"""

import math
import struct
import sys
from datetime import date, datetime, timedelta, timezone
from typing import Any

from xxhash import xxh3_64_intdigest

from lshdb import times

NUMBER, STRING, TIME, BYTES, NONE, LIST, OTHER = b"d", b"s", b"t", b"b", b"n", b"l", b"o"
KINDS = (NUMBER, STRING, TIME, BYTES, NONE, LIST, OTHER)
ORDERED_KINDS = (NUMBER, STRING, TIME)

# What a hash stands for: the field has this value, this item in its list, or a value of this kind;
# its other keys are not to be trusted; or its spelling has this prefix.
VALUE, ITEM, KIND, UNSURE, PREFIX = range(5)

HASHED = 1 << 63
CHUNK = 5  # the bytes of a spelling that one key of the trie holds
CHUNK_BITS = 8 * CHUNK + 3
CONTINUED = CHUNK + 1  # in place of a chunk's length, if more bytes follow
MAX_DEPTH = 12  # the most chunks of one spelling that are posted
MAX_ITEMS = 256  # a longer list, such as an embedding, has no item posted

_EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)
_DOUBLE = struct.Struct(">d")
_ZERO = 1 << 63  # added to a signed number, so that its bytes sort


def kind_of(value: object) -> bytes:
    """Returns the byte for a value's kind. NaN and mappings are of the kind `OTHER`."""
    if isinstance(value, str):
        return STRING
    if isinstance(value, int | float):
        return NUMBER if value == value else OTHER
    if isinstance(value, date):
        return TIME
    if isinstance(value, bytes):
        return BYTES
    if isinstance(value, list):
        return LIST
    return NONE if value is None else OTHER


def spell(value: Any) -> bytes:
    """Returns the spelling of a value of metadata. A list, a mapping or NaN has only its kind."""
    kind = kind_of(value)
    if kind == STRING:
        return kind + str.encode(value)
    if kind == NUMBER:
        return kind + _spell_number(value)
    if kind == TIME:
        microseconds = (times.instant(value) - _EPOCH) // timedelta(microseconds=1)
        return kind + (_ZERO + microseconds).to_bytes(8, "big")
    return kind + bytes(value) if kind == BYTES else kind


def _spell_number(number: float) -> bytes:
    """Spells the greatest double that is not above the number, and then whatever is left over."""
    if isinstance(number, float):
        floor = number
    else:
        floor = float(max(-sys.float_info.max, min(number, sys.float_info.max)))
        if floor > number:
            floor = math.nextafter(floor, -math.inf)
    magnitude = int.from_bytes(_DOUBLE.pack(abs(floor)), "big")
    spelt = (_ZERO - magnitude if floor < 0 else _ZERO + magnitude).to_bytes(8, "big")
    if floor == number:
        return spelt.rstrip(b"\0")
    # Below the least double there is nothing to count up from, so the rest is negative.
    rest = int(number) - (int(floor) if math.isfinite(floor) else 0)
    length = (rest.bit_length() + 7) // 8
    rank = length if rest > 0 else (1 << 32) - 1 - length
    return spelt + rank.to_bytes(4, "big") + (rest % (1 << 8 * length)).to_bytes(length, "big")


def seed_of(field: object) -> int:
    """Returns the seed of the hashes in a field's keys."""
    return xxh3_64_intdigest(spell(field))


def hashed_key(seed: int, role: int, data: bytes = b"") -> int:
    """Returns the key for one of the roles from `VALUE` to `UNSURE`, in the field of this seed."""
    return xxh3_64_intdigest(data, (seed + role) % 2**64) | HASHED


def node_key(seed: int, prefix: bytes) -> int:
    """Returns the least key of the node for the spellings that go on from this prefix."""
    return xxh3_64_intdigest(prefix, (seed + PREFIX) % 2**64) >> (CHUNK_BITS + 1) << CHUNK_BITS


def chunk_code(rest: bytes) -> int:
    """Returns the place within its node of a spelling that has this much after the prefix."""
    return int.from_bytes(rest[:CHUNK].ljust(CHUNK, b"\0"), "big") << 3 | min(len(rest), CONTINUED)
