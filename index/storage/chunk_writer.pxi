# Turns sources into chunks, whose layouts are in lshdb.kernels.reference.chunks.
#
# Uses base: arrays, bits, elements, memory, sorting
# Uses text: shingles, sources
# Uses storage: chunks, lz4, nibbles, zstd

cdef size_t ZSTD_FROM = _sources.ZSTD_FROM


cdef inline size_t chunks_needed(size_t members, size_t size, size_t limit) noexcept nogil:
    """Returns how many chunks of about `limit` bytes hold `size`, with a member or more in each."""
    return min(members, (size + limit - 1) // limit)


cdef inline ByteSpan element_in(ByteSpan record) noexcept nogil:
    """Returns the bytes that follow the varint header of an element's record."""
    cdef size_t header = 1
    while record.data[header - 1] >= 128:
        header += 1
    return ByteSpan(record.data + header, record.size - header)


cdef ByteSpan shared_prefix(const ByteSpan *records, size_t count) noexcept nogil:
    """Returns the bytes with which all the elements begin, or none if they would save little."""
    cdef ByteSpan prefix = element_in(records[0]), element
    cdef size_t i = 1, same
    prefix.size = min(prefix.size, <size_t>LONGEST_PREFIX)
    while i < count and prefix.size:
        element, same = element_in(records[i]), 0
        while same < min(prefix.size, element.size) and element.data[same] == prefix.data[same]:
            same += 1
        prefix.size, i = same, i + 1
    if prefix.size * count <= 2 * (prefix.size + 1):
        prefix.size = 0
    return prefix


@cython.final
cdef class ChunkPacker:
    """Turns sources into their sorted hashes and their chunks, without the GIL.

    The chunks lie end to end in `data`. For each, `ends` has the offset of its end, `owners` the
    value that `owner` had, and `bounds` its bound. `keep` and `compact` are as in `pack_sources`.
    """
    cdef RaggedBuilder hashes
    cdef ByteBuffer data, ends, owners, bounds
    cdef Allocation room
    cdef uint32_t owner
    cdef uint64_t last_bound  # of the source that is being added
    cdef size_t limit
    cdef bint keep, compact

    def __cinit__(self, bint keep, size_t limit, bint compact):
        self.keep, self.compact, self.limit = keep, compact, max(limit, <size_t>1)
        self.hashes, self.last_bound = RaggedBuilder(), LAST_KEY
        self.data, self.ends = ByteBuffer(), ByteBuffer()
        self.owners, self.bounds = ByteBuffer(), ByteBuffer()

    def __dealloc__(self):
        free(self.room.data)

    cdef inline int end_chunk(self, uint8_t *end, uint64_t bound) except -1 nogil:
        """Makes a chunk of the bytes that were written to `data` since the last one."""
        self.data.used = end - self.data.room.data
        store_field(self.ends.extend(8), self.data.used, 8)
        store_field(self.bounds.extend(8), bound, 8)
        memcpy(self.owners.extend(4), &self.owner, 4)
        return 0

    cdef int add_text(self, ByteSpan source, HashScratch *scratch) except -1 nogil:
        """Adds the hashes of a text, and the chunks of its compressed source."""
        cdef uint64_t count = hash_distinct(source, self.hashes.values, scratch)
        if self.compact and source.size >= ZSTD_FROM and has_zstd():
            return self.add_frame(source, count)
        cdef uint8_t *at = self.data.spare(LZ4_HEADER + compressed_bound(source.size))
        at = store_field(at, 0, CHUNK_HEADER)
        at = store_field(at, count, 4)
        at = store_field(at, source.size, 4)
        return self.end_chunk(at + lz4_compress(source, at), LAST_KEY)

    cdef int add_frame(self, ByteSpan source, size_t count) except -1 nogil:
        """Compresses the text of a set of `count` members with Zstandard, and cuts that evenly."""
        cdef size_t size = zstd_compress(source, &self.room), part, first, stop
        cdef size_t parts = chunks_needed(size, size, self.limit)
        cdef uint8_t *at
        for part in range(parts):
            first, stop = part * size // parts, (part + 1) * size // parts
            at = self.data.spare(ZSTD_HEADER + stop - first + 8)
            if stop < size:
                at = store_field(at, PIECE_CHUNK << 24, CHUNK_HEADER)
            else:
                at = store_field(at, ZSTD_CHUNK << 24, CHUNK_HEADER)
                at = store_field(at, count, 4)
                at = store_field(at, source.size, 4)
                at = store_field(at, size, 4)
            memcpy(at, self.room.data + first, stop - first)
            self.end_chunk(at + stop - first, part if stop < size else LAST_KEY)
        return 0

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
        # A copy has room after its last record, for `copy_short`.
        cdef uint8_t *copy = reserve(&scratch.source, source.size + 16)
        memcpy(copy, source.data, source.size)
        for i in range(count):
            hashes[i] = entries[i].key
            position = entries[i].id
            records[i] = ByteSpan(copy + starts[position], starts[position + 1] - starts[position])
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
        cdef bint packs = self.compact and records != NULL
        cdef size_t parts = chunks_needed(count, size if packs else size + 8 * count, self.limit)
        cdef size_t part, first, stop, i
        cdef uint8_t *at
        for part in range(parts):
            first, stop = part * count // parts, (part + 1) * count // parts
            if packs:
                at = self.write_packed(records + first, stop - first, hashes[stop - 1], size)
            else:
                at = self.data.spare(CHUNK_HEADER + 8 * count + size + 16)
                at = store_field(at, stop - first, CHUNK_HEADER)
                memcpy(at, hashes + first, 8 * (stop - first))
                at += 8 * (stop - first)
                if records != NULL:
                    for i in range(first, stop):
                        at = copy_short(at, records[i].data, records[i].size)
            self.end_chunk(at, hashes[stop - 1] if stop < count else self.last_bound)
        return 0

    cdef uint8_t *write_packed(
        self, const ByteSpan *records, size_t count, uint64_t last_hash, size_t most
    ) except NULL nogil:
        """Writes records of `most` bytes or less as a packed chunk, and returns where that ends."""
        cdef ByteSpan headers = ByteSpan(reserve(&self.room, LONGEST_VARINT * count + most + 16), 0)
        cdef ByteSpan data = ByteSpan(headers.data + LONGEST_VARINT * count, 0)
        cdef uint8_t *header = headers.data
        cdef uint8_t *at = data.data
        cdef ByteSpan prefix = shared_prefix(records, count), element
        cdef size_t encoding = PREFIXED_CHUNK if prefix.size else PACKED_CHUNK, i
        for i in range(count):
            element = element_in(records[i])
            memcpy(header, records[i].data, LONGEST_VARINT)
            header += element.data - records[i].data
            at = copy_short(at, element.data + prefix.size, element.size - prefix.size)
        headers.size, data.size = header - headers.data, at - data.data
        at = self.data.spare(
            PACKED_HEADER + prefix.size + headers.size + data.size + 2 * NIBBLES_SLACK
        )
        at = store_field(at, encoding << 24 | count, CHUNK_HEADER)
        at = store_field(at, last_hash >> 32, 4)
        at = write_varint(write_varint(at, headers.size), data.size)
        if prefix.size:
            at = copy_short(store_field(at, prefix.size, 1), prefix.data, prefix.size)
        return pack_nibbles(data, pack_nibbles(headers, at))

    cdef int add_source(self, ByteSpan source, HashScratch *scratch) except -1 nogil:
        """Adds the chunks of any source, and a row of its hashes."""
        if not self.keep or source.size == 0 or source.data[0] == HASHES:
            self.add_hashes(source, scratch)
        elif source.data[0] == ELEMENTS:
            self.add_elements(source, scratch)
        else:
            self.add_text(source, scratch)
        return self.hashes.end_row()

    cdef int add_all(self, SourceBatch batch) except -1 nogil:
        """Adds every source of the batch, with its position as the owner."""
        while self.owner < batch.count:
            self.add_source(batch.spans[self.owner], &batch.scratch)
            self.owner += 1
        return 0

    cdef tuple results(self):
        """Returns the chunks, their owners and their bounds. Nothing may be added afterwards."""
        cdef size_t start = 0, stop, at
        chunks = []
        for at in range(0, self.ends.used, 8):
            stop = load64(self.ends.room.data + at)
            chunks.append((<char *>self.data.room.data)[start:stop])
            start = stop
        return chunks, self.owners.array(U32), self.bounds.array(U64)


def pack_sources(sources, bint keep, size_t limit, bint compact=False):
    """Returns the sources' sorted hashes, their chunks, and each chunk's source and bound.

    With `keep` the chunks hold the elements or the text, and otherwise only hashes. `compact`
    chooses the encodings that take less room. A chunk holds about `limit` bytes or less.
    """
    cdef SourceBatch batch = SourceBatch(sources)
    cdef ChunkPacker packer = ChunkPacker(keep, limit, compact)
    if batch.total < GIL_WORTH_BYTES:
        packer.add_all(batch)
    else:
        with nogil:
            packer.add_all(batch)
    return (packer.hashes.ragged(), *packer.results())
