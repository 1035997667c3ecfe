# Turns the cells of records into numbered tokens, for matching: words, trigrams, and whole cells.
#
# Uses base: arrays, bits, errors, memory

cdef struct TokenSlot:
    # A slot of the vocabulary's hash table, which uses linear probing.
    uint64_t key  # three characters, or a hash with the top bit set; 0 if the slot is free
    uint32_t number  # the token
    uint32_t cell  # the last cell that had it, so that no cell lists it twice

cdef inline uint64_t trigram_key(uint64_t first, uint64_t second, uint64_t third) noexcept nogil:
    """Returns the key of a trigram: its three code points side by side, and never 0."""
    return (first << 42 | second << 21 | third) + 1


cdef inline uint64_t hash_characters(
    const uint32_t *text, size_t count, uint64_t label
) noexcept nogil:
    """Returns the key of a word or a labelled cell: a hash whose top bit is set, as no trigram's
    is.
    """
    cdef uint64_t value = avalanche(label + 1)
    cdef size_t i
    for i in range(count):
        value = avalanche(value + text[i] + 1)
    return value | <uint64_t>1 << 63


@cython.final
cdef class Vocabulary:
    """Numbers tokens from 0, in the order in which it meets them. For one thread at a time."""
    cdef TokenSlot *terms
    cdef size_t slots, count
    cdef uint32_t cell
    cdef uint32_t *found  # the tokens of the current call
    cdef size_t used

    def __cinit__(self):
        self.grow()

    def __dealloc__(self):
        free(self.terms)

    def __len__(self):
        return self.count

    cdef inline TokenSlot *slot(self, uint64_t key) noexcept nogil:
        """Returns the slot that holds the key, or else the free one where it belongs."""
        cdef size_t at = avalanche(key) & (self.slots - 1)
        while self.terms[at].key and self.terms[at].key != key:
            at = (at + 1) & (self.slots - 1)
        return &self.terms[at]

    cdef int grow(self) except -1 nogil:
        """Doubles the hash table, or creates it."""
        cdef TokenSlot *old = self.terms
        cdef size_t before = self.slots, slots = max(2 * before, <size_t>1024), i
        self.terms = <TokenSlot *>reallocate(NULL, slots * sizeof(TokenSlot))
        self.slots = slots
        memset(self.terms, 0, slots * sizeof(TokenSlot))
        for i in range(before):
            if old[i].key:
                self.slot(old[i].key)[0] = old[i]
        free(old)
        return 0

    cdef inline int add(self, uint64_t key) except -1 nogil:
        """Appends the key's token to `found` unless this cell has it. A new key gets a number."""
        if 2 * self.count >= self.slots:
            self.grow()
        cdef TokenSlot *term = self.slot(key)
        if not term.key:
            term.key, term.number = key, self.count
            self.count += 1
        if term.cell != self.cell:
            term.cell, self.found[self.used] = self.cell, term.number
            self.used += 1
        return 0

    cdef int add_word(self, const uint32_t *word, size_t size) except -1 nogil:
        """Adds the tokens of a word: itself, and the trigrams that mark its start and its end."""
        cdef uint32_t space = ord(" ")
        self.add(hash_characters(word, size, 0))
        self.add(trigram_key(space, word[0], word[1] if size > 1 else space))
        return self.add(trigram_key(word[size - 2] if size > 1 else space, word[size - 1], space))

    cdef int add_cell(self, uint32_t *text, size_t size, uint64_t label) except -1 nogil:
        """Adds the tokens of a cell: its words, its trigrams, and with a label the whole of it.

        The last two ignore spaces, which it removes from `text` in place.
        """
        cdef size_t joined = 0, word = 0, i
        self.cell += 1
        for i in range(size + 1):
            if i < size and text[i] != ord(" "):
                text[joined] = text[i]
                joined += 1
            elif joined > word:
                self.add_word(text + word, joined - word)
                word = joined
        for i in range(2, joined):
            self.add(trigram_key(text[i - 2], text[i - 1], text[i]))
        if joined and label:
            self.add(hash_characters(text, joined, label))
        return 0

    def cut(self, str text not None, labels):
        """Returns the distinct tokens of each cell, end to end, and the offsets of the cells.

        A line feed ends a cell, and spaces part its words. The cells take the labels in turn, over
        and over. A cell whose label is 0 gets no token for the whole of it.
        """
        cdef bytearray characters = bytearray(text, "utf-32-le", "surrogatepass")
        cdef uint32_t *source = <uint32_t *>span(characters).data
        cdef size_t length = len(text), width = len(labels), cell = 0, start = 0, i
        if width == 0:
            raise_misfit()
        label_array, offsets = empty(width, U64), empty(text.count("\n") + 1, "int64")
        label_array[:], offsets[0] = labels, 0
        cdef const uint64_t *label = <uint64_t *>span(label_array).data
        cdef long long *ends = <long long *>span(offsets).data + 1
        # A word and its space give at most three tokens, and a character one more.
        self.found, self.used = <uint32_t *>reallocate(NULL, 3 * length * sizeof(uint32_t)), 0
        try:
            with nogil:
                for i in range(length):
                    if source[i] == ord("\n"):
                        self.add_cell(source + start, i - start, label[cell % width])
                        ends[cell] = self.used
                        cell, start = cell + 1, i + 1
            return array_of(self.found, self.used, U32), offsets
        finally:
            free(self.found)
