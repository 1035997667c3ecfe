# Sources, many at a time: their hashes and their chunks. lshdb.kernels.sources has the bytes.

def element_source(elements):
    cdef list given = listed(elements)
    cdef Memory source = Memory()
    cdef Value value
    cdef uint8_t *at
    cdef size_t i = 0
    source.spare(8 * len(given))
    source.extend(1)[0] = ELEMENTS
    while i < <size_t>PyList_GET_SIZE(given):
        if not read_ascii(PyList_GET_ITEM(given, i), &value):
            owner = read_value(given[i], &value)
        at = write_varint(source.spare(value.size + 10), value.size << 2 | value.kind)
        memcpy(at, value.data, value.size)
        source.used, i = at + value.size - source.room.data, i + 1
    return (<char *>source.room.data)[: source.used]


cdef Py_ssize_t hash_records(Span source, Memory hashes, Room *room) except -1 nogil:
    """Appends the hashes of a source of elements. Leaves in the room where each record starts."""
    cdef Hashing batch
    cdef size_t at = 1, count = 0, slots, size
    cdef size_t *starts
    while True:
        starts, slots = <size_t *>reserve(room, (count + HASH_BATCH + 1) * sizeof(size_t)) + count, 0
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


cdef Py_ssize_t hash_in_order(Span source, Memory hashes, Scratch *scratch) except -1 nogil:
    """Appends a source's hashes, leaves a word to spare after them, and returns their count."""
    cdef Shingles cuts
    if source.data[0] == ELEMENTS and source.size:
        cuts.count = hash_records(source, hashes, &scratch.starts)
    elif source.data[0] == HASHES:
        cuts.count = (source.size - 1) // 8
        memcpy(hashes.extend(8 * cuts.count), source.data + 1, 8 * cuts.count)
    else:
        cut(source, scratch, &cuts)
        hash_shingles(cuts, <uint64_t *>hashes.extend(8 * cuts.count))
    hashes.spare(8)
    return cuts.count


cdef Py_ssize_t hash_distinct(Span source, Memory hashes, Scratch *scratch) except -1 nogil:
    cdef size_t start = hashes.used, count = hash_in_order(source, hashes, scratch)
    cdef uint64_t *first = <uint64_t *>(hashes.room.data + start)
    count = sort_distinct(first, count, first, &scratch.slots)
    hashes.used = start + 8 * count
    return count


def hash_source(bytes source not None):
    cdef Workspace work = Workspace()
    cdef Memory hashes = Memory()
    hash_distinct(span(source), hashes, &work.scratch)
    return hashes.array(U64)


@cython.final
cdef class Sources(Workspace):
    """A batch of sources, held so that it can be read without the GIL."""
    cdef tuple owners
    cdef Memory memory
    cdef Span *spans
    cdef size_t count, total

    def __cinit__(self, sources):
        self.owners, self.memory = tuple(sources), Memory()
        self.spans = <Span *>self.memory.extend(len(self.owners) * sizeof(Span))
        for source in self.owners:
            self.spans[self.count] = span(<bytes?>source)
            self.total += self.spans[self.count].size
            self.count += 1

    cdef int hash(self, Rows rows, bint distinct) except -1 nogil:
        cdef size_t i
        for i in range(self.count):
            if distinct:
                hash_distinct(self.spans[i], rows.values, &self.scratch)
            else:
                hash_in_order(self.spans[i], rows.values, &self.scratch)
            rows.end_row()
        return 0


def hash_sources(sources, bint distinct=True):
    cdef Sources batch = Sources(sources)
    cdef Rows rows = Rows()
    if batch.total < BRIEF:
        batch.hash(rows, distinct)
    else:
        with nogil:
            batch.hash(rows, distinct)
    return rows.ragged()


def sort_sets(ragged):
    cdef Sets sets = open_ragged(ragged)
    cdef Workspace work = Workspace()
    cdef Rows rows = Rows()
    cdef uint64_t *target
    cdef size_t count, i
    with nogil:
        rows.values.spare(8 * sets.total + 8)
        for i in range(sets.count):
            count, target = sets.offsets[i + 1] - sets.offsets[i], <uint64_t *>rows.values.spare(0)
            rows.values.used += 8 * sort_distinct(sets.values + sets.offsets[i], count, target, &work.scratch.slots)
            rows.end_row()
    return rows.ragged()


@cython.final
cdef class Packer:
    """The hashes of some sets, and their chunks end to end, each with its end, set and bound."""
    cdef Rows hashes
    cdef Memory data, ends, owners, bounds
    cdef uint32_t owner
    cdef size_t limit

    def __cinit__(self, size_t limit):
        self.hashes, self.limit = Rows(), max(limit, <size_t>1)
        self.data, self.ends, self.owners, self.bounds = Memory(), Memory(), Memory(), Memory()

    cdef inline int end_chunk(self, uint64_t bound) except -1 nogil:
        store_field(self.ends.extend(8), self.data.used, 8)
        store_field(self.bounds.extend(8), bound, 8)
        memcpy(self.owners.extend(4), &self.owner, 4)
        return 0

    cdef int add_text(self, Span source, Scratch *scratch) except -1 nogil:
        cdef uint64_t count = hash_distinct(source, self.hashes.values, scratch)
        cdef uint8_t *at = self.data.spare(TEXT_CHUNK_HEADER + compressed_bound(source.size))
        at = store_field(store_field(at, count << 32, 8), source.size, 4)
        self.data.used += TEXT_CHUNK_HEADER + compress(source, at)
        return self.end_chunk(~<uint64_t>0)

    cdef int add_elements(self, Span source, Scratch *scratch) except -1 nogil:
        cdef size_t start = self.hashes.values.used, size = 0, i
        cdef size_t count = hash_records(source, self.hashes.values, &scratch.starts)
        cdef uint64_t *hashes = <uint64_t *>(self.hashes.values.room.data + start)
        cdef const size_t *starts = <size_t *>scratch.starts.data
        cdef Entry *entries = <Entry *>reserve(&scratch.slots, 2 * count * sizeof(Entry))
        for i in range(count):
            entries[i] = Entry(hashes[i], i)
        count = first_of_each(entries, count)
        cdef Span *records = <Span *>reserve(&scratch.spaced, count * sizeof(Span))
        for i in range(count):
            hashes[i] = entries[i].key
            records[i] = Span(source.data + starts[entries[i].id], starts[entries[i].id + 1] - starts[entries[i].id])
            size += records[i].size
        self.hashes.values.used = start + 8 * count
        return self.add_chunks(hashes, count, records, size)

    cdef int add_hashes(self, Span source, Scratch *scratch) except -1 nogil:
        cdef size_t count = hash_distinct(source, self.hashes.values, scratch)
        return self.add_chunks(<uint64_t *>self.hashes.values.spare(0) - count, count, NULL, 0)

    cdef int add_chunks(self, const uint64_t *hashes, size_t count, const Span *records, size_t size) except -1 nogil:
        cdef size_t parts = min(count, (8 * count + size + self.limit - 1) // self.limit), part, first, stop, i
        cdef uint8_t *at = self.data.spare(4 * parts + 8 * count + size + 8)
        for part in range(parts):
            first, stop = part * count // parts, (part + 1) * count // parts
            at = store_field(at, stop - first, 4)
            memcpy(at, hashes + first, 8 * (stop - first))
            at += 8 * (stop - first)
            for i in range(first, first if records == NULL else stop):
                memcpy(at, records[i].data, records[i].size)
                at += records[i].size
            self.data.used = at - self.data.room.data
            self.end_chunk(hashes[stop - 1] if stop < count else ~<uint64_t>0)
        return 0

    cdef int add_all(self, Sources batch, bint keep) except -1 nogil:
        cdef Span source
        while self.owner < batch.count:
            source = batch.spans[self.owner]
            if not keep or source.size == 0 or source.data[0] == HASHES:
                self.add_hashes(source, &batch.scratch)
            elif source.data[0] == ELEMENTS:
                self.add_elements(source, &batch.scratch)
            else:
                self.add_text(source, &batch.scratch)
            self.hashes.end_row()
            self.owner += 1
        return 0


def pack_sources(sources, bint keep, size_t limit):
    cdef Sources batch = Sources(sources)
    cdef Packer packer = Packer(limit)
    cdef size_t start = 0, stop, at
    if batch.total < BRIEF:
        packer.add_all(batch, keep)
    else:
        with nogil:
            packer.add_all(batch, keep)
    chunks = []
    for at in range(0, packer.ends.used, 8):
        stop = load64(packer.ends.room.data + at)
        chunks.append((<char *>packer.data.room.data)[start:stop])
        start = stop
    return packer.hashes.ragged(), chunks, packer.owners.array(U32), packer.bounds.array(U64)
