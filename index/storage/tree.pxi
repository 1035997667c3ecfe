# Finds and checks records in LMDB's B+ tree, without the GIL.
#
# py-lmdb gives the GIL up for every record, even in `getmulti`, and beside a busy thread it takes
# up to 5 ms to come back: that made a search 70 times as slow. So the pages of a committed state
# are read here; lshdb.store.engine.pages describes them. No byte is trusted: a damaged page may
# hide a record, but leads nowhere outside the map. Without the pages, py-lmdb is asked.
#
# Uses base: bits, elements, errors, memory
# Uses storage: records

cdef extern from *:
    """
    #ifdef _WIN32
    #define read_soon(start, size) ((void)0)
    #else
    #include <sys/mman.h>
    #define read_soon(start, size) posix_madvise((void *)(start), size, POSIX_MADV_WILLNEED)
    #endif
    """
    void read_soon(const void *, size_t) nogil

cdef enum:
    SMALL_PAGE = 4096
    PAGE_HEADER = 16
    NODE_HEADER = 8
    BRANCH_PAGE = 1
    LEAF_PAGE = 2
    OVERFLOW_NODE = 1  # a node whose value has pages of its own
    MAX_DEPTH = 32
    LONGEST_KEY = 511

cdef struct TreeCursor:
    # A record, and the way to it.
    ByteSpan key, stored
    const uint8_t *pages[MAX_DEPTH]
    size_t nodes[MAX_DEPTH]
    size_t depth


cdef inline size_t node_count(const uint8_t *page) noexcept nogil:
    return (load16(page + 12) - PAGE_HEADER) // 2


cdef inline int compare_keys(ByteSpan a, ByteSpan b) noexcept nogil:
    cdef size_t i
    for i in range(min(a.size, b.size)):
        if a.data[i] != b.data[i]:
            return a.data[i] - b.data[i]
    return <int>a.size - <int>b.size


cdef inline ByteSpan numbered_key(uint8_t *room, ByteSpan name, uint32_t number) noexcept nogil:
    """The name, then the number. It needs room for 8 bytes after the name."""
    memcpy(room, name.data, name.size)
    store_field(room + name.size, swap_bytes(number) >> 32, 4)
    return ByteSpan(room, name.size + 4)


@cython.final
cdef class Tree:
    cdef object txn, damage
    cdef ByteSpan map  # empty, if LMDB must be asked
    cdef size_t page_size, page_count, root

    def __cinit__(self, txn, damage, pages=None):
        self.txn, self.damage = txn, damage
        if pages is not None:
            memory, self.page_size, self.root = pages
            self.map = span(memory)
            self.page_count = self.map.size // max(self.page_size, 1u)

    cdef int refuse(self, ByteSpan key, const char *fault) except -1 with gil:
        raise self.damage((<char *>key.data)[: key.size], fault.decode())

    cdef inline const uint8_t *page(self, uint64_t number) except NULL nogil:
        if number >= self.page_count or load64(self.map.data + number * self.page_size) != number:
            raise_damaged("a page is out of place")
        return self.map.data + number * self.page_size

    cdef inline const uint8_t *node(self, const uint8_t *page, size_t index, ByteSpan *key) except NULL nogil:
        cdef size_t at = load16(page + PAGE_HEADER + 2 * index)
        if at + NODE_HEADER > self.page_size or at + NODE_HEADER + load16(page + at + 6) > self.page_size:
            raise_damaged("a page has a record out of bounds")
        key[0] = ByteSpan(<uint8_t *>page + at + NODE_HEADER, load16(page + at + 6))
        return page + at

    cdef int descend(self, uint64_t number, ByteSpan wanted, TreeCursor *place) except -1 nogil:
        """From this page to the leaf for the key, and there to the first node that is not before it."""
        cdef const uint8_t *page
        cdef size_t low, high, kind = BRANCH_PAGE
        cdef ByteSpan key
        while kind == BRANCH_PAGE:
            page = self.page(number)
            if place.depth > 1:  # seldom cached, and a binary search would wait for line after line
                for low in range(64, SMALL_PAGE, 64):
                    prefetch(page + low)
            kind, high = load16(page + 10), node_count(page)
            if place.depth == MAX_DEPTH or not (BRANCH_PAGE <= kind <= LEAF_PAGE and 0 < high < self.page_size // 8):
                raise_damaged("a page has a wrong header")
            low = kind == BRANCH_PAGE  # its first key is not stored, and a key equal to ours is passed
            while low < high:
                self.node(page, (low + high) // 2, &key)
                if compare_keys(key, wanted) < (kind == BRANCH_PAGE):
                    low = (low + high) // 2 + 1
                else:
                    high = (low + high) // 2
            low -= kind == BRANCH_PAGE
            place.pages[place.depth], place.nodes[place.depth] = page, low
            place.depth += 1
            if kind == BRANCH_PAGE:
                number = load64(self.node(page, low, &key)) << 16 >> 16
        return 0

    cdef int arrive(self, TreeCursor *place) except -1 nogil:
        """Reads the record at the place, or after the end of a leaf the next. False if there is none."""
        cdef const uint8_t *node
        cdef size_t level = place.depth - 1
        if place.nodes[level] == node_count(place.pages[level]):
            while place.nodes[level] + 1 >= node_count(place.pages[level]):
                if level == 0:
                    return False
                level -= 1
            place.nodes[level], place.depth = place.nodes[level] + 1, level + 1
            node = self.node(place.pages[level], place.nodes[level], &place.key)
            self.descend(load64(node) << 16 >> 16, ByteSpan(NULL, 0), place)
            level = place.depth - 1
            place.nodes[level] = 0
        node = self.node(place.pages[level], place.nodes[level], &place.key)
        cdef const uint8_t *end = place.pages[level] + self.page_size
        place.stored = ByteSpan(place.key.data + place.key.size, load32(node))
        if load16(node + 4) & OVERFLOW_NODE and end - place.stored.data >= 8:
            place.stored.data = <uint8_t *>self.page(load64(place.stored.data)) + PAGE_HEADER
            end = self.map.data + self.map.size
        if place.stored.size > <size_t>(end - place.stored.data):
            raise_damaged("a page has a record out of bounds")
        return True

    cdef int ask(self, ByteSpan key, bint after, TreeCursor *place) except -1 with gil:
        """With a cursor of its own, as threads may share the tree."""
        cursor = self.txn.cursor()
        if not cursor.set_range((<char *>key.data)[: key.size] + b"\0"[:after]):
            return False
        found, stored = cursor.item()
        place.key, place.stored = span(found), span(stored)
        return True

    cdef int seek(self, ByteSpan key, TreeCursor *place) except -1 nogil:
        """Goes to the first record from the key on, unchecked. False if there is none."""
        if not self.map.size:
            return self.ask(key, False, place)
        place.depth = 0
        self.descend(self.root, key, place)
        return self.arrive(place)

    cdef int step(self, TreeCursor *place) except -1 nogil:
        if not self.map.size:
            return self.ask(place.key, True, place)
        place.nodes[place.depth - 1] += 1
        return self.arrive(place)

    cdef int find(self, ByteSpan key, ByteSpan *value, bint check) except -1 nogil:
        """Whether there is such a record. Its value comes without the checksum."""
        cdef TreeCursor place
        if not self.seek(key, &place) or compare_keys(key, place.key):
            return False
        if check and self.map.size and place.stored.size > self.page_size:
            read_soon(place.stored.data - PAGE_HEADER, place.stored.size)  # at once, not by the page
        if place.stored.size < CHECKSUM_BYTES or (check and not is_sealed(key.data, key.size, place.stored)):
            self.refuse(key, "fails its checksum")
        value[0] = ByteSpan(place.stored.data, place.stored.size - CHECKSUM_BYTES)
        return True

    cdef inline int require(self, ByteSpan name, uint32_t number, ByteSpan *value, bint check) except -1 nogil:
        cdef uint8_t room[LONGEST_KEY + 8]
        cdef ByteSpan key = numbered_key(room, name, number)
        return self.find(key, value, check) or self.refuse(key, "is missing")

    def get(self, bytes key not None):
        cdef ByteSpan value
        return (<char *>value.data)[: value.size] if self.find(span(key), &value, True) else None


cdef object read_key(Tree tree, uint8_t table, uint32_t id):
    cdef ByteSpan record
    tree.require(ByteSpan(&table, 1), id, &record, True)
    if record.size == 0:
        raise_damaged("the key of a set is missing")
    return decode_element(record.data + 1, record.size - 1, record.data[0])


def read_keys(Tree tree not None, uint8_t table, ids):
    return [read_key(tree, table, id) for id in ids]
