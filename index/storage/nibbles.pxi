# Packs bytes into four bits each, for the elements of a chunk.
#
# This is patched dictionary coding (PDICT), from Zukowski et al., "Super-scalar RAM-CPU cache
# compression" (2006). A table has the 15 commonest bytes, and each byte becomes its place there.
# The code 15 stands for the next of the *patches*, which are the other bytes as they came.
# Eight different bytes or fewer get narrower codes, and need no patches.
# lshdb.kernels.reference.nibbles has the layout.
#
# Elements are short, and sorted by hash, so there is little for a general compressor to match.
# Zstandard made the same chunks 2% smaller on the words of 20 Newsgroups and 13% on table columns,
# but they took 2.2 and 2.5 times as long to read, and 1.7 and 2.1 times to write, which every
# edit of a set does (python -m benchmarks.chunks).
#
# Uses base: bits, elements, errors, memory

cdef enum:
    PATCH = 15  # the code of a byte that is not in the table, and so the table's greatest size
    NARROW_TABLE = 8  # the greatest size of a table whose codes have under four bits
    NIBBLES_SLACK = 48  # the most room that packing needs beyond the bytes' own


cdef size_t choose_table(ByteSpan source, uint8_t *table, size_t *covered) noexcept nogil:
    """Fills the table with the commonest bytes, the lower first in a tie, and returns its size.

    `covered` is set to how many of the source's bytes the table has.
    """
    cdef uint32_t counts[256]
    cdef uint64_t ranks[256]  # a count above an inverted byte, so that the greatest comes first
    cdef uint8_t seen[257]
    cdef size_t distinct = 0, place, i, j
    memset(counts, 0, sizeof(counts))
    for i in range(source.size):
        seen[distinct] = source.data[i]
        distinct += counts[source.data[i]] == 0
        counts[source.data[i]] += 1
    for i in range(distinct):
        ranks[i] = <uint64_t>counts[seen[i]] << 8 | (255 - seen[i])
    covered[0] = 0
    for i in range(distinct):
        place = 0  # counting needs no branch, which sorting would
        for j in range(distinct):
            place += ranks[j] > ranks[i]
        if place < PATCH:
            table[place] = seen[i]
            covered[0] += ranks[i] >> 8
    return min(distinct, <size_t>PATCH)


cdef uint8_t *pack_narrow(
    ByteSpan source, const uint8_t *codes, size_t width, uint8_t *at
) noexcept nogil:
    """Writes each byte's code in `width` bits, the lowest first. Returns where that ends."""
    cdef size_t first, i, eight
    for first in range(0, source.size, 8):  # eight codes take `width` bytes
        eight = 0
        for i in range(min(source.size - first, <size_t>8)):
            eight |= <size_t>codes[source.data[first + i]] << i * width
        store_field(at + first // 8 * width, eight, width)
    return at + (source.size * width + 7) // 8


cdef uint8_t *pack_nibbles(ByteSpan source, uint8_t *at) noexcept nogil:
    """Writes the bytes packed, or as they are if that is no longer. Returns where that ends."""
    cdef uint8_t codes[256]
    cdef size_t covered, i, pairs = (source.size + 1) // 2
    cdef size_t table_size = choose_table(source, at + 1, &covered)
    cdef size_t width = bit_length((table_size - 1) | 1) if table_size <= NARROW_TABLE else 4
    if not source.size or (
        table_size + 1 + (source.size * width + 7) // 8 + source.size - covered >= source.size
    ):
        at[0] = 0
        memcpy(at + 1, source.data, source.size)
        return at + 1 + source.size
    at[0] = table_size
    memset(codes, PATCH, sizeof(codes))
    for i in range(table_size):
        codes[at[1 + i]] = i
    if width < 4:
        at[0] |= width << 4
        return pack_narrow(source, codes, width, at + 1 + table_size)
    at = write_varint(at + 1 + table_size, source.size - covered)
    cdef uint8_t *patch = at + pairs
    cdef uint8_t low, high
    for i in range(source.size // 2):
        low, high = source.data[2 * i], source.data[2 * i + 1]
        at[i] = codes[low] | codes[high] << 4
        patch[0] = low  # it is overwritten unless it is a patch
        patch += codes[low] == PATCH
        patch[0] = high
        patch += codes[high] == PATCH
    if source.size % 2:
        patch[0] = source.data[source.size - 1]
        at[pairs - 1] = codes[patch[0]]
        patch += at[pairs - 1] == PATCH
    return patch


cdef inline uint8_t *take_bytes(ByteSpan source, size_t *at, size_t size) except NULL nogil:
    """Returns the `size` bytes at offset `at`, which it advances. Raises if there are fewer."""
    if size > source.size - at[0]:
        raise_damaged("a chunk of members is cut short")
    at[0] += size
    return source.data + at[0] - size


cdef inline Py_ssize_t take_varint(ByteSpan source, size_t *at) except -1 nogil:
    """Returns the varint of up to five bytes at offset `at`, which it advances."""
    cdef size_t number = 0, shift
    cdef uint8_t byte
    for shift in range(0, 35, 7):
        byte = take_bytes(source, at, 1)[0]
        number |= <size_t>(byte & 127) << shift
        if byte < 128:
            return number
    return raise_damaged("a chunk of members is cut short")


cdef void unpack_narrow(
    const uint8_t *codes, size_t width, const uint8_t *table, ByteSpan target
) noexcept nogil:
    """Fills the target with the table's byte for each code of `width` bits."""
    cdef size_t bits = 0, held = 0, i
    for i in range(target.size):
        if held < width:
            bits, held, codes = bits | <size_t>codes[0] << held, held + 8, codes + 1
        target.data[i] = table[bits & ((1 << width) - 1)]
        bits, held = bits >> width, held - width


cdef int unpack_nibbles(ByteSpan source, size_t *at, ByteSpan target) except -1 nogil:
    """Fills the target from the packed bytes at offset `at`, which it advances.

    The target needs as much room again after its end, and two bytes more.
    """
    cdef uint8_t table[PATCH + 1]
    cdef size_t shape = take_bytes(source, at, 1)[0], used = 0, i
    cdef size_t table_size = shape & 15, width = shape >> 4
    if shape == 0:
        memcpy(target.data, take_bytes(source, at, target.size), target.size)
        return 0
    if table_size == 0 or width > 3:
        raise_damaged("a chunk of members has a wrong table")
    memset(table, 0, sizeof(table))
    memcpy(table, take_bytes(source, at, table_size), table_size)
    if width:
        unpack_narrow(take_bytes(source, at, (target.size * width + 7) // 8), width, table, target)
        return 0
    cdef size_t patch_count = take_varint(source, at)
    cdef const uint8_t *pairs = take_bytes(source, at, (target.size + 1) // 2)
    cdef const uint8_t *given = take_bytes(source, at, patch_count)
    # With a copy that has room to spare, the loop need not check that patches are left.
    cdef uint8_t *patches = target.data + target.size + 1
    memcpy(patches, given, min(patch_count, target.size))
    cdef uint8_t low, high
    for i in range(target.size // 2):
        low, high = pairs[i] & 15, pairs[i] >> 4
        target.data[2 * i] = decode_nibble(table, low, patches, &used)
        target.data[2 * i + 1] = decode_nibble(table, high, patches, &used)
    if target.size % 2:
        low = pairs[target.size // 2] & 15
        target.data[target.size - 1] = decode_nibble(table, low, patches, &used)
    if used != patch_count:
        raise_damaged("a chunk of members has a wrong table")
    return 0


cdef inline uint8_t decode_nibble(
    const uint8_t *table, uint8_t code, const uint8_t *patches, size_t *used
) noexcept nogil:
    """Returns the byte for a code, and counts a patch as used. The table has 0 for PATCH."""
    cdef size_t is_patch = (code + 1) >> 4  # arithmetic, since a branch would be unpredictable
    used[0] += is_patch
    return table[code] | patches[used[0] - is_patch] & (0 - is_patch)
