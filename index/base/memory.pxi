# Views of bytes, and buffers that can grow without the GIL.

cdef enum:
    GIL_WORTH_BYTES = 1 << 17  # work on fewer bytes is not worth handing the GIL over


cdef struct ByteSpan:
    uint8_t *data
    size_t size


cdef inline ByteSpan span(object owner, int flags=PyBUF_SIMPLE) except *:
    """The bytes of a contiguous buffer, valid while `owner` lives. Cheaper than a memoryview."""
    cdef Py_buffer view
    PyObject_GetBuffer(owner, &view, flags)
    cdef ByteSpan result = ByteSpan(<uint8_t *>view.buf, view.len)
    PyBuffer_Release(&view)
    return result


cdef void *reallocate(void *memory, size_t size) except NULL nogil:
    memory = realloc(memory, size + 1)
    if memory == NULL:
        with gil:
            raise MemoryError
    return memory


cdef inline void *grow_array(void *items, size_t *room, size_t count, size_t item_size) except NULL nogil:
    """The array, with room for more than `count` items."""
    if count < room[0]:
        return items
    items = reallocate(items, (2 * count + 64) * item_size)
    room[0] = 2 * count + 64
    return items


cdef struct Allocation:
    uint8_t *data
    size_t size


cdef inline uint8_t *reserve(Allocation *room, size_t size) except NULL nogil:
    """At least `size` bytes. They may move, and keep what they held."""
    if size >= room.size:
        size += size // 2 + 64
        room.data = <uint8_t *>reallocate(room.data, size)
        room.size = size
    return room.data


@cython.final
cdef class ByteBuffer:
    """Bytes that are added to at the end, and in the end may become an array."""
    cdef Allocation room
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
        self.room = Allocation(<uint8_t *>reallocate(self.room.data, self.used), self.used)
        return frombuffer(self, dtype)
