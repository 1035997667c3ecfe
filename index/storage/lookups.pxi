# Look-ups and scans that damage to LMDB's own pages can neither crash nor mislead.
#
# Uses base: bits, errors, memory
# Uses storage: records, tree

from lshdb.kernels.reference import lookups as by_cursor

cdef bytes AFTER_ALL = b"\xff" * (LONGEST_KEY + 1)


cdef size_t node_bytes(Tree tree, const uint8_t *page, size_t index) except 0:
    cdef ByteSpan key
    cdef const uint8_t *node = tree.node(page, index, &key)
    cdef size_t size = NODE_HEADER + key.size
    if load16(page + 10) == LEAF_PAGE:
        size += 8 if load16(node + 4) & OVERFLOW_NODE else load32(node)
    return size + size % 2


cdef int require_whole(Tree tree, const uint8_t *page) except -1:
    """A page whose count has shrunk hides its last nodes, but they still take up their room."""
    cdef size_t index, room = load16(page + 14)
    for index in range(node_count(page)):
        room += node_bytes(tree, page, index)
    if room != tree.page_size:
        raise_damaged("a page does not add up")
    return 0


cdef int require_in_range(Tree tree, TreeCursor *place) except -1:
    """A wrong pointer leads to a page whose keys lie outside those that its branches allow."""
    cdef size_t level, index, leaf = place.depth - 1
    cdef ByteSpan first, last, bound
    tree.node(place.pages[leaf], 0, &first)
    tree.node(place.pages[leaf], node_count(place.pages[leaf]) - 1, &last)
    for level in range(leaf):
        index = place.nodes[level]
        if index:
            tree.node(place.pages[level], index, &bound)
            if compare_keys(first, bound) < 0:
                raise_damaged("a page is out of place")
        if index + 1 < node_count(place.pages[level]):
            tree.node(place.pages[level], index + 1, &bound)
            if compare_keys(last, bound) >= 0:
                raise_damaged("a page is out of place")
    return 0


cdef int require_sound_way(Tree tree, TreeCursor *place) except -1:
    """Damage on the way to a leaf sends a search to one of its ends."""
    cdef TreeCursor other
    cdef size_t level
    require_in_range(tree, place)
    for level in range(place.depth):
        require_whole(tree, place.pages[level])
    for key in b"", AFTER_ALL:
        other.depth = 0
        tree.descend(tree.root, span(key), &other)
        if other.depth != place.depth:
            raise_damaged("a pointer skips a level of the tree")
    return 0


cdef int step_back(Tree tree, TreeCursor *place) except -1:
    """To the record before the place. False if there is none."""
    cdef size_t level = place.depth - 1
    cdef const uint8_t *node
    while place.nodes[level] == 0:
        if level == 0:
            return False
        level -= 1
    place.nodes[level] -= 1
    if level < place.depth - 1:
        node, place.depth = tree.node(place.pages[level], place.nodes[level], &place.key), level + 1
        tree.descend(load64(node) << 16 >> 16, span(AFTER_ALL), place)
        place.nodes[place.depth - 1] = node_count(place.pages[place.depth - 1]) - 1
    return tree.arrive(place)


cdef int require_beside(Tree tree, TreeCursor *place, ByteSpan key, int side) except -1:
    if not is_sealed(place.key.data, place.key.size, place.stored):
        tree.refuse(place.key, "fails its checksum")
    if compare_keys(place.key, key) * side <= 0:
        tree.refuse(key, "cannot be looked up: the keys are out of order")
    return 0


def look_up(Tree tree not None, bytes key not None):
    cdef ByteSpan wanted = span(key), value
    cdef TreeCursor before, after
    cdef size_t leaf
    if not tree.map.size:
        return by_cursor.through_lmdb(tree.txn, tree.damage, key)
    if tree.find(wanted, &value, True):
        return (<char *>value.data)[: value.size]
    before.depth = 0
    tree.descend(tree.root, wanted, &before)
    leaf = before.depth - 1
    if before.nodes[leaf] in (0, node_count(before.pages[leaf])):
        require_sound_way(tree, &before)
    after = before
    if tree.arrive(&after):
        require_beside(tree, &after, wanted, 1)
    if step_back(tree, &before):
        require_beside(tree, &before, wanted, -1)
    return None


def records_from(Tree tree not None, bytes start not None):
    return _records_from(tree, start) if tree.map.size else by_cursor.scan_lmdb(tree.txn, start)


def _records_from(Tree tree, bytes start):
    cdef TreeCursor place
    cdef ByteSpan last = span(start)
    cdef bint first = True, more = tree.seek(last, &place)
    while more:
        if compare_keys(place.key, last) < (not first):
            tree.refuse(place.key, "is out of order")
        yield (<char *>place.key.data)[: place.key.size], (<char *>place.stored.data)[: place.stored.size]
        last, first = place.key, False
        more = tree.step(&place)
