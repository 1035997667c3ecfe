# The NumPy types that kernels take and return, and ragged arrays (rows of unequal length).
#
# Uses base: bits, memory

from lshdb.kernels import sources as _sources

cdef object BOOL = layout.BOOL, U32 = layout.U32, U64 = layout.U64
cdef object ENTRY = layout.ENTRY, MATCH = layout.MATCH
cdef object F64 = layout.F64, I64 = _sources.I64, Ragged = _sources.Ragged


cdef object array_of(const void *data, size_t count, dtype):
    result = empty(count, dtype)
    cdef ByteSpan target = span(result)
    memcpy(target.data, data, target.size)
    return result


@cython.final
cdef class RaggedBuilder:
    """A `Ragged` of u64 in the making: add to `values`, then end the row."""
    cdef ByteBuffer values, offsets

    def __cinit__(self):
        self.values, self.offsets = ByteBuffer(), ByteBuffer()
        self.end_row()

    cdef inline int end_row(self) except -1 nogil:
        store_field(self.offsets.extend(8), self.values.used // 8, 8)
        return 0

    cdef object ragged(self):
        return tuple.__new__(Ragged, (self.values.array(U64), self.offsets.array(I64)))


cdef struct RaggedView:
    const uint64_t *values
    const uint64_t *offsets
    size_t count, total


cdef RaggedView open_ragged(ragged) except *:
    values, offsets = ragged
    cdef ByteSpan flat = span(values), marks = span(offsets)
    cdef RaggedView sets = RaggedView(<uint64_t *>flat.data, <uint64_t *>marks.data, marks.size // 8 - 1, 0)
    cdef bint sound = marks.size >= 8 and sets.offsets[sets.count] <= flat.size // 8
    cdef size_t i
    for i in range(sets.count if sound else 0):
        sound &= sets.offsets[i] <= sets.offsets[i + 1]
    if not sound:
        raise ValueError("the offsets do not fit the values")
    sets.total = sets.offsets[sets.count] - sets.offsets[0]
    return sets
