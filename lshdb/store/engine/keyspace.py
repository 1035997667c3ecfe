"""The tables of an index, their keys, and the checksum on every value.

All tables share LMDB's main database, told apart by the first byte of the key. Named databases
would make a process that opens the index wait for another's writer.
"""

import struct

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from lshdb.errors import CorruptError
from lshdb.kernels.layout import Buffer

# The largest table comes last, so that new sets are appended to the tree and fill their pages.
META, KEYS, SETS, METADATA, SIZES, SIGNATURES, POSTINGS, MINHASH, ALSH, MEMBERS = range(10)
NAMES = (
    "meta",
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
RUN_TABLES = (POSTINGS, MINHASH, ALSH)

# Big-endian, so that LMDB's order is numeric order.
NUMBERED = struct.Struct(">BI")  # the table, and a set's id or a block's number
CHUNK = struct.Struct(">BIQ")  # MEMBERS, a set's id, the largest hash that the chunk may hold
RUN = struct.Struct(">BQ")  # the table and a run's number; a block's key adds its own number

CHECKSUM_BYTES = 8


def seal(key: bytes, value: bytes) -> bytes:
    """Appends a checksum that covers the key too."""
    return value + xxh3_64_digest(value, xxh3_64_intdigest(key))


def unseal(key: Buffer, stored: Buffer) -> Buffer:
    value = stored[:-CHECKSUM_BYTES]
    if stored[-CHECKSUM_BYTES:] != xxh3_64_digest(value, xxh3_64_intdigest(key)):
        raise damage(key, "fails its checksum")
    return value


def damage(key: Buffer, fault: str) -> CorruptError:
    table = NAMES[key[0]] if len(key) and key[0] < len(NAMES) else "unknown"
    return CorruptError(f"the index is damaged: record {key[1:40].hex()} of table {table} {fault}")
