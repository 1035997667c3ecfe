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


cdef struct Banding:
    size_t rows, count
    long long padding  # for a batch, as in `layout.BandSearch`


cdef size_t find_band_keys(
    const uint32_t *draws, const uint32_t *least, Banding bands, uint64_t padding, uint64_t *keys
) noexcept nogil:
    """Returns how many keys it kept. `keys` needs room for `band_room` bytes."""
    cdef uint8_t *wins = <uint8_t *>(keys + bands.count)
    cdef uint64_t share = (<uint64_t>1 << BAND_BITS) // bands.count, mixed
    cdef size_t kept = 0, band, row
    cdef bint padded
    memset(wins, 0, bands.rows * bands.count)
    if padding:
        find_padded(draws, least, bands.rows * bands.count, padding, wins)
    for band in range(bands.count):
        mixed, padded = band + 1, False
        for row in range(band * bands.rows, (band + 1) * bands.rows):
            mixed = avalanche(mixed ^ <uint64_t>least[row] << 32)
            padded |= wins[row]
        mixed = mixed % share if share & (share - 1) else mixed & (share - 1)
        keys[kept] = (band * share + mixed) << (64 - BAND_BITS)
        kept += not padded
    return kept


cdef inline size_t band_room(Banding bands) noexcept nogil:
    return (8 + bands.rows) * bands.count


cdef Banding banding(size_t k, size_t rows, size_t count, long long padding) except *:
    if not 0 < rows * count <= k:
        raise ValueError("the bands do not fit the signature")
    return Banding(rows, count, padding)


def band_keys(functions, signature, size_t rows, size_t count, uint64_t padding):
    cdef Span family = span(functions), source = span(signature)
    cdef size_t k = signature_length(family, source)
    cdef Banding bands = banding(k, rows, count, 0)
    cdef uint64_t *keys = <uint64_t *>resized(NULL, band_room(bands))
    try:
        count = find_band_keys(<uint32_t *>family.data + 2 * k, <uint32_t *>source.data, bands, padding, keys)
        result = empty(count, U64)
        memcpy(span(result).data, keys, 8 * count)
        return result
    finally:
        free(keys)


cdef int band_sets_into(
    Rows rows, const uint32_t *draws, const uint32_t *signatures, size_t k, Sets sets, Banding bands
) except -1 nogil:
    cdef size_t size, padded, i
    cdef uint64_t *keys
    rows.values.spare(8 * sets.count * bands.count)
    for i in range(sets.count):
        size = sets.offsets[i + 1] - sets.offsets[i]
        if size:
            padded = <size_t>1 << bit_length(size - 1) if bands.padding < 0 else max(<size_t>bands.padding, size)
            keys = <uint64_t *>rows.values.spare(band_room(bands))
            rows.values.used += 8 * find_band_keys(draws, signatures + i * k, bands, padded - size, keys)
        rows.end_row()
    return 0


cdef void sign_sets(const uint32_t *slopes, size_t k, Sets sets, uint32_t *signatures) noexcept nogil:
    cdef size_t i
    for i in range(sets.count):
        loops.minima(
            slopes, slopes + k, k, sets.values + sets.offsets[i], sets.offsets[i + 1] - sets.offsets[i], signatures + i * k
        )


def band_sets(functions, hashes, tables):
    cdef Span family = span(functions)
    cdef const uint32_t *slopes = <uint32_t *>family.data
    cdef Sets sets = open_ragged(hashes)
    cdef size_t k = family.size // 12
    cdef Memory memory = Memory()
    cdef uint32_t *signatures = <uint32_t *>memory.extend(4 * k * sets.count)
    cdef bint brief = 8 * sets.total + k * sets.count < BRIEF
    cdef Banding bands
    cdef Rows keys
    if brief:
        sign_sets(slopes, k, sets, signatures)
    else:
        with nogil:
            sign_sets(slopes, k, sets, signatures)
    result = []
    for rows, count, padding in tables:
        bands, keys = banding(k, rows, count, padding), Rows()
        if brief:
            band_sets_into(keys, slopes + 2 * k, signatures, k, sets, bands)
        else:
            with nogil:
                band_sets_into(keys, slopes + 2 * k, signatures, k, sets, bands)
        result.append(keys.ragged())
    return result
