/* XXH64, the hash of every element. */
#pragma once
#include "base/bits.h"

static const uint64_t PRIME1 = 0x9E3779B185EBCA87ULL, PRIME2 = 0xC2B2AE3D27D4EB4FULL,
                      PRIME3 = 0x165667B19E3779F9ULL, PRIME4 = 0x85EBCA77C2B2AE63ULL,
                      PRIME5 = 0x27D4EB2F165667C5ULL;

static inline uint64_t blend(uint64_t mask, uint64_t yes, uint64_t no) { return no ^ ((yes ^ no) & mask); }

static inline uint64_t absorb(uint64_t lane, uint64_t word) {
    return rotate(lane + word * PRIME2, 31) * PRIME1;
}

static inline uint64_t absorb_word(uint64_t hash, uint64_t word) {
    return rotate(hash ^ absorb(0, word), 27) * PRIME1 + PRIME4;
}

static inline uint64_t avalanche(uint64_t x) {
    x = (x ^ x >> 33) * PRIME2;
    x = (x ^ x >> 29) * PRIME3;
    return x ^ x >> 32;
}

static uint64_t xxh64_stripes(const uint8_t *data, size_t stripes) {
    uint64_t lanes[4] = {PRIME1 + PRIME2, PRIME2, 0, 0 - PRIME1};
    for (; stripes; stripes--)
        for (int i = 0; i < 4; i++, data += 8) lanes[i] = absorb(lanes[i], load64(data));
    uint64_t hash = rotate(lanes[0], 1) + rotate(lanes[1], 7) + rotate(lanes[2], 12) + rotate(lanes[3], 18);
    for (int i = 0; i < 4; i++) hash = (hash ^ absorb(0, lanes[i])) * PRIME1 + PRIME4;
    return hash;
}

/* XXH64, with seed 0, in two steps. The first notes what is left of the last 15 bytes or fewer;
   the second, `finish_hashes`, takes many values at once, with no branch on their lengths. */
#define HASH_BATCH 64

typedef struct {
    uint64_t hash[HASH_BATCH], word[HASH_BATCH], tail[HASH_BATCH], left[HASH_BATCH];
} HashBatch;

/* Needs 8 readable bytes before the end of the data, as the header of a Python object gives. */
static inline void start_hash(HashBatch *batch, size_t slot, const uint8_t *data, size_t size) {
    uint64_t hash = (size < 32 ? PRIME5 : xxh64_stripes(data, size / 32)) + size;
    const uint8_t *end = data + size;
    size_t left = size % 32;
    for (; left >= 16; left -= 8) hash = absorb_word(hash, load64(end - left));
    batch->hash[slot] = hash;
    batch->left[slot] = left;
    batch->word[slot] = load64(end - 8 - left / 8 * (left % 8));
    batch->tail[slot] = load64(end - 8) >> (64 - 8 * (left % 8)) % 64;
}
