# Cuts the prefixes for the exact Jaccard join. Its reference has the method in full.
#
# Prefix filtering is from Chaudhuri, Ganti and Kaushik, "A Primitive Operator for Similarity Joins
# in Data Cleaning" (2006). The invariant: with all sets in one order, rarest hashes first, two sets
# that reach the threshold have a hash in common in their prefixes.
#
# Uses base: arrays, bits, errors, memory

cdef enum:
    FARTHEST = (1 << 24) - 1  # the greatest reach that a key can hold, as in the reference
    FOOTPRINT_WORDS = 4
    GRADES = 64
    LOOK_AHEAD = 24  # counters that are on their way into the cache


cdef inline size_t slot_of(uint64_t hash, size_t slots) noexcept nogil:
    return (hash >> 32) * slots >> 32


def count_hashes(const uint64_t[::1] hashes, uint16_t[::1] counts, size_t part, size_t parts):
    cdef size_t slots = len(counts), total = len(hashes), at = 0, held, slot, i
    cdef size_t first = slots * part // parts, width = slots * (part + 1) // parts - first
    cdef uint32_t ours[4096]
    with nogil:
        while at < total:
            held = 0
            for i in range(at, min(at + 4096, total)):
                ours[held] = slot = slot_of(hashes[i], slots)
                held += slot - first < width
            for i in range(held):
                prefetch(&counts[ours[min(i + LOOK_AHEAD, held - 1)]])
                counts[ours[i]] += counts[ours[i]] != 0xFFFF
            at += 4096


cdef inline int grade_of(uint32_t count) noexcept nogil:
    cdef int shift = max(bit_length(count) - 3, 0)
    return 4 * shift + (count >> shift)


cdef inline size_t prefix_length(size_t size, double threshold) noexcept nogil:
    cdef size_t length = min(size, <size_t>((1 - threshold) * size) + 2)
    while length and <double>(size - length + 1) / size < threshold:
        length -= 1
    return length


cdef inline uint64_t prefix_key(uint64_t hash, size_t size, size_t place, double threshold) noexcept nogil:
    cdef double reach = (size - place) * (1 + threshold) / threshold - size + 0.01
    return (hash | FARTHEST) - <uint64_t>min(reach, <double>FARTHEST)


cdef size_t write_prefix(
    const uint64_t *hashes, size_t size, const uint16_t *counts, size_t slots, double threshold,
    uint8_t *grades, uint64_t *keys,
) noexcept nogil:
    """A counting sort by grade, of which only the front is written. Returns how many keys."""
    cdef size_t length = prefix_length(size, threshold), alone = 0, place = 0, i
    cdef uint32_t places[GRADES]
    for i in range(size):
        prefetch(counts + slot_of(hashes[min(i + LOOK_AHEAD, size - 1)], slots))
        grades[i] = grade_of(counts[slot_of(hashes[i], slots)])
        alone += grades[i] <= 1
        if alone == length:
            return 0
    memset(places, 0, sizeof(places))
    for i in range(size):
        places[grades[i]] += 1
    for i in range(<size_t>GRADES):
        places[i], place = place, place + places[i]
    for i in range(size):
        place = places[grades[i]]
        places[grades[i]] += 1
        if alone <= place < length:
            keys[place - alone] = prefix_key(hashes[i], size, place, threshold)
    return length - min(alone, length)


def cut_prefixes(const uint64_t[::1] hashes, const uint64_t[::1] bounds, const uint16_t[::1] counts,
                 double threshold):
    cdef size_t sets = len(bounds) - 1, room = 0, largest = 0, used = 0, size, i, at
    for i in range(sets):
        if not bounds[i] <= bounds[i + 1] <= <size_t>len(hashes):
            raise_misfit()
        size = bounds[i + 1] - bounds[i]
        room, largest = room + prefix_length(size, threshold), max(largest, size)
    found, counted = empty(room + 1, U64), empty(sets, U32)
    marks, scratch = empty(sets * FOOTPRINT_WORDS, U64), empty(largest + 1, BOOL)
    cdef uint64_t *keys = <uint64_t *>span(found).data
    cdef uint64_t *footprint = <uint64_t *>span(marks).data
    cdef uint32_t *lengths = <uint32_t *>span(counted).data
    cdef uint8_t *grades = span(scratch).data
    with nogil:
        memset(footprint, 0, 8 * FOOTPRINT_WORDS * sets)
        for i in range(sets):
            size, lengths[i] = bounds[i + 1] - bounds[i], 0
            if size:
                lengths[i] = write_prefix(
                    &hashes[bounds[i]], size, &counts[0], counts.shape[0], threshold, grades, keys + used
                )
            if lengths[i]:
                for at in range(bounds[i], bounds[i + 1]):
                    footprint[hashes[at] >> 6 & (FOOTPRINT_WORDS - 1)] ^= <uint64_t>1 << (hashes[at] & 63)
            used, footprint = used + lengths[i], footprint + FOOTPRINT_WORDS
    return found[:used], counted, marks
