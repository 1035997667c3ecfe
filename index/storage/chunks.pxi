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


def pack_chunks(hashes, list elements, size_t limit):
    cdef ByteSpan source = span(hashes)
    cdef size_t count = source.size // 8, used = 0, room = 0, i, parts, first, stop, size
    cdef size_t *ends = <size_t *>reallocate(NULL, (count + 1) * sizeof(size_t))
    cdef uint8_t *records = <uint8_t *>reallocate(NULL, 0)
    cdef uint8_t *at
    cdef uint32_t members
    cdef ElementBytes value
    try:
        ends[0] = 0
        for i in range(count):
            if elements is not None:
                with cython.boundscheck(True):
                    owner = read_value(elements[i], &value)
                if used + value.size + 10 > room:
                    room = 2 * (used + value.size) + 1024
                    records = <uint8_t *>reallocate(records, room)
                at = write_varint(records + used, value.size << 2 | value.kind)
                memcpy(at, value.data, value.size)
                used = at + value.size - records
            ends[i + 1] = used

        chunks = []
        parts = min(count, (8 * count + used + limit - 1) // limit)
        for i in range(parts):
            first, stop = i * count // parts, (i + 1) * count // parts
            members, size = stop - first, ends[stop] - ends[first]
            chunk = PyBytes_FromStringAndSize(NULL, 4 + 8 * (stop - first) + size)
            at = <uint8_t *>PyBytes_AS_STRING(chunk)
            memcpy(at, &members, 4)
            memcpy(at + 4, source.data + 8 * first, 8 * (stop - first))
            memcpy(at + 4 + 8 * (stop - first), records + ends[first], size)
            chunks.append((load64(source.data + 8 * (stop - 1)), chunk))
        return chunks
    finally:
        free(ends)
        free(records)


cdef size_t chunk_count(ByteSpan chunk) except 0:
    if chunk.size < 12 or not 0 < load32(chunk.data) <= (chunk.size - 4) // 8:
        raise_damaged("a chunk of members has a wrong count")
    return load32(chunk.data)


def unpack_elements(chunk):
    cdef ByteSpan source = span(chunk)
    cdef size_t count = chunk_count(source), at = 4 + 8 * count, header
    elements = []
    for _ in range(count):
        header = read_element_header(source, &at)
        elements.append(decode_element(source.data + at, header >> 2, header & 3))
        at += header >> 2
    return elements


cdef int expand_text(ByteSpan chunk, HashScratch *scratch, ByteSpan *source) except -1 nogil:
    if chunk.size <= TEXT_CHUNK_HEADER or not 0 < load32(chunk.data + 8) <= 255 * chunk.size:
        raise_damaged("a stored text is unreadable")
    source.size = load32(chunk.data + 8)
    source.data = reserve(&scratch.source, source.size + SLACK)
    if not lz4_expand(ByteSpan(chunk.data + TEXT_CHUNK_HEADER, chunk.size - TEXT_CHUNK_HEADER), source[0]):
        raise_damaged("a stored text is unreadable")
    return 0


cdef int hash_text(ByteSpan chunk, HashScratch *scratch, ByteSpan *hashes) except -1 nogil:
    """The sorted hashes of a chunk that holds a text. They last until the scratch is used again."""
    cdef ByteSpan source
    cdef ShingleView cuts
    expand_text(chunk, scratch, &source)
    find_shingles(source, scratch, &cuts)
    hashes.data = reserve(&scratch.hashes, 8 * cuts.count + 8)
    hash_shingles(cuts, <uint64_t *>hashes.data)
    hashes.size = 8 * sort_distinct(<uint64_t *>hashes.data, cuts.count, <uint64_t *>hashes.data, &scratch.slots)
    return 0


def unpack_text(chunk):
    cdef ScratchOwner work = ScratchOwner()
    cdef ByteSpan source
    expand_text(span(chunk), &work.scratch, &source)
    return (<char *>source.data)[: source.size]


@cython.final
cdef class ChunkPacker:
    """The hashes of some sets, and their chunks end to end, each with its end, set and bound."""
    cdef RaggedBuilder hashes
    cdef ByteBuffer data, ends, owners, bounds
    cdef uint32_t owner
    cdef size_t limit

    def __cinit__(self, size_t limit):
        self.hashes, self.limit = RaggedBuilder(), max(limit, <size_t>1)
        self.data, self.ends, self.owners, self.bounds = ByteBuffer(), ByteBuffer(), ByteBuffer(), ByteBuffer()

    cdef inline int end_chunk(self, uint64_t bound) except -1 nogil:
        store_field(self.ends.extend(8), self.data.used, 8)
        store_field(self.bounds.extend(8), bound, 8)
        memcpy(self.owners.extend(4), &self.owner, 4)
        return 0

    cdef int add_text(self, ByteSpan source, HashScratch *scratch) except -1 nogil:
        cdef uint64_t count = hash_distinct(source, self.hashes.values, scratch)
        cdef uint8_t *at = self.data.spare(TEXT_CHUNK_HEADER + compressed_bound(source.size))
        at = store_field(store_field(at, count << 32, 8), source.size, 4)
        self.data.used += TEXT_CHUNK_HEADER + lz4_compress(source, at)
        return self.end_chunk(~<uint64_t>0)

    cdef int add_elements(self, ByteSpan source, HashScratch *scratch) except -1 nogil:
        cdef size_t start = self.hashes.values.used, size = 0, i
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
            records[i] = ByteSpan(source.data + starts[entries[i].id], starts[entries[i].id + 1] - starts[entries[i].id])
            size += records[i].size
        self.hashes.values.used = start + 8 * count
        return self.add_chunks(hashes, count, records, size)

    cdef int add_hashes(self, ByteSpan source, HashScratch *scratch) except -1 nogil:
        cdef size_t count = hash_distinct(source, self.hashes.values, scratch)
        return self.add_chunks(<uint64_t *>self.hashes.values.spare(0) - count, count, NULL, 0)

    cdef int add_chunks(self, const uint64_t *hashes, size_t count, const ByteSpan *records, size_t size) except -1 nogil:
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

    cdef int add_all(self, SourceBatch batch, bint keep) except -1 nogil:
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
