# Reads and edits the members of stored sets, going only to the chunks that are concerned.
#
# Uses base: arrays, bits, errors, memory, sorting
# Uses text: shingles, sources
# Uses storage: chunk_writer, chunks, records, tree


cdef inline bint is_chunk_of(const TreeCursor *place, uint8_t table, uint32_t id) noexcept nogil:
    """Returns whether the cursor is at a chunk of the set with this id."""
    return place.key.size == BOUND_KEY_BYTES and place.key.data[0] == table and (
        swap_bytes(load32(place.key.data + 1)) >> 32 == id
    )


cdef inline uint64_t bound_at(const TreeCursor *place) noexcept nogil:
    """Returns the bound of the chunk at the cursor."""
    return swap_bytes(load64(place.key.data + ID_KEY_BYTES))


cdef class ChunkCursor(ChunkReader):
    """Goes through the chunks of one set at a time. `chunk` is the current one, checked."""
    cdef Tree tree
    cdef uint8_t table
    cdef uint32_t id
    cdef TreeCursor place
    cdef ByteSpan chunk

    def __cinit__(self, Tree tree not None, uint8_t table):
        self.tree, self.table = tree, table

    cdef int check(self) except -1 nogil:
        """Returns whether the cursor is still in the set, and then checks and takes its chunk."""
        if not is_chunk_of(&self.place, self.table, self.id):
            return False
        if not is_sealed(self.place.key.data, self.place.key.size, self.place.stored):
            self.tree.refuse(self.place.key, "fails its checksum")
        self.chunk = ByteSpan(self.place.stored.data, self.place.stored.size - CHECKSUM_BYTES)
        return True

    cdef int seek(self, uint32_t id, uint64_t hash) except -1 nogil:
        """Moves to the set's chunk where the hash belongs, and returns whether there is one.

        In a text, that is the first of its chunks.
        """
        cdef uint8_t room[BOUND_KEY_BYTES]
        cdef ByteSpan key = numbered_key(room, ByteSpan(&self.table, 1), id)
        store_field(key.data + key.size, swap_bytes(hash), 8)
        self.id, key.size = id, BOUND_KEY_BYTES
        if not (self.tree.seek(key, &self.place) and self.check()):
            return False
        if hash and not chunk_count(self.chunk) and self.chunk.data[3] != PLAIN_CHUNK:
            return self.seek(id, 0)
        return True

    cdef int step(self) except -1 nogil:
        """Moves to the set's next chunk, and returns whether there is one."""
        return self.tree.step(&self.place) and self.check()

    cdef int next_piece(self) except -1 nogil:
        """Moves on from a piece of a text, after which the set must have another chunk."""
        if not self.step():
            raise_damaged("a stored text is unreadable")
        return 0

    cdef int read(self, ByteSpan *hashes) except -1 nogil:
        """Points `hashes` at those of the chunk. In a text it reads on to the last chunk."""
        read_hashes(self.chunk, &self.scratch, hashes)
        while self.chunk.data[3] == PIECE_CHUNK:
            self.next_piece()
            read_hashes(self.chunk, &self.scratch, hashes)
        return 0


cdef inline bint has_hash(ByteSpan hashes, uint64_t hash) noexcept nogil:
    """Returns whether the hash is among some ascending ones."""
    cdef size_t low = 0, high = hashes.size // 8, middle
    while low < high:
        middle = (low + high) // 2
        if load64(hashes.data + 8 * middle) < hash:
            low = middle + 1
        else:
            high = middle
    return 8 * low < hashes.size and load64(hashes.data + 8 * low) == hash


def holds(Tree tree, uint8_t table, uint32_t id, hashes):
    """Returns for each of the ascending hashes whether the stored set with this id has it."""
    cdef ChunkCursor cursor = ChunkCursor.__new__(ChunkCursor, tree, table)
    cdef ByteSpan wanted = span(hashes), held = ByteSpan(NULL, 0)
    cdef uint64_t bound = 0, hash
    cdef size_t at
    found = []
    for at in range(0, wanted.size, 8):
        hash = load64(wanted.data + at)
        if at == 0 or hash > bound:
            held.size, bound = 0, LAST_KEY
            if cursor.seek(id, hash):
                cursor.read(&held)
                bound = bound_at(&cursor.place)
        found.append(has_hash(held, hash))
    return found


def read_sets(Tree tree, uint8_t table, ids):
    """Returns a `Ragged` of the ascending hashes of the stored sets with these u32 ids."""
    cdef ChunkCursor cursor = ChunkCursor.__new__(ChunkCursor, tree, table)
    cdef RaggedBuilder rows = RaggedBuilder()
    cdef ByteSpan wanted = span(ids), hashes
    cdef size_t at
    cdef bint more
    for at in range(0, wanted.size, 4):
        more = cursor.seek(load32(wanted.data + at), 0)
        while more:
            cursor.read(&hashes)
            memcpy(rows.values.extend(hashes.size), hashes.data, hashes.size)
            more = bound_at(&cursor.place) < LAST_KEY and cursor.step()
        rows.end_row()
    return rows.ragged()


cdef enum:
    SOURCE_AT = 8  # in an editor's buffer, since hashing may read as many bytes before a record


@cython.final
cdef class ChunkEditor:
    """Makes the chunks that replace those in which sets are edited.

    It writes a chunk's members as a source, less the removals and with the additions, and has that
    packed. `stale` lists the keys of the chunks that are left with nothing in their place.
    """
    cdef ChunkCursor cursor
    cdef ChunkPacker packer
    cdef ScratchOwner work
    cdef ByteBuffer source, hashes, additions, addition_starts
    cdef list stale

    def __cinit__(self, ChunkCursor cursor not None, ChunkPacker packer not None):
        self.cursor, self.packer, self.work, self.stale = cursor, packer, ScratchOwner(), []
        self.source, self.hashes = ByteBuffer(), ByteBuffer()
        self.additions, self.addition_starts = ByteBuffer(), ByteBuffer()

    cdef Py_ssize_t sort_additions(self, ByteSpan added) except -1:
        """Puts an entry for each hash of a source of elements in `additions`, and counts them.

        An entry's id is its record's position, and `addition_starts` has the records' offsets.
        """
        self.hashes.used = 0
        cdef size_t count = hash_records(added, self.hashes, &self.addition_starts.room), i
        cdef Entry *entries = <Entry *>self.additions.spare(2 * count * sizeof(Entry))
        for i in range(count):
            entries[i] = Entry(load64(self.hashes.room.data + 8 * i), i)
        return sort_unique_keys(entries, count)

    cdef int append_chunk(self) except -1:
        """Appends the members of the cursor's chunk to the source. A text gives its shingles."""
        cdef ChunkCursor cursor = self.cursor
        cdef ByteSpan part
        if not self.packer.keep:
            cursor.read(&part)
        elif chunk_count(cursor.chunk):
            return append_records(cursor.chunk, &cursor.scratch, self.source)
        else:
            while not expand_text(cursor.chunk, &cursor.scratch, &part):
                self.stale.append((<char *>cursor.place.key.data)[: cursor.place.key.size])
                cursor.next_piece()
            records = element_source(shingles((<char *>part.data)[: part.size]))[1:]
            part = span(records)
        memcpy(self.source.extend(part.size), part.data, part.size)
        return 0

    cdef int remove(self, ByteSpan removed) except -1:
        """Takes the members with these ascending hashes out of the source."""
        cdef uint8_t *data = self.source.room.data + SOURCE_AT
        cdef size_t total = self.source.used - SOURCE_AT, kept = 1, start = 1, first, i
        self.hashes.used = 0
        cdef size_t count = hash_in_order(ByteSpan(data, total), self.hashes, &self.work.scratch)
        cdef const size_t *starts = <size_t *>self.work.scratch.starts.data
        for i in range(count):
            if has_hash(removed, load64(self.hashes.room.data + 8 * i)):
                first = starts[i] if self.packer.keep else 1 + 8 * i
                memmove(data + kept, data + start, first - start)
                kept += first - start
                start = starts[i + 1] if self.packer.keep else first + 8
        memmove(data + kept, data + start, total - start)
        self.source.used = SOURCE_AT + kept + total - start
        return 0

    cdef int append_addition(self, ByteSpan added, Entry addition) except -1:
        """Appends one of the added members to the source."""
        cdef const size_t *start = <size_t *>self.addition_starts.room.data + addition.id
        cdef size_t size = start[1] - start[0]
        if self.packer.keep:
            memcpy(self.source.extend(size), added.data + start[0], size)
        else:
            store_field(self.source.extend(8), addition.key, 8)
        return 0

    cdef int edit(
        self, uint32_t id, const uint64_t *removed, size_t removals, ByteSpan added
    ) except -1:
        """Edits one set, given the ascending hashes to remove and the source of its additions."""
        cdef size_t additions = self.sort_additions(added), next_added = 0, next_removed = 0, first
        cdef const Entry *entries = <Entry *>self.additions.room.data
        cdef uint64_t hash, bound
        cdef bint found
        while True:
            hash = entries[next_added].key if next_added < additions else LAST_KEY
            hash = min(hash, removed[next_removed]) if next_removed < removals else hash
            found = self.cursor.seek(id, hash)
            if not (additions or removals or found and not chunk_count(self.cursor.chunk)):
                return 0
            self.source.used = SOURCE_AT
            self.source.extend(1)[0] = ELEMENTS if self.packer.keep else HASHES
            if found:
                self.append_chunk()
            bound, first = bound_at(&self.cursor.place) if found else LAST_KEY, next_removed
            if bound < hash:
                raise_damaged("a chunk of members is out of order")
            while next_removed < removals and removed[next_removed] <= bound:
                next_removed += 1
            if next_removed > first:
                self.remove(ByteSpan(<uint8_t *>(removed + first), 8 * (next_removed - first)))
            while next_added < additions and entries[next_added].key <= bound:
                self.append_addition(added, entries[next_added])
                next_added += 1
            self.repack(id, bound, found)
            if next_added == additions and next_removed == removals:
                return 0

    cdef int repack(self, uint32_t id, uint64_t bound, bint replaces) except -1:
        """Packs the source as a set's chunks up to a bound, which may replace the cursor's."""
        cdef ByteSpan source = ByteSpan(
            self.source.room.data + SOURCE_AT, self.source.used - SOURCE_AT
        )
        if source.size == 1 and replaces:
            self.stale.append((<char *>self.cursor.place.key.data)[:BOUND_KEY_BYTES])
        self.packer.owner, self.packer.last_bound = id, bound
        self.packer.hashes.values.used = 0  # nobody wants them
        return self.packer.add_source(source, &self.work.scratch)


def edit_chunks(
    Tree tree, uint8_t table, ids, removed, list added not None, bint keep, size_t limit,
    bint compact
):
    """Returns the keys to delete, and the chunks to store with their sets' ids and their bounds."""
    cdef ChunkPacker packer = ChunkPacker(keep, limit, compact)
    cdef ChunkEditor editor = ChunkEditor(ChunkCursor(tree, table), packer)
    cdef RaggedView removals = open_ragged(removed)
    cdef ByteSpan sets = span(ids)
    cdef size_t i
    if not sets.size // 4 == removals.count == <size_t>len(added):
        raise_misfit()
    for i in range(removals.count):
        editor.edit(
            load32(sets.data + 4 * i), removals.values + removals.offsets[i],
            ragged_row_size(removals, i), span(<bytes?>added[i])
        )
    return (editor.stale, *packer.results())
