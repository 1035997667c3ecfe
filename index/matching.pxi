# Matching: records as weighted vectors of tokens, and the products of pairs of them.

cdef struct Term:
    uint64_t key  # three characters, or a hash with the top bit set; 0 if the slot is free
    uint32_t number
    uint32_t cell  # the last cell that had it

cdef struct Vectors:
    const uint32_t *tokens
    const float *weights
    const long long *offsets
    size_t count, entries


cdef inline uint64_t three_characters(uint64_t a, uint64_t b, uint64_t c) noexcept nogil:
    return (a << 42 | b << 21 | c) + 1


cdef inline uint64_t hash_characters(const uint32_t *text, size_t count, uint64_t label) noexcept nogil:
    cdef uint64_t value = avalanche(label + 1)
    cdef size_t i
    for i in range(count):
        value = avalanche(value + text[i] + 1)
    return value | <uint64_t>1 << 63


cdef int misfit() except -1 with gil:
    raise ValueError("the arrays do not fit each other")


cdef object array_of(const void *data, size_t count, dtype):
    result = empty(count, dtype)
    cdef Span target = span(result)
    memcpy(target.data, data, target.size)
    return result


@cython.final
cdef class Vocabulary:
    cdef Term *terms
    cdef size_t slots, count
    cdef uint32_t cell
    cdef uint32_t *found  # the tokens of the current call
    cdef size_t used

    def __cinit__(self):
        self.grow()

    def __dealloc__(self):
        free(self.terms)

    def __len__(self):
        return self.count

    cdef inline Term *slot(self, uint64_t key) noexcept nogil:
        cdef size_t at = avalanche(key) & (self.slots - 1)
        while self.terms[at].key and self.terms[at].key != key:
            at = (at + 1) & (self.slots - 1)
        return &self.terms[at]

    cdef int grow(self) except -1 nogil:
        cdef Term *old = self.terms
        cdef size_t before = self.slots, slots = max(2 * before, <size_t>1024), i
        self.terms = <Term *>resized(NULL, slots * sizeof(Term))
        self.slots = slots
        memset(self.terms, 0, slots * sizeof(Term))
        for i in range(before):
            if old[i].key:
                self.slot(old[i].key)[0] = old[i]
        free(old)
        return 0

    cdef inline int add(self, uint64_t key) except -1 nogil:
        if 2 * self.count >= self.slots:
            self.grow()
        cdef Term *term = self.slot(key)
        if not term.key:
            term.key, term.number = key, self.count
            self.count += 1
        if term.cell != self.cell:
            term.cell, self.found[self.used] = self.cell, term.number
            self.used += 1
        return 0

    cdef int add_word(self, const uint32_t *word, size_t size) except -1 nogil:
        cdef uint32_t space = ord(" ")
        self.add(hash_characters(word, size, 0))
        self.add(three_characters(space, word[0], word[1] if size > 1 else space))
        return self.add(three_characters(word[size - 2] if size > 1 else space, word[size - 1], space))

    cdef int add_cell(self, uint32_t *text, size_t size, uint64_t label) except -1 nogil:
        """Also moves the cell's characters up over its spaces."""
        cdef size_t joined = 0, word = 0, i
        self.cell += 1
        for i in range(size + 1):
            if i < size and text[i] != ord(" "):
                text[joined] = text[i]
                joined += 1
            elif joined > word:
                self.add_word(text + word, joined - word)
                word = joined
        for i in range(2, joined):
            self.add(three_characters(text[i - 2], text[i - 1], text[i]))
        if joined and label:
            self.add(hash_characters(text, joined, label))
        return 0

    def cut(self, str text not None, labels):
        cdef bytearray characters = bytearray(text, "utf-32-le", "surrogatepass")
        cdef uint32_t *source = <uint32_t *>span(characters).data
        cdef size_t length = len(text), width = len(labels), cell = 0, start = 0, i
        if width == 0:
            misfit()
        turns, offsets = empty(width, U64), empty(text.count("\n") + 1, "int64")
        turns[:], offsets[0] = labels, 0
        cdef const uint64_t *label = <uint64_t *>span(turns).data
        cdef long long *ends = <long long *>span(offsets).data + 1
        # A word and its space give at most three tokens, and a character one more.
        self.found, self.used = <uint32_t *>resized(NULL, 3 * length * sizeof(uint32_t)), 0
        try:
            with nogil:
                for i in range(length):
                    if source[i] == ord("\n"):
                        self.add_cell(source + start, i - start, label[cell % width])
                        ends[cell] = self.used
                        cell, start = cell + 1, i + 1
            return array_of(self.found, self.used, U32), offsets
        finally:
            free(self.found)


cdef Vectors open_vectors(tokens, weights, offsets) except *:
    cdef Span entries = span(tokens), starts = span(offsets)
    if starts.size < 8:
        misfit()
    return Vectors(
        <uint32_t *>entries.data, <float *>span(weights).data, <long long *>starts.data,
        starts.size // 8 - 1, entries.size // 4,
    )


cdef inline int check_row(const Vectors *vectors, size_t row) except -1 nogil:
    if row >= vectors.count or not (
        <size_t>vectors.offsets[row] <= <size_t>vectors.offsets[row + 1] <= vectors.entries
    ):
        misfit()
    return 0


cdef Py_ssize_t merge_cells(
    const Vectors *cells, size_t first, size_t width, double *squares, size_t size, uint32_t *merged
) except -1 nogil:
    """Lists the cells' distinct tokens, and sums their squared weights in `squares`, from -1."""
    cdef size_t count = 0, cell, i
    cdef uint32_t token
    for cell in range(first, first + width):
        check_row(cells, cell)
        for i in range(<size_t>cells.offsets[cell], <size_t>cells.offsets[cell + 1]):
            token = cells.tokens[i]
            if token >= size:
                misfit()
            if squares[token] < 0:
                squares[token], merged[count] = 0, token
                count += 1
            squares[token] += <double>cells.weights[cell] * cells.weights[cell]
    return count


def weigh_records(tokens, offsets, size_t width, of_cells, of_tokens):
    cdef Vectors cells = open_vectors(tokens, of_cells, offsets)
    cdef size_t size = span(of_tokens).size // 4, used = 0, count, record, i
    cdef const float *own = <float *>span(of_tokens).data
    if width == 0 or cells.count % width or span(of_cells).size != 4 * cells.count:
        misfit()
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
    const Vectors *vectors, size_t row, float factor, float *spread, size_t size
) except -1 nogil:
    cdef long long i
    check_row(vectors, row)
    for i in range(vectors.offsets[row], vectors.offsets[row + 1]):
        if vectors.tokens[i] >= size:
            misfit()
        spread[vectors.tokens[i]] = factor * vectors.weights[i]
    return 0


cdef inline double dot_row(
    const Vectors *vectors, size_t row, const float *spread, size_t size
) except? -1 nogil:
    cdef double total = 0
    cdef long long i
    check_row(vectors, row)
    for i in range(vectors.offsets[row], vectors.offsets[row + 1]):
        if vectors.tokens[i] >= size:
            misfit()
        total += <double>spread[vectors.tokens[i]] * vectors.weights[i]
    return total


cdef inline void prefetch_row(const Vectors *vectors, size_t row) noexcept nogil:
    cdef long long i
    if row < vectors.count:
        for i in range(vectors.offsets[row], min(vectors.offsets[row + 1], vectors.offsets[row] + 128), 16):
            prefetch(vectors.tokens + i)
            prefetch(vectors.weights + i)


def dot_products(left, right, ours, theirs, size_t size):
    cdef Vectors a = open_vectors(left[0], left[1], left[2])
    cdef Vectors b = open_vectors(right[0], right[1], right[2])
    cdef size_t count = span(ours).size // 8, i
    if span(theirs).size != 8 * count or span(left[1]).size != 4 * a.entries or span(right[1]).size != 4 * b.entries:
        misfit()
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
