# Buffered k-MinHash, from Clementi, Gualà, Pepè Sciarria and Straziota, "Maintaining k-MinHash
# Signatures over Fully-Dynamic Data Streams with Recovery" (2025).
#
# Each row of the state is a threshold followed by a sorted buffer of pairs (hash value, element).
# The invariant: the buffer holds exactly those pairs of the set that are at most the threshold. A
# deletion that empties a buffer is a fault, after which the state must be rebuilt from the set.
#
# Uses base: errors, memory, vector
# Uses sketch: signatures

cdef uint64_t EMPTY_SLOT = layout.EMPTY_SLOT


cdef inline size_t position_in(const uint64_t *buffer, size_t depth, uint64_t pair) noexcept nogil:
    """Returns how many of the `depth` sorted pairs in the buffer are less than this one."""
    cdef size_t low = 0, half
    while depth > 1:
        half = depth // 2
        low += half if buffer[low + half - 1] < pair else 0
        depth -= half
    return low + (buffer[low] < pair)


cdef inline void buffer_insert(uint64_t *row, size_t depth, uint64_t pair) noexcept nogil:
    """Inserts a pair into one row if it is within the threshold: the paper's Algorithm 4.

    A full buffer drops its greatest pair, and lowers the threshold to the greatest that is left.
    """
    cdef uint64_t *buffer = row + 1
    cdef size_t at = position_in(buffer, depth, pair)
    if pair <= row[0] and at < depth and buffer[at] != pair:
        memmove(buffer + at + 1, buffer + at, 8 * (depth - 1 - at))
        buffer[at] = pair
        if buffer[depth - 1] != EMPTY_SLOT:
            row[0] = buffer[depth - 1]


cdef inline bint buffer_delete(uint64_t *row, size_t depth, uint64_t pair) noexcept nogil:
    """Deletes a pair from one row: the paper's Algorithm 3. Returns True for a fault."""
    cdef uint64_t *buffer = row + 1
    cdef size_t at = position_in(buffer, depth, pair)
    if at == depth or buffer[at] != pair:
        return False
    memmove(buffer + at, buffer + at + 1, 8 * (depth - 1 - at))
    buffer[depth - 1] = EMPTY_SLOT
    return buffer[0] == EMPTY_SLOT


def update_buffers(functions, uint64_t[:, ::1] state, const uint64_t[::1] hashes, inserts):
    """Inserts or deletes each hash in turn, as `inserts` says, changing `state` in place.

    Stops at the first fault and returns its position in `hashes`, or -1 if there is none.
    """
    cdef FamilyView family = open_family(functions)
    cdef ByteSpan flags = span(inserts)
    cdef size_t k = family.length, depth = state.shape[1] - 1, count = len(hashes), i, row
    if <size_t>state.shape[0] != k or state.shape[1] < 2 or flags.size != count:
        raise_misfit()
    cdef const uint32_t *slopes = family.slopes
    cdef const uint32_t *offsets = family.offsets
    # The high halves of the thresholds, side by side, rule out most rows many at a time.
    cdef uint32_t *limits = <uint32_t *>reallocate(NULL, 4 * k)
    cdef uint32_t x
    cdef uint64_t pair
    cdef Py_ssize_t fault = -1
    with nogil:
        for row in range(k):
            limits[row] = state[row, 0] >> 32
        for i in range(count):
            x = hashes[i] >> 32
            row = loops.next_within(slopes, offsets, limits, x, 0, k)
            while row < k:
                # The paper's pair (h(x), x) in one word: h above the low half of the hash.
                pair = <uint64_t>(slopes[row] * x + offsets[row]) << 32 | <uint32_t>hashes[i]
                if flags.data[i]:
                    buffer_insert(&state[row, 0], depth, pair)
                    limits[row] = state[row, 0] >> 32
                elif buffer_delete(&state[row, 0], depth, pair):
                    fault = i
                row = loops.next_within(slopes, offsets, limits, x, row + 1, k)
            if fault >= 0:
                break
    free(limits)
    return fault
