# Chunks: the records that store the members of a set, or the text that they come from.
#
# A chunk of members is a u32 count, that many ascending u64 hashes, and then the elements' records
# if they are kept. A chunk of text is a u32 zero, the u32 number of members, the u32 size of the
# source, and the source in LZ4. A chunk's bound is the greatest hash that belongs in it.
#
# Uses base: arrays, bits, elements, errors, memory, sorting
# Uses text: shingles, sources
# Uses storage: lz4

cdef enum:
    CHUNK_HEADER = 4
    TEXT_CHUNK_HEADER = 12
    SOURCE_SIZE_AT = 8  # in the header of a text's chunk

cdef uint64_t LAST_KEY = layout.LAST_KEY  # the bound of a set's last chunk


cdef inline size_t chunks_needed(size_t members, size_t record_bytes, size_t limit) noexcept nogil:
    """Returns how many chunks of about `limit` bytes the members take, with one or more in each."""
    return min(members, (8 * members + record_bytes + limit - 1) // limit)


cdef int write_records(list elements, size_t count, Allocation *records, size_t *ends) except -1:
    """Writes the records of the first `count` elements. Record i is from `ends[i]` to the next."""
    cdef ElementBytes value
    cdef uint8_t *start
    cdef size_t i
    for i in range(count):
        with cython.boundscheck(True):
            owner = read_value(elements[i], &value)
        start = reserve(records, ends[i] + LONGEST_VARINT + value.size)
        ends[i + 1] = write_element(start + ends[i], &value) - start
    return 0


cdef bytes member_chunk(const uint8_t *hashes, uint32_t count, ByteSpan records):
    """Returns the chunk that holds these hashes and the records of their elements."""
    cdef size_t hash_bytes = 8 * <size_t>count
    chunk = PyBytes_FromStringAndSize(NULL, CHUNK_HEADER + hash_bytes + records.size)
    cdef uint8_t *start = <uint8_t *>PyBytes_AS_STRING(chunk)
    memcpy(start, &count, CHUNK_HEADER)
    memcpy(start + CHUNK_HEADER, hashes, hash_bytes)
    memcpy(start + CHUNK_HEADER + hash_bytes, records.data, records.size)
    return chunk


def pack_chunks(hashes, list elements, size_t limit):
    """Cuts a set's members evenly into chunks of about `limit` bytes or less.

    Returns a list of (last hash, chunk). If `elements` is None, the chunks hold only hashes.
    """
    cdef ByteSpan source = span(hashes), own_records
    cdef size_t count = source.size // 8, part, parts, first, stop
    cdef size_t *ends = <size_t *>reallocate(NULL, (count + 1) * sizeof(size_t))
    cdef Allocation records = Allocation(NULL, 0)
    try:
        memset(ends, 0, (count + 1) * sizeof(size_t))
        reserve(&records, 0 if elements is None else 16 * count)
        if elements is not None:
            write_records(elements, count, &records, ends)
        chunks = []
        parts = chunks_needed(count, ends[count], limit)
        for part in range(parts):
            first, stop = part * count // parts, (part + 1) * count // parts
            own_records = ByteSpan(records.data + ends[first], ends[stop] - ends[first])
            chunk = member_chunk(source.data + 8 * first, stop - first, own_records)
            chunks.append((load64(source.data + 8 * (stop - 1)), chunk))
        return chunks
    finally:
        free(ends)
        free(records.data)


cdef size_t chunk_count(ByteSpan chunk) except 0:
    """Returns the number of members in a chunk. Raises CorruptError if they cannot fit in it."""
    if (
        chunk.size < CHUNK_HEADER + 8
        or not 0 < load32(chunk.data) <= (chunk.size - CHUNK_HEADER) // 8
    ):
        raise_damaged("a chunk of members has a wrong count")
    return load32(chunk.data)


def unpack_elements(chunk):
    """Returns the elements of a chunk that was packed with them, in the order of their hashes."""
    cdef ByteSpan source = span(chunk)
    cdef size_t count = chunk_count(source), at = CHUNK_HEADER + 8 * count, header
    elements = []
    for _ in range(count):
        header = read_element_header(source, &at)
        elements.append(decode_element(source.data + at, header >> 2, header & 3))
        at += header >> 2
    return elements


cdef int expand_text(ByteSpan chunk, HashScratch *scratch, ByteSpan *source) except -1 nogil:
    """Points `source` at the source in a text's chunk, which it expands into the scratch."""
    source.size = load32(chunk.data + SOURCE_SIZE_AT) if chunk.size > TEXT_CHUNK_HEADER else 0
    if not 0 < source.size <= 255 * chunk.size:  # LZ4 cannot shrink anything further
        raise_damaged("a stored text is unreadable")
    source.data = reserve(&scratch.source, source.size + SLACK)
    if (
        not lz4_expand(ByteSpan(chunk.data + TEXT_CHUNK_HEADER, chunk.size - TEXT_CHUNK_HEADER),
        source[0])
    ):
        raise_damaged("a stored text is unreadable")
    return 0


cdef int hash_text(ByteSpan chunk, HashScratch *scratch, ByteSpan *hashes) except -1 nogil:
    """Points `hashes` at the sorted, distinct hashes of the text in a chunk.

    They are valid until the scratch is used again.
    """
    cdef ByteSpan source
    cdef ShingleView cuts
    expand_text(chunk, scratch, &source)
    find_shingles(source, scratch, &cuts)
    cdef uint64_t *found = <uint64_t *>reserve(&scratch.hashes, 8 * cuts.count + 8)
    hash_shingles(cuts, found)
    hashes[0] = ByteSpan(
        <uint8_t *>found, 8 * sort_distinct(found, cuts.count, found, &scratch.slots)
    )
    return 0


def unpack_text(chunk):
    """Returns the source that a text's chunk holds."""
    cdef ScratchOwner work = ScratchOwner()
    cdef ByteSpan source
    expand_text(span(chunk), &work.scratch, &source)
    return (<char *>source.data)[: source.size]


@cython.final
cdef class ChunkPacker:
    """Turns sources into their sorted hashes and their chunks, without the GIL.

    The chunks lie end to end in `data`. For each, `ends` has the offset of its end, `owners` the
    position of its source in the batch, and `bounds` its bound.
    """
    cdef RaggedBuilder hashes
    cdef ByteBuffer data, ends, owners, bounds
    cdef uint32_t owner
    cdef size_t limit

    def __cinit__(self, size_t limit):
        self.hashes, self.limit = RaggedBuilder(), max(limit, <size_t>1)
        self.data, self.ends = ByteBuffer(), ByteBuffer()
        self.owners, self.bounds = ByteBuffer(), ByteBuffer()

    cdef inline int end_chunk(self, uint64_t bound) except -1 nogil:
        """Makes a chunk of the bytes that were added to `data` since the last one."""
        store_field(self.ends.extend(8), self.data.used, 8)
        store_field(self.bounds.extend(8), bound, 8)
        memcpy(self.owners.extend(4), &self.owner, 4)
        return 0

    cdef int add_text(self, ByteSpan source, HashScratch *scratch) except -1 nogil:
        """Adds the hashes of a text, and one chunk with its compressed source."""
        cdef uint64_t count = hash_distinct(source, self.hashes.values, scratch)
        cdef uint8_t *at = self.data.spare(TEXT_CHUNK_HEADER + compressed_bound(source.size))
        at = store_field(at, 0, 4)
        at = store_field(at, count, 4)
        at = store_field(at, source.size, 4)
        self.data.used += TEXT_CHUNK_HEADER + lz4_compress(source, at)
        return self.end_chunk(LAST_KEY)

    cdef int add_elements(self, ByteSpan source, HashScratch *scratch) except -1 nogil:
        """Adds the hashes of a source of elements, and chunks with the first element of each."""
        cdef size_t start = self.hashes.values.used, size = 0, position, i
        cdef size_t count = hash_records(source, self.hashes.values, &scratch.starts)
        cdef uint64_t *hashes = <uint64_t *>(self.hashes.values.room.data + start)
        cdef const size_t *starts = <size_t *>scratch.starts.data
        cdef Entry *entries = <Entry *>reserve(&scratch.slots, 2 * count * sizeof(Entry))
        for i in range(count):
            entries[i] = Entry(hashes[i], i)
        count = sort_unique_keys(entries, count)
        cdef ByteSpan *records = <ByteSpan *>reserve(&scratch.spaced, count * sizeof(ByteSpan))
        for i in range(count):
            hashes[i] = entries[i].key
            position = entries[i].id
            records[i].data = source.data + starts[position]
            records[i].size = starts[position + 1] - starts[position]
            size += records[i].size
        self.hashes.values.used = start + 8 * count
        return self.add_chunks(hashes, count, records, size)

    cdef int add_hashes(self, ByteSpan source, HashScratch *scratch) except -1 nogil:
        """Adds the hashes of any source, and chunks that hold only those."""
        cdef size_t count = hash_distinct(source, self.hashes.values, scratch)
        return self.add_chunks(<uint64_t *>self.hashes.values.spare(0) - count, count, NULL, 0)

    cdef int add_chunks(
        self, const uint64_t *hashes, size_t count, const ByteSpan *records, size_t size
    ) except -1 nogil:
        """Cuts sorted members evenly into chunks.

        `records` has the record of each member, of `size` bytes in all, or is NULL.
        """
        cdef size_t parts = chunks_needed(count, size, self.limit), part, first, stop, i
        cdef uint8_t *at = self.data.spare(CHUNK_HEADER * parts + 8 * count + size + 8)
        for part in range(parts):
            first, stop = part * count // parts, (part + 1) * count // parts
            at = store_field(at, stop - first, CHUNK_HEADER)
            memcpy(at, hashes + first, 8 * (stop - first))
            at += 8 * (stop - first)
            if records != NULL:
                for i in range(first, stop):
                    memcpy(at, records[i].data, records[i].size)
                    at += records[i].size
            self.data.used = at - self.data.room.data
            self.end_chunk(hashes[stop - 1] if stop < count else LAST_KEY)
        return 0

    cdef int add_all(self, SourceBatch batch, bint keep) except -1 nogil:
        """Adds every source of the batch. Without `keep`, elements and texts are not stored."""
        cdef ByteSpan source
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
    """Returns the sources' sorted hashes, their chunks, and each chunk's source and bound.

    With `keep` the chunks hold the elements or the text, and otherwise only hashes. A chunk of
    members has about `limit` bytes or less.
    """
    cdef SourceBatch batch = SourceBatch(sources)
    cdef ChunkPacker packer = ChunkPacker(limit)
    cdef size_t start = 0, stop, at
    if batch.total < GIL_WORTH_BYTES:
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
