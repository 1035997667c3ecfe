# The loops of loops.h, compiled once for each instruction set.

cdef extern from "vector.h" nogil:
    ctypedef struct Loops:
        const char *name
        void finish_hashes(Hashing *, size_t) nogil
        void minima(const uint32_t *, const uint32_t *, size_t, const uint64_t *, size_t, uint32_t *) nogil
        size_t next_within(const uint32_t *, const uint32_t *, const uint32_t *, uint32_t, size_t, size_t) nogil
        void add_bits16(uint16_t *, const uint8_t *, size_t, uint16_t) nogil
        void add_bits32(uint32_t *, const uint8_t *, size_t, uint32_t) nogil
        size_t next_group16(const uint16_t *, size_t, size_t, uint16_t) nogil
        size_t next_group32(const uint32_t *, size_t, size_t, uint32_t) nogil
    const Loops *ALL_LOOPS
    int usable_loops()
