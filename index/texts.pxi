# Texts: cutting them into shingles, hashing those, and the chunk that stores a text.

cdef enum:
    ELEMENTS, HASHES, TEXT  # as in lshdb.kernels.sources, like the next four
    TEXT_HEADER = 7
    BY_CHARACTER = 1
    SYMBOLS = 2
    PREPARED = 4
    TEXT_CHUNK_HEADER = 12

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

cdef struct Scratch:
    Room source, spaced, starts, hashes, slots


cdef void free_scratch(Scratch *scratch) noexcept nogil:
    free(scratch.source.data)
    free(scratch.spaced.data)
    free(scratch.starts.data)
    free(scratch.hashes.data)
    free(scratch.slots.data)


cdef class Workspace:
    """Scratch memory that frees itself."""
    cdef Scratch scratch

    def __dealloc__(self):
        free_scratch(&self.scratch)


cdef struct Shingles:
    # Shingle i is spaced[starts[i] : starts[i + size] - gap].
    const uint8_t *spaced
    const size_t *starts
    size_t count, size, gap


cdef inline bint is_digit(uint8_t byte) noexcept nogil:
    return <uint8_t>(byte - ord("0")) < 10


cdef inline uint8_t byte_at(Span text, size_t at) noexcept nogil:
    return text.data[at] if at < text.size else 0


cdef inline int role_in_place(Span text, size_t at) noexcept nogil:
    """A decimal point, a negation and the primes of f''(x) are symbols, and not punctuation."""
    cdef uint8_t before = byte_at(text, at - 1), after = byte_at(text, at + 1)
    cdef bint leads = ROLES[1][before] != LETTER and before != ord(".") and before != ord("!")
    if text.data[at] == ord("."):
        return SYMBOL if is_digit(after) and (leads or is_digit(before)) else GAP
    if text.data[at] == ord("!"):
        return SYMBOL if after == ord("=") or leads and (ROLES[1][after] == LETTER or after == ord("(")) else GAP
    return SYMBOL if after == ord("(") or after == ord("'") and byte_at(text, at + 2) == ord("(") else GAP


cdef inline size_t find_words(Span text, const uint8_t *roles, uint8_t *spaced, size_t *starts) noexcept nogil:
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


cdef int cut(Span source, Scratch *scratch, Shingles *result) except -1 nogil:
    if source.size < TEXT_HEADER or source.data[0] != TEXT or load32(source.data + 3) > source.size - TEXT_HEADER:
        damaged("a text has a wrong header")
    cdef int flags = source.data[1]
    cdef size_t skipped = TEXT_HEADER + (load32(source.data + 3) if flags & PREPARED else 0)
    cdef Span text = Span(source.data + skipped, source.size - skipped)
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


cdef void hash_shingles(Shingles cuts, uint64_t *hashes) noexcept nogil:
    cdef Hashing batch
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
    cdef Workspace work = Workspace()
    cdef Shingles cuts
    cdef size_t i
    cut(span(source), &work.scratch, &cuts)
    return [
        decoded(cuts.spaced + cuts.starts[i], cuts.starts[i + cuts.size] - cuts.gap - cuts.starts[i], STR)
        for i in range(cuts.count)
    ]


cdef Py_ssize_t sort_by_radix(const uint64_t *hashes, size_t count, uint64_t *target, Room *room) except -1 nogil:
    cdef Entry *entries = <Entry *>reserve(room, 2 * count * sizeof(Entry))
    cdef size_t i
    for i in range(count):
        entries[i] = Entry(hashes[i], 0)
    count = first_of_each(entries, count)
    for i in range(count):
        target[i] = entries[i].key
    return count


cdef Py_ssize_t sort_distinct(const uint64_t *hashes, size_t count, uint64_t *target, Room *room) except -1 nogil:
    """Writes the distinct hashes, ascending, and one word more. The target may be the source.

    Hashes are uniform, so each goes straight to about its place in a sparse ordered table.
    """
    cdef int bits = bit_length(count) + 1
    cdef size_t size = (<size_t>1 << bits) + 16, patience = 4 * count, kept = 0, at, i
    cdef uint64_t *slots = <uint64_t *>reserve(room, 8 * size)
    cdef uint64_t hash, held
    memset(slots, 0xFF, 8 * size)
    for i in range(count):
        hash = hashes[i]
        at = hash >> (64 - bits)
        held = slots[at]
        while min(held ^ hash, ~held) != 0:  # neither a repeat nor a vacant slot
            slots[at], hash = min(held, hash), max(held, hash)
            at, patience = at + 1, patience - 1
            if at == size or patience == 0:
                return sort_by_radix(hashes, count, target, room)
            held = slots[at]
        if ~hash == 0:
            return sort_by_radix(hashes, count, target, room)
        slots[at] = hash
    for at in range(size):
        target[kept] = slots[at]
        kept += ~slots[at] != 0
    return kept


cdef int expand_text(Span chunk, Scratch *scratch, Span *source) except -1 nogil:
    if chunk.size <= TEXT_CHUNK_HEADER or not 0 < load32(chunk.data + 8) <= 255 * chunk.size:
        damaged("a stored text is unreadable")
    source.size = load32(chunk.data + 8)
    source.data = reserve(&scratch.source, source.size + SLACK)
    if not expand(Span(chunk.data + TEXT_CHUNK_HEADER, chunk.size - TEXT_CHUNK_HEADER), source[0]):
        damaged("a stored text is unreadable")
    return 0


cdef int hash_text(Span chunk, Scratch *scratch, Span *hashes) except -1 nogil:
    """The sorted hashes of a chunk that holds a text. They last until the scratch is used again."""
    cdef Span source
    cdef Shingles cuts
    expand_text(chunk, scratch, &source)
    cut(source, scratch, &cuts)
    hashes.data = reserve(&scratch.hashes, 8 * cuts.count + 8)
    hash_shingles(cuts, <uint64_t *>hashes.data)
    hashes.size = 8 * sort_distinct(<uint64_t *>hashes.data, cuts.count, <uint64_t *>hashes.data, &scratch.slots)
    return 0


def unpack_text(chunk):
    cdef Workspace work = Workspace()
    cdef Span source
    expand_text(span(chunk), &work.scratch, &source)
    return (<char *>source.data)[: source.size]
