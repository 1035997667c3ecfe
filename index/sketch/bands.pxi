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
    """Sets `wins[i]` if the least of `padding` further elements beats row i of the signature.

    All of them exceed a value v with probability (1 - v / 2^32) ** padding, and the row's draw
    decides. The power is taken by squaring, since multiplication alone gives the same bits on every
    machine.
    """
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


cdef const uint32_t *checked_signature(FamilyView family, signature) except NULL:
    """Returns the values of a signature, which must have one for each hash function."""
    cdef ByteSpan least = span(signature)
    if least.size != 4 * family.length or family.length == 0:
        raise_misfit()
    return <uint32_t *>least.data


def padding_wins(functions, signature, uint64_t padding):
    """Returns a flag for each row: whether `padding` further elements would lower its minimum."""
    cdef FamilyView family = open_family(functions)
    cdef const uint32_t *least = checked_signature(family, signature)
    result = empty(family.length, BOOL)
    find_padded(family.draws, least, family.length, padding, span(result).data)
    return result


cdef struct BandShape:
    # How a signature is cut: into `count` bands of `rows` rows.
    size_t rows, count
    long long padding  # the size to pad a set to; 0 for none; negative for its next power of two


cdef size_t find_band_keys(
    const uint32_t *draws, const uint32_t *least, BandShape bands, uint64_t padding, uint64_t *keys
) noexcept nogil:
    """Writes the keys of the bands that the padding does not enter, and returns their number.

    Each band has its own share of the key space, so the keys are distinct and ascending. `keys`
    needs room for `band_room` bytes.
    """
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
        kept += not padded  # a padded band's key is overwritten by the next
    return kept


cdef inline size_t band_room(BandShape bands) noexcept nogil:
    """Returns the bytes that `find_band_keys` needs: a key for each band, a flag for each row."""
    return (8 + bands.rows) * bands.count


cdef BandShape checked_band_shape(size_t k, size_t rows, size_t count, long long padding) except *:
    """Returns the shape of `count` bands of `rows` rows, which must fit a signature of length k."""
    if not 0 < rows * count <= k:
        raise ValueError("the bands do not fit the signature")
    return BandShape(rows, count, padding)


def band_keys(functions, signature, size_t rows, size_t count, uint64_t padding):
    """Returns the ascending keys of a signature's bands, less those that the padding enters."""
    cdef FamilyView family = open_family(functions)
    cdef const uint32_t *least = checked_signature(family, signature)
    cdef BandShape bands = checked_band_shape(family.length, rows, count, 0)
    cdef uint64_t *keys = <uint64_t *>reallocate(NULL, band_room(bands))
    try:
        return array_of(keys, find_band_keys(family.draws, least, bands, padding, keys), U64)
    finally:
        free(keys)


cdef inline size_t padded_size(size_t size, long long padding) noexcept nogil:
    """Returns the size of a set once it is padded, for a `padding` as in `BandShape`."""
    if padding < 0:
        return <size_t>1 << bit_length(size - 1)
    return max(<size_t>padding, size)


cdef int band_sets_into(
    RaggedBuilder rows, FamilyView family, const uint32_t *signatures, RaggedView sets,
    BandShape bands,
) except -1 nogil:
    """Adds a row of band keys for each set, given their signatures. An empty set has no keys."""
    cdef const uint32_t *least
    cdef size_t size, padding, row
    cdef uint64_t *keys
    rows.values.spare(8 * sets.count * bands.count)
    for row in range(sets.count):
        size = ragged_row_size(sets, row)
        if size:
            least = signatures + row * family.length
            padding = padded_size(size, bands.padding) - size
            keys = <uint64_t *>rows.values.spare(band_room(bands))
            rows.values.used += 8 * find_band_keys(family.draws, least, bands, padding, keys)
        rows.end_row()
    return 0


def band_sets(functions, hashes, tables):
    """Returns, for each table's (rows, count, padding), a `Ragged` of each set's band keys."""
    cdef FamilyView family = open_family(functions)
    cdef RaggedView sets = open_ragged(hashes)
    cdef size_t k = family.length
    cdef ByteBuffer memory = ByteBuffer()
    cdef uint32_t *signatures = <uint32_t *>memory.extend(4 * k * sets.count)
    cdef bint brief = 8 * sets.total + k * sets.count < GIL_WORTH_BYTES
    cdef BandShape bands
    cdef RaggedBuilder keys
    if brief:
        sign_sets(family, sets, signatures)
    else:
        with nogil:
            sign_sets(family, sets, signatures)
    result = []
    for rows, count, padding in tables:
        bands, keys = checked_band_shape(k, rows, count, padding), RaggedBuilder()
        if brief:
            band_sets_into(keys, family, signatures, sets, bands)
        else:
            with nogil:
                band_sets_into(keys, family, signatures, sets, bands)
        result.append(keys.ragged())
    return result
