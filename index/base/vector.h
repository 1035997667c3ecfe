/* Compiles loops.h for each instruction set, and picks the best that the processor has. */
#pragma once
#include "base/bits.h"
#include "base/xxh64.h"

#define LANES 64 /* rows of a signature that are computed together */
#define AHEAD_BYTES 2560 /* of a list, to prefetch: the processor follows only a few streams itself */

/* BIT[i] and SHORT_BIT[i] are 1 << i. A loop over a table vectorises where a shift would not. */
#define FOUR_BITS(first) 1u << (first), 2u << (first), 4u << (first), 8u << (first)
#define SIXTEEN_BITS(first) FOUR_BITS(first), FOUR_BITS(first + 4), FOUR_BITS(first + 8), FOUR_BITS(first + 12)
static const uint16_t SHORT_BIT[16] = {SIXTEEN_BITS(0)};
static const uint32_t BIT[32] = {SIXTEEN_BITS(0), SIXTEEN_BITS(16)};
static const uint64_t EACH_BYTE = 0x0101010101010101ULL, BIT_OF_EACH_BYTE = 0x8040201008040201ULL;

/* GCC unrolls a short loop, or jams two rounds of the outer one, before it tries to vectorise.
   ROLLED and UNJAMMED forbid that. */
#if defined(__GNUC__) && !defined(__clang__)
#define ROLLED _Pragma("GCC unroll 1")
#define UNJAMMED __attribute__((optimize("no-loop-unroll-and-jam")))
#else
#define ROLLED
#define UNJAMMED
#endif

/* Copies some u32 lanes.
   A copy of constant size is a few moves; any other is a slow string instruction. */
#define copy_lanes(to, from, lanes) \
    ((lanes) == LANES ? memcpy(to, from, 4 * LANES) : memcpy(to, from, 4 * (lanes)))

/* A flag that one thread sets after writing what another may then read. */
#ifdef _MSC_VER
#define restrict __restrict
#define is_published(flag) (*(volatile uint8_t *)(flag))
#define publish(flag) (*(volatile uint8_t *)(flag) = 1)
#else
#define is_published(flag) __atomic_load_n(flag, __ATOMIC_ACQUIRE)
#define publish(flag) __atomic_store_n(flag, 1, __ATOMIC_RELEASE)
#endif

/* A sieve says which counters of a window deserve a closer look. A cut is the least count that
   passes, and the cuts are kept in each width of counter. */
#define SIZE_CLASSES 32

typedef struct {
    const uint8_t *allowed; /* a bit for each counter; or NULL, for all */
    const uint8_t *classes; /* the size class of each, whose cut it must reach; or NULL */
    uint32_t least;         /* at most the lowest cut */
    uint8_t cuts8[SIZE_CLASSES], high_bytes[SIZE_CLASSES]; /* the two bytes of cuts16 */
    uint16_t cuts16[SIZE_CLASSES];
    uint32_t cuts32[SIZE_CLASSES];
} Sieve;

/* Bitmaps that begin at the same id, and what each adds to a counter. */
#define BUNDLE 16

typedef struct {
    const uint8_t *bitmaps[BUNDLE];
    uint32_t steps[BUNDLE];
    size_t count;
} Bundle;

/* Returns 64 bytes, each 0 or 1, as the bits of a word. */
static inline uint64_t packed_flags(const uint8_t *flags) {
    uint64_t bits = 0;
    for (int at = 0; at < 64; at += 8) bits |= load64(flags + at) * 0x0102040810204080ULL >> 56 << at;
    return bits;
}

/* The loops of one instruction set. loops.h describes each. */
typedef struct {
    const char *name;
    void (*finish_hashes)(HashBatch *, size_t);
    void (*minima)(const uint32_t *, const uint32_t *, size_t, const uint64_t *, size_t, uint32_t *);
    size_t (*next_within)(const uint32_t *, const uint32_t *, const uint32_t *, uint32_t, size_t, size_t);
    void (*add_bits8)(uint8_t *, const uint8_t *, size_t, uint8_t);
    void (*add_bits16)(uint16_t *, const uint8_t *, size_t, uint16_t);
    void (*add_bits32)(uint32_t *, const uint8_t *, size_t, uint32_t);
    void (*add_bundle8)(uint8_t *, const Bundle *, size_t);
    void (*add_bundle16)(uint16_t *, const Bundle *, size_t);
    size_t (*count_bits)(const uint8_t *, size_t);
    void (*classify)(uint8_t *, const uint8_t *, size_t);
    size_t (*sift8)(const uint8_t *, size_t, size_t, const Sieve *, uint64_t *);
    size_t (*sift16)(const uint16_t *, size_t, size_t, const Sieve *, uint64_t *);
    size_t (*sift32)(const uint32_t *, size_t, size_t, const Sieve *, uint64_t *);
} Loops;

#define LOOPS(set)                                                                         \
    {#set, finish_hashes_##set, minima_##set, next_within_##set, add_bits8_##set,          \
     add_bits16_##set, add_bits32_##set, add_bundle8_##set, add_bundle16_##set,            \
     count_bits_##set, classify_##set, sift8_##set, sift16_##set, sift32_##set}

#define LOOP(type, name) UNJAMMED TARGET static type OWN(name)

#define OWN(name) name##_portable
#define TARGET
#include "base/loops.h"
#undef OWN
#undef TARGET

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>

#define AVX2
#define OWN(name) name##_avx2
#define TARGET __attribute__((target("avx2,popcnt")))
#include "base/loops.h"
#undef OWN
#undef TARGET

#define AVX512
#define OWN(name) name##_avx512
#define TARGET __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl,popcnt")))
#include "base/loops.h"

static const Loops ALL_LOOPS[] = {LOOPS(portable), LOOPS(avx2), LOOPS(avx512)};

/* Returns how many of ALL_LOOPS, from the first on, this processor can run. */
static int usable_loops(void) {
    int avx512 = __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
                 __builtin_cpu_supports("avx512vl");
    return avx512 ? 3 : __builtin_cpu_supports("avx2") ? 2 : 1;
}
#else
static const Loops ALL_LOOPS[] = {LOOPS(portable)};
static int usable_loops(void) { return 1; }
#endif
