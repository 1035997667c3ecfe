"""The kernels in NumPy, whose docstrings state the contract of the compiled ones too.

They are the oracle against which those are tested, and the fallback where there is no compiler.
`lshdb.kernels.layout` and `lshdb.kernels.sources` describe the bytes that they read and write.
"""

from lshdb.kernels.reference.aligning import align
from lshdb.kernels.reference.banding import search_bands
from lshdb.kernels.reference.batches import (
    column_sources,
    element_source,
    hash_source,
    hash_sources,
    sort_sets,
)
from lshdb.kernels.reference.blocks import decode_blocks, encode_blocks
from lshdb.kernels.reference.candidates import rank_candidates, verify_bounded
from lshdb.kernels.reference.chunks import hash_chunks, pack_sources, unpack_elements, unpack_source
from lshdb.kernels.reference.copying import RecordCopier, thin_sets
from lshdb.kernels.reference.elements import (
    hash_elements,
    hash_set,
    sort_set,
)
from lshdb.kernels.reference.entries import (
    changed_entries,
    edited_rows,
    group_entries,
    sort_entries,
    sort_groups,
)
from lshdb.kernels.reference.fields import holders_between, ordered_keys
from lshdb.kernels.reference.joining import Partners, count_hashes, cut_prefixes, hash_rows
from lshdb.kernels.reference.lookups import look_up, records_from
from lshdb.kernels.reference.matching import Vocabulary, compare_words, dot_products, weigh_records
from lshdb.kernels.reference.members import edit_chunks, holds, read_sets
from lshdb.kernels.reference.ranking import Run, Sizes, frequencies, holders, rank, score
from lshdb.kernels.reference.records import record_keys, seal_records, unseal_records
from lshdb.kernels.reference.scope import Scope
from lshdb.kernels.reference.signatures import (
    band_keys,
    band_sets,
    padding_wins,
    signature,
    signatures,
    update_buffers,
)
from lshdb.kernels.reference.texts import TextEncoder, shingles
from lshdb.kernels.reference.tree import Tree, read_keys
from lshdb.kernels.reference.verifying import name_matches, verify
from lshdb.kernels.reference.weights import idf, weigh

NAME = "numpy"

__all__ = [
    "NAME",
    "Partners",
    "RecordCopier",
    "Run",
    "Scope",
    "Sizes",
    "TextEncoder",
    "Tree",
    "Vocabulary",
    "align",
    "band_keys",
    "band_sets",
    "changed_entries",
    "column_sources",
    "compare_words",
    "count_hashes",
    "cut_prefixes",
    "decode_blocks",
    "dot_products",
    "edit_chunks",
    "edited_rows",
    "element_source",
    "encode_blocks",
    "frequencies",
    "group_entries",
    "hash_chunks",
    "hash_elements",
    "hash_rows",
    "hash_set",
    "hash_source",
    "hash_sources",
    "holders",
    "holders_between",
    "holds",
    "idf",
    "look_up",
    "name_matches",
    "ordered_keys",
    "pack_sources",
    "padding_wins",
    "rank",
    "rank_candidates",
    "read_keys",
    "read_sets",
    "record_keys",
    "records_from",
    "score",
    "seal_records",
    "search_bands",
    "shingles",
    "signature",
    "signatures",
    "sort_entries",
    "sort_groups",
    "sort_set",
    "sort_sets",
    "thin_sets",
    "unpack_elements",
    "unpack_source",
    "unseal_records",
    "update_buffers",
    "verify",
    "verify_bounded",
    "weigh",
    "weigh_records",
]
