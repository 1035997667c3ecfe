# Copies records from one generation to the next, checked, and with their sets renumbered.
#
# Uses base: arrays, bits, errors, memory
# Uses storage: chunks, members, records, tree

cdef uint32_t NO_SET = layout.REMOVED, PURGED = _sources.PURGED


@cython.final
cdef class RecordCopier:
    """Iterates over (key, stored value) for the records from the key `start` up to `stop`.

    See the reference for the arguments, and for the counters that it keeps.
    """
    cdef Tree tree
    cdef TreeCursor place
    cdef bytes stop
    cdef object new_ids
    cdef ByteSpan ids, last, end
    cdef bint more, id_in_value
    cdef size_t limit, given
    cdef readonly size_t seen, copied, size

    def __cinit__(
        self, Tree tree not None, bytes start not None, bytes stop not None, new_ids,
        bint id_in_value, size_t limit
    ):
        self.tree, self.stop, self.end = tree, stop, span(stop)
        self.new_ids, self.id_in_value, self.limit = new_ids, id_in_value, limit
        self.ids = ByteSpan(NULL, 0) if new_ids is None else span(new_ids)
        self.more = tree.seek(span(start), &self.place)
        if self.more and compare_keys(self.place.key, span(start)) < 0:
            tree.refuse(self.place.key, "is out of order")

    @property
    def done(self):
        return not self.more or compare_keys(self.place.key, self.end) >= 0

    def __iter__(self):
        self.given = 0
        return self

    def __next__(self):
        cdef ByteSpan last
        while self.given < self.limit and self.more and compare_keys(self.place.key, self.end) < 0:
            record, last = self.copy(), self.place.key
            self.seen += 1
            self.more = self.tree.step(&self.place)
            if self.more and compare_keys(self.place.key, last) <= 0:
                self.tree.refuse(self.place.key, "is out of order")
            if record is not None:
                return record
        raise StopIteration

    cdef tuple copy(self):
        """Returns the record at the cursor under its set's new id, or None if that is purged."""
        cdef ByteSpan key = self.place.key, stored = self.place.stored
        if not is_sealed(key.data, key.size, stored):
            self.tree.refuse(key, "fails its checksum")
        cdef uint32_t old = 0, new = 0
        if self.new_ids is not None:
            if stored.size < 4 + CHECKSUM_BYTES if self.id_in_value else key.size < ID_KEY_BYTES:
                self.tree.refuse(key, "has a wrong length")
            old = swap_bytes(load32(stored.data if self.id_in_value else key.data + 1)) >> 32
            new = load32(self.ids.data + 4 * <size_t>old) if old < self.ids.size // 4 else NO_SET
            if new == PURGED:
                return None
            if new == NO_SET:
                raise_damaged("a record belongs to no set")
        # New objects, never the shared ones of a single byte, since they may be changed.
        name = PyBytes_FromStringAndSize(NULL, key.size)
        value = PyBytes_FromStringAndSize(NULL, stored.size)
        key.data = <uint8_t *>memcpy(PyBytes_AS_STRING(name), key.data, key.size)
        stored.data = <uint8_t *>memcpy(PyBytes_AS_STRING(value), stored.data, stored.size)
        self.copied += 1
        self.size += key.size + stored.size
        self.given += key.size + stored.size + NODE_HEADER
        if new != old:
            new = swap_bytes(new) >> 32
            memcpy(stored.data if self.id_in_value else key.data + 1, &new, 4)
            stored.size -= CHECKSUM_BYTES
            store_field(stored.data + stored.size, checksum(key.data, key.size, stored), 8)
        return name, value


def thin_sets(Tree tree not None, uint8_t table, size_t least):
    """Returns the ids of the sets whose chunks of members, less one, average under `least` bytes.
    """
    cdef TreeCursor place
    cdef ByteBuffer found = ByteBuffer()
    cdef ByteSpan chunk
    cdef size_t chunks, size
    cdef uint32_t id
    cdef bint more
    with nogil:
        more = tree.seek(ByteSpan(&table, 1), &place)
        while more and place.key.size == BOUND_KEY_BYTES and place.key.data[0] == table:
            id, chunks, size = swap_bytes(load32(place.key.data + 1)) >> 32, 0, 0
            while more and is_chunk_of(&place, table, id):
                # Most sets have one chunk, which this spares reading.
                if (chunks or bound_at(&place) < LAST_KEY) and place.stored.size > CHECKSUM_BYTES:
                    chunk = ByteSpan(place.stored.data, place.stored.size - CHECKSUM_BYTES)
                    if chunk_count(chunk):
                        chunks, size = chunks + 1, size + unpacked_size(chunk)
                more = tree.step(&place)
            if chunks and size < (chunks - 1) * least:
                memcpy(found.extend(4), &id, 4)
    return found.array(U32)
