# Compresses and expands stored texts in the block format of LZ4, which serves format 2, short
# texts, and indexes that verify many.
#
# A block is a series of sequences. Each is a token with two lengths of four bits, the literal
# bytes, and the u16 distance back to a match. The last sequence has only literals.
#
# The packages lz4 and cramjam read and write the same format, but only through Python calls, and
# texts are packed and verified without the GIL. With lz4 4.4 in this file's place, on 6,000
# messages of 20 Newsgroups, packing a text took 1.08 times as long on one thread and 1.23 times on
# two, and expanding one 1.3 times (1.5 against 1.1 microseconds). Beside one busy Python thread,
# packing took 38 times as long, and a near-duplicate search 110 times. cramjam 2.15 was no faster
# than lz4.
#
# Uses base: bits, memory

cdef enum:
    LEAST_MATCH = 4
    FARTHEST_MATCH = 0xFFFF
    MATCH_BITS = 13  # of the table of places seen
    LONG_LENGTH = 15  # in a token, a length that goes on in further bytes
    SLACK = 32  # bytes past the end of a target, so that short copies can have one size


cdef inline size_t compressed_bound(size_t size) noexcept nogil:
    """Returns the most room that compressing `size` bytes can need."""
    return size + size // 255 + 16 + SLACK


cdef inline uint8_t *write_excess(uint8_t *at, size_t length) noexcept nogil:
    """Writes what a length has beyond the part that its token holds. Returns where that ends."""
    if length < LONG_LENGTH:
        return at
    length -= LONG_LENGTH
    while length >= 255:
        at[0] = 255
        at, length = at + 1, length - 255
    at[0] = length
    return at + 1


cdef inline uint8_t *write_literals(
    uint8_t *at, ByteSpan literals, size_t readable, size_t match
) noexcept nogil:
    """Writes a sequence's token and literals, and returns where they end.

    `match` is the match's length less LEAST_MATCH. `readable` is how many bytes may be read from
    the start of the literals, since copying a fixed 16 is quicker.
    """
    at[0] = min(literals.size, <size_t>LONG_LENGTH) << 4 | min(match, <size_t>LONG_LENGTH)
    at = write_excess(at + 1, literals.size)
    if literals.size <= 16 <= readable:
        memcpy(at, literals.data, 16)
    else:
        memcpy(at, literals.data, literals.size)
    return at + literals.size


cdef inline size_t common_length(
    const uint8_t *data, size_t old, size_t at, size_t stop
) noexcept nogil:
    """Returns how many bytes agree from the offsets `old` and `at` on, up to the offset `stop`.

    The first LEAST_MATCH are known to agree.
    """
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
    """Compresses the source into `target`, and returns the size of the result.

    It is greedy: it takes the last place whose five bytes hashed alike, if four of them agree. The
    target needs room for `compressed_bound` bytes.
    """
    cdef uint32_t seen[1 << MATCH_BITS]
    cdef int bits = min(<int>MATCH_BITS, bit_length(source.size) + 1)
    cdef size_t at = 1, written = 0, old, slot, length
    cdef uint8_t *end = target
    cdef ByteSpan literals
    memset(seen, 0, 4 << bits)
    # The format lets no match start in the last 12 bytes, or reach into the last 5.
    while at + 12 <= source.size:
        slot = (load64(source.data + at) << 24) * PRIME1 >> (64 - bits)
        old, seen[slot] = seen[slot], at
        if load32(source.data + old) != load32(source.data + at) or at - old > FARTHEST_MATCH:
            at += 1
            continue
        length = common_length(source.data, old, at, source.size - 5)
        literals = ByteSpan(source.data + written, at - written)
        end = write_literals(end, literals, source.size - written, length - LEAST_MATCH)
        end = write_excess(store_field(end, at - old, 2), length - LEAST_MATCH)
        at = written = at + length
    literals = ByteSpan(source.data + written, source.size - written)
    return write_literals(end, literals, 0, 0) - target


cdef inline size_t read_length(size_t length, ByteSpan source, size_t *at) noexcept nogil:
    """Returns a token's length plus any further bytes of it at offset `at`, which it advances."""
    cdef bint more = length == LONG_LENGTH
    while more and at[0] < source.size:
        length, more = length + source.data[at[0]], source.data[at[0]] == 255
        at[0] += 1
    return length


cdef inline void copy_match(uint8_t *end, size_t distance, size_t length) noexcept nogil:
    """Appends `length` bytes from `distance` before the end. The two ranges may overlap."""
    cdef const uint8_t *earlier = end - distance
    cdef size_t i
    if distance >= 16:
        for i in range(0, length, 16):
            memcpy(end + i, earlier + i, 16)
    else:
        for i in range(length):
            end[i] = earlier[i]


cdef bint lz4_expand(ByteSpan source, ByteSpan target) noexcept nogil:
    """Expands the source into the target, and returns whether it is sound and fills it exactly.

    The target needs SLACK bytes to spare after its end.
    """
    cdef size_t at = 0, used = 0, token, length, distance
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
        copy_match(end, distance, length)
        used += length
    return False
