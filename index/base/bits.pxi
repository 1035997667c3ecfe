# Declares the C helpers for bits, unaligned fields and XXH64. The headers describe each.

cdef extern from "base/bits.h" nogil:
    void prefetch(const void *)
    int bit_length(uint64_t)
    int bit_count(uint64_t)
    int trailing_zeros(uint64_t)
    uint16_t load16(const uint8_t *)
    uint32_t load32(const uint8_t *)
    uint64_t load64(const uint8_t *)
    uint64_t load_field(const uint8_t *, int width)
    uint8_t *store_field(uint8_t *, uint64_t, int width)
    uint64_t swap_bytes(uint64_t)

cdef extern from "base/xxh64.h" nogil:
    const uint64_t PRIME1
    uint64_t avalanche(uint64_t)
    enum: HASH_BATCH
    ctypedef struct HashBatch:
        uint64_t hash[HASH_BATCH]
    void start_hash(HashBatch *, size_t slot, const uint8_t *, size_t)
