"""The tables of an index, their keys, and the checksum on every value.

All tables share LMDB's main database, told apart by the first byte of the key. Named databases
would make a process that opens the index wait for another's writer.
"""

import struct

from lshdb.errors import CorruptError
from lshdb.kernels.layout import Buffer
from lshdb.kernels.reference.records import checksum

# The largest table comes last, so that new sets are appended to the tree and fill their pages.
# The header's few records share the first byte with FIELDS, whose keys go on with another 0.
FIELDS, KEYS, SETS, METADATA, SIZES, SIGNATURES, POSTINGS, MINHASH, ALSH, MEMBERS = range(10)
NAMES = (
    "fields",
    "keys",
    "sets",
    "metadata",
    "sizes",
    "signatures",
    "postings",
    "minhash",
    "alsh",
    "members",
)
RUN_TABLES = (FIELDS, POSTINGS, MINHASH, ALSH)

# Big-endian, so that LMDB's order is numeric order.
NUMBERED = struct.Struct(">BI")  # the table, and a set's id or a block's number
CHUNK = struct.Struct(">BIQ")  # MEMBERS, a set's id, the largest hash that the chunk may hold
RUN = struct.Struct(">BQ")  # the table and a run's number; a block's key adds its own number

CHECKSUM_BYTES = 8


def seal(key: bytes, value: bytes) -> bytes:
    """Returns the value as it is stored: followed by a checksum of the key and the value."""
    return value + checksum(key, value)


def unseal(key: Buffer, stored: Buffer) -> Buffer:
    """Returns a stored value without its checksum. Raises `CorruptError` if that is wrong."""
    value = stored[:-CHECKSUM_BYTES]
    if stored[-CHECKSUM_BYTES:] != checksum(key, value):
        raise damage(key, "fails its checksum")
    return value


def in_header(key: Buffer) -> bool:
    """Returns whether the key is of the header (format, configuration, state or a note)."""
    return len(key) > 1 and key[0] == 0 and key[1] != 0


def damage(key: Buffer, fault: str) -> CorruptError:
    """Returns the error for a damaged record. `fault` ends the sentence, as "is missing" does."""
    if in_header(key):
        table = "meta"
    elif len(key) and key[0] < len(NAMES):
        table = NAMES[key[0]]
    else:
        table = "unknown"
    return CorruptError(f"the index is damaged: record {key[1:40].hex()} of table {table} {fault}")
