# Declares the vector loops of loops.h, and picks their best version for this processor.
#
# Uses base: bits

cdef extern from "base/vector.h" nogil:
    bint is_published(const uint8_t *)
    void publish(uint8_t *)
    enum: SIZE_CLASSES
    ctypedef struct Sieve:
        const uint8_t *allowed
        const uint8_t *classes
        uint32_t least
        uint8_t cuts8[SIZE_CLASSES]
        uint8_t high_bytes[SIZE_CLASSES]
        uint16_t cuts16[SIZE_CLASSES]
        uint32_t cuts32[SIZE_CLASSES]
    enum: AHEAD_BYTES
    enum: BUNDLE
    ctypedef struct Bundle:
        const uint8_t *bitmaps[BUNDLE]
        uint32_t steps[BUNDLE]
        size_t count
    ctypedef struct Loops:
        const char *name
        void finish_hashes(HashBatch *, size_t) nogil
        void minima(
            const uint32_t *, const uint32_t *, size_t, const uint64_t *, size_t, uint32_t *
        ) nogil
        size_t next_within(
            const uint32_t *, const uint32_t *, const uint32_t *, uint32_t, size_t, size_t
        ) nogil
        void add_bits8(uint8_t *, const uint8_t *, size_t, uint8_t) nogil
        void add_bits16(uint16_t *, const uint8_t *, size_t, uint16_t) nogil
        void add_bits32(uint32_t *, const uint8_t *, size_t, uint32_t) nogil
        void add_bundle8(uint8_t *, const Bundle *, size_t) nogil
        void add_bundle16(uint16_t *, const Bundle *, size_t) nogil
        size_t count_bits(const uint8_t *, size_t) nogil
        void classify(uint8_t *, const uint8_t *, size_t) nogil
        size_t sift8(const uint8_t *, size_t, size_t, const Sieve *, uint64_t *) nogil
        size_t sift16(const uint16_t *, size_t, size_t, const Sieve *, uint64_t *) nogil
        size_t sift32(const uint32_t *, size_t, size_t, const Sieve *, uint64_t *) nogil
    const Loops *ALL_LOOPS
    int usable_loops()


# ALL_LOOPS has the slowest version first, so this is the best that the processor can run.
cdef const Loops *loops = &ALL_LOOPS[usable_loops() - 1]

INSTRUCTION_SETS = [ALL_LOOPS[i].name.decode() for i in range(usable_loops())]
NAME = f"compiled ({INSTRUCTION_SETS[len(INSTRUCTION_SETS) - 1]})"


def use_instruction_set(name):
    """Switches to one of INSTRUCTION_SETS, so that one machine can test them all."""
    global loops
    loops = &ALL_LOOPS[INSTRUCTION_SETS.index(name)]
