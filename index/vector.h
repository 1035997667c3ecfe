/* Compiles loops.h for each instruction set, and picks the best that the processor has. */
#define LANES 64

#define FOUR_BITS(first) 1u << (first), 2u << (first), 4u << (first), 8u << (first)
#define SIXTEEN_BITS(first) FOUR_BITS(first), FOUR_BITS(first + 4), FOUR_BITS(first + 8), FOUR_BITS(first + 12)
static const uint16_t SHORT_BIT[16] = {SIXTEEN_BITS(0)};
static const uint32_t BIT[32] = {SIXTEEN_BITS(0), SIXTEEN_BITS(16)};

/* GCC unrolls a short loop, or jams two rounds of the outer one, before it tries to vectorise. */
#if defined(__GNUC__) && !defined(__clang__)
#define ROLLED _Pragma("GCC unroll 1")
#define UNJAMMED __attribute__((optimize("no-loop-unroll-and-jam")))
#else
#define ROLLED
#define UNJAMMED
#endif

/* A copy of constant size is a few moves; any other is a slow string instruction. */
#define copy_lanes(to, from, lanes) \
    ((lanes) == LANES ? memcpy(to, from, 4 * LANES) : memcpy(to, from, 4 * (lanes)))

typedef struct {
    const char *name;
    void (*finish_hashes)(Hashing *, size_t);
    void (*minima)(const uint32_t *, const uint32_t *, size_t, const uint64_t *, size_t, uint32_t *);
    size_t (*next_within)(const uint32_t *, const uint32_t *, const uint32_t *, uint32_t, size_t, size_t);
    void (*add_bits16)(uint16_t *, const uint8_t *, size_t, uint16_t);
    void (*add_bits32)(uint32_t *, const uint8_t *, size_t, uint32_t);
    size_t (*next_group16)(const uint16_t *, size_t, size_t, uint16_t);
    size_t (*next_group32)(const uint32_t *, size_t, size_t, uint32_t);
} Loops;

#define LOOPS(set)                                                                 \
    {#set, finish_hashes_##set, minima_##set, next_within_##set, add_bits16_##set, \
     add_bits32_##set, next_group16_##set, next_group32_##set}

#define LOOP(type, name) UNJAMMED static type name##_portable
#include "loops.h"
#undef LOOP

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>

#define LOOP(type, name) UNJAMMED __attribute__((target("avx2"))) static type name##_avx2
#include "loops.h"
#undef LOOP

#define AVX512
#define LOOP(type, name) UNJAMMED __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl"))) static type name##_avx512
#include "loops.h"

static const Loops ALL_LOOPS[] = {LOOPS(portable), LOOPS(avx2), LOOPS(avx512)};

/* How many of ALL_LOOPS this processor can run. */
static int usable_loops(void) {
    int avx512 = __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
                 __builtin_cpu_supports("avx512vl");
    return avx512 ? 3 : __builtin_cpu_supports("avx2") ? 2 : 1;
}
#else
static const Loops ALL_LOOPS[] = {LOOPS(portable)};
static int usable_loops(void) { return 1; }
#endif
