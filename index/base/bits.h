/* Unaligned little-endian loads and stores, and operations on bits. */
#pragma once
#include <stdint.h>
#include <string.h>

#if defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "lshdb needs a little-endian machine"
#endif

/* prefetch starts loading an address into the cache. bit_length is as in Python. trailing_zeros
   gives the position of the lowest set bit, which must exist. */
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

/* Returns the number of set bits, without the instruction that older processors lack. */
static inline int bit_count(uint64_t x) {
    x -= x >> 1 & 0x5555555555555555ULL;
    x = (x & 0x3333333333333333ULL) + (x >> 2 & 0x3333333333333333ULL);
    return (int)(((x + (x >> 4)) & 0x0F0F0F0F0F0F0F0FULL) * 0x0101010101010101ULL >> 56);
}

/* These read an integer at any alignment. */
static inline uint16_t load16(const uint8_t *at) { uint16_t x; memcpy(&x, at, 2); return x; }
static inline uint32_t load32(const uint8_t *at) { uint32_t x; memcpy(&x, at, 4); return x; }
static inline uint64_t load64(const uint8_t *at) { uint64_t x; memcpy(&x, at, 8); return x; }

/* Returns an integer of 1 to 8 bytes. It reads the word that ends with this field, so it needs
   8 - width readable bytes before the field, which a block's header provides, and none after. */
static inline uint64_t load_field(const uint8_t *at, int width) {
    return load64(at + width - 8) >> (64 - 8 * width);
}

/* Writes an integer of `width` bytes, and returns where it ends. It stores a whole word, so
   fill fields in order, and leave 8 spare bytes after the last. */
static inline uint8_t *store_field(uint8_t *at, uint64_t value, int width) {
    memcpy(at, &value, 8);
    return at + width;
}

/* Rotates left by 1 to 63 bits. */
static inline uint64_t rotate(uint64_t x, int bits) { return x << bits | x >> (64 - bits); }

/* Reverses the bytes: converts to or from big-endian. */
static inline uint64_t swap_bytes(uint64_t x) {
    x = (x & 0x00FF00FF00FF00FFULL) << 8 | (x >> 8 & 0x00FF00FF00FF00FFULL);
    x = (x & 0x0000FFFF0000FFFFULL) << 16 | (x >> 16 & 0x0000FFFF0000FFFFULL);
    return rotate(x, 32);
}
