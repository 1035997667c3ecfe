/* Unaligned little-endian loads and stores, and XXH64. */
#pragma once
#include <stdint.h>
#include <string.h>

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "lshdb needs a little-endian machine"
#endif

#ifdef _MSC_VER
#include <intrin.h>
#define prefetch(address) ((void)0)
static inline int bit_length(uint64_t x) { unsigned long i; return _BitScanReverse64(&i, x) ? i + 1 : 0; }
static inline int trailing_zeros(uint64_t x) { unsigned long i; _BitScanForward64(&i, x); return i; }
#else
#define prefetch(address) __builtin_prefetch(address)
static inline int bit_length(uint64_t x) { return x ? 64 - __builtin_clzll(x) : 0; }
static inline int trailing_zeros(uint64_t x) { return __builtin_ctzll(x); }
#endif

static inline int bit_count(uint64_t x) {
    x -= x >> 1 & 0x5555555555555555ULL;
    x = (x & 0x3333333333333333ULL) + (x >> 2 & 0x3333333333333333ULL);
    return (int)(((x + (x >> 4)) & 0x0F0F0F0F0F0F0F0FULL) * 0x0101010101010101ULL >> 56);
}

static inline uint16_t load16(const uint8_t *at) { uint16_t x; memcpy(&x, at, 2); return x; }
static inline uint32_t load32(const uint8_t *at) { uint32_t x; memcpy(&x, at, 4); return x; }
static inline uint64_t load64(const uint8_t *at) { uint64_t x; memcpy(&x, at, 8); return x; }

/* A field of 1 to 8 bytes. It reads the word that ends with the field, so it needs 8 - width
   readable bytes before the field, which a block's header provides, and none after it. */
static inline uint64_t load_field(const uint8_t *at, int width) {
    return load64(at + width - 8) >> (64 - 8 * width);
}

/* Writes a whole word: fill fields in order, and leave 8 spare bytes after the last. */
static inline uint8_t *store_field(uint8_t *at, uint64_t value, int width) {
    memcpy(at, &value, 8);
    return at + width;
}

static const uint64_t PRIME1 = 0x9E3779B185EBCA87ULL, PRIME2 = 0xC2B2AE3D27D4EB4FULL,
                      PRIME3 = 0x165667B19E3779F9ULL, PRIME4 = 0x85EBCA77C2B2AE63ULL,
                      PRIME5 = 0x27D4EB2F165667C5ULL;

static inline uint64_t rotate(uint64_t x, int bits) { return x << bits | x >> (64 - bits); }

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
} Hashing;

/* Needs 8 readable bytes before the end of the data, as the header of a Python object gives. */
static inline void start_hash(Hashing *batch, size_t slot, const uint8_t *data, size_t size) {
    uint64_t hash = (size < 32 ? PRIME5 : xxh64_stripes(data, size / 32)) + size;
    const uint8_t *end = data + size;
    size_t left = size % 32;
    for (; left >= 16; left -= 8) hash = absorb_word(hash, load64(end - left));
    batch->hash[slot] = hash;
    batch->left[slot] = left;
    batch->word[slot] = load64(end - 8 - left / 8 * (left % 8));
    batch->tail[slot] = load64(end - 8) >> (64 - 8 * (left % 8)) % 64;
}
