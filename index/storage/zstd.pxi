# Compresses and expands stored texts with the Zstandard library that Python's module has loaded.
#
# That module gives the GIL up at every call, and beside a busy thread it takes 5 ms to come back.
# So the library's C functions are called here, by the addresses that lshdb.kernels.zstd finds.
# Where they are hidden, nothing is written with Zstandard, and the module reads what was.
#
# Uses base: memory

from cpython.pythread cimport (
    NOWAIT_LOCK, WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock, PyThread_release_lock,
    PyThread_type_lock
)

from lshdb.kernels import zstd as _zstd

cdef enum:
    ZSTD_CONTEXTS = 8  # threads that can use the library at once

cdef struct ZstdFunctions:
    # In the order of `zstd.FUNCTIONS`.
    void *(*new_compressor)() noexcept nogil
    void *(*new_expander)() noexcept nogil
    size_t (*compress)(void *, void *, size_t, const void *, size_t, int) noexcept nogil
    size_t (*expand)(void *, void *, size_t, const void *, size_t) noexcept nogil

cdef struct ZstdContext:
    # Making a context takes longer than expanding a text, so they are kept and shared.
    PyThread_type_lock lock
    void *compressor
    void *expander

cdef ZstdFunctions zstd_functions
cdef ZstdContext zstd_contexts[ZSTD_CONTEXTS]
cdef int ZSTD_LEVEL = _zstd.LEVEL
cdef bint zstd_sought = False


cdef int link_zstd() except -1 with gil:
    """Looks for the library's functions, and makes the contexts' locks if it finds them."""
    global zstd_sought
    addresses = _zstd.addresses()
    if addresses and not zstd_sought:  # another thread may have come first
        for i in range(<int>ZSTD_CONTEXTS):
            zstd_contexts[i].lock = PyThread_allocate_lock()
            if zstd_contexts[i].lock == NULL:
                raise MemoryError
        for i, address in enumerate(addresses):
            (<size_t *>&zstd_functions)[<int>i] = address
    zstd_sought = True
    return 0


cdef inline int has_zstd() except -1 nogil:
    """Returns whether the library can be called without the GIL."""
    if not zstd_sought:
        link_zstd()
    return zstd_functions.expand != NULL


cdef ZstdContext *lock_context() noexcept nogil:
    """Returns a context that no other thread has. The caller must release its lock."""
    cdef int i
    for i in range(<int>ZSTD_CONTEXTS):
        if PyThread_acquire_lock(zstd_contexts[i].lock, NOWAIT_LOCK):
            return &zstd_contexts[i]
    PyThread_acquire_lock(zstd_contexts[ZSTD_CONTEXTS - 1].lock, WAIT_LOCK)
    return &zstd_contexts[ZSTD_CONTEXTS - 1]


cdef Py_ssize_t zstd_compress(ByteSpan source, Allocation *target) except -1 nogil:
    """Writes the source as one frame, and returns its size. `has_zstd` must be true."""
    reserve(target, source.size + source.size // 256 + 128)  # the library's own bound, or more
    cdef ZstdContext *context = lock_context()
    cdef size_t size = <size_t>-1
    if context.compressor == NULL:
        context.compressor = zstd_functions.new_compressor()
    if context.compressor != NULL:
        size = zstd_functions.compress(
            context.compressor, target.data, target.size, source.data, source.size, ZSTD_LEVEL
        )
    PyThread_release_lock(context.lock)
    if size > target.size:  # an error, and the only one that can happen
        with gil:
            raise MemoryError
    return size


cdef int zstd_expand(ByteSpan frame, ByteSpan target) except -1 nogil:
    """Expands a frame into the target, and returns whether it is sound and fills it exactly."""
    if not has_zstd():
        return expand_in_python(frame, target)
    cdef ZstdContext *context = lock_context()
    if context.expander == NULL:
        context.expander = zstd_functions.new_expander()
    if context.expander == NULL:
        PyThread_release_lock(context.lock)
        with gil:
            raise MemoryError
    cdef size_t size = zstd_functions.expand(
        context.expander, target.data, target.size, frame.data, frame.size
    )
    PyThread_release_lock(context.lock)
    return size == target.size


cdef int expand_in_python(ByteSpan frame, ByteSpan target) except -1 with gil:
    """Does what `zstd_expand` does, through Python's module."""
    source = _zstd.expand((<char *>frame.data)[: frame.size], target.size)
    if source is not None:
        memcpy(target.data, span(source).data, target.size)
    return source is not None
