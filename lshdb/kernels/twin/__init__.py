"""The kernels in NumPy: their contracts, the oracle for the compiled ones, and the fallback."""

from lshdb.kernels.twin.blocks import decode_blocks, encode_blocks
from lshdb.kernels.twin.elements import (
    hash_elements,
    hash_set,
    pack_chunks,
    read_values,
    shingles,
    sort_set,
    unpack_elements,
)
from lshdb.kernels.twin.entries import gather_entries, sort_entries
from lshdb.kernels.twin.ranking import Blocks, Run, rank, score
from lshdb.kernels.twin.signatures import (
    band_keys,
    padding_wins,
    signature,
    signatures,
    update_buffers,
)
from lshdb.kernels.twin.verifying import overlaps, verify

NAME = "numpy"

__all__ = [
    "NAME",
    "Blocks",
    "Run",
    "band_keys",
    "decode_blocks",
    "encode_blocks",
    "gather_entries",
    "hash_elements",
    "hash_set",
    "overlaps",
    "pack_chunks",
    "padding_wins",
    "rank",
    "read_values",
    "score",
    "shingles",
    "signature",
    "signatures",
    "sort_entries",
    "sort_set",
    "unpack_elements",
    "update_buffers",
    "verify",
]
