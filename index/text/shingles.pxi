# Splits a text into words or characters, and hashes its shingles (runs of these).
#
# Shingling is from Broder, "On the resemblance and containment of documents" (1997). The text is
# first rewritten in lower case with one space before each word, so every shingle is one slice.
#
# Uses base: bits, elements, errors, memory, vector

cdef enum:
    ELEMENTS, HASHES, TEXT  # as in lshdb.kernels.sources, like the next four
    TEXT_HEADER = 7
    BY_CHARACTER = 1
    SYMBOLS = 2
    PREPARED = 4

cdef enum:
    GAP, LETTER, SYMBOL, DEPENDS  # what a byte is to the words of a text

cdef uint8_t ROLES[3][256]  # without symbols, with them, and with punctuation too
cdef uint8_t LOWER[256]


cdef void assign_roles():
    for byte in range(256):
        character = bytes([byte])
        LOWER[byte] = character.lower()[0]
        if byte > 127 or character.isalnum():
            ROLES[0][byte] = ROLES[1][byte] = ROLES[2][byte] = LETTER
        elif 32 < byte < 127:
            ROLES[1][byte] = GAP if character in b',;:?"' else DEPENDS if character in b".!'" else SYMBOL
            ROLES[2][byte] = SYMBOL
    ROLES[1][ord("_")] = LETTER


assign_roles()

cdef struct HashScratch:
    Allocation source, spaced, starts, hashes, slots


cdef void free_scratch(HashScratch *scratch) noexcept nogil:
    free(scratch.source.data)
    free(scratch.spaced.data)
    free(scratch.starts.data)
    free(scratch.hashes.data)
    free(scratch.slots.data)


cdef class ScratchOwner:
    """Scratch memory that frees itself."""
    cdef HashScratch scratch

    def __dealloc__(self):
        free_scratch(&self.scratch)


cdef struct ShingleView:
    # Shingle i is spaced[starts[i] : starts[i + size] - gap].
    const uint8_t *spaced
    const size_t *starts
    size_t count, size, gap


cdef inline bint is_digit(uint8_t byte) noexcept nogil:
    return <uint8_t>(byte - ord("0")) < 10


cdef inline uint8_t byte_at(ByteSpan text, size_t at) noexcept nogil:
    return text.data[at] if at < text.size else 0


cdef inline int role_in_place(ByteSpan text, size_t at) noexcept nogil:
    """A decimal point, a negation and the primes of f''(x) are symbols, and not punctuation."""
    cdef uint8_t before = byte_at(text, at - 1), after = byte_at(text, at + 1)
    cdef bint leads = ROLES[1][before] != LETTER and before != ord(".") and before != ord("!")
    if text.data[at] == ord("."):
        return SYMBOL if is_digit(after) and (leads or is_digit(before)) else GAP
    if text.data[at] == ord("!"):
        return SYMBOL if after == ord("=") or leads and (ROLES[1][after] == LETTER or after == ord("(")) else GAP
    return SYMBOL if after == ord("(") or after == ord("'") and byte_at(text, at + 2) == ord("(") else GAP


cdef inline size_t find_words(ByteSpan text, const uint8_t *roles, uint8_t *spaced, size_t *starts) noexcept nogil:
    """Writes each word after a space, notes where it starts, and one start more. Returns the count.

    Every byte is written, and then kept or not: a branch at each word would be mispredicted.
    """
    cdef size_t used = 0, words = 0, role, previous = GAP, begins, at
    for at in range(text.size):
        role = roles[text.data[at]]
        if role == DEPENDS:
            role = role_in_place(text, at)
        begins = (role >> 1) | (role & ~previous & 1)
        spaced[used] = ord(" ")
        used += begins
        spaced[used], starts[words] = LOWER[text.data[at]], used
        used, words, previous = used + (role != GAP), words + begins, role
    starts[words] = used + 1
    return words


cdef inline size_t find_characters(const uint8_t *spaced, size_t stop, size_t *starts) noexcept nogil:
    cdef size_t count = 0, at
    for at in range(1, stop):
        starts[count] = at
        count += spaced[at] & 0xC0 != 0x80
    starts[count] = stop
    return count


cdef int find_shingles(ByteSpan source, HashScratch *scratch, ShingleView *result) except -1 nogil:
    if source.size < TEXT_HEADER or source.data[0] != TEXT or load32(source.data + 3) > source.size - TEXT_HEADER:
        raise_damaged("a text has a wrong header")
    cdef int flags = source.data[1]
    cdef size_t skipped = TEXT_HEADER + (load32(source.data + 3) if flags & PREPARED else 0)
    cdef ByteSpan text = ByteSpan(source.data + skipped, source.size - skipped)
    cdef uint8_t *spaced = reserve(&scratch.spaced, 2 * text.size + 18) + 16  # hashing reads before it
    cdef size_t *starts = <size_t *>reserve(&scratch.starts, (text.size + 1) * sizeof(size_t))
    cdef size_t units = find_words(text, ROLES[1 if flags & SYMBOLS else 0], spaced, starts)
    if units == 0 and flags & SYMBOLS:
        units = find_words(text, ROLES[2], spaced, starts)
    cdef size_t stop = starts[units] - 1
    if flags & BY_CHARACTER:
        starts = <size_t *>reserve(&scratch.starts, (stop + 1) * sizeof(size_t))
        units = find_characters(spaced, stop, starts)
    result.spaced, result.starts, result.gap = spaced, starts, not flags & BY_CHARACTER
    result.size = min(source.data[2] + <size_t>1, units)
    result.count = units - result.size + 1 if units else 0
    return 0


cdef void hash_shingles(ShingleView cuts, uint64_t *hashes) noexcept nogil:
    cdef HashBatch batch
    cdef size_t first = 0, slots, start, i
    while first < cuts.count:
        slots = min(<size_t>HASH_BATCH, cuts.count - first)
        for i in range(slots):
            start = cuts.starts[first + i]
            start_hash(&batch, i, cuts.spaced + start, cuts.starts[first + i + cuts.size] - cuts.gap - start)
        loops.finish_hashes(&batch, slots)
        memcpy(hashes + first, batch.hash, 8 * slots)
        first += slots


def shingles(bytes source not None):
    cdef ScratchOwner work = ScratchOwner()
    cdef ShingleView cuts
    cdef size_t i
    find_shingles(span(source), &work.scratch, &cuts)
    return [
        decode_element(cuts.spaced + cuts.starts[i], cuts.starts[i + cuts.size] - cuts.gap - cuts.starts[i], STR)
        for i in range(cuts.count)
    ]
