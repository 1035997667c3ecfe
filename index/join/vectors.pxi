# Records as sparse vectors of weighted tokens, and the dot products of pairs of them.
#
# Uses base: arrays, bits, errors, memory

cdef struct SparseRows:
    # `count` sparse rows with `entries` tokens in all. Row i is from `offsets[i]` to the next.
    const uint32_t *tokens
    const float *weights
    const long long *offsets
    size_t count, entries


cdef SparseRows open_vectors(tokens, weights, offsets) except *:
    """Returns a view of the three arrays, which is valid while they live. Rows are not checked."""
    cdef ByteSpan entries = span(tokens), starts = span(offsets)
    if starts.size < 8:
        raise_misfit()
    return SparseRows(
        <uint32_t *>entries.data, <float *>span(weights).data, <long long *>starts.data,
        starts.size // 8 - 1, entries.size // 4,
    )


cdef SparseRows open_weighted(arrays) except *:
    """Returns a view of (tokens, weights, offsets), which must have a weight for each token."""
    tokens, weights, offsets = arrays
    cdef SparseRows vectors = open_vectors(tokens, weights, offsets)
    if span(weights).size != 4 * vectors.entries:
        raise_misfit()
    return vectors


cdef inline int check_row(const SparseRows *vectors, size_t row) except -1 nogil:
    """Raises ValueError unless the row exists and its offsets lie within the tokens."""
    if row >= vectors.count or not (
        <size_t>vectors.offsets[row] <= <size_t>vectors.offsets[row + 1] <= vectors.entries
    ):
        raise_misfit()
    return 0


cdef Py_ssize_t merge_cells(
    const SparseRows *cells, size_t first, size_t width, double *squares, size_t size,
    uint32_t *merged,
) except -1 nogil:
    """Writes the distinct tokens of `width` cells to `merged`, and returns their number.

    `squares[token]`, which must start at -1, becomes the sum of the squared weights of the cells
    that have the token. Here `cells.weights` has a weight for each cell. Tokens are below `size`.
    """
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
    """Merges each `width` cells into a vector of length 1. Returns (tokens, weights, offsets).

    A token weighs its own weight, from `of_tokens`, times the root of the summed squares of its
    cells' weights, from `of_cells`.
    """
    cdef SparseRows cells = open_vectors(tokens, of_cells, offsets)
    cdef size_t size = span(of_tokens).size // 4, used = 0, count, record, i
    cdef const float *token_weights = <float *>span(of_tokens).data
    if width == 0 or cells.count % width or span(of_cells).size != 4 * cells.count:
        raise_misfit()
    all_tokens, all_weights = empty(cells.entries, U32), empty(cells.entries, "float32")
    starts, scratch = empty(cells.count // width + 1, "int64"), empty(size)
    starts[0], scratch[:] = 0, -1
    cdef uint32_t *merged = <uint32_t *>span(all_tokens).data
    cdef float *weights = <float *>span(all_weights).data
    cdef long long *ends = <long long *>span(starts).data + 1
    cdef double *squares = <double *>span(scratch).data
    cdef double total
    with nogil:
        for record in range(cells.count // width):
            count = merge_cells(&cells, record * width, width, squares, size, merged + used)
            total = 0
            for i in range(used, used + count):
                squares[merged[i]] *= <double>token_weights[merged[i]] * token_weights[merged[i]]
                total += squares[merged[i]]
            for i in range(used, used + count):
                weights[i] = sqrt(squares[merged[i]] / total) if total > 0 else 0
                squares[merged[i]] = -1
            used = ends[record] = used + count
    return all_tokens[:used], all_weights[:used], starts


cdef inline int spread_row(
    const SparseRows *vectors, size_t row, float factor, float *spread, size_t size
) except -1 nogil:
    """Writes a row's weights, times the factor, into a dense vector of `size` values."""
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
    """Returns the dot product of a sparse row with a dense vector of `size` values."""
    cdef double total = 0
    cdef long long i
    check_row(vectors, row)
    for i in range(vectors.offsets[row], vectors.offsets[row + 1]):
        if vectors.tokens[i] >= size:
            raise_misfit()
        total += <double>spread[vectors.tokens[i]] * vectors.weights[i]
    return total


cdef inline void prefetch_row(const SparseRows *vectors, size_t row) noexcept nogil:
    """Starts loading the first 128 tokens and weights of a row into the cache."""
    cdef long long start, i
    if row < vectors.count:
        start = vectors.offsets[row]
        for i in range(start, min(vectors.offsets[row + 1], start + 128), 16):
            prefetch(vectors.tokens + i)
            prefetch(vectors.weights + i)


def dot_products(left, right, ours, theirs, size_t size):
    """Returns for each i the dot product of row `ours[i]` of `left` and `theirs[i]` of `right`.

    Tokens are below `size`. A left row is spread into a dense vector, so it is fastest if equal
    numbers in `ours` are adjacent.
    """
    cdef SparseRows left_rows = open_weighted(left), right_rows = open_weighted(right)
    cdef size_t count = span(ours).size // 8, i
    if span(theirs).size != 8 * count:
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
                    prefetch_row(&right_rows, others[i + 4])
                if i == 0 or rows[i] != rows[i - 1]:
                    if i:
                        spread_row(&left_rows, rows[i - 1], 0, spread, size)
                    spread_row(&left_rows, rows[i], 1, spread, size)
                products[i] = dot_row(&right_rows, others[i], spread, size)
        return result
    finally:
        free(spread)
