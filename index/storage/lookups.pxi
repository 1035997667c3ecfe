# Look-ups and scans that damage to LMDB's own pages can neither crash nor mislead.
#
# Uses base: bits, errors, memory
# Uses storage: records, tree

from lshdb.kernels.reference import lookups as by_cursor

cdef bytes AFTER_ALL = b"\xff" * (LONGEST_KEY + 1)  # sorts after every key


cdef size_t node_bytes(Tree tree, const uint8_t *page, size_t index) except 0:
    """Returns the room that a node takes in its page, which is an even number of bytes."""
    cdef ByteSpan key
    cdef const uint8_t *node = tree.node(page, index, &key)
    cdef size_t size = NODE_HEADER + key.size
    if load16(page + PAGE_KIND_AT) == LEAF_PAGE:
        size += 8 if load16(node + NODE_FLAGS_AT) & OVERFLOW_NODE else load32(node)
    return size + size % 2


cdef int require_whole(Tree tree, const uint8_t *page) except -1:
    """Raises CorruptError unless the page's nodes fill the room after its free space.

    A page whose count has shrunk hides its last nodes, but they still take up their room.
    """
    cdef size_t index, room = load16(page + FREE_END_AT)
    for index in range(node_count(page)):
        room += node_bytes(tree, page, index)
    if room != tree.page_size:
        raise_damaged("a page does not add up")
    return 0


cdef int require_in_range(Tree tree, TreeCursor *place) except -1:
    """Raises CorruptError unless the leaf's keys lie within the bounds that its branches give.

    A wrong pointer leads to a page whose keys lie outside them.
    """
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
    """Raises CorruptError if a page on the path is damaged, or the path has a wrong depth.

    Such damage sends a search to one end of a leaf, so only those searches need this check.
    """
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
    """Moves to the record before the cursor. Returns False if there is none."""
    cdef size_t level = place.depth - 1
    cdef const uint8_t *node
    while place.nodes[level] == 0:
        if level == 0:
            return False
        level -= 1
    place.nodes[level] -= 1
    if level < place.depth - 1:
        node = tree.node(place.pages[level], place.nodes[level], &place.key)
        place.depth = level + 1
        tree.descend(child_page(node), span(AFTER_ALL), place)
        place.nodes[place.depth - 1] = node_count(place.pages[place.depth - 1]) - 1
    return tree.arrive(place)


cdef int require_beside(Tree tree, TreeCursor *place, ByteSpan key, int side) except -1:
    """Raises unless the cursor's record is sound, and after (`side` 1) or before (-1) the key."""
    if not is_sealed(place.key.data, place.key.size, place.stored):
        tree.refuse(place.key, "fails its checksum")
    if compare_keys(place.key, key) * side <= 0:
        tree.refuse(key, "cannot be looked up: the keys are out of order")
    return 0


cdef int require_order_around(Tree tree, const uint8_t *page, size_t index) except -1:
    """Raises CorruptError unless the two keys before a leaf's `index` and the two from it ascend.

    A node's damaged offset may lead to another sound node, which sends a search the wrong way.
    """
    cdef ByteSpan earlier, later
    cdef size_t at
    for at in range(max(index, <size_t>2) - 1, min(index + 2, <size_t>node_count(page))):
        tree.node(page, at - 1, &earlier)
        tree.node(page, at, &later)
        if compare_keys(earlier, later) >= 0:
            raise_damaged("the keys of a page are out of order")
    return 0


def look_up(Tree tree not None, bytes key not None):
    """Returns the key's value like `Tree.get`, but None only if no damage is hiding the record.

    A key is proved absent by the sound records on both sides of where it would be.
    """
    cdef ByteSpan wanted = span(key), value
    cdef TreeCursor before, after
    cdef size_t leaf
    if not tree.map.size:
        return by_cursor.look_up_in_lmdb(tree.txn, tree.damage, key)
    if tree.find(wanted, &value, True):
        return (<char *>value.data)[: value.size]
    before.depth = 0
    tree.descend(tree.root, wanted, &before)
    leaf = before.depth - 1
    cdef const uint8_t *page = before.pages[leaf]
    cdef size_t index = before.nodes[leaf]
    if index in (0, node_count(page)):
        require_sound_way(tree, &before)
    after = before
    if tree.arrive(&after):
        require_beside(tree, &after, wanted, 1)
    if step_back(tree, &before):
        require_beside(tree, &before, wanted, -1)
    require_order_around(tree, page, index)
    return None


def records_from(Tree tree not None, bytes start not None):
    """Returns an iterator of (key, stored value), unchecked, in order from `start` on."""
    return _records_from(tree, start) if tree.map.size else by_cursor.scan_lmdb(tree.txn, start)


def _records_from(Tree tree, bytes start):
    """Yields the records for `records_from` out of the pages, and checks that their keys ascend."""
    cdef TreeCursor place
    cdef ByteSpan last = span(start)
    cdef bint more = tree.seek(last, &place)
    cdef int least_order = 0  # the first key may equal `start`, and each later one must be greater
    while more:
        if compare_keys(place.key, last) < least_order:
            tree.refuse(place.key, "is out of order")
        key = (<char *>place.key.data)[: place.key.size]
        yield key, (<char *>place.stored.data)[: place.stored.size]
        last, least_order = place.key, 1
        more = tree.step(&place)
