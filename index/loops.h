/* The loops that must be vectorised. vector.h includes this file once for each instruction set,
   with LOOP(name) giving each copy its own name and target. */

/* Completes the hashes that start_hash began. Each step is computed, and kept or not. A loop for
   each step lets the processor overlap the multiplications of different values. */
LOOP(void, finish_hashes)(Hashing *batch, size_t count) {
    uint64_t *hash = batch->hash, *word = batch->word, *tail = batch->tail, *left = batch->left;
    for (size_t i = 0; i < count; i++)
        hash[i] = blend(0 - (left[i] >> 3 & 1), absorb_word(hash[i], word[i]), hash[i]);
    for (size_t i = 0; i < count; i++) {
        uint64_t half = 0 - (left[i] >> 2 & 1), mixed = hash[i] ^ (tail[i] & 0xFFFFFFFF) * PRIME1;
        hash[i] = blend(half, rotate(mixed, 23) * PRIME2 + PRIME3, hash[i]);
        tail[i] = blend(half, tail[i] >> 32, tail[i]);
    }
    for (uint64_t byte = 0; byte < 3; byte++) {
        for (size_t i = 0; i < count; i++) {
            uint64_t present = 0 - ((byte - (left[i] & 3)) >> 63);
            uint64_t mixed = hash[i] ^ (tail[i] >> 8 * byte & 0xFF) * PRIME5;
            hash[i] = blend(present, rotate(mixed, 11) * PRIME1, hash[i]);
        }
    }
    for (size_t i = 0; i < count; i++) hash[i] = avalanche(hash[i]);
}

/* signature[i] = the least a[i] * x + b[i] mod 2^32, over the high halves x of the hashes. */
LOOP(void, minima)(const uint32_t *a, const uint32_t *b, size_t k, const uint64_t *hashes,
                   size_t count, uint32_t *signature) {
    for (size_t first = 0; first < k; first += LANES) {
        /* Local arrays of a fixed size stay in registers. */
        uint32_t slope[LANES], offset[LANES], least[LANES];
        size_t lanes = k - first < LANES ? k - first : LANES;
        copy_lanes(slope, a + first, lanes);
        copy_lanes(offset, b + first, lanes);
        for (size_t lane = lanes; lane < LANES; lane++) slope[lane] = offset[lane] = 0;
        memset(least, 0xFF, sizeof least);
        for (size_t i = 0; i < count; i++) {
            uint32_t x = (uint32_t)(hashes[i] >> 32);
            for (int lane = 0; lane < LANES; lane++) {
                uint32_t value = slope[lane] * x + offset[lane];
                least[lane] = value < least[lane] ? value : least[lane];
            }
        }
        copy_lanes(signature + first, least, lanes);
    }
}

/* The first row from `row` on whose a * x + b is at most its limit; k if there is none. */
LOOP(size_t, next_within)(const uint32_t *a, const uint32_t *b, const uint32_t *limits, uint32_t x,
                          size_t row, size_t k) {
    for (; row + 32 <= k; row += 32) {
        uint32_t within = 0;
        for (int lane = 0; lane < 32; lane++)
            within |= BIT[lane] & (0 - (uint32_t)(a[row + lane] * x + b[row + lane] <= limits[row + lane]));
        if (within) return row + trailing_zeros(within);
    }
    while (row < k && a[row] * x + b[row] > limits[row]) row++;
    return row;
}

/* Adds `step` to the counter of each set bit. */
LOOP(void, add_bits16)(uint16_t *counters, const uint8_t *bitmap, size_t words, uint16_t step) {
#ifdef AVX512
    __m512i steps = _mm512_set1_epi16(step);
    for (size_t i = 0; i < 2 * words; i++, counters += 32) {
        __m512i old = _mm512_loadu_si512(counters);
        _mm512_storeu_si512(counters, _mm512_mask_add_epi16(old, load32(bitmap + 4 * i), old, steps));
    }
#else
    for (size_t i = 0; i < 4 * words; i++, counters += 16) {
        uint16_t bits = load16(bitmap + 2 * i);
        ROLLED for (int lane = 0; lane < 16; lane++)
            counters[lane] += (uint16_t)(bits & SHORT_BIT[lane]) ? step : 0;
    }
#endif
}

LOOP(void, add_bits32)(uint32_t *counters, const uint8_t *bitmap, size_t words, uint32_t step) {
    for (size_t i = 0; i < 2 * words; i++, counters += 32) {
        uint32_t bits = load32(bitmap + 4 * i);
        for (int lane = 0; lane < 32; lane++) counters[lane] += bits & BIT[lane] ? step : 0;
    }
}

/* The first group of 64 counters, from `at` on, with one of `need` or more; else `stop`. */
#define NEXT_GROUP(type)                                                   \
    for (; at < stop; at += 64) {                                          \
        type any = 0;                                                      \
        for (int lane = 0; lane < 64; lane++)                              \
            any |= counters[at + lane] >= need ? counters[at + lane] : 0;  \
        if (any) break;                                                    \
    }                                                                      \
    return at;

LOOP(size_t, next_group16)(const uint16_t *counters, size_t at, size_t stop, uint16_t need) {
#ifdef AVX512
    __m512i needs = _mm512_set1_epi16(need);
    for (; at < stop; at += 64) {
        __m512i most = _mm512_max_epu16(_mm512_loadu_si512(counters + at), _mm512_loadu_si512(counters + at + 32));
        if (_mm512_cmpge_epu16_mask(most, needs)) break;
    }
    return at;
#else
    NEXT_GROUP(uint16_t)
#endif
}

LOOP(size_t, next_group32)(const uint32_t *counters, size_t at, size_t stop, uint32_t need) {
    NEXT_GROUP(uint32_t)
}
