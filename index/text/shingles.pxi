# Splits a text into words or characters, and hashes its shingles (runs of these).
#
# Shingling is from Broder, "On the resemblance and containment of documents" (1997). The text is
# first rewritten in lower case with one space before each word, so every shingle is one slice.
#
# Uses base: bits, elements, errors, memory, vector

cdef enum:
    # The kinds of source, and the header and flags of a text, as in lshdb.kernels.sources.
    ELEMENTS, HASHES, TEXT
    TEXT_HEADER = 7
    BY_CHARACTER = 1  # shingles are runs of characters, not of words
    SYMBOLS = 2  # symbols count as words
    PREPARED = 4  # a normalised form follows the text, and is cut in its place

cdef packed struct PackedTextHeader:
    # The first TEXT_HEADER bytes of a text's source.
    uint8_t kind, flags, shingle_size_less_one
    uint32_t text_bytes

cdef enum:
    GAP, LETTER, SYMBOL, DEPENDS  # what a byte is to the words of a text

cdef enum:
    WORDS_ONLY, WITH_SYMBOLS, WITH_PUNCTUATION  # what counts as a word

cdef uint8_t ROLES[3][256]  # the role of each byte, under each of those three rules
cdef uint8_t LOWER[256]


cdef void assign_roles():
    """Fills the tables ROLES and LOWER. A byte is a GAP unless it is given another role here."""
    for byte in range(256):
        character = bytes([byte])
        LOWER[byte] = character.lower()[0]
        if byte > 127 or character.isalnum():
            for rule in (WORDS_ONLY, WITH_SYMBOLS, WITH_PUNCTUATION):
                ROLES[<int>rule][byte] = LETTER
        elif 32 < byte < 127:
            ROLES[WITH_PUNCTUATION][byte] = SYMBOL
            if character in b".!'":
                ROLES[WITH_SYMBOLS][byte] = DEPENDS
            elif character not in b',;:?"':
                ROLES[WITH_SYMBOLS][byte] = SYMBOL
    ROLES[WITH_SYMBOLS][ord("_")] = LETTER


assign_roles()

cdef struct HashScratch:
    # Memory that is reused from one source to the next, so that hashing seldom allocates.
    Allocation source, spaced, starts, hashes, slots


cdef void free_scratch(HashScratch *scratch) noexcept nogil:
    """Frees all of the scratch's allocations."""
    free(scratch.source.data)
    free(scratch.spaced.data)
    free(scratch.starts.data)
    free(scratch.hashes.data)
    free(scratch.slots.data)


cdef class ScratchOwner:
    """Holds a `HashScratch`, and frees it when collected, so also after an exception."""
    cdef HashScratch scratch

    def __dealloc__(self):
        free_scratch(&self.scratch)


cdef struct ShingleView:
    # The `count` shingles of a text, each of `size` words or characters. `spaced` is the rewritten
    # text, and `starts` has the offset of each word or character in it, and one more. `gap` is the
    # bytes between two of those: 1 for words, and 0 for characters.
    const uint8_t *spaced
    const size_t *starts
    size_t count, size, gap


cdef inline size_t shingle_bytes(const ShingleView *cuts, size_t number) noexcept nogil:
    """Returns the length of a shingle, which begins at `cuts.spaced + cuts.starts[number]`."""
    return cuts.starts[number + cuts.size] - cuts.gap - cuts.starts[number]


cdef inline bint is_digit(uint8_t byte) noexcept nogil:
    """Returns whether the byte is an ASCII digit."""
    return <uint8_t>(byte - ord("0")) < 10


cdef inline uint8_t byte_at(ByteSpan text, size_t at) noexcept nogil:
    """Returns the byte at this offset, or 0 if that is outside the text at either end."""
    return text.data[at] if at < text.size else 0


cdef inline int role_in_place(ByteSpan text, size_t at) noexcept nogil:
    """Returns SYMBOL or GAP for the full stop, exclamation mark or apostrophe at this offset.

    A decimal point, a negation and the primes of f''(x) are symbols. Punctuation is a gap.
    """
    cdef const uint8_t *roles = ROLES[WITH_SYMBOLS]
    cdef uint8_t before = byte_at(text, at - 1), after = byte_at(text, at + 1)
    cdef bint leads = roles[before] != LETTER and before != ord(".") and before != ord("!")
    cdef bint is_symbol
    if text.data[at] == ord("."):
        is_symbol = is_digit(after) and (leads or is_digit(before))
    elif text.data[at] == ord("!"):
        is_symbol = after == ord("=") or (leads and (roles[after] == LETTER or after == ord("(")))
    else:
        is_symbol = after == ord("(") or (after == ord("'") and byte_at(text, at + 2) == ord("("))
    return SYMBOL if is_symbol else GAP


cdef inline size_t find_words(
    ByteSpan text, const uint8_t *roles, uint8_t *spaced, size_t *starts
) noexcept nogil:
    """Writes each word to `spaced`, in lower case and after a space, and returns their number.

    `starts` gets the offset of each word, and then that which a further word would have. Every byte
    is written, and then kept or not: a branch at each word would be mispredicted.
    """
    cdef size_t used = 0, words = 0, role, previous = GAP, begins, at
    for at in range(text.size):
        role = roles[text.data[at]]
        if role == DEPENDS:
            role = role_in_place(text, at)
        # 1 for a SYMBOL, and for a LETTER that does not follow a LETTER; else 0.
        begins = (role >> 1) | (role & ~previous & 1)
        spaced[used] = ord(" ")
        used += begins
        spaced[used], starts[words] = LOWER[text.data[at]], used
        used += role != GAP
        words += begins
        previous = role
    starts[words] = used + 1
    return words


cdef inline size_t find_characters(
    const uint8_t *spaced, size_t stop, size_t *starts
) noexcept nogil:
    """Returns the number of characters in `spaced[1:stop]`; `starts` gets their offsets and `stop`.
    """
    cdef size_t count = 0, at
    for at in range(1, stop):
        starts[count] = at
        count += spaced[at] & 0xC0 != 0x80  # a continuation byte of UTF-8 starts nothing
    starts[count] = stop
    return count


cdef inline int read_text(
    ByteSpan source, PackedTextHeader *header, ByteSpan *text
) except -1 nogil:
    """Reads the header of a text's source, and finds the form of the text that is to be cut."""
    if source.size < TEXT_HEADER:
        raise_damaged("a text has a wrong header")
    memcpy(header, source.data, TEXT_HEADER)
    if header.kind != TEXT or header.text_bytes > source.size - TEXT_HEADER:
        raise_damaged("a text has a wrong header")
    cdef size_t skipped = TEXT_HEADER
    if header.flags & PREPARED:
        skipped += header.text_bytes
    text[0] = ByteSpan(source.data + skipped, source.size - skipped)
    return 0


cdef int find_shingles(ByteSpan source, HashScratch *scratch, ShingleView *result) except -1 nogil:
    """Finds the shingles of a text's source. The result is valid until the scratch is used again.

    A text with too few words for one shingle has a single, shorter one.
    """
    cdef PackedTextHeader header
    cdef ByteSpan text
    read_text(source, &header, &text)
    # Hashing reads some bytes before a shingle, so the rewritten text starts 16 bytes in.
    cdef uint8_t *spaced = reserve(&scratch.spaced, 2 * text.size + 18) + 16
    cdef size_t *starts = <size_t *>reserve(&scratch.starts, (text.size + 1) * sizeof(size_t))
    cdef int rule = WITH_SYMBOLS if header.flags & SYMBOLS else WORDS_ONLY
    cdef size_t units = find_words(text, ROLES[rule], spaced, starts)
    if units == 0 and rule == WITH_SYMBOLS:
        units = find_words(text, ROLES[WITH_PUNCTUATION], spaced, starts)
    cdef size_t stop = starts[units] - 1
    result.gap = 1
    if header.flags & BY_CHARACTER:
        starts = <size_t *>reserve(&scratch.starts, (stop + 1) * sizeof(size_t))
        units, result.gap = find_characters(spaced, stop, starts), 0
    result.spaced, result.starts = spaced, starts
    result.size = min(header.shingle_size_less_one + <size_t>1, units)
    result.count = units - result.size + 1 if units else 0
    return 0


cdef void hash_shingles(ShingleView cuts, uint64_t *hashes) noexcept nogil:
    """Writes the XXH64 of each shingle to `hashes`, in order."""
    cdef HashBatch batch
    cdef size_t first = 0, slots, start, i
    while first < cuts.count:
        slots = min(<size_t>HASH_BATCH, cuts.count - first)
        for i in range(slots):
            start = cuts.starts[first + i]
            start_hash(&batch, i, cuts.spaced + start, shingle_bytes(&cuts, first + i))
        loops.finish_hashes(&batch, slots)
        memcpy(hashes + first, batch.hash, 8 * slots)
        first += slots


def shingles(bytes source not None):
    """Returns the shingles of a text's source as strings, in order and with repeats."""
    cdef ScratchOwner work = ScratchOwner()
    cdef ShingleView cuts
    cdef size_t i
    find_shingles(span(source), &work.scratch, &cuts)
    return [
        decode_element(cuts.spaced + cuts.starts[i], shingle_bytes(&cuts, i), STR)
        for i in range(cuts.count)
    ]
