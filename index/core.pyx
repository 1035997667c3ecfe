# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""The compiled kernels. Each has a reference in lshdb.kernels.reference, which states its contract.

The core has six parts, on four levels. A part uses only itself and the levels below it:

    query/  join/     probing, ranking and verifying; the prefix join and record matching
    storage/          LMDB's pages, records, chunks, blocks and cursors
    text/  sketch/    shingles and sources; signatures and bands
    base/             memory, bits, hashes, sorting, scores and vector loops

The files are included, not imported, so that the C compiler can inline across them. Each lists
the files that it needs in its `# Uses` lines, and tests/kernels/test_core_layers.py checks those
against the code. The imports below are for all of them.
"""

cimport cython
from cpython.buffer cimport (
    PyBUF_SIMPLE, PyBUF_WRITABLE, PyBuffer_FillInfo, PyBuffer_Release, PyObject_GetBuffer
)
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from cpython.list cimport PyList_GET_SIZE
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.object cimport PyObject
from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.math cimport ceil, floor, frexp, ldexp, log, sqrt
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcmp, memcpy, memmove, memset

from operator import length_hint

from numpy import empty, frombuffer

from lshdb.errors import CorruptError, InvalidValueError
from lshdb.kernels import layout, values

include "base/bits.pxi"
include "base/vector.pxi"
include "base/errors.pxi"
include "base/memory.pxi"
include "base/arrays.pxi"
include "base/sorting.pxi"
include "base/elements.pxi"
include "base/scores.pxi"
include "base/scope.pxi"

include "text/shingles.pxi"
include "text/encoding.pxi"
include "text/sources.pxi"

include "sketch/signatures.pxi"
include "sketch/buffers.pxi"
include "sketch/bands.pxi"

include "storage/records.pxi"
include "storage/lz4.pxi"
include "storage/nibbles.pxi"
include "storage/zstd.pxi"
include "storage/chunks.pxi"
include "storage/chunk_writer.pxi"
include "storage/entries.pxi"
include "storage/fields.pxi"
include "storage/groups.pxi"
include "storage/blocks.pxi"
include "storage/block_writer.pxi"
include "storage/tree.pxi"
include "storage/lookups.pxi"
include "storage/members.pxi"
include "storage/copying.pxi"
include "storage/runs.pxi"
include "storage/cursors.pxi"

include "query/probing.pxi"
include "query/ranges.pxi"
include "query/sums.pxi"
include "query/bounds.pxi"
include "query/weights.pxi"
include "query/ranking.pxi"
include "query/windows.pxi"
include "query/verifying.pxi"
include "query/band_search.pxi"
include "query/candidates.pxi"

include "join/vocabulary.pxi"
include "join/vectors.pxi"
include "join/words.pxi"
include "join/rows.pxi"
include "join/alignment.pxi"
include "join/prefixes.pxi"
include "join/partners.pxi"
