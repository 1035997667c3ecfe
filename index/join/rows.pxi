# Hashes the rows of a table into sets, marking each hash with the column that it came from.
#
# Uses base: arrays, errors, memory, sorting
# Uses text: sources

cdef enum:
    COLUMN_BITS = 0xFFF << 8  # the bits of a hash that name its column
    BINDING = 0x2545F491  # an odd multiplier, which mixes the single-valued cells into the others


cdef Py_ssize_t hash_cells(
    SourceBatch cells, size_t row, RaggedView salts, bint needs_first, bint binds, ByteBuffer hashes
) except -1 nogil:
    """Appends the hashes of one row, in order and with repeats, and returns their number.

    The arguments are as for `hash_rows`.
    """
    cdef size_t start = hashes.used, total = 0, filled = 0, cell, count, i
    cdef uint64_t bond = 0, salt
    cdef uint64_t *row_hashes = NULL
    hashes.spare(8)
    for cell in range(salts.offsets[row], salts.offsets[row + 1]):
        count = hash_in_order(cells.spans[cell], hashes, &cells.scratch)
        if needs_first and total == 0 and count == 0:
            break
        row_hashes = <uint64_t *>(hashes.room.data + start)  # appending may have moved them
        salt = salts.values[cell]
        for i in range(total, total + count):
            row_hashes[i] = (row_hashes[i] & ~<uint64_t>COLUMN_BITS) ^ salt
        if count == 1:
            bond += row_hashes[total]
        if count:
            filled += 1
        total += count
    if binds and filled > 1:
        for i in range(total):
            row_hashes[i] ^= (bond * <uint64_t>BINDING) & ~<uint64_t>COLUMN_BITS
    return total


def hash_rows(sources, salts, bint needs_first, bint binds):
    """Returns two `Ragged`: the set of each row of a table, and the hashes of its repetitive rows.

    `sources` has the cells, a row after another, and the `Ragged` of `salts` a word for each. A
    hash loses its COLUMN_BITS and is XORed with its cell's salt. With `needs_first`, a row is empty
    if its first cell is. With `binds`, the cells of one hash enter all the hashes of a row of
    several cells, so that rows which differ in such a cell share nothing.

    The second result has all the hashes, in order, of each row in which over half are repeats.
    """
    cdef SourceBatch cells = SourceBatch(sources)
    cdef RaggedBuilder sets = RaggedBuilder(), sequences = RaggedBuilder()
    cdef RaggedView marks = open_ragged(salts)
    cdef size_t row, total, count
    if marks.offsets[marks.count] != cells.count:
        raise_misfit()
    with nogil:
        sets.values.spare(2 * cells.total)
        for row in range(marks.count):
            total = hash_cells(cells, row, marks, needs_first, binds, sequences.values)
            count = sort_distinct(
                <uint64_t *>sequences.values.spare(0) - total, total,
                <uint64_t *>sets.values.spare(8 * total + 8), &cells.scratch.slots,
            )
            sets.values.used += 8 * count
            if total <= 2 * count:
                sequences.values.used -= 8 * total
            sets.end_row()
            sequences.end_row()
    return sets.ragged(), sequences.ragged()
