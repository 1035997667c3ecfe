# Records as sparse vectors of weighted tokens, and the dot products of pairs of them.
#
# Uses base: arrays, bits, errors, memory

cdef struct SparseRows:
    const uint32_t *tokens
    const float *weights
    const long long *offsets
    size_t count, entries


cdef SparseRows open_vectors(tokens, weights, offsets) except *:
    cdef ByteSpan entries = span(tokens), starts = span(offsets)
    if starts.size < 8:
        raise_misfit()
    return SparseRows(
        <uint32_t *>entries.data, <float *>span(weights).data, <long long *>starts.data,
        starts.size // 8 - 1, entries.size // 4,
    )


cdef inline int check_row(const SparseRows *vectors, size_t row) except -1 nogil:
    if row >= vectors.count or not (
        <size_t>vectors.offsets[row] <= <size_t>vectors.offsets[row + 1] <= vectors.entries
    ):
        raise_misfit()
    return 0


cdef Py_ssize_t merge_cells(
    const SparseRows *cells, size_t first, size_t width, double *squares, size_t size, uint32_t *merged
) except -1 nogil:
    """Lists the cells' distinct tokens, and sums their squared weights in `squares`, from -1."""
    cdef size_t count = 0, cell, i
    cdef uint32_t token
    for cell in range(first, first + width):
        check_row(cells, cell)
        for i in range(<size_t>cells.offsets[cell], <size_t>cells.offsets[cell + 1]):
            token = cells.tokens[i]
            if token >= size:
                raise_misfit()
            if squares[token] < 0:
                squares[token], merged[count] = 0, token
                count += 1
            squares[token] += <double>cells.weights[cell] * cells.weights[cell]
    return count


def weigh_records(tokens, offsets, size_t width, of_cells, of_tokens):
    cdef SparseRows cells = open_vectors(tokens, of_cells, offsets)
    cdef size_t size = span(of_tokens).size // 4, used = 0, count, record, i
    cdef const float *own = <float *>span(of_tokens).data
    if width == 0 or cells.count % width or span(of_cells).size != 4 * cells.count:
        raise_misfit()
    result = empty(cells.entries, U32), empty(cells.entries, "float32")
    starts, scratch = empty(cells.count // width + 1, "int64"), empty(size)
    starts[0], scratch[:] = 0, -1
    cdef uint32_t *merged = <uint32_t *>span(result[0]).data
    cdef float *weights = <float *>span(result[1]).data
    cdef long long *ends = <long long *>span(starts).data + 1
    cdef double *squares = <double *>span(scratch).data
    cdef double total
    with nogil:
        for record in range(cells.count // width):
            count, total = merge_cells(&cells, record * width, width, squares, size, merged + used), 0
            for i in range(used, used + count):
                squares[merged[i]] *= <double>own[merged[i]] * own[merged[i]]
                total += squares[merged[i]]
            for i in range(used, used + count):
                weights[i] = sqrt(squares[merged[i]] / total) if total > 0 else 0
                squares[merged[i]] = -1
            used = ends[record] = used + count
    return result[0][:used], result[1][:used], starts


cdef inline int spread_row(
    const SparseRows *vectors, size_t row, float factor, float *spread, size_t size
) except -1 nogil:
    cdef long long i
    check_row(vectors, row)
    for i in range(vectors.offsets[row], vectors.offsets[row + 1]):
        if vectors.tokens[i] >= size:
            raise_misfit()
        spread[vectors.tokens[i]] = factor * vectors.weights[i]
    return 0


cdef inline double dot_row(
    const SparseRows *vectors, size_t row, const float *spread, size_t size
) except? -1 nogil:
    cdef double total = 0
    cdef long long i
    check_row(vectors, row)
    for i in range(vectors.offsets[row], vectors.offsets[row + 1]):
        if vectors.tokens[i] >= size:
            raise_misfit()
        total += <double>spread[vectors.tokens[i]] * vectors.weights[i]
    return total


cdef inline void prefetch_row(const SparseRows *vectors, size_t row) noexcept nogil:
    cdef long long i
    if row < vectors.count:
        for i in range(vectors.offsets[row], min(vectors.offsets[row + 1], vectors.offsets[row] + 128), 16):
            prefetch(vectors.tokens + i)
            prefetch(vectors.weights + i)


def dot_products(left, right, ours, theirs, size_t size):
    cdef SparseRows a = open_vectors(left[0], left[1], left[2])
    cdef SparseRows b = open_vectors(right[0], right[1], right[2])
    cdef size_t count = span(ours).size // 8, i
    if span(theirs).size != 8 * count or span(left[1]).size != 4 * a.entries or span(right[1]).size != 4 * b.entries:
        raise_misfit()
    cdef const long long *rows = <long long *>span(ours).data
    cdef const long long *others = <long long *>span(theirs).data
    result = empty(count)
    cdef double *products = <double *>span(result).data
    cdef float *spread = <float *>calloc(size + 1, sizeof(float))
    if spread == NULL:
        raise MemoryError
    try:
        with nogil:
            for i in range(count):
                if i + 4 < count:
                    prefetch_row(&b, others[i + 4])
                if i == 0 or rows[i] != rows[i - 1]:
                    if i:
                        spread_row(&a, rows[i - 1], 0, spread, size)
                    spread_row(&a, rows[i], 1, spread, size)
                products[i] = dot_row(&b, others[i], spread, size)
        return result
    finally:
        free(spread)
