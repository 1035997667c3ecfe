# Hashes sources, many at a time and without the GIL.
#
# A source is the content of one set as bytes: its elements, their hashes, or a text. The first
# byte says which, and lshdb.kernels.sources describes the rest.
#
# Uses base: arrays, bits, elements, memory, sorting, vector
# Uses text: shingles

def element_source(elements):
    """Returns the source of a collection of elements: ELEMENTS, and then their records."""
    cdef list given = as_list(elements)
    cdef ByteBuffer source = ByteBuffer()
    cdef ElementBytes value
    cdef uint8_t *end
    cdef size_t i = 0
    source.spare(8 * len(given))
    source.extend(1)[0] = ELEMENTS
    while i < <size_t>PyList_GET_SIZE(given):
        if not read_ascii(PyList_GET_ITEM(given, i), &value):
            owner = read_value(given[i], &value)
        end = write_element(source.spare(LONGEST_VARINT + value.size), &value)
        source.used = end - source.room.data
        i += 1
    return (<char *>source.room.data)[: source.used]


cdef int write_integers(ByteSpan numbers, bint is_signed, ByteBuffer source) except -1 nogil:
    """Appends a record for each of some 64-bit integers."""
    cdef ElementBytes value
    cdef uint64_t bits
    cdef uint8_t *end = source.spare(numbers.size // 8 * sizeof(value.digits))
    cdef size_t i
    for i in range(numbers.size // 8):
        memcpy(&bits, numbers.data + 8 * i, 8)
        write_decimal(bits, is_signed, &value)
        end = write_element(end, &value)
    source.used = end - source.room.data
    return 0


cdef int write_strings(
    ByteSpan data, const uint64_t *offsets, size_t count, int kind, ByteBuffer source
) except -1 nogil:
    """Appends a record for each of `count` strings or bytes, which `offsets` delimit in `data`."""
    cdef ElementBytes value
    cdef uint8_t *end
    cdef size_t i
    value.kind = kind
    for i in range(count):
        if not offsets[i] <= offsets[i + 1] <= data.size:
            with gil:
                raise ValueError("the offsets do not fit the values")
        value.data, value.size = data.data + offsets[i], offsets[i + 1] - offsets[i]
        end = write_element(source.spare(LONGEST_VARINT + value.size), &value)
        source.used = end - source.room.data
    return 0


def column_sources(column):
    """Returns the source of each row of a `ListColumn`."""
    cdef bint is_integer = column.offsets is None, is_signed = column.values.dtype.kind == "i"
    cdef int kind = STR if column.is_text else BYTES
    cdef ByteSpan data = span(column.values), offsets = span(b"" if is_integer else column.offsets)
    cdef const uint64_t *starts = <uint64_t *>span(column.starts).data
    cdef size_t rows = len(column), row, count
    cdef size_t total = data.size // 8 if is_integer else offsets.size // 8 - 1
    cdef ByteBuffer source = ByteBuffer()
    cdef list sources = []
    if span(column.starts).size != 8 * (rows + 1) or not (is_integer or offsets.size >= 8):
        raise ValueError("offsets must have 64 bits, and one more than they delimit")
    for row in range(rows):
        if not starts[row] <= starts[row + 1] <= total:
            raise ValueError("the offsets do not fit the values")
        source.used, count = 0, starts[row + 1] - starts[row]
        source.extend(1)[0] = ELEMENTS
        if is_integer:
            write_integers(ByteSpan(data.data + 8 * starts[row], 8 * count), is_signed, source)
        else:
            write_strings(data, <uint64_t *>offsets.data + starts[row], count, kind, source)
        sources.append((<char *>source.room.data)[: source.used])
    return sources


cdef Py_ssize_t hash_records(ByteSpan source, ByteBuffer hashes, Allocation *room) except -1 nogil:
    """Appends the hashes of a source of elements, in order, and returns their number.

    `room` is left holding the offset of each record, as a size_t, and then that of the end.
    """
    cdef HashBatch batch
    cdef size_t at = 1, count = 0, slots, size
    cdef size_t *starts
    while True:
        starts = <size_t *>reserve(room, (count + HASH_BATCH + 1) * sizeof(size_t)) + count
        slots = 0
        while slots < HASH_BATCH and at < source.size:
            starts[slots] = at
            size = read_element_header(source, &at) >> 2
            start_hash(&batch, slots, source.data + at, size)
            at, slots = at + size, slots + 1
        loops.finish_hashes(&batch, slots)
        memcpy(hashes.extend(8 * slots), batch.hash, 8 * slots)
        starts[slots], count = at, count + slots
        if at == source.size:
            return count


cdef Py_ssize_t hash_in_order(
    ByteSpan source, ByteBuffer hashes, HashScratch *scratch
) except -1 nogil:
    """Appends the hashes of any source, in order and with repeats, and returns their number.

    It leaves a word to spare after them, which `sort_distinct` needs.
    """
    cdef ShingleView cuts
    if source.data[0] == ELEMENTS and source.size:
        cuts.count = hash_records(source, hashes, &scratch.starts)
    elif source.data[0] == HASHES:
        cuts.count = (source.size - 1) // 8
        memcpy(hashes.extend(8 * cuts.count), source.data + 1, 8 * cuts.count)
    else:
        find_shingles(source, scratch, &cuts)
        hash_shingles(cuts, <uint64_t *>hashes.extend(8 * cuts.count))
    hashes.spare(8)
    return cuts.count


cdef Py_ssize_t hash_distinct(
    ByteSpan source, ByteBuffer hashes, HashScratch *scratch
) except -1 nogil:
    """Appends the distinct hashes of any source, ascending, and returns their number."""
    cdef size_t start = hashes.used, count = hash_in_order(source, hashes, scratch)
    cdef uint64_t *first = <uint64_t *>(hashes.room.data + start)
    count = sort_distinct(first, count, first, &scratch.slots)
    hashes.used = start + 8 * count
    return count


def hash_source(bytes source not None):
    """Returns the distinct hashes of a source, ascending."""
    cdef ScratchOwner work = ScratchOwner()
    cdef ByteBuffer hashes = ByteBuffer()
    hash_distinct(span(source), hashes, &work.scratch)
    return hashes.array(U64)


@cython.final
cdef class SourceBatch(ScratchOwner):
    """Holds on to some sources, of `total` bytes, so that they can be read without the GIL."""
    cdef tuple owners
    cdef ByteBuffer memory
    cdef ByteSpan *spans
    cdef size_t count, total

    def __cinit__(self, sources):
        self.owners, self.memory = tuple(sources), ByteBuffer()
        self.spans = <ByteSpan *>self.memory.extend(len(self.owners) * sizeof(ByteSpan))
        for source in self.owners:
            self.spans[self.count] = span(<bytes?>source)
            self.total += self.spans[self.count].size
            self.count += 1

    cdef int hash(self, RaggedBuilder rows, bint distinct) except -1 nogil:
        """Adds a row of hashes for each source: sorted and distinct, or else as they come."""
        cdef size_t i
        for i in range(self.count):
            if distinct:
                hash_distinct(self.spans[i], rows.values, &self.scratch)
            else:
                hash_in_order(self.spans[i], rows.values, &self.scratch)
            rows.end_row()
        return 0


def hash_sources(sources, bint distinct=True):
    """Returns a `Ragged` of each source's hashes: sorted and distinct, or else as they come."""
    cdef SourceBatch batch = SourceBatch(sources)
    cdef RaggedBuilder rows = RaggedBuilder()
    if batch.total < GIL_WORTH_BYTES:
        batch.hash(rows, distinct)
    else:
        with nogil:
            batch.hash(rows, distinct)
    return rows.ragged()


def sort_sets(ragged):
    """Returns a `Ragged` with the distinct values of each row, ascending."""
    cdef RaggedView sets = open_ragged(ragged)
    cdef ScratchOwner work = ScratchOwner()
    cdef RaggedBuilder rows = RaggedBuilder()
    cdef const uint64_t *given
    cdef uint64_t *target
    cdef size_t kept, row
    with nogil:
        rows.values.spare(8 * sets.total + 8)
        for row in range(sets.count):
            given, target = sets.values + sets.offsets[row], <uint64_t *>rows.values.spare(0)
            kept = sort_distinct(given, ragged_row_size(sets, row), target, &work.scratch.slots)
            rows.values.used += 8 * kept
            rows.end_row()
    return rows.ragged()
