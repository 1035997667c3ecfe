# Reads chunks: the records that store the members of a set, or the text that they come from.
#
# A chunk begins with a u24 count of members, which is 0 for a text, and a byte for its encoding.
# lshdb.kernels.reference.chunks has the layouts. A chunk's bound is the greatest hash that belongs
# in it.
#
# Uses base: arrays, bits, elements, errors, memory, sorting, vector
# Uses text: shingles
# Uses storage: lz4, nibbles, zstd

cdef enum:
    PLAIN_CHUNK, PACKED_CHUNK, ZSTD_CHUNK, PIECE_CHUNK, PREFIXED_CHUNK  # the encodings

cdef enum:
    CHUNK_HEADER = 4
    PACKED_HEADER = 8  # that, and the high half of the last hash
    LZ4_HEADER = 12  # that, the size of the set and that of the source
    ZSTD_HEADER = 16  # those, and the size of the frame
    LONGEST_PREFIX = 255
    SOURCE_SIZE_AT = 8
    FRAME_SIZE_AT = 12

cdef uint64_t LAST_KEY = layout.LAST_KEY  # the bound of a set's last chunk

cdef struct ChunkScratch:
    # Memory for reading chunks. The first `gathered` bytes of `frame` are the pieces of a text
    # that have been read so far.
    HashScratch hashing
    Allocation headers, data, frame
    size_t gathered

cdef struct ElementStreams:
    # The `count` elements of a packed chunk: their varint headers, and their bytes, end to end.
    ByteSpan headers, data
    size_t count


cdef class ChunkReader:
    """Holds a `ChunkScratch`, and frees it when collected. For one thread."""
    cdef ChunkScratch scratch

    def __dealloc__(self):
        free_scratch(&self.scratch.hashing)
        free(self.scratch.headers.data)
        free(self.scratch.data.data)
        free(self.scratch.frame.data)


cdef inline Py_ssize_t chunk_count(ByteSpan chunk) except -1 nogil:
    """Returns the number of members in a chunk, or 0 for a text. Raises if its header is wrong."""
    cdef size_t count = load32(chunk.data) & 0xFFFFFF if chunk.size > CHUNK_HEADER else 0
    cdef int encoding = chunk.data[3] if chunk.size > CHUNK_HEADER else -1
    if not (
        encoding == PLAIN_CHUNK and count <= (chunk.size - CHUNK_HEADER) // 8
        or encoding in (PACKED_CHUNK, PREFIXED_CHUNK) and count and chunk.size > PACKED_HEADER
        or ZSTD_CHUNK <= encoding <= PIECE_CHUNK and not count
    ):
        raise_damaged("a chunk of members has a wrong count")
    return count


cdef inline uint64_t hash_ceiling(ByteSpan chunk, size_t count) noexcept nogil:
    """Returns a number that the chunk's own bytes give as no less than its greatest hash."""
    if not count:
        return LAST_KEY
    if chunk.data[3] == PLAIN_CHUNK:
        return load64(chunk.data + CHUNK_HEADER + 8 * (count - 1))
    return <uint64_t>load32(chunk.data + CHUNK_HEADER) << 32 | 0xFFFFFFFFu


cdef inline int take_prefix_size(ByteSpan chunk, size_t *at) except -1 nogil:
    """Returns the size of a packed chunk's prefix, from offset `at` if it has one."""
    return take_bytes(chunk, at, 1)[0] if chunk.data[3] == PREFIXED_CHUNK else 0


cdef Py_ssize_t unpacked_size(ByteSpan chunk) except -1 nogil:
    """Returns the bytes of a chunk of members as they count towards the limit on its size."""
    cdef size_t at = PACKED_HEADER
    if not chunk_count(chunk) or chunk.data[3] == PLAIN_CHUNK:
        return chunk.size
    cdef size_t size = take_varint(chunk, &at)
    size += take_varint(chunk, &at)
    return size + chunk_count(chunk) * take_prefix_size(chunk, &at)


cdef int open_streams(
    ByteSpan chunk, ChunkScratch *scratch, ElementStreams *streams
) except -1 nogil:
    """Unpacks the elements of a packed chunk into the scratch."""
    cdef size_t at = PACKED_HEADER
    streams.count = chunk_count(chunk)
    streams.headers.size = take_varint(chunk, &at)
    streams.data.size = take_varint(chunk, &at)
    if streams.count > streams.headers.size or (
        streams.headers.size + streams.data.size > 8 * chunk.size
    ):
        raise_damaged("a chunk of members is cut short")
    cdef ByteSpan prefix = ByteSpan(NULL, take_prefix_size(chunk, &at))
    prefix.data = take_bytes(chunk, &at, prefix.size)
    streams.headers.data = reserve(&scratch.headers, 2 * streams.headers.size + 2)
    streams.data.data = reserve(&scratch.data, 2 * streams.data.size + 32) + 8  # see start_hash
    unpack_nibbles(chunk, &at, streams.headers)
    unpack_nibbles(chunk, &at, streams.data)
    return restore_prefix(prefix, streams, &scratch.hashing.source) if prefix.size else 0


cdef int restore_prefix(ByteSpan prefix, ElementStreams *streams, Allocation *room) except -1 nogil:
    """Puts the prefix back before the rest of each element, and points the streams at the result.
    """
    cdef uint8_t padded[LONGEST_PREFIX + 16]  # for `copy_short`
    cdef uint8_t *start = reserve(room, streams.count * prefix.size + streams.data.size + 32) + 8
    cdef uint8_t *at = start
    cdef size_t header_at = 0, data_at = 0, rest
    memcpy(padded, prefix.data, prefix.size)
    for _ in range(streams.count):
        # For an element that is shorter than the prefix, this wraps around, and is refused.
        rest = <size_t>(take_varint(streams.headers, &header_at) >> 2) - prefix.size
        at = copy_short(at, padded, prefix.size)
        at = copy_short(at, take_bytes(streams.data, &data_at, rest), rest)
    streams.data = ByteSpan(start, at - start)
    return 0


cdef int hash_streams(ElementStreams streams, uint64_t *hashes) except -1 nogil:
    """Writes the hash of each element."""
    cdef HashBatch batch
    cdef size_t header_at = 0, data_at = 0, first = 0, slots, slot, size
    while first < streams.count:
        slots = min(<size_t>HASH_BATCH, streams.count - first)
        for slot in range(slots):
            size = take_varint(streams.headers, &header_at) >> 2
            start_hash(&batch, slot, take_bytes(streams.data, &data_at, size), size)
        loops.finish_hashes(&batch, slots)
        memcpy(hashes + first, batch.hash, 8 * slots)
        first += slots
    return 0


cdef int gather_piece(ByteSpan chunk, size_t header, ChunkScratch *scratch) except -1 nogil:
    """Appends what follows a chunk's header to the pieces of a frame in the scratch."""
    cdef size_t size = chunk.size - header
    reserve(&scratch.frame, scratch.gathered + size)
    memcpy(scratch.frame.data + scratch.gathered, chunk.data + header, size)
    scratch.gathered += size
    return 0


cdef int expand_text(ByteSpan chunk, ChunkScratch *scratch, ByteSpan *source) except -1 nogil:
    """Reads the next chunk of a text. Returns False for a piece, which it keeps in the scratch.

    At the last chunk it expands the source into the scratch, and points `source` at it.
    """
    if chunk.data[3] == PIECE_CHUNK:
        gather_piece(chunk, CHUNK_HEADER, scratch)
        return False
    cdef bint is_zstd = chunk.data[3] == ZSTD_CHUNK
    cdef size_t header = ZSTD_HEADER if is_zstd else LZ4_HEADER
    if chunk.size <= header:
        raise_damaged("a stored text is unreadable")
    gather_piece(chunk, header, scratch)
    cdef ByteSpan frame = ByteSpan(scratch.frame.data, scratch.gathered)
    scratch.gathered, source.size = 0, load32(chunk.data + SOURCE_SIZE_AT)
    # Neither compressor can shrink anything further.
    if not 0 < source.size <= (1 << 15 if is_zstd else 256) * frame.size or (
        is_zstd and frame.size != load32(chunk.data + FRAME_SIZE_AT)
    ):
        raise_damaged("a stored text is unreadable")
    source.data = reserve(&scratch.hashing.source, source.size + SLACK)
    if not (zstd_expand(frame, source[0]) if is_zstd else <int>lz4_expand(frame, source[0])):
        raise_damaged("a stored text is unreadable")
    return True


cdef int read_hashes(ByteSpan chunk, ChunkScratch *scratch, ByteSpan *hashes) except -1 nogil:
    """Points `hashes` at the ascending hashes of a set's next chunk. A piece of a text has none.

    They are valid until the scratch is used again.
    """
    cdef size_t count = chunk_count(chunk)
    cdef uint64_t *found = <uint64_t *>(chunk.data + CHUNK_HEADER)
    cdef ElementStreams streams
    cdef ShingleView cuts
    cdef ByteSpan source
    if count and chunk.data[3] != PLAIN_CHUNK:
        open_streams(chunk, scratch, &streams)
        found = <uint64_t *>reserve(&scratch.hashing.hashes, 8 * count)
        hash_streams(streams, found)
    elif not count and expand_text(chunk, scratch, &source):
        find_shingles(source, &scratch.hashing, &cuts)
        found = <uint64_t *>reserve(&scratch.hashing.hashes, 8 * cuts.count + 8)
        hash_shingles(cuts, found)
        count = sort_distinct(found, cuts.count, found, &scratch.hashing.slots)
    hashes[0] = ByteSpan(<uint8_t *>found, 8 * count)
    return 0


cdef int append_records(ByteSpan chunk, ChunkScratch *scratch, ByteBuffer source) except -1 nogil:
    """Appends the records of the elements in a chunk of members, as a source has them."""
    cdef size_t start = CHUNK_HEADER + 8 * chunk_count(chunk), header_at = 0, data_at = 0, header
    cdef ElementStreams streams
    if start == CHUNK_HEADER:
        raise_damaged("a chunk of members has a wrong count")
    if chunk.data[3] == PLAIN_CHUNK:
        memcpy(source.extend(chunk.size - start), chunk.data + start, chunk.size - start)
        return 0
    open_streams(chunk, scratch, &streams)
    cdef uint8_t *at = source.spare(streams.headers.size + streams.data.size + 16)
    for _ in range(streams.count):
        header = take_varint(streams.headers, &header_at)
        at = write_varint(at, header)
        at = copy_short(at, take_bytes(streams.data, &data_at, header >> 2), header >> 2)
    source.used = at - source.room.data
    return 0


cdef inline uint8_t *copy_short(uint8_t *at, const uint8_t *data, size_t size) noexcept nogil:
    """Copies bytes that are usually few, and returns their end. Both sides need 16 to spare."""
    if size <= 16:
        memcpy(at, data, 16)
    else:
        memcpy(at, data, size)
    return at + size


def unpack_source(chunks, bint elements):
    """Returns a set's chunks as a source: its text, or else its elements or only their hashes."""
    cdef ChunkReader reader = ChunkReader()
    cdef ByteBuffer source = ByteBuffer()
    cdef ByteSpan chunk, part
    source.extend(1)[0] = ELEMENTS if elements else HASHES
    for stored in chunks:
        chunk = span(stored)
        if not chunk_count(chunk):
            if expand_text(chunk, &reader.scratch, &part):
                return (<char *>part.data)[: part.size]
        elif elements:
            append_records(chunk, &reader.scratch, source)
        else:
            read_hashes(chunk, &reader.scratch, &part)
            memcpy(source.extend(part.size), part.data, part.size)
    if reader.scratch.gathered:
        raise_damaged("a stored text is unreadable")
    return (<char *>source.room.data)[: source.used]


def unpack_elements(source):
    """Returns the elements of an ELEMENTS source, in order."""
    cdef ByteSpan records = span(source)
    cdef size_t at = 1, header
    elements = []
    while at < records.size:
        header = read_element_header(records, &at)
        elements.append(decode_element(records.data + at, header >> 2, header & 3))
        at += header >> 2
    return elements


cdef int hash_each_set(
    const ByteSpan *chunks, size_t count, ChunkScratch *scratch, RaggedBuilder rows
) except -1 nogil:
    """Adds a row of hashes for each set. A span without an address follows each set's chunks."""
    cdef ByteSpan hashes
    cdef size_t i
    for i in range(count):
        if chunks[i].data != NULL:
            read_hashes(chunks[i], scratch, &hashes)
            memcpy(rows.values.extend(hashes.size), hashes.data, hashes.size)
        elif scratch.gathered:
            raise_damaged("a stored text is unreadable")
        else:
            rows.end_row()
    return 0


def hash_chunks(list sets not None):
    """Returns a `Ragged` of each set's ascending hashes, given a list of its chunks."""
    cdef ChunkReader reader = ChunkReader()
    cdef RaggedBuilder rows = RaggedBuilder()
    cdef ByteBuffer spans = ByteBuffer()
    cdef ByteSpan chunk
    cdef size_t total = 0
    for chunks in sets:
        for stored in <list?>chunks:
            chunk = span(stored)
            total += chunk.size
            memcpy(spans.extend(sizeof(ByteSpan)), &chunk, sizeof(ByteSpan))
        memset(spans.extend(sizeof(ByteSpan)), 0, sizeof(ByteSpan))
    cdef size_t count = spans.used // sizeof(ByteSpan)
    if total < GIL_WORTH_BYTES:
        hash_each_set(<ByteSpan *>spans.room.data, count, &reader.scratch, rows)
    else:
        with nogil:
            hash_each_set(<ByteSpan *>spans.room.data, count, &reader.scratch, rows)
    return rows.ragged()
