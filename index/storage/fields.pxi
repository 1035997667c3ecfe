# The keys of an ordered fields table. lshdb.kernels.field_keys describes them.
#
# Uses base: arrays, bits, elements, memory, sorting
# Uses storage: records

from lshdb.kernels import field_keys as _field_keys

cdef enum:
    VALUE_ROLE, ITEM_ROLE, KIND_ROLE, UNSURE_ROLE, PREFIX_ROLE
    TRIE_CHUNK = 5
    TRIE_CHUNK_BITS = 43

cdef size_t MAX_TRIE_DEPTH = _field_keys.MAX_DEPTH, MAX_LIST_ITEMS = _field_keys.MAX_ITEMS
cdef uint64_t HASHED_KEY = _field_keys.HASHED


@cython.final
cdef class FieldKeyMaker:
    """Makes the keys of one set's metadata after another, in memory that it reuses."""
    cdef Allocation spelling
    cdef ByteBuffer entries  # the set's keys so far, each with the number of its field
    cdef ByteBuffer seeds  # of those fields

    def __cinit__(self):
        self.entries, self.seeds = ByteBuffer(), ByteBuffer()

    def __dealloc__(self):
        free(self.spelling.data)

    cdef ByteSpan spell(self, value) except *:
        """Returns the value's spelling, which is valid until the next call."""
        cdef ElementBytes text
        cdef ByteSpan spelt
        cdef uint8_t *target
        cdef long long whole
        cdef int overflow
        if read_ascii(<PyObject *>value, &text):
            target = reserve(&self.spelling, 1 + text.size)
            target[0] = ord("s")
            memcpy(target + 1, text.data, text.size)
            return ByteSpan(target, 1 + text.size)
        if type(value) is float and value == value:
            return self.spell_double(value)
        if type(value) is int:
            whole = PyLong_AsLongLongAndOverflow(value, &overflow)
            if not overflow and -(1LL << 53) <= whole <= 1LL << 53:
                return self.spell_double(<double>whole)
        owner = _field_keys.spell(value)
        spelt = span(owner)
        target = reserve(&self.spelling, spelt.size)
        memcpy(target, spelt.data, spelt.size)
        return ByteSpan(target, spelt.size)

    cdef ByteSpan spell_double(self, double number) except *:
        """Returns the spelling of a double that is not NaN."""
        cdef uint8_t *target = reserve(&self.spelling, 9)
        cdef uint64_t magnitude = load64(<uint8_t *>&number) & ~HASHED_KEY
        cdef uint64_t bits = HASHED_KEY - magnitude if number < 0 else HASHED_KEY + magnitude
        target[0] = ord("d")
        store_field(target + 1, swap_bytes(bits), 8)
        return ByteSpan(target, 9 - trailing_zeros(bits) // 8)

    cdef inline int add(self, uint64_t key, size_t field) except -1:
        """Notes a key of the field with this number."""
        (<Entry *>self.entries.extend(sizeof(Entry)))[0] = Entry(key, field)
        return 0

    cdef inline int add_hash(self, size_t field, int role, ByteSpan data) except -1:
        """Notes the hashed key of these bytes in a role."""
        cdef uint64_t seed = load64(self.seeds.room.data + 8 * field)
        return self.add(xxh3(data.data, data.size, seed + role) | HASHED_KEY, field)

    cdef int add_chunks(self, size_t field, ByteSpan spelt) except -1:
        """Notes a spelling's key in each node of the trie that it passes through."""
        cdef uint64_t seed = load64(self.seeds.room.data + 8 * field), node, chunk
        cdef size_t depth, start, left
        for depth in range(MAX_TRIE_DEPTH):
            start, chunk = 1 + depth * TRIE_CHUNK, 0
            left = min(spelt.size - start, <size_t>TRIE_CHUNK + 1)
            memcpy(&chunk, spelt.data + start, min(left, <size_t>TRIE_CHUNK))
            chunk = swap_bytes(chunk) >> (64 - 8 * TRIE_CHUNK)
            node = xxh3(spelt.data, start, seed + PREFIX_ROLE) >> (TRIE_CHUNK_BITS + 1)
            self.add(node << TRIE_CHUNK_BITS | chunk << 3 | left, field)
            if left <= TRIE_CHUNK:
                break
        return 0

    cdef int add_field(self, name, value) except -1:
        """Notes the keys of one field."""
        cdef size_t field = self.seeds.used // 8
        cdef ByteSpan spelt = self.spell(name)
        store_field(self.seeds.extend(8), xxh3(spelt.data, spelt.size, 0), 8)
        spelt = self.spell(value)
        cdef uint8_t kind = spelt.data[0]
        self.add_hash(field, KIND_ROLE, ByteSpan(spelt.data, 1))
        if kind in b"dst":
            self.add_chunks(field, spelt)
        if kind not in b"lo":
            self.add_hash(field, VALUE_ROLE, spelt)
        elif kind == ord("l") and <size_t>len(value) > MAX_LIST_ITEMS:
            self.add_hash(field, UNSURE_ROLE, ByteSpan(spelt.data, 0))
        elif kind == ord("l"):
            for item in value:
                spelt = self.spell(item)
                if spelt.data[0] not in b"lo":
                    self.add_hash(field, ITEM_ROLE, spelt)
        return 0

    cdef size_t sort(self) except? 0:
        """Sorts the keys so far, and returns their number."""
        cdef size_t count = self.entries.used // sizeof(Entry)
        cdef Entry *spare = <Entry *>self.entries.spare(self.entries.used)
        radix_sort(spare - count, spare, count)
        return count

    cdef int append_keys(self, dict meta, ByteBuffer keys) except -1:
        """Appends a set's distinct keys, ascending. Fields that share a node are marked unsure."""
        cdef Entry *entries
        cdef Entry left, right
        cdef size_t count, i
        self.entries.used = self.seeds.used = 0
        for name, value in meta.items():
            self.add_field(name, value)
        count = self.sort()
        for i in range(1, count):
            entries = <Entry *>self.entries.room.data
            left, right = entries[i - 1], entries[i]
            if right.key < HASHED_KEY and (left.key ^ right.key) >> TRIE_CHUNK_BITS == 0:
                self.add_hash(left.id, UNSURE_ROLE, ByteSpan(self.spelling.data, 0))
                self.add_hash(right.id, UNSURE_ROLE, ByteSpan(self.spelling.data, 0))
        if self.entries.used > count * sizeof(Entry):
            count = self.sort()
        entries = <Entry *>self.entries.room.data
        for i in range(count):
            if i == 0 or entries[i].key != entries[i - 1].key:
                store_field(keys.extend(8), entries[i].key, 8)
        return 0


def ordered_keys(list metas):
    """Returns a row of ascending keys for each set's metadata, which is a dict or None."""
    cdef FieldKeyMaker maker = FieldKeyMaker()
    cdef RaggedBuilder rows = RaggedBuilder()
    for meta in metas:
        if meta:
            maker.append_keys(meta, rows.values)
        rows.end_row()
    return rows.ragged()
