/* XXH3-64, the checksum of every record, written from Yann Collet's xxHash specification, which is
   also the source of the constants and offsets.

   The xxhash package gives the same values, and the reference uses it. But it has no interface
   for C, and a search checks records without the GIL. With xxhash 4.1 in its place, sealing a
   record of 1 kB took 0.53 microseconds against 0.30. A near-duplicate search among 6,000 messages
   of 20 Newsgroups was level alone, but beside one busy Python thread it waited for the GIL, and
   took 3,700 microseconds against 47. */
#pragma once
#include "base/bits.h"
#include "base/xxh64.h"

static const uint64_t XXH3_SECRET[24] = {
    0xBE4BA423396CFEB8ULL, 0x1CAD21F72C81017CULL, 0xDB979083E96DD4DEULL, 0x1F67B3B7A4A44072ULL,
    0x78E5C0CC4EE679CBULL, 0x2172FFCC7DD05A82ULL, 0x8E2443F7744608B8ULL, 0x4C263A81E69035E0ULL,
    0xCB00C391BB52283CULL, 0xA32E531B8B65D088ULL, 0x4EF90DA297486471ULL, 0xD8ACDEA946EF1938ULL,
    0x3F349CE33F76FAA8ULL, 0x1D4F0BC7C7BBDCF9ULL, 0x3159B4CD4BE0518AULL, 0x647378D9C97E9FC8ULL,
    0xC3EBD33483ACC5EAULL, 0xEB6313FAFFA081C5ULL, 0x49DAF0B751DD0D17ULL, 0x9E68D429265516D3ULL,
    0xFCA1477D58BE162BULL, 0xCE31D07AD1B8F88FULL, 0x280416958F3ACB45ULL, 0x7E404BBBCAFBD7AFULL,
};

static const uint64_t SMALL_PRIME1 = 0x9E3779B1, SMALL_PRIME2 = 0x85EBCA77, SMALL_PRIME3 = 0xC2B2AE3D;

/* Returns the XOR of the two halves of the 128-bit product. */
static inline uint64_t folded_product(uint64_t a, uint64_t b) {
#ifdef _MSC_VER
    return a * b ^ __umulh(a, b);
#else
    return a * b ^ (uint64_t)((__uint128_t)a * b >> 64);
#endif
}

/* The last step for inputs of over 8 bytes, which spreads each bit over the word. */
static inline uint64_t xxh3_finish(uint64_t x) {
    x = (x ^ x >> 37) * 0x165667919E3779F9ULL;
    return x ^ x >> 32;
}

/* Mixes 16 bytes of data with the 16 bytes of the secret at this offset. */
static inline uint64_t xxh3_pair(const uint8_t *data, size_t secret_at, uint64_t seed) {
    const uint8_t *secret = (const uint8_t *)XXH3_SECRET + secret_at;
    return folded_product(load64(data) ^ (load64(secret) + seed), load64(data + 8) ^ (load64(secret + 8) - seed));
}

/* Returns the hash of 0 to 16 bytes. */
static inline uint64_t xxh3_to_16(const uint8_t *data, size_t size, uint64_t seed) {
    const uint64_t *secret = XXH3_SECRET, odd = 0x9FB21C651E98DF25ULL;
    if (size > 8) {
        uint64_t low = load64(data) ^ ((secret[3] ^ secret[4]) + seed);
        uint64_t high = load64(data + size - 8) ^ ((secret[5] ^ secret[6]) - seed);
        return xxh3_finish(size + swap_bytes(low) + high + folded_product(low, high));
    }
    if (size >= 4) {
        uint64_t x = (uint64_t)load32(data) << 32 | load32(data + size - 4);
        x ^= (secret[1] ^ secret[2]) - (seed ^ swap_bytes((uint32_t)seed));
        x = (x ^ rotate(x, 49) ^ rotate(x, 24)) * odd;
        x = (x ^ ((x >> 35) + size)) * odd;
        return x ^ x >> 28;
    }
    if (size == 0) return avalanche(seed ^ secret[7] ^ secret[8]);
    uint64_t x = data[size - 1] | size << 8 | (uint64_t)data[0] << 16 | (uint64_t)data[size / 2] << 24;
    return avalanche(x ^ ((uint32_t)(secret[0] ^ secret[0] >> 32) + seed));
}

/* Returns the hash of 17 to 240 bytes. */
static inline uint64_t xxh3_to_240(const uint8_t *data, size_t size, uint64_t seed) {
    uint64_t sum = size * PRIME1;
    if (size <= 128) {
        for (size_t at = 0; 2 * at < size; at += 16)
            sum += xxh3_pair(data + at, 2 * at, seed) + xxh3_pair(data + size - 16 - at, 2 * at + 16, seed);
        return xxh3_finish(sum);
    }
    for (size_t at = 0; at < 128; at += 16) sum += xxh3_pair(data + at, at, seed);
    sum = xxh3_finish(sum);
    for (size_t at = 128; at + 16 <= size; at += 16) sum += xxh3_pair(data + at, at - 125, seed);
    return xxh3_finish(sum + xxh3_pair(data + size - 16, 119, seed));
}

/* xxh3_stripe adds a stripe of 64 bytes to the eight lanes. */
#ifdef __SSE2__ /* compilers do not find this form themselves */
#include <emmintrin.h>

static inline void xxh3_stripe(uint64_t *restrict lanes, const uint8_t *data, const uint8_t *secret) {
    for (int i = 0; i < 4; i++) {
        __m128i pair = _mm_loadu_si128((const __m128i *)(data + 16 * i)), *lane = (__m128i *)lanes + i;
        __m128i keyed = _mm_xor_si128(pair, _mm_loadu_si128((const __m128i *)(secret + 16 * i)));
        __m128i product = _mm_mul_epu32(keyed, _mm_shuffle_epi32(keyed, 0x31));
        _mm_storeu_si128(lane, _mm_add_epi64(_mm_loadu_si128(lane), _mm_add_epi64(product, _mm_shuffle_epi32(pair, 0x4E))));
    }
}
#else
static inline void xxh3_stripe(uint64_t *lanes, const uint8_t *data, const uint8_t *secret) {
    for (int i = 0; i < 8; i++) {
        uint64_t keyed = load64(data + 8 * i) ^ load64(secret + 8 * i);
        lanes[i] += load64(data + 8 * (i ^ 1)) + (keyed & 0xFFFFFFFF) * (keyed >> 32);
    }
}
#endif

/* Returns the hash of over 240 bytes. The lanes are scrambled after every 16 stripes. */
static uint64_t xxh3_long(const uint8_t *data, size_t size, uint64_t seed) {
    uint64_t lanes[8] = {SMALL_PRIME3, PRIME1, PRIME2, PRIME3, PRIME4, SMALL_PRIME2, PRIME5, SMALL_PRIME1};
    uint64_t words[24], sum = size * PRIME1;
    const uint8_t *secret = (const uint8_t *)words;
    for (int i = 0; i < 24; i++) words[i] = XXH3_SECRET[i] + (i % 2 ? 0 - seed : seed);
    for (size_t stripe = 0; stripe < (size - 1) / 64; stripe++) {
        xxh3_stripe(lanes, data + 64 * stripe, secret + 8 * (stripe % 16));
        if (stripe % 16 == 15)
            for (int i = 0; i < 8; i++) lanes[i] = (lanes[i] ^ lanes[i] >> 47 ^ words[16 + i]) * SMALL_PRIME1;
    }
    xxh3_stripe(lanes, data + size - 64, secret + 121);
    for (int i = 0; i < 8; i += 2)
        sum += folded_product(lanes[i] ^ load64(secret + 11 + 8 * i), lanes[i + 1] ^ load64(secret + 19 + 8 * i));
    return xxh3_finish(sum);
}

/* Returns the hash of any number of bytes. */
static inline uint64_t xxh3(const uint8_t *data, size_t size, uint64_t seed) {
    if (size <= 16) return xxh3_to_16(data, size, seed);
    if (size <= 240) return xxh3_to_240(data, size, seed);
    return xxh3_long(data, size, seed);
}
