# Views of bytes, and buffers that can grow without the GIL.

cdef enum:
    GIL_WORTH_BYTES = 1 << 17  # work on fewer bytes is not worth handing the GIL over


cdef struct ByteSpan:
    # Some bytes that belong to someone else.
    uint8_t *data
    size_t size


cdef inline ByteSpan span(object owner, int flags=PyBUF_SIMPLE) except *:
    """Returns the bytes of a contiguous buffer, which stay valid while `owner` lives.

    This is cheaper than a memoryview.
    """
    cdef Py_buffer view
    PyObject_GetBuffer(owner, &view, flags)
    cdef ByteSpan result = ByteSpan(<uint8_t *>view.buf, view.len)
    PyBuffer_Release(&view)
    return result


cdef void *reallocate(void *memory, size_t size) except NULL nogil:
    """Returns the memory, resized as by `realloc`. The size may be 0. Failure raises MemoryError.
    """
    memory = realloc(memory, size + 1)
    if memory == NULL:
        with gil:
            raise MemoryError
    return memory


cdef inline void *grow_array(
    void *items, size_t *capacity, size_t count, size_t item_size
) except NULL nogil:
    """Returns the array, enlarged if need be to hold more than `count` items.

    `capacity` is the number of items that it has room for, and is updated.
    """
    if count < capacity[0]:
        return items
    items = reallocate(items, (2 * count + 64) * item_size)
    capacity[0] = 2 * count + 64
    return items


cdef struct Allocation:
    # Heap memory and its capacity. It starts zeroed, grows by `reserve`, and its owner frees it.
    uint8_t *data
    size_t size


cdef inline uint8_t *reserve(Allocation *room, size_t size) except NULL nogil:
    """Grows the allocation to `size` bytes or more, and returns them. They may have moved."""
    if size >= room.size:
        size += size // 2 + 64
        room.data = <uint8_t *>reallocate(room.data, size)
        room.size = size
    return room.data


@cython.final
cdef class ByteBuffer:
    """A buffer that grows at its end, frees itself, and can become a NumPy array without a copy."""
    cdef Allocation room
    cdef size_t used

    def __dealloc__(self):
        free(self.room.data)

    def __getbuffer__(self, Py_buffer *view, int flags):
        PyBuffer_FillInfo(view, self, self.room.data, self.used, False, flags)

    cdef inline uint8_t *spare(self, size_t size) except NULL nogil:
        """Returns room for `size` bytes at the end, without counting them as used."""
        return reserve(&self.room, self.used + size) + self.used

    cdef inline uint8_t *extend(self, size_t size) except NULL nogil:
        """Appends `size` bytes for the caller to fill, and returns where they start."""
        cdef uint8_t *end = self.spare(size)
        self.used += size
        return end

    cdef object array(self, dtype):
        """Returns the used bytes as an array that shares them. Nothing may be appended afterwards.
        """
        self.room = Allocation(<uint8_t *>reallocate(self.room.data, self.used), self.used)
        return frombuffer(self, dtype)
