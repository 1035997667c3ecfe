# The NumPy types that kernels take and return, and ragged arrays (rows of unequal length).
#
# Uses base: bits, memory

from lshdb.kernels import sources as _sources

cdef object BOOL = layout.BOOL, U32 = layout.U32, U64 = layout.U64
cdef object ENTRY = layout.ENTRY, MATCH = layout.MATCH
cdef object F64 = layout.F64, I64 = _sources.I64, Ragged = _sources.Ragged


cdef object array_of(const void *data, size_t count, dtype):
    """Returns a new array with a copy of the `count` items at `data`."""
    result = empty(count, dtype)
    cdef ByteSpan target = span(result)
    memcpy(target.data, data, target.size)
    return result


@cython.final
cdef class RaggedBuilder:
    """Builds a `Ragged` of u64: append a row to `values`, then call `end_row`."""
    cdef ByteBuffer values, offsets

    def __cinit__(self):
        self.values, self.offsets = ByteBuffer(), ByteBuffer()
        self.end_row()

    cdef inline int end_row(self) except -1 nogil:
        """Makes a row of the values that were appended since the last one."""
        store_field(self.offsets.extend(8), self.values.used // 8, 8)
        return 0

    cdef object ragged(self):
        """Returns the finished `Ragged`. Nothing may be appended afterwards."""
        return tuple.__new__(Ragged, (self.values.array(U64), self.offsets.array(I64)))


cdef struct RaggedView:
    # A `Ragged` that can be read without the GIL: `count` rows, with `total` values in all.
    const uint64_t *values
    const uint64_t *offsets
    size_t count, total


cdef inline size_t ragged_row_size(RaggedView ragged, size_t row) noexcept nogil:
    """Returns the number of values in a row."""
    return ragged.offsets[row + 1] - ragged.offsets[row]


cdef RaggedView open_ragged(ragged) except *:
    """Returns a view that is valid while the `Ragged` lives. Raises ValueError for bad offsets."""
    values, offsets = ragged
    cdef ByteSpan value_bytes = span(values), offset_bytes = span(offsets)
    cdef RaggedView view = RaggedView(
        <uint64_t *>value_bytes.data, <uint64_t *>offset_bytes.data, offset_bytes.size // 8 - 1, 0
    )
    cdef bint sound = offset_bytes.size >= 8 and view.offsets[view.count] <= value_bytes.size // 8
    cdef size_t row
    if sound:
        for row in range(view.count):
            sound &= view.offsets[row] <= view.offsets[row + 1]
    if not sound:
        raise ValueError("the offsets do not fit the values")
    view.total = view.offsets[view.count] - view.offsets[0]
    return view
