/* The loops that must be vectorised. vector.h includes this file once for each instruction set,
   with OWN(name) giving each copy its own name, and LOOP its target too. */

/* Completes the hashes that start_hash began. Each step is computed, and kept or not. A loop for
   each step lets the processor overlap the multiplications of different values. */
LOOP(void, finish_hashes)(HashBatch *batch, size_t count) {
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

/* Computes a MinHash signature: row i is the least slopes[i] * x + offsets[i] mod 2^32, over the
   high halves x of the hashes. */
LOOP(void, minima)(const uint32_t *slopes, const uint32_t *offsets, size_t k, const uint64_t *hashes,
                   size_t count, uint32_t *signature) {
    for (size_t first = 0; first < k; first += LANES) {
        /* Local arrays of a fixed size stay in registers. */
        uint32_t slope[LANES], offset[LANES], least[LANES];
        size_t lanes = k - first < LANES ? k - first : LANES;
        copy_lanes(slope, slopes + first, lanes);
        copy_lanes(offset, offsets + first, lanes);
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

/* Returns the first row from `row` on whose hash of x is at most its limit, or k if none is. */
LOOP(size_t, next_within)(const uint32_t *slopes, const uint32_t *offsets, const uint32_t *limits,
                          uint32_t x, size_t row, size_t k) {
    for (; row + 32 <= k; row += 32) {
        uint32_t within = 0;
        for (int lane = 0; lane < 32; lane++) {
            uint32_t value = slopes[row + lane] * x + offsets[row + lane];
            within |= BIT[lane] & (0 - (uint32_t)(value <= limits[row + lane]));
        }
        if (within) return row + trailing_zeros(within);
    }
    while (row < k && slopes[row] * x + offsets[row] > limits[row]) row++;
    return row;
}

#if defined(AVX2) && !defined(AVX512)
/* The `gains` return what the i-th vector of counters gains: the step where the bitmap has a set
   bit, and elsewhere 0. */
LOOP(inline __m256i, gains8)(const uint8_t *bitmap, size_t i, __m256i step) {
    __m256i byte = _mm256_setr_epi64x(0, EACH_BYTE, 2 * EACH_BYTE, 3 * EACH_BYTE);
    __m256i bit = _mm256_set1_epi64x(BIT_OF_EACH_BYTE);
    __m256i bits = _mm256_shuffle_epi8(_mm256_set1_epi32(load32(bitmap + 4 * i)), byte);
    return _mm256_and_si256(_mm256_cmpeq_epi8(_mm256_and_si256(bits, bit), bit), step);
}

LOOP(inline __m256i, gains16)(const uint8_t *bitmap, size_t i, __m256i step) {
    uint64_t low = i % 2 * 2 * EACH_BYTE, high = low + EACH_BYTE;
    __m256i bit = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)SHORT_BIT));
    __m256i bits = _mm256_shuffle_epi8(_mm256_set1_epi32(load32(bitmap + i / 2 * 4)), _mm256_setr_epi64x(low, low, high, high));
    return _mm256_sign_epi16(step, _mm256_and_si256(bits, bit));
}
#endif

/* The `add_bits` loops add `step` to the counter of each set bit in `words` words of a bitmap. */
LOOP(void, add_bits8)(uint8_t *counters, const uint8_t *bitmap, size_t words, uint8_t step) {
#if defined(AVX512)
    __m512i steps = _mm512_set1_epi8(step);
    for (size_t i = 0; i < words; i++, counters += 64) {
        __m512i old = _mm512_loadu_si512(counters);
        _mm512_storeu_si512(counters, _mm512_mask_add_epi8(old, load64(bitmap + 8 * i), old, steps));
    }
#elif defined(AVX2)
    __m256i steps = _mm256_set1_epi8(step), *at = (__m256i *)counters;
    for (size_t i = 0; i < 2 * words; i++, at++)
        _mm256_storeu_si256(at, _mm256_add_epi8(_mm256_loadu_si256(at), OWN(gains8)(bitmap, i, steps)));
#else
    for (size_t i = 0; i < 4 * words; i++, counters += 16) {
        uint64_t halves[2] = {bitmap[2 * i] * EACH_BYTE & BIT_OF_EACH_BYTE, bitmap[2 * i + 1] * EACH_BYTE & BIT_OF_EACH_BYTE};
        ROLLED for (int lane = 0; lane < 16; lane++) counters[lane] += ((uint8_t *)halves)[lane] ? step : 0;
    }
#endif
}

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

/* The `add_bundle` loops are `add_bits` for each bitmap of a bundle, and a multiple of 8 words.
   Where counters can stay in registers meanwhile, that saves their loads and stores, and the
   bitmaps' cache misses overlap. */
#ifdef AVX512
#define ADD_BUNDLE(bits, load_mask)                                                               \
    for (size_t at = 0; at < 8 * words; at += 512 / bits, counters += 8 * 512 / bits) {           \
        __m512i sums[8];                                                                          \
        for (int i = 0; i < 8; i++) sums[i] = _mm512_loadu_si512((__m512i *)counters + i);        \
        for (size_t n = 0; n < bundle->count; n++) {                                              \
            const uint8_t *masks = bundle->bitmaps[n] + at;                                       \
            __m512i step = _mm512_set1_epi##bits(bundle->steps[n]);                               \
            prefetch(masks + AHEAD_BYTES);                                                        \
            for (int i = 0; i < 8; i++)                                                           \
                sums[i] = _mm512_mask_add_epi##bits(sums[i], load_mask(masks + 64 / bits * i), sums[i], step); \
        }                                                                                         \
        for (int i = 0; i < 8; i++) _mm512_storeu_si512((__m512i *)counters + i, sums[i]);        \
    }
#elif defined(AVX2)
#define ADD_BUNDLE(bits, load_mask)                                                               \
    for (size_t at = 0; at < 8 * words; at += 256 / bits, counters += 8 * 256 / bits) {           \
        __m256i sums[8];                                                                          \
        for (int i = 0; i < 8; i++) sums[i] = _mm256_loadu_si256((__m256i *)counters + i);        \
        for (size_t n = 0; n < bundle->count; n++) {                                              \
            const uint8_t *masks = bundle->bitmaps[n] + at;                                       \
            __m256i step = _mm256_set1_epi##bits(bundle->steps[n]);                               \
            prefetch(masks + AHEAD_BYTES);                                                        \
            for (int i = 0; i < 8; i++)                                                           \
                sums[i] = _mm256_add_epi##bits(sums[i], OWN(gains##bits)(masks, i, step));        \
        }                                                                                         \
        for (int i = 0; i < 8; i++) _mm256_storeu_si256((__m256i *)counters + i, sums[i]);        \
    }
#else
#define ADD_BUNDLE(bits, load_mask) \
    for (size_t n = 0; n < bundle->count; n++) OWN(add_bits##bits)(counters, bundle->bitmaps[n], words, bundle->steps[n]);
#endif

LOOP(void, add_bundle8)(uint8_t *counters, const Bundle *bundle, size_t words) { ADD_BUNDLE(8, load64) }
LOOP(void, add_bundle16)(uint16_t *counters, const Bundle *bundle, size_t words) { ADD_BUNDLE(16, load32) }
#undef ADD_BUNDLE

/* Returns the number of set bits in `words` words. */
LOOP(size_t, count_bits)(const uint8_t *bitmap, size_t words) {
    size_t count = 0;
    for (size_t at = 0; at < 8 * words; at += 64) prefetch(bitmap + at);
    for (size_t i = 0; i < words; i++)
#ifdef AVX2
        count += _mm_popcnt_u64(load64(bitmap + 8 * i));
#else
        count += bit_count(load64(bitmap + 8 * i));
#endif
    return count;
}

/* Writes the class of each u32 size. The classes are 1, 2, 3, 4, 5-6, 7-8, 9-12, 13-16, 17-24 and
   so on. A float has the logarithm in its exponent, and half of the octave in the next bit. */
LOOP(void, classify)(uint8_t *restrict classes, const uint8_t *restrict sizes, size_t count) {
    for (size_t i = 0; i < count; i++) {
        int32_t less = (load32(sizes + 4 * i) - 1) & INT32_MAX, bits;
        float real = (float)less;
        memcpy(&bits, &real, 4);
        bits = (bits >> 22) - 2 * 127;
        bits = bits < SIZE_CLASSES - 1 ? bits : SIZE_CLASSES - 1;
        classes[i] = less < 2 ? less : bits;
    }
}

/* The `sift` loops find the first group of 64 counters, from `at` on, in which some pass the sieve.
   They return where it starts, or else `stop`, and set a bit of `passed` for each that does. */
#define SIFT(reaching)                                           \
    for (; at < stop; at += 64) {                                \
        uint64_t found = allowed ? load64(allowed + at / 8) : ~0ULL; \
        if ((found &= reaching)) return *passed = found, at;     \
    }                                                            \
    return stop;

/* The `reaching` functions return a bit for each of 64 counters, set if it reaches its cut. This
   is the portable form. */
#define REACHING(bits)                                                                             \
    LOOP(inline uint64_t, reaching##bits)(const uint##bits##_t *counters, size_t at, const Sieve *sieve) { \
        uint##bits##_t any = 0, least = sieve->least;                                              \
        uint8_t flags[64];                                                                         \
        counters += at;                                                                            \
        for (int lane = 0; lane < 64; lane++) any |= counters[lane] >= least;                      \
        if (!any) return 0;                                                                        \
        if (sieve->classes)                                                                        \
            for (int lane = 0; lane < 64; lane++)                                                  \
                flags[lane] = counters[lane] >= sieve->cuts##bits[sieve->classes[at + lane]];      \
        else                                                                                       \
            for (int lane = 0; lane < 64; lane++) flags[lane] = counters[lane] >= least;           \
        return packed_flags(flags);                                                                \
    }

#if defined(AVX512)
/* The `cuts` functions look up the cut of each size class, for one vector of counters. */
LOOP(inline __m512i, cuts8)(const uint8_t *classes, __m512i low, __m512i high) {
    __m512i index = _mm512_loadu_si512(classes);
    __mmask64 upper = _mm512_test_epi8_mask(index, _mm512_set1_epi8(16));
    return _mm512_mask_shuffle_epi8(_mm512_shuffle_epi8(low, index), upper, high, index);
}

LOOP(inline __m512i, cuts16)(const uint8_t *classes, __m512i cuts) {
    return _mm512_permutexvar_epi16(_mm512_cvtepu8_epi16(_mm256_loadu_si256((const __m256i *)classes)), cuts);
}

LOOP(inline uint64_t, reaching16)(const uint16_t *counters, __m512i first, __m512i second) {
    return _mm512_cmpge_epu16_mask(_mm512_loadu_si512(counters), first) |
           (uint64_t)_mm512_cmpge_epu16_mask(_mm512_loadu_si512(counters + 32), second) << 32;
}
#elif defined(AVX2)
/* Looks up each of 32 size classes in a table of 32 bytes. */
LOOP(inline __m256i, by_class)(const uint8_t *table, __m256i classes) {
    __m256i low = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)table));
    __m256i high = _mm256_broadcastsi128_si256(_mm_loadu_si128((const __m128i *)table + 1));
    return _mm256_blendv_epi8(_mm256_shuffle_epi8(low, classes), _mm256_shuffle_epi8(high, classes),
                              _mm256_slli_epi16(classes, 3));
}

LOOP(inline uint64_t, reaching8)(const uint8_t *counters, size_t at, const Sieve *sieve) {
    uint64_t found = 0;
    for (int half = 0; half < 64; half += 32) {
        __m256i counts = _mm256_loadu_si256((const __m256i *)(counters + at + half));
        __m256i cuts = _mm256_set1_epi8(sieve->least);
        if (sieve->classes)
            cuts = OWN(by_class)(sieve->cuts8, _mm256_loadu_si256((const __m256i *)(sieve->classes + at + half)));
        found |= (uint64_t)(uint32_t)_mm256_movemask_epi8(_mm256_cmpeq_epi8(_mm256_max_epu8(counts, cuts), counts)) << half;
    }
    return found;
}

/* Packing and unpacking work within each half of a vector, so its middle quarters are swapped. */
LOOP(inline uint64_t, reaching16)(const uint16_t *counters, size_t at, const Sieve *sieve) {
    uint64_t found = 0;
    for (int half = 0; half < 64; half += 32) {
        const __m256i *counts = (const __m256i *)(counters + at + half);
        __m256i first = _mm256_set1_epi16(sieve->least), second = first, zero = _mm256_setzero_si256();
        if (sieve->classes) {
            __m256i classes = _mm256_permute4x64_epi64(_mm256_loadu_si256((const __m256i *)(sieve->classes + at + half)), 0xD8);
            __m256i low = OWN(by_class)(sieve->cuts8, classes), high = OWN(by_class)(sieve->high_bytes, classes);
            first = _mm256_unpacklo_epi8(low, high), second = _mm256_unpackhi_epi8(low, high);
        }
        first = _mm256_cmpeq_epi16(_mm256_subs_epu16(first, _mm256_loadu_si256(counts)), zero);
        second = _mm256_cmpeq_epi16(_mm256_subs_epu16(second, _mm256_loadu_si256(counts + 1)), zero);
        found |= (uint64_t)(uint32_t)_mm256_movemask_epi8(_mm256_permute4x64_epi64(_mm256_packs_epi16(first, second), 0xD8)) << half;
    }
    return found;
}
#else
REACHING(8)
REACHING(16)
#endif
REACHING(32)

LOOP(size_t, sift8)(const uint8_t *counters, size_t at, size_t stop, const Sieve *sieve, uint64_t *passed) {
    const uint8_t *allowed = sieve->allowed;
#ifdef AVX512
    const uint8_t *classes = sieve->classes;
    __m512i least = _mm512_set1_epi8(sieve->least);
    __m512i low = _mm512_broadcast_i32x4(_mm_loadu_si128((const __m128i *)sieve->cuts8));
    __m512i high = _mm512_broadcast_i32x4(_mm_loadu_si128((const __m128i *)sieve->cuts8 + 1));
    SIFT(_mm512_cmpge_epu8_mask(_mm512_loadu_si512(counters + at), classes ? OWN(cuts8)(classes + at, low, high) : least))
#else
    SIFT(OWN(reaching8)(counters, at, sieve))
#endif
}

LOOP(size_t, sift16)(const uint16_t *counters, size_t at, size_t stop, const Sieve *sieve, uint64_t *passed) {
    const uint8_t *allowed = sieve->allowed;
#ifdef AVX512
    const uint8_t *classes = sieve->classes;
    __m512i least = _mm512_set1_epi16(sieve->least), cuts = _mm512_loadu_si512(sieve->cuts16);
    SIFT(classes ? OWN(reaching16)(counters + at, OWN(cuts16)(classes + at, cuts), OWN(cuts16)(classes + at + 32, cuts))
                 : OWN(reaching16)(counters + at, least, least))
#else
    SIFT(OWN(reaching16)(counters, at, sieve))
#endif
}

LOOP(size_t, sift32)(const uint32_t *counters, size_t at, size_t stop, const Sieve *sieve, uint64_t *passed) {
    const uint8_t *allowed = sieve->allowed;
    SIFT(OWN(reaching32)(counters, at, sieve))
}
