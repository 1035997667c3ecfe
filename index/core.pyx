# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, auto_pickle=False
"""The compiled kernels. Their contracts are stated on their twins in lshdb.kernels.reference."""

cimport cython
from cpython.buffer cimport PyBUF_SIMPLE, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from cpython.list cimport PyList_GET_SIZE
from cpython.long cimport PyLong_AsLongLongAndOverflow
from cpython.object cimport PyObject
from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.math cimport floor, sqrt
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcmp, memcpy, memmove, memset

from operator import length_hint

from numpy import empty

from lshdb.errors import CorruptError, InvalidValueError
from lshdb.kernels import layout, values


cdef extern from "Python.h":
    # Borrowed references, so that reading an element does not write to it.
    bint PyUnicode_CheckExact(PyObject *)
    bint PyUnicode_IS_COMPACT_ASCII(PyObject *)
    void *PyUnicode_DATA(PyObject *)
    Py_ssize_t PyUnicode_GET_LENGTH(PyObject *)
    PyObject *PyList_GET_ITEM(object, Py_ssize_t)
    PyObject **PySequence_Fast_ITEMS(object)

cdef extern from "bits.h" nogil:
    void prefetch(const void *)
    int bit_length(uint64_t)
    int bit_count(uint64_t)
    int trailing_zeros(uint64_t)
    uint16_t load16(const uint8_t *)
    uint32_t load32(const uint8_t *)
    uint64_t load64(const uint8_t *)
    uint64_t load_field(const uint8_t *, int width)
    uint8_t *store_field(uint8_t *, uint64_t, int width)
    uint64_t avalanche(uint64_t)
    enum: HASH_BATCH
    ctypedef struct Hashing:
        uint64_t hash[HASH_BATCH]
    void start_hash(Hashing *, size_t slot, const uint8_t *, size_t)

include "vector.pxi"

cdef const Loops *loops = &ALL_LOOPS[usable_loops() - 1]
cdef object BOOL = layout.BOOL, U32 = layout.U32, U64 = layout.U64
cdef object ENTRY = layout.ENTRY, MATCH = layout.MATCH

INSTRUCTION_SETS = [ALL_LOOPS[i].name.decode() for i in range(usable_loops())]
NAME = f"compiled ({INSTRUCTION_SETS[len(INSTRUCTION_SETS) - 1]})"


def use_instruction_set(name):
    """Switches to one of INSTRUCTION_SETS, so that one machine can test them all."""
    global loops
    loops = &ALL_LOOPS[INSTRUCTION_SETS.index(name)]


cdef struct Span:
    uint8_t *data
    size_t size


cdef inline Span span(object owner, int flags=PyBUF_SIMPLE) except *:
    """The bytes of a contiguous buffer, valid while `owner` lives. Cheaper than a memoryview."""
    cdef Py_buffer view
    PyObject_GetBuffer(owner, &view, flags)
    cdef Span result = Span(<uint8_t *>view.buf, view.len)
    PyBuffer_Release(&view)
    return result


cdef void *resized(void *memory, size_t size) except NULL nogil:
    memory = realloc(memory, size + 1)
    if memory == NULL:
        with gil:
            raise MemoryError
    return memory


cdef int damaged(const char *what) except -1 with gil:
    raise CorruptError(f"the index is damaged: {what.decode()}")


include "memory.pxi"
include "records.pxi"
include "scope.pxi"
include "entries.pxi"
include "elements.pxi"
include "compression.pxi"
include "texts.pxi"
include "sources.pxi"
include "signatures.pxi"
include "blocks.pxi"
include "tree.pxi"
include "lookups.pxi"
include "probing.pxi"
include "cursors.pxi"
include "scoring.pxi"
include "bounds.pxi"
include "weights.pxi"
include "ranking.pxi"
include "windows.pxi"
include "verifying.pxi"
include "banding.pxi"
include "matching.pxi"
include "joining.pxi"
