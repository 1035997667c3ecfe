# Aligns two sequences of hashes by a longest common subsequence.
#
# From Myers, "An O(ND) difference algorithm and its variations" (1986). After d edits, of which i
# are deletions, the trace holds the furthest place in our sequence that any alignment reaches.
#
# Uses base: memory

cdef enum:
    MOST_EDITS = 1024  # of one round, as in the reference

cdef struct AlignedSide:
    # What is left to align of one sequence, and a flag for each of those items that has no partner.
    const uint64_t *items
    uint8_t *is_unmatched
    Py_ssize_t size


cdef inline Py_ssize_t *trace_row(Py_ssize_t *trace, Py_ssize_t edits) noexcept nogil:
    """Returns the trace's places after so many edits, by their deletions. -1 is out of reach."""
    return trace + edits * (edits + 1) // 2


cdef inline Py_ssize_t place_after_edit(
    Py_ssize_t *trace, Py_ssize_t edits, Py_ssize_t deletions,
    AlignedSide *ours, AlignedSide *theirs, bint *deletes,
) noexcept nogil:
    """Returns our furthest place just after the last of these edits, or -1, and says which it is.
    """
    cdef Py_ssize_t *before = trace_row(trace, edits - 1)
    cdef Py_ssize_t inserted = -1, deleted = -1
    if deletions < edits and before[deletions] + edits - 2 * deletions <= theirs.size:
        inserted = before[deletions]
    if deletions > 0 and 0 <= before[deletions - 1] < ours.size:
        deleted = before[deletions - 1] + 1
    deletes[0] = deleted > inserted
    return max(inserted, deleted)


cdef void flag_edits(
    Py_ssize_t *trace, Py_ssize_t edits, Py_ssize_t deletions,
    AlignedSide *ours, AlignedSide *theirs,
) noexcept nogil:
    """Flags the items that this alignment leaves unmatched, and moves both sides to its end."""
    cdef Py_ssize_t our_stop = trace_row(trace, edits)[deletions], place
    cdef Py_ssize_t their_stop = our_stop + edits - 2 * deletions
    cdef bint deletes
    while edits:
        place = place_after_edit(trace, edits, deletions, ours, theirs, &deletes)
        if deletes:
            ours.is_unmatched[place - 1] = True
        else:
            theirs.is_unmatched[place + edits - 2 * deletions - 1] = True
        edits, deletions = edits - 1, deletions - deletes
    ours[0] = AlignedSide(ours.items + our_stop, ours.is_unmatched + our_stop, ours.size - our_stop)
    theirs[0] = AlignedSide(
        theirs.items + their_stop, theirs.is_unmatched + their_stop, theirs.size - their_stop
    )


cdef int align_round(AlignedSide *ours, AlignedSide *theirs, ByteBuffer room) except -1 nogil:
    """Aligns the two sides to their ends, or else as far as MOST_EDITS edits can take them."""
    cdef Py_ssize_t edits, deletions, place, lead, furthest, best
    cdef Py_ssize_t *trace
    cdef bint deletes
    for edits in range(MOST_EDITS + 1):
        trace = <Py_ssize_t *>room.spare((edits + 1) * (edits + 2) // 2 * sizeof(Py_ssize_t))
        furthest, best = -1, 0
        for deletions in range(edits + 1):
            place, lead = 0, edits - 2 * deletions
            if edits:
                place = place_after_edit(trace, edits, deletions, ours, theirs, &deletes)
            while (
                0 <= place < ours.size
                and place + lead < theirs.size
                and ours.items[place] == theirs.items[place + lead]
            ):
                place += 1
            trace_row(trace, edits)[deletions] = place
            if place >= 0 and 2 * place + lead > furthest:
                furthest, best = 2 * place + lead, deletions
        if furthest == ours.size + theirs.size or edits == MOST_EDITS:
            flag_edits(trace, edits, best, ours, theirs)
            break
    return 0


cdef list unmatched_stretches(AlignedSide ours, AlignedSide theirs):
    """Returns the flagged stretches of two aligned sides, as `align` does."""
    cdef list gaps = []
    cdef Py_ssize_t i = 0, j = 0, our_start, their_start
    while i < ours.size or j < theirs.size:
        our_start, their_start = i, j
        while i < ours.size and ours.is_unmatched[i]:
            i += 1
        while j < theirs.size and theirs.is_unmatched[j]:
            j += 1
        if i > our_start or j > their_start:
            gaps.append((our_start, i, their_start, j))
        i, j = i + 1, j + 1
    return gaps


def align(our_hashes, their_hashes):
    """Returns the stretches in which two sequences differ: our start and stop, and theirs."""
    cdef ByteSpan our_bytes = span(our_hashes), their_bytes = span(their_hashes)
    cdef Py_ssize_t our_size = our_bytes.size // 8, their_size = their_bytes.size // 8
    cdef ByteBuffer flags = ByteBuffer(), room = ByteBuffer()
    cdef uint8_t *is_unmatched = flags.extend(our_size + their_size)
    memset(is_unmatched, 0, our_size + their_size)
    cdef AlignedSide ours = AlignedSide(<uint64_t *>our_bytes.data, is_unmatched, our_size)
    cdef AlignedSide theirs = AlignedSide(
        <uint64_t *>their_bytes.data, is_unmatched + our_size, their_size
    )
    while ours.size and theirs.size and ours.items[ours.size - 1] == theirs.items[theirs.size - 1]:
        ours.size -= 1
        theirs.size -= 1
    cdef AlignedSide our_rest = ours, their_rest = theirs
    while our_rest.size or their_rest.size:
        align_round(&our_rest, &their_rest, room)
    return unmatched_stretches(ours, theirs)
