# MinHash signatures, from Broder, "On the resemblance and containment of documents" (1997).
#
# Row i of a signature is the least `slope[i] * x + offset[i]` modulo 2^32, over the high halves x
# of the set's hashes. `functions` is a (3, k) array: slopes, offsets, and the padding's draws.
#
# Uses base: arrays, elements, memory, vector

def signature(functions, hashes):
    cdef ByteSpan family = span(functions), source = span(hashes)
    cdef const uint32_t *slopes = <uint32_t *>family.data
    cdef size_t k = family.size // 12, count = source.size // 8
    result = empty(k, U32)
    cdef uint32_t *least = <uint32_t *>span(result).data
    if count * k < 1 << 20:  # too brief to be worth handing the GIL over
        loops.minima(slopes, slopes + k, k, <uint64_t *>source.data, count, least)
    else:
        with nogil:
            loops.minima(slopes, slopes + k, k, <uint64_t *>source.data, count, least)
    return result


def signatures(functions, sets):
    cdef ByteSpan family = span(functions)
    cdef const uint32_t *slopes = <uint32_t *>family.data
    cdef size_t k = family.size // 12, rows = 0, capacity = length_hint(sets), room = 0, count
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
            loops.minima(slopes, slopes + k, k, hashes, count, least + rows * k)
            rows += 1
        result.resize((rows, k), refcheck=False)
        return result
    finally:
        free(hashes)


cdef void sign_sets(const uint32_t *slopes, size_t k, RaggedView sets, uint32_t *signatures) noexcept nogil:
    cdef size_t i
    for i in range(sets.count):
        loops.minima(
            slopes, slopes + k, k, sets.values + sets.offsets[i], sets.offsets[i + 1] - sets.offsets[i], signatures + i * k
        )
