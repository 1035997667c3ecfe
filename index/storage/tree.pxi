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
    # Asks the system to read these bytes of the map from the disk.
    void read_soon(const void *, size_t) nogil

cdef enum:
    # Offsets in the header of a page, which begins with its u64 number.
    PAGE_KIND_AT = 10
    FREE_START_AT = 12
    FREE_END_AT = 14
    # Offsets in the header of a node, which in a leaf begins with the u32 size of its value.
    NODE_FLAGS_AT = 4
    KEY_SIZE_AT = 6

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
    # A position in the tree: the record's key and stored value, and the path to it from the root,
    # as a page and the index of a node in it for each level.
    ByteSpan key, stored
    const uint8_t *pages[MAX_DEPTH]
    size_t nodes[MAX_DEPTH]
    size_t depth


cdef inline size_t node_count(const uint8_t *page) noexcept nogil:
    """Returns the number of nodes in a page, which lists a u16 offset for each after its header."""
    return (load16(page + FREE_START_AT) - PAGE_HEADER) // 2


cdef inline uint64_t child_page(const uint8_t *node) noexcept nogil:
    """Returns the number of the page that a node of a branch points to: its first 48 bits."""
    return load64(node) << 16 >> 16


cdef inline int compare_keys(ByteSpan left, ByteSpan right) noexcept nogil:
    """Returns a negative number, 0 or a positive one as `left` sorts before, with or after `right`.
    """
    cdef size_t i
    for i in range(min(left.size, right.size)):
        if left.data[i] != right.data[i]:
            return left.data[i] - right.data[i]
    return <int>left.size - <int>right.size


cdef inline ByteSpan numbered_key(uint8_t *room, ByteSpan name, uint32_t number) noexcept nogil:
    """Writes the name and then the number, big-endian, to `room`, and returns that key.

    The room needs 8 bytes after the name.
    """
    memcpy(room, name.data, name.size)
    store_field(room + name.size, swap_bytes(number) >> 32, 4)
    return ByteSpan(room, name.size + 4)


@cython.final
cdef class Tree:
    """The records of an LMDB transaction, which must stay open. Threads may share a reader's.

    Given `pages`, it reads them itself and needs no GIL. `damage(key, fault)` makes the error for a
    damaged record.
    """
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
        """Raises the error for a damaged record."""
        raise self.damage((<char *>key.data)[: key.size], fault.decode())

    cdef inline const uint8_t *page(self, uint64_t number) except NULL nogil:
        """Returns the page with this number. Raises CorruptError unless it carries that number."""
        if number >= self.page_count or load64(self.map.data + number * self.page_size) != number:
            raise_damaged("a page is out of place")
        return self.map.data + number * self.page_size

    cdef inline const uint8_t *node(
        self, const uint8_t *page, size_t index, ByteSpan *key
    ) except NULL nogil:
        """Returns a node of the page, and points `key` at its key, once both are known to fit."""
        cdef size_t at = load16(page + PAGE_HEADER + 2 * index)
        if at + NODE_HEADER > self.page_size:
            raise_damaged("a page has a record out of bounds")
        key[0] = ByteSpan(<uint8_t *>page + at + NODE_HEADER, load16(page + at + KEY_SIZE_AT))
        if at + NODE_HEADER + key.size > self.page_size:
            raise_damaged("a page has a record out of bounds")
        return page + at

    cdef inline Py_ssize_t search_page(
        self, const uint8_t *page, bint is_branch, ByteSpan wanted
    ) except -1 nogil:
        """Returns the index of the node to follow in a branch, or of the first key >= `wanted`."""
        # A branch does not store its first key, and is left by its last node that is not greater.
        cdef size_t low = 1 if is_branch else 0, high = node_count(page), middle
        cdef int greatest_passed = 0 if is_branch else -1
        cdef ByteSpan key
        while low < high:
            middle = (low + high) // 2
            self.node(page, middle, &key)
            if compare_keys(key, wanted) <= greatest_passed:
                low = middle + 1
            else:
                high = middle
        return low - 1 if is_branch else low

    cdef int descend(self, uint64_t number, ByteSpan wanted, TreeCursor *place) except -1 nogil:
        """Extends the path from this page down to a leaf's first node that is not before the key.

        That may be one past the leaf's last node, which `arrive` allows for.
        """
        cdef const uint8_t *page
        cdef size_t kind = BRANCH_PAGE, offset, index
        cdef ByteSpan key
        while kind == BRANCH_PAGE:
            page = self.page(number)
            if place.depth > 1:  # seldom cached, and a binary search would wait for line after line
                for offset in range(64, <size_t>SMALL_PAGE, 64):
                    prefetch(page + offset)
            kind = load16(page + PAGE_KIND_AT)
            if place.depth == MAX_DEPTH or not (
                BRANCH_PAGE <= kind <= LEAF_PAGE and 0 < node_count(page) < self.page_size // 8
            ):
                raise_damaged("a page has a wrong header")
            index = self.search_page(page, kind == BRANCH_PAGE, wanted)
            place.pages[place.depth], place.nodes[place.depth] = page, index
            place.depth += 1
            if kind == BRANCH_PAGE:
                number = child_page(self.node(page, index, &key))
        return 0

    cdef int arrive(self, TreeCursor *place) except -1 nogil:
        """Reads the record at the end of the path, and returns False if there is none.

        If the path ends past the last node of a leaf, it moves on to the next leaf.
        """
        cdef const uint8_t *node
        cdef size_t level = place.depth - 1
        if place.nodes[level] == node_count(place.pages[level]):
            while place.nodes[level] + 1 >= node_count(place.pages[level]):
                if level == 0:
                    return False
                level -= 1
            place.nodes[level], place.depth = place.nodes[level] + 1, level + 1
            node = self.node(place.pages[level], place.nodes[level], &place.key)
            self.descend(child_page(node), ByteSpan(NULL, 0), place)
            level = place.depth - 1
            place.nodes[level] = 0
        node = self.node(place.pages[level], place.nodes[level], &place.key)
        cdef const uint8_t *end = place.pages[level] + self.page_size
        place.stored = ByteSpan(place.key.data + place.key.size, load32(node))
        if load16(node + NODE_FLAGS_AT) & OVERFLOW_NODE and end - place.stored.data >= 8:
            place.stored.data = <uint8_t *>self.page(load64(place.stored.data)) + PAGE_HEADER
            end = self.map.data + self.map.size
        if place.stored.size > <size_t>(end - place.stored.data):
            raise_damaged("a page has a record out of bounds")
        return True

    cdef int ask(self, ByteSpan key, bint after, TreeCursor *place) except -1 with gil:
        """Has py-lmdb find the first record from the key on, or after it. False if there is none.

        It uses a cursor of its own, as threads may share the tree.
        """
        cursor = self.txn.cursor()
        start = (<char *>key.data)[: key.size]
        if after:
            start += b"\0"  # the least key that is greater
        if not cursor.set_range(start):
            return False
        found, stored = cursor.item()
        place.key, place.stored = span(found), span(stored)
        return True

    cdef int seek(self, ByteSpan key, TreeCursor *place) except -1 nogil:
        """Moves to the first record from the key on, unchecked. Returns False if there is none."""
        if not self.map.size:
            return self.ask(key, False, place)
        place.depth = 0
        self.descend(self.root, key, place)
        return self.arrive(place)

    cdef int step(self, TreeCursor *place) except -1 nogil:
        """Moves to the next record, unchecked. Returns False if there is none."""
        if not self.map.size:
            return self.ask(place.key, True, place)
        place.nodes[place.depth - 1] += 1
        return self.arrive(place)

    cdef int find(self, ByteSpan key, ByteSpan *value, bint check) except -1 nogil:
        """Returns whether the key has a record, and points `value` at it, less its checksum.

        With `check`, a wrong checksum is an error.
        """
        cdef TreeCursor place
        if not self.seek(key, &place) or compare_keys(key, place.key):
            return False
        if check and self.map.size and place.stored.size > self.page_size:
            # One read for the whole value is quicker than a fault for each page.
            read_soon(place.stored.data - PAGE_HEADER, place.stored.size)
        if (
            place.stored.size < CHECKSUM_BYTES or (check and not is_sealed(key.data, key.size,
            place.stored))
        ):
            self.refuse(key, "fails its checksum")
        value[0] = ByteSpan(place.stored.data, place.stored.size - CHECKSUM_BYTES)
        return True

    cdef inline int require(
        self, ByteSpan name, uint32_t number, ByteSpan *value, bint check
    ) except -1 nogil:
        """Points `value` at the record whose key is a name and a number. It is an error if missing.
        """
        cdef uint8_t room[LONGEST_KEY + 8]
        cdef ByteSpan key = numbered_key(room, name, number)
        return self.find(key, value, check) or self.refuse(key, "is missing")

    def get(self, bytes key not None):
        """Returns the key's value, checked and without its checksum, or None."""
        cdef ByteSpan value
        return (<char *>value.data)[: value.size] if self.find(span(key), &value, True) else None


cdef object read_key(Tree tree, uint8_t table, uint32_t id):
    """Returns the user's key of the set with this id, which is stored as its kind and its bytes."""
    cdef ByteSpan record
    tree.require(ByteSpan(&table, 1), id, &record, True)
    if record.size == 0:
        raise_damaged("the key of a set is missing")
    return decode_element(record.data + 1, record.size - 1, record.data[0])


def read_keys(Tree tree not None, uint8_t table, ids):
    """Returns the user's key of each set id, from this table."""
    return [read_key(tree, table, id) for id in ids]
