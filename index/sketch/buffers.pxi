# Buffered k-MinHash, from Clementi, Gualà, Pepè Sciarria and Straziota, "Maintaining k-MinHash
# Signatures over Fully-Dynamic Data Streams with Recovery" (2025).
#
# Each row of the state is a threshold followed by a sorted buffer of pairs (hash value, element).
# The invariant: the buffer holds exactly those pairs of the set that are at most the threshold. A
# deletion that empties a buffer is a fault, after which the state must be rebuilt from the set.
#
# Uses base: errors, memory, vector

cdef uint64_t VACANT = layout.VACANT


cdef inline size_t position_in(const uint64_t *buffer, size_t depth, uint64_t pair) noexcept nogil:
    cdef size_t low = 0, half
    while depth > 1:
        half = depth // 2
        low += half if buffer[low + half - 1] < pair else 0
        depth -= half
    return low + (buffer[low] < pair)


cdef inline void buffer_insert(uint64_t *row, size_t depth, uint64_t pair) noexcept nogil:
    """Algorithm 4 of the buffered k-MinHash, on one row: the threshold, then the buffer."""
    cdef uint64_t *buffer = row + 1
    cdef size_t at = position_in(buffer, depth, pair)
    if pair <= row[0] and at < depth and buffer[at] != pair:
        memmove(buffer + at + 1, buffer + at, 8 * (depth - 1 - at))
        buffer[at] = pair
        if buffer[depth - 1] != VACANT:
            row[0] = buffer[depth - 1]


cdef inline bint buffer_delete(uint64_t *row, size_t depth, uint64_t pair) noexcept nogil:
    """Algorithm 3, on one row. True for a fault."""
    cdef uint64_t *buffer = row + 1
    cdef size_t at = position_in(buffer, depth, pair)
    if at == depth or buffer[at] != pair:
        return False
    memmove(buffer + at, buffer + at + 1, 8 * (depth - 1 - at))
    buffer[depth - 1] = VACANT
    return buffer[0] == VACANT


def update_buffers(functions, uint64_t[:, ::1] state, const uint64_t[::1] hashes, inserts):
    cdef ByteSpan family = span(functions), flags = span(inserts)
    cdef size_t k = family.size // 12, depth = state.shape[1] - 1, count = len(hashes), i, row
    if <size_t>state.shape[0] != k or state.shape[1] < 2 or flags.size != count:
        raise_misfit()
    cdef const uint32_t *slopes = <uint32_t *>family.data
    cdef const uint32_t *offsets = slopes + k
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
