# Cuts the prefixes for the exact Jaccard join. Its reference has the method in full.
#
# Prefix filtering is from Chaudhuri, Ganti and Kaushik, "A Primitive Operator for Similarity Joins
# in Data Cleaning" (2006). The invariant: with all sets in one order, rarest hashes first, two sets
# that reach the threshold have a hash in common in their prefixes.
#
# Uses base: arrays, bits, errors, memory

cdef enum:
    MAX_REACH = (1 << 24) - 1  # the greatest reach that a key can hold, as in the reference
    FOOTPRINT_WORDS = 4  # a footprint is a bitmap in which each element of a set flips one bit
    GRADES = 64  # classes of frequency; see `grade_of`
    COUNT_BATCH = 4096
    LOOK_AHEAD = 24  # counters that are on their way into the cache


cdef inline size_t slot_of(uint64_t hash, size_t slots) noexcept nogil:
    """Returns which of `slots` equal ranges the hash lies in, so slots ascend with hashes."""
    return (hash >> 32) * slots >> 32


def count_hashes(const uint64_t[::1] hashes, uint16_t[::1] counts, size_t part, size_t parts):
    """Adds one for each hash to the counter of its slot, up to 65,535.

    It touches only one of `parts` equal parts of the counters, so that threads can share them.
    """
    cdef size_t slots = len(counts), total = len(hashes), at = 0, held, slot, i
    cdef size_t first = slots * part // parts, width = slots * (part + 1) // parts - first
    cdef uint32_t ours[COUNT_BATCH]
    with nogil:
        while at < total:
            held = 0
            for i in range(at, min(at + COUNT_BATCH, total)):
                ours[held] = slot = slot_of(hashes[i], slots)
                held += slot - first < width  # keeps the slots of this part, without a branch
            for i in range(held):
                prefetch(&counts[ours[min(i + LOOK_AHEAD, held - 1)]])
                counts[ours[i]] += counts[ours[i]] != 0xFFFF  # saturates
            at += COUNT_BATCH


cdef inline int grade_of(uint32_t count) noexcept nogil:
    """Returns a count's grade, which rises with it and keeps its three leading bits."""
    cdef int shift = max(bit_length(count) - 3, 0)
    return 4 * shift + (count >> shift)


cdef inline size_t prefix_length(size_t size, double threshold) noexcept nogil:
    """Returns how many of a set's first elements must include one that any match shares."""
    cdef size_t length = min(size, <size_t>((1 - threshold) * size) + 2)
    while length and <double>(size - length + 1) / size < threshold:
        length -= 1
    return length


cdef inline uint64_t prefix_key(
    uint64_t hash, size_t size, size_t place, double threshold
) noexcept nogil:
    """Returns the key for the element at this place in the order of a set of this size.

    It is the hash with its low 24 bits replaced by MAX_REACH less the reach. The reach is the size
    of the largest set that can match if this is the first element that the two share.
    """
    cdef double reach = (size - place) * (1 + threshold) / threshold - size + 0.01
    return (hash | MAX_REACH) - <uint64_t>min(reach, <double>MAX_REACH)


cdef size_t write_prefix(
    const uint64_t *hashes, size_t size, const uint16_t *counts, size_t slots, double threshold,
    uint8_t *grades, uint64_t *keys,
) noexcept nogil:
    """Writes the keys of one set's prefix, rarest first, and returns their number.

    Elements that no other set has get no key. This is a counting sort by grade, of which only the
    front is written. `grades` is scratch room for a byte an element.
    """
    cdef size_t length = prefix_length(size, threshold), alone = 0, place = 0, i
    cdef uint32_t places[GRADES]
    for i in range(size):
        prefetch(counts + slot_of(hashes[min(i + LOOK_AHEAD, size - 1)], slots))
        grades[i] = grade_of(counts[slot_of(hashes[i], slots)])
        alone += grades[i] <= 1  # counted once, so shared with no other set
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


cdef inline void mark_footprint(
    uint64_t *footprint, const uint64_t *hashes, size_t count
) noexcept nogil:
    """Flips the bit of the footprint that the low byte of each hash names."""
    cdef size_t i
    for i in range(count):
        footprint[(hashes[i] >> 6) % FOOTPRINT_WORDS] ^= <uint64_t>1 << (hashes[i] & 63)


def cut_prefixes(const uint64_t[::1] hashes, const uint64_t[::1] bounds, const uint16_t[::1] counts,
                 double threshold):
    """Returns the keys of the sets' prefixes, how many each set has, and the sets' footprints.

    Set i is `hashes[bounds[i]:bounds[i + 1]]`, and `counts` comes from `count_hashes`. A set
    without keys has no partner, so its footprint is left empty.
    """
    cdef size_t sets = len(bounds) - 1, room = 0, largest = 0, used = 0, size, i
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
                    &hashes[bounds[i]], size, &counts[0], counts.shape[0], threshold,
                    grades, keys + used,
                )
            if lengths[i]:
                mark_footprint(footprint, &hashes[bounds[i]], size)
            used, footprint = used + lengths[i], footprint + FOOTPRINT_WORDS
    return found[:used], counted, marks
