# MinHash signatures, from Broder, "On the resemblance and containment of documents" (1997).
#
# Row i of a signature is the least `slope[i] * x + offset[i]` modulo 2^32, over the high halves x
# of the set's hashes. `functions` is a (3, k) array: slopes, offsets, and the padding's draws.
#
# Uses base: arrays, elements, memory, vector

cdef struct FamilyView:
    # The three rows of `functions`, each of `length` values.
    const uint32_t *slopes
    const uint32_t *offsets
    const uint32_t *draws
    size_t length


cdef inline FamilyView open_family(functions) except *:
    """Returns a view of the hash functions, which is valid while the array lives."""
    cdef ByteSpan array = span(functions)
    cdef const uint32_t *slopes = <uint32_t *>array.data
    cdef size_t length = array.size // (3 * sizeof(uint32_t))
    return FamilyView(slopes, slopes + length, slopes + 2 * length, length)


cdef inline void write_signature(
    FamilyView family, const uint64_t *hashes, size_t count, uint32_t *target
) noexcept nogil:
    """Writes the signature of the set that has these hashes."""
    loops.minima(family.slopes, family.offsets, family.length, hashes, count, target)


def signature(functions, hashes):
    """Returns the signature of the set that has these hashes."""
    cdef FamilyView family = open_family(functions)
    cdef ByteSpan source = span(hashes)
    cdef size_t count = source.size // 8
    result = empty(family.length, U32)
    cdef uint32_t *least = <uint32_t *>span(result).data
    if count * family.length < 1 << 20:  # too brief to be worth handing the GIL over
        write_signature(family, <uint64_t *>source.data, count, least)
    else:
        with nogil:
            write_signature(family, <uint64_t *>source.data, count, least)
    return result


def signatures(functions, sets):
    """Returns a matrix with a row for each collection of elements: its signature."""
    cdef FamilyView family = open_family(functions)
    cdef size_t k = family.length, rows = 0, capacity = length_hint(sets), room = 0, count
    cdef uint64_t *hashes = NULL
    cdef list given
    result = empty((capacity, k), U32)
    cdef uint32_t *least = <uint32_t *>span(result).data
    try:
        for elements in sets:
            given = as_list(elements)
            count = len(given)
            if count > room:
                hashes, room = <uint64_t *>reallocate(hashes, 8 * count), count
            if rows == capacity:
                capacity = 2 * capacity + 64
                result.resize((capacity, k), refcheck=False)
                least = <uint32_t *>span(result).data
            hash_into(given, count, <uint8_t *>hashes, 8)
            write_signature(family, hashes, count, least + rows * k)
            rows += 1
        result.resize((rows, k), refcheck=False)
        return result
    finally:
        free(hashes)


cdef void sign_sets(FamilyView family, RaggedView sets, uint32_t *target) noexcept nogil:
    """Writes the signature of each row of hashes, one after another."""
    cdef size_t row
    for row in range(sets.count):
        write_signature(family, sets.values + sets.offsets[row], ragged_row_size(sets, row), target)
        target += family.length
