/* XXH64 with seed 0, the hash of every element, written from Yann Collet's xxHash specification.

   The xxhash package gives the same values, and the reference uses it. But it has no interface
   for C, so each element would cost a Python call under the GIL, where this hashes 64 at a time in
   vector registers. With xxhash 4.1 in its place, on 6,000 messages of 20 Newsgroups, packing a
   text took 2.3 times as long on one thread (19.7 against 8.5 microseconds) and 4.9 times on two,
   and a near-duplicate search 1.9 times. */
#pragma once
#include "base/bits.h"

static const uint64_t PRIME1 = 0x9E3779B185EBCA87ULL, PRIME2 = 0xC2B2AE3D27D4EB4FULL,
                      PRIME3 = 0x165667B19E3779F9ULL, PRIME4 = 0x85EBCA77C2B2AE63ULL,
                      PRIME5 = 0x27D4EB2F165667C5ULL;

/* Returns the bits of `yes` where the mask is set, and those of `no` elsewhere. */
static inline uint64_t blend(uint64_t mask, uint64_t yes, uint64_t no) { return no ^ ((yes ^ no) & mask); }

/* Mixes a word into one of the four lanes: the specification's round. */
static inline uint64_t absorb(uint64_t lane, uint64_t word) {
    return rotate(lane + word * PRIME2, 31) * PRIME1;
}

/* Mixes in a whole word that is left after the last stripe. */
static inline uint64_t absorb_word(uint64_t hash, uint64_t word) {
    return rotate(hash ^ absorb(0, word), 27) * PRIME1 + PRIME4;
}

/* The last step of XXH64: a bijection that spreads each bit over the word. */
static inline uint64_t avalanche(uint64_t x) {
    x = (x ^ x >> 33) * PRIME2;
    x = (x ^ x >> 29) * PRIME3;
    return x ^ x >> 32;
}

/* Returns the state after some stripes of 32 bytes, with its four lanes merged. */
static uint64_t xxh64_stripes(const uint8_t *data, size_t stripes) {
    uint64_t lanes[4] = {PRIME1 + PRIME2, PRIME2, 0, 0 - PRIME1};
    for (; stripes; stripes--)
        for (int i = 0; i < 4; i++, data += 8) lanes[i] = absorb(lanes[i], load64(data));
    uint64_t hash = rotate(lanes[0], 1) + rotate(lanes[1], 7) + rotate(lanes[2], 12) + rotate(lanes[3], 18);
    for (int i = 0; i < 4; i++) hash = (hash ^ absorb(0, lanes[i])) * PRIME1 + PRIME4;
    return hash;
}

/* A hash is computed in two steps. `start_hash` takes all but the last 15 bytes or fewer of one
   value. `finish_hashes`, in loops.h, completes a batch at once, with no branch on the lengths. */
#define HASH_BATCH 64

typedef struct {
    uint64_t hash[HASH_BATCH]; /* the state so far, and in the end the result */
    uint64_t word[HASH_BATCH]; /* the next 8 bytes, if so many are left */
    uint64_t tail[HASH_BATCH]; /* the last `left % 8` bytes */
    uint64_t left[HASH_BATCH]; /* the number of bytes that are still to be mixed in */
} HashBatch;

/* Begins the hash of a value in a slot of the batch.
   It needs 8 readable bytes before the end of the data, as the header of a Python object gives. */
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
