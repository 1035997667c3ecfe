# Compresses and expands stored texts, in the block format of LZ4.
#
# Uses base: bits, memory

cdef enum:
    LEAST_MATCH = 4
    FARTHEST_MATCH = 0xFFFF
    MATCH_BITS = 13  # of the table of places seen
    SLACK = 32  # bytes past the end of a target, so that short copies can have one size


cdef inline size_t compressed_bound(size_t size) noexcept nogil:
    return size + size // 255 + 16 + SLACK


cdef inline uint8_t *write_excess(uint8_t *at, size_t length) noexcept nogil:
    """What a length has beyond the 15 that its half of the token can hold."""
    if length >= 15:
        length -= 15
        while length >= 255:
            at[0], at, length = 255, at + 1, length - 255
        at[0], at = length, at + 1
    return at


cdef inline uint8_t *write_literals(uint8_t *at, ByteSpan literals, size_t readable, size_t match) noexcept nogil:
    at[0] = min(literals.size, <size_t>15) << 4 | min(match, <size_t>15)
    at = write_excess(at + 1, literals.size)
    if literals.size <= 16 <= readable:
        memcpy(at, literals.data, 16)
    else:
        memcpy(at, literals.data, literals.size)
    return at + literals.size


cdef inline size_t common_length(const uint8_t *data, size_t old, size_t at, size_t stop) noexcept nogil:
    cdef size_t length = LEAST_MATCH
    cdef uint64_t differing
    while at + length + 8 <= stop:
        differing = load64(data + old + length) ^ load64(data + at + length)
        if differing:
            return length + trailing_zeros(differing) // 8
        length += 8
    while at + length < stop and data[old + length] == data[at + length]:
        length += 1
    return length


cdef size_t lz4_compress(ByteSpan source, uint8_t *target) noexcept nogil:
    """Greedy: takes the last place whose five bytes hashed alike, if four of them agree."""
    cdef uint32_t seen[1 << MATCH_BITS]
    cdef int bits = min(<int>MATCH_BITS, bit_length(source.size) + 1)
    cdef size_t at = 1, written = 0, old, slot, length
    cdef uint8_t *end = target
    memset(seen, 0, 4 << bits)
    while at + 12 <= source.size:
        slot = (load64(source.data + at) << 24) * PRIME1 >> (64 - bits)
        old, seen[slot] = seen[slot], at
        if load32(source.data + old) != load32(source.data + at) or at - old > FARTHEST_MATCH:
            at += 1
            continue
        length = common_length(source.data, old, at, source.size - 5)
        end = write_literals(end, ByteSpan(source.data + written, at - written), source.size - written, length - LEAST_MATCH)
        end = write_excess(store_field(end, at - old, 2), length - LEAST_MATCH)
        at = written = at + length
    return write_literals(end, ByteSpan(source.data + written, source.size - written), 0, 0) - target


cdef inline size_t read_length(size_t length, ByteSpan source, size_t *at) noexcept nogil:
    cdef bint more = length == 15
    while more and at[0] < source.size:
        length, more = length + source.data[at[0]], source.data[at[0]] == 255
        at[0] += 1
    return length


cdef bint lz4_expand(ByteSpan source, ByteSpan target) noexcept nogil:
    """Fills the target, which needs SLACK. False unless the source gives exactly that much."""
    cdef size_t at = 0, used = 0, token, length, distance, i
    cdef uint8_t *end
    while at < source.size:
        token, at = source.data[at], at + 1
        length = read_length(token >> 4, source, &at)
        if length > source.size - at or length > target.size - used:
            return False
        if length <= 16 <= source.size - at:
            memcpy(target.data + used, source.data + at, 16)
        else:
            memcpy(target.data + used, source.data + at, length)
        at, used = at + length, used + length
        if at + 2 > source.size:
            return at == source.size and used == target.size
        distance, at = load16(source.data + at), at + 2
        length, end = read_length(token & 15, source, &at) + LEAST_MATCH, target.data + used
        if not 0 < distance <= used or length > target.size - used:
            return False
        if distance >= 16:
            for i in range(0, length, 16):
                memcpy(end + i, end - distance + i, 16)
        else:
            for i in range(length):
                end[i] = (end - distance)[i]
        used += length
    return False
