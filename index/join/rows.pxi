# Hashes the rows of a table into sets, marking each hash with the column that it came from.
#
# Uses base: arrays, bits, errors, memory, sorting
# Uses text: sources

cdef enum:
    COLUMN_BITS = 0xFFF << 8  # the bits of a hash that name its column
    BINDING = 0x2545F491  # an odd multiplier, which mixes the single-valued cells into the others


cdef Py_ssize_t hash_cells(
    SourceBatch cells, size_t row, ByteSpan salts, bint needs_first, bint binds, ByteBuffer hashes
) except -1 nogil:
    """Appends the row's hashes, and returns their count."""
    cdef size_t start = hashes.used, columns = salts.size // 8, total = 0, filled = 0, column, count, i
    cdef uint64_t bond = 0
    cdef uint64_t *runs = NULL
    for column in range(columns):
        count = hash_in_order(cells.spans[cells.count // columns * column + row], hashes, &cells.scratch)
        if needs_first and column == count == 0:
            break
        runs = <uint64_t *>(hashes.room.data + start)
        for i in range(total, total + count):
            runs[i] = runs[i] & ~<uint64_t>COLUMN_BITS ^ load64(salts.data + 8 * column)
        bond += runs[total] if count == 1 else 0
        total, filled = total + count, filled + (count > 0)
    for i in range(total if binds and filled > 1 else 0):
        runs[i] ^= bond * <uint64_t>BINDING & ~<uint64_t>COLUMN_BITS
    return total


def hash_rows(sources, salts, bint needs_first, bint binds):
    cdef SourceBatch cells = SourceBatch(sources)
    cdef RaggedBuilder sets = RaggedBuilder(), sequences = RaggedBuilder()
    cdef ByteSpan marks = span(salts)
    cdef size_t columns = marks.size // 8, row, total, count
    if columns == 0 or cells.count % columns:
        raise_misfit()
    with nogil:
        sets.values.spare(2 * cells.total)
        for row in range(cells.count // columns):
            total = hash_cells(cells, row, marks, needs_first, binds, sequences.values)
            count = sort_distinct(
                <uint64_t *>sequences.values.spare(0) - total, total,
                <uint64_t *>sets.values.spare(8 * total + 8), &cells.scratch.slots,
            )
            sets.values.used += 8 * count
            sequences.values.used -= 8 * total if total <= 2 * count else 0
            sets.end_row()
            sequences.end_row()
    return sets.ragged(), sequences.ragged()
