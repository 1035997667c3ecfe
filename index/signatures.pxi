# Signatures, their buffers, and band keys. `functions` is a (3, k) array: slopes, offsets, and
# the draws for the padding.

cdef uint64_t VACANT = layout.VACANT
cdef int BAND_BITS = layout.BAND_BITS


def signature(functions, hashes):
    cdef Span family = span(functions), source = span(hashes)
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
    cdef Span family = span(functions)
    cdef const uint32_t *slopes = <uint32_t *>family.data
    cdef size_t k = family.size // 12, rows = 0, capacity = length_hint(sets), room = 0, count
    cdef uint64_t *hashes = NULL
    cdef list given
    result = empty((capacity, k), U32)
    cdef uint32_t *least = <uint32_t *>span(result).data
    try:
        for elements in sets:
            given = listed(elements)
            count = len(given)
            if count > room:
                hashes, room = <uint64_t *>resized(hashes, 8 * count), count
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


cdef inline size_t position_in(const uint64_t *buffer, size_t depth, uint64_t pair) noexcept nogil:
    cdef size_t low = 0, half
    while depth > 1:
        half = depth // 2
        low += half if buffer[low + half - 1] < pair else 0
        depth -= half
    return low + (buffer[low] < pair)


cdef inline void buffer_insert(uint64_t *row, size_t depth, uint64_t pair) noexcept nogil:
    """Algorithm 4 of the buffered k-MinHash, on one row: the threshold, then the buffer."""
    cdef uint64_t *buffer = row + 1
    cdef size_t at = position_in(buffer, depth, pair)
    if pair <= row[0] and at < depth and buffer[at] != pair:
        memmove(buffer + at + 1, buffer + at, 8 * (depth - 1 - at))
        buffer[at] = pair
        if buffer[depth - 1] != VACANT:
            row[0] = buffer[depth - 1]


cdef inline bint buffer_delete(uint64_t *row, size_t depth, uint64_t pair) noexcept nogil:
    """Algorithm 3, on one row. True for a fault."""
    cdef uint64_t *buffer = row + 1
    cdef size_t at = position_in(buffer, depth, pair)
    if at == depth or buffer[at] != pair:
        return False
    memmove(buffer + at, buffer + at + 1, 8 * (depth - 1 - at))
    buffer[depth - 1] = VACANT
    return buffer[0] == VACANT


def update_buffers(functions, uint64_t[:, ::1] state, const uint64_t[::1] hashes, inserts):
    cdef Span family = span(functions), flags = span(inserts)
    cdef size_t k = family.size // 12, depth = state.shape[1] - 1, count = len(hashes), i, row
    if <size_t>state.shape[0] != k or state.shape[1] < 2 or flags.size != count:
        raise ValueError("the arrays do not fit each other")
    cdef const uint32_t *slopes = <uint32_t *>family.data
    cdef const uint32_t *offsets = slopes + k
    # The high halves of the thresholds, side by side, rule out most rows many at a time.
    cdef uint32_t *limits = <uint32_t *>resized(NULL, 4 * k)
    cdef uint32_t x
    cdef uint64_t pair
    cdef Py_ssize_t fault = -1
    with nogil:
        for row in range(k):
            limits[row] = state[row, 0] >> 32
        for i in range(count):
            x = hashes[i] >> 32
            row = loops.next_within(slopes, offsets, limits, x, 0, k)
            while row < k:
                pair = <uint64_t>(slopes[row] * x + offsets[row]) << 32 | <uint32_t>hashes[i]
                if flags.data[i]:
                    buffer_insert(&state[row, 0], depth, pair)
                    limits[row] = state[row, 0] >> 32
                elif buffer_delete(&state[row, 0], depth, pair):
                    fault = i
                row = loops.next_within(slopes, offsets, limits, x, row + 1, k)
            if fault >= 0:
                break
    free(limits)
    return fault


cdef void find_padded(
    const uint32_t *draws, const uint32_t *least, size_t k, uint64_t padding, uint8_t *wins
) noexcept nogil:
    cdef double base[64]
    cdef double power[64]
    cdef size_t first = 0, lanes, i
    cdef int bit
    while first < k:
        lanes = min(<size_t>64, k - first)
        for i in range(lanes):
            base[i], power[i] = 1.0 - least[first + i] / 4294967296.0, 1.0
        for bit in range(bit_length(padding) - 1, -1, -1):
            for i in range(lanes):
                power[i] *= power[i]
            if padding >> bit & 1:
                for i in range(lanes):
                    power[i] *= base[i]
        for i in range(lanes):
            wins[first + i] = power[i] < (draws[first + i] + 0.5) / 4294967296.0
        first += lanes


cdef size_t signature_length(Span family, Span least) except 0:
    if family.size != 3 * least.size or least.size < 4:
        raise ValueError("the arrays do not fit each other")
    return least.size // 4


def padding_wins(functions, signature, uint64_t padding):
    cdef Span family = span(functions), least = span(signature)
    cdef size_t k = signature_length(family, least)
    result = empty(k, BOOL)
    find_padded(<uint32_t *>family.data + 2 * k, <uint32_t *>least.data, k, padding, span(result).data)
    return result


def band_keys(functions, signature, size_t rows, size_t count, uint64_t padding):
    cdef Span family = span(functions), source = span(signature)
    cdef size_t k = signature_length(family, source), kept = 0, band, row
    if not 0 < rows * count <= k:
        raise ValueError("the bands do not fit the signature")
    cdef const uint32_t *least = <uint32_t *>source.data
    cdef uint64_t share = (<uint64_t>1 << BAND_BITS) // count, mixed
    cdef uint64_t *keys = <uint64_t *>resized(NULL, 8 * count + k)
    cdef uint8_t *wins = <uint8_t *>(keys + count)
    cdef bint padded
    try:
        memset(wins, 0, k)
        if padding:
            find_padded(<uint32_t *>family.data + 2 * k, least, rows * count, padding, wins)
        for band in range(count):
            mixed, padded = band + 1, False
            for row in range(band * rows, (band + 1) * rows):
                mixed = avalanche(mixed ^ <uint64_t>least[row] << 32)
                padded |= wins[row]
            keys[kept] = (band * share + mixed % share) << (64 - BAND_BITS)
            kept += not padded
        result = empty(kept, U64)
        memcpy(span(result).data, keys, 8 * kept)
        return result
    finally:
        free(keys)
