# Finds the sets that the runs of a table list under a range of keys.
#
# Each entry flips its set's bit, so a removal undoes its addition in whichever order they are met.
#
# Uses base: arrays, bits, errors, memory, sorting
# Uses storage: blocks, cursors, groups, runs

cdef struct RangeScan:
    # The keys from `low` to `high` inclusive, and the bitmap of `words` words that they flip.
    uint64_t low, high
    uint64_t *bitmap
    size_t words
    Allocation unpacked  # room for the ids of a group


cdef inline int flip_bits(RangeScan *scan, size_t word, uint64_t bits) except -1 nogil:
    """Flips some bits of one word of the bitmap."""
    if word >= scan.words:
        raise_damaged("an id is out of range")
    scan.bitmap[word] ^= bits
    return 0


cdef int flip_row(RangeScan scan, PostingRow ids) except -1 nogil:
    """Flips the bit of each id in an array or a bitmap."""
    cdef size_t i
    cdef uint64_t id
    if ids.width == 0:
        for i in range(row_length(&ids)):
            flip_bits(&scan, ids.base // 64 + i, load64(ids.data + 8 * i))
        return 0
    for i in range(row_length(&ids)):
        id = ids.base + load_field(ids.data + i * ids.width, ids.width)
        flip_bits(&scan, id // 64, <uint64_t>1 << id % 64)
    return 0


cdef int flip_group(RangeScan scan, GroupReader group, uint32_t first_id) except -1 nogil:
    """Flips the bit of each id in those of a group's lists whose keys are in the range."""
    cdef uint32_t *ids = <uint32_t *>scan.unpacked.data
    cdef size_t count = 0, i
    while group.key >= scan.low:
        if group.key <= scan.high:
            unpack_list(&group, first_id, ids + count, 1)
            count += list_length(&group)
        if not next_list(&group):
            break
    for i in range(count):
        flip_bits(&scan, ids[i] // 64, <uint64_t>1 << ids[i] % 64)
    return 0


cdef int flip_block(RangeScan *scan, ByteSpan source) except -1 nogil:
    """Flips the bit of each of a block's entries that is in the range."""
    cdef BlockView block
    cdef PostingRow ids
    cdef GroupReader group
    cdef size_t row
    open_block(source, &block)
    cdef uint64_t field = (max(scan.low, block.first_key) - block.first_key) >> block.key_shift
    for row in range(lower_bound(block.keys, block.key_width, block.rows, field, 0), block.rows):
        if open_row(&block, row, &ids, &group):
            reserve(&scan.unpacked, 4 * group.shape.ids)
            flip_group(scan[0], group, block.first_id)
        elif scan.low <= key_at(&block, row) <= scan.high:
            flip_row(scan[0], ids)
        if key_at(&block, row) > scan.high:
            break
    return 0


cdef inline size_t first_block_from(Run run, uint64_t key) noexcept nogil:
    """Returns the number of the run's first block whose last key is this one or greater."""
    return lower_bound(run.fences, 8, run.count, key, 0) if run.count else 0


cdef inline size_t first_block_beyond(Run run, uint64_t key) noexcept nogil:
    """Returns the number of the run's first block whose last key is greater than this one."""
    return first_block_from(run, key + 1) if ~key else run.count


cdef int flip_run(RangeScan *scan, Run run, void *tree) except -1 nogil:
    """Flips the bit of each of a run's entries that is in the range."""
    cdef size_t stop = min(first_block_beyond(run, scan.high) + 1, run.count), number
    cdef ByteSpan source
    for number in range(first_block_from(run, scan.low), stop):
        run.load(number, tree, &source)
        flip_block(scan, source)
    return 0


def holders_between(tuple runs, tree, uint64_t low, uint64_t high, size_t words, size_t most_blocks):
    """Returns a bitmap of the ids with an odd number of keys from `low` to `high` inclusive.

    Returns None if the range takes in the ends of more than `most_blocks` blocks.
    """
    cdef RunTable table = table_of(runs, tree)
    cdef size_t blocks = 0
    cdef Run run
    for run in runs:
        if max(low, run.floor) <= high:
            blocks += first_block_beyond(run, high) - first_block_from(run, max(low, run.floor))
    if blocks > most_blocks:
        return None
    result = empty(words, U64)
    cdef RangeScan scan = RangeScan(
        low, high, <uint64_t *>span(result).data, words, Allocation(NULL, 0)
    )
    memset(scan.bitmap, 0, 8 * words)
    try:
        for run in runs:
            scan.low = max(low, run.floor)
            if scan.low <= high:
                flip_run(&scan, run, table.tree)
        return result
    finally:
        free(scan.unpacked.data)
