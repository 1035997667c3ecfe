# Memory that grows without the GIL, and the ragged arrays that batch kernels take and give.

from cpython.buffer cimport PyBuffer_FillInfo

from numpy import frombuffer

from lshdb.kernels import sources as _sources

cdef object I64 = _sources.I64, Ragged = _sources.Ragged

cdef enum:
    BRIEF = 1 << 17  # work on fewer bytes is not worth handing the GIL over

cdef struct Room:
    uint8_t *data
    size_t size


cdef inline uint8_t *reserve(Room *room, size_t size) except NULL nogil:
    """At least `size` bytes. They may move, and keep what they held."""
    if size >= room.size:
        size += size // 2 + 64
        room.data = <uint8_t *>resized(room.data, size)
        room.size = size
    return room.data


@cython.final
cdef class Memory:
    """Bytes that are added to at the end, and in the end may become an array."""
    cdef Room room
    cdef size_t used

    def __dealloc__(self):
        free(self.room.data)

    def __getbuffer__(self, Py_buffer *view, int flags):
        PyBuffer_FillInfo(view, self, self.room.data, self.used, False, flags)

    cdef inline uint8_t *spare(self, size_t size) except NULL nogil:
        """Room at the end, which is not yet counted as used."""
        return reserve(&self.room, self.used + size) + self.used

    cdef inline uint8_t *extend(self, size_t size) except NULL nogil:
        cdef uint8_t *end = self.spare(size)
        self.used += size
        return end

    cdef object array(self, dtype):
        self.room = Room(<uint8_t *>resized(self.room.data, self.used), self.used)
        return frombuffer(self, dtype)


@cython.final
cdef class Rows:
    """A `Ragged` of u64 in the making: add to `values`, then end the row."""
    cdef Memory values, offsets

    def __cinit__(self):
        self.values, self.offsets = Memory(), Memory()
        self.end_row()

    cdef inline int end_row(self) except -1 nogil:
        store_field(self.offsets.extend(8), self.values.used // 8, 8)
        return 0

    cdef object ragged(self):
        return tuple.__new__(Ragged, (self.values.array(U64), self.offsets.array(I64)))


cdef struct Sets:
    const uint64_t *values
    const uint64_t *offsets
    size_t count, total


cdef Sets open_ragged(ragged) except *:
    values, offsets = ragged
    cdef Span flat = span(values), marks = span(offsets)
    cdef Sets sets = Sets(<uint64_t *>flat.data, <uint64_t *>marks.data, marks.size // 8 - 1, 0)
    cdef bint sound = marks.size >= 8 and sets.offsets[sets.count] <= flat.size // 8
    cdef size_t i
    for i in range(sets.count if sound else 0):
        sound &= sets.offsets[i] <= sets.offsets[i + 1]
    if not sound:
        raise ValueError("the offsets do not fit the values")
    sets.total = sets.offsets[sets.count] - sets.offsets[0]
    return sets
