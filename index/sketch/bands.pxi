# Band keys for locality-sensitive hashing: each hashes a few consecutive rows of a signature.
#
# For containment, a stored set is padded to a fixed size with elements that no query has, as in
# Shrivastava and Li, "Asymmetric Minwise Hashing for Indexing Binary Inner Products and Set
# Containment" (2015). A band in which the padding holds a minimum cannot collide, so has no key.
#
# Uses base: arrays, bits, errors, memory
# Uses sketch: signatures

cdef int BAND_BITS = layout.BAND_BITS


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


cdef size_t signature_length(ByteSpan family, ByteSpan least) except 0:
    if family.size != 3 * least.size or least.size < 4:
        raise_misfit()
    return least.size // 4


def padding_wins(functions, signature, uint64_t padding):
    cdef ByteSpan family = span(functions), least = span(signature)
    cdef size_t k = signature_length(family, least)
    result = empty(k, BOOL)
    find_padded(<uint32_t *>family.data + 2 * k, <uint32_t *>least.data, k, padding, span(result).data)
    return result


cdef struct BandShape:
    size_t rows, count
    long long padding  # for a batch, as in `layout.BandSearch`


cdef size_t find_band_keys(
    const uint32_t *draws, const uint32_t *least, BandShape bands, uint64_t padding, uint64_t *keys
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


cdef inline size_t band_room(BandShape bands) noexcept nogil:
    return (8 + bands.rows) * bands.count


cdef BandShape checked_band_shape(size_t k, size_t rows, size_t count, long long padding) except *:
    if not 0 < rows * count <= k:
        raise ValueError("the bands do not fit the signature")
    return BandShape(rows, count, padding)


def band_keys(functions, signature, size_t rows, size_t count, uint64_t padding):
    cdef ByteSpan family = span(functions), source = span(signature)
    cdef size_t k = signature_length(family, source)
    cdef BandShape bands = checked_band_shape(k, rows, count, 0)
    cdef uint64_t *keys = <uint64_t *>reallocate(NULL, band_room(bands))
    try:
        count = find_band_keys(<uint32_t *>family.data + 2 * k, <uint32_t *>source.data, bands, padding, keys)
        result = empty(count, U64)
        memcpy(span(result).data, keys, 8 * count)
        return result
    finally:
        free(keys)


cdef int band_sets_into(
    RaggedBuilder rows, const uint32_t *draws, const uint32_t *signatures, size_t k, RaggedView sets, BandShape bands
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


def band_sets(functions, hashes, tables):
    cdef ByteSpan family = span(functions)
    cdef const uint32_t *slopes = <uint32_t *>family.data
    cdef RaggedView sets = open_ragged(hashes)
    cdef size_t k = family.size // 12
    cdef ByteBuffer memory = ByteBuffer()
    cdef uint32_t *signatures = <uint32_t *>memory.extend(4 * k * sets.count)
    cdef bint brief = 8 * sets.total + k * sets.count < GIL_WORTH_BYTES
    cdef BandShape bands
    cdef RaggedBuilder keys
    if brief:
        sign_sets(slopes, k, sets, signatures)
    else:
        with nogil:
            sign_sets(slopes, k, sets, signatures)
    result = []
    for rows, count, padding in tables:
        bands, keys = checked_band_shape(k, rows, count, padding), RaggedBuilder()
        if brief:
            band_sets_into(keys, slopes + 2 * k, signatures, k, sets, bands)
        else:
            with nogil:
                band_sets_into(keys, slopes + 2 * k, signatures, k, sets, bands)
        result.append(keys.ragged())
    return result
