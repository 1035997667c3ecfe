# Compares two records word by word, for matching: what agrees, what is misspelt, what conflicts.
#
# Uses base: errors, memory
# Uses join: vectors

cdef enum:
    MAX_CELL_WORDS = 48
    MAX_WORDS = 256  # of a record
    MAX_LETTERS = 32  # of a word
    MAX_CODE = 4  # digits of a code that stands alone in its cell

cdef enum:
    # What became of a word, as in `layout.WordOutcome`.
    WORD_EQUAL, WORD_MISSPELT, WORD_SHORTENED, WORD_ABSENT, WORD_ABSENT_NUMBER, WORD_SLIPPED
    WORD_CONFLICTING, WORD_OUTCOMES

cdef struct Word:
    const uint32_t *text
    int size, column, outcome
    long long label  # of its column
    bint is_number, is_code, is_first, is_last  # The last two are of its cell.

cdef struct RecordWords:
    # The words lie end to end in `letters`, so that neighbours can be read as one.
    int count
    Word words[MAX_WORDS]
    uint32_t letters[MAX_WORDS * MAX_LETTERS]


cdef inline bint is_numeral(uint32_t character) noexcept nogil:
    """Returns whether a character is a digit or a decimal point."""
    return ord("0") <= character <= ord("9") or character == ord(".")


cdef uint32_t *read_cell_words(
    const uint32_t *text, size_t size, int column, long long label, RecordWords *record,
    uint32_t *letters,
) noexcept nogil:
    """Appends a cell's words to the record, copying them to `letters`. Returns the copy's end."""
    cdef int first = record.count, limit = min(first + MAX_CELL_WORDS, <int>MAX_WORDS)
    cdef bint has_letters = False, after_space = False, is_number
    cdef Word *word = NULL
    cdef size_t i
    for i in range(size):
        if text[i] != ord(" ") and not is_numeral(text[i]):
            has_letters = True
            break
    for i in range(size):
        if text[i] == ord(" "):
            after_space = has_letters
            continue
        is_number = is_numeral(text[i])
        if word == NULL or after_space or word.is_number != is_number or word.size == MAX_LETTERS:
            if record.count == limit:
                break
            word, after_space = &record.words[record.count], False
            word[0] = Word(letters, 0, column, 0, label, is_number, 0, record.count == first, 0)
            record.count += 1
        letters[0] = text[i]
        letters += 1
        word.size += 1
        word.is_code = (has_letters or word.size <= MAX_CODE) if is_number else word.size == 1
    if word != NULL:
        word.is_last = True
    return letters


cdef int read_record_words(
    const SparseRows *cells, const long long *labels, size_t width, size_t row, RecordWords *record
) except -1 nogil:
    """Cuts a row's cells into words, each of which starts as absent from the other record."""
    cdef uint32_t *letters = record.letters
    cdef size_t column, cell
    cdef int i
    if row >= cells.count // width:
        raise_misfit()
    record.count = 0
    for column in range(width):
        cell = row * width + column
        check_row(cells, cell)
        letters = read_cell_words(
            cells.tokens + cells.offsets[cell], cells.offsets[cell + 1] - cells.offsets[cell],
            column, labels[column], record, letters,
        )
    for i in range(record.count):
        record.words[i].outcome = WORD_ABSENT_NUMBER if record.words[i].is_number else WORD_ABSENT
    return 0


cdef inline bint same_spelling(const Word *one, const Word *other) noexcept nogil:
    """Returns whether two words are the same."""
    return one.size == other.size and memcmp(one.text, other.text, 4 * one.size) == 0


cdef inline void mark_equal_runs(Word *one, Word *other) noexcept nogil:
    """Marks as equal the shortest runs of words from these two that spell the same, if any do."""
    cdef Word *ours = one
    cdef Word *theirs = other
    cdef int our_size = one.size, their_size = other.size, at = 0
    while one.text[at] == other.text[at]:
        at += 1
        if at == our_size == their_size:
            for at in range(ours - one + 1):
                one[at].outcome = WORD_EQUAL
            for at in range(theirs - other + 1):
                other[at].outcome = WORD_EQUAL
            return
        if at == our_size:
            if ours.is_last:
                return
            ours += 1
            our_size += ours.size
        elif at == their_size:
            if theirs.is_last:
                return
            theirs += 1
            their_size += theirs.size


cdef bint within_edits(
    const uint32_t *one, int size, const uint32_t *other, int other_size, int edits
) noexcept nogil:
    """Returns whether so many insertions, deletions, changes or swaps make the texts equal."""
    if size - other_size > edits or other_size - size > edits:
        return False
    while size and other_size and one[0] == other[0]:
        one, other, size, other_size = one + 1, other + 1, size - 1, other_size - 1
    if not size or not other_size:
        return True
    return edits > 0 and (
        within_edits(one + 1, size - 1, other + 1, other_size - 1, edits - 1)
        or within_edits(one + 1, size - 1, other, other_size, edits - 1)
        or within_edits(one, size, other + 1, other_size - 1, edits - 1)
        or size > 1 and other_size > 1 and one[0] == other[1] and one[1] == other[0]
        and within_edits(one + 2, size - 2, other + 2, other_size - 2, edits - 1)
    )


cdef inline bint is_misspelling(const Word *shorter, const Word *longer) noexcept nogil:
    """Returns whether one edit parts the words, or two if they are long and no numbers."""
    cdef int edits = 2 if longer.size >= 7 and not longer.is_number else 1
    return longer.size >= 3 and within_edits(
        shorter.text, shorter.size, longer.text, longer.size, edits
    )


cdef inline bint is_shortening(const Word *shorter, const Word *longer) noexcept nogil:
    """Returns whether a word abbreviates another, or a long number is the end of another."""
    cdef int found = 0, i
    if shorter.is_number:
        return shorter.size > MAX_CODE and 0 == memcmp(
            shorter.text, longer.text + longer.size - shorter.size, 4 * shorter.size
        )
    if shorter.text[0] != longer.text[0]:
        return False
    for i in range(longer.size):
        found += found < shorter.size and shorter.text[found] == longer.text[i]
    return found == shorter.size


cdef inline bint same_place(const Word *one, const Word *other) noexcept nogil:
    """Returns whether the words follow or precede the same word, or fill corresponding cells."""
    if one.is_first and one.is_last and other.is_first and other.is_last:
        return one.label != 0 and one.label == other.label
    return (
        not (one.is_first or other.is_first) and same_spelling(one - 1, other - 1)
        or not (one.is_last or other.is_last) and same_spelling(one + 1, other + 1)
    )


cdef inline bint is_padded(const Word *shorter, const Word *longer) noexcept nogil:
    """Returns whether the longer word is the shorter with zeros in front."""
    cdef int zeros = longer.size - shorter.size, i
    for i in range(zeros):
        if longer.text[i] != ord("0"):
            return False
    return memcmp(shorter.text, longer.text + zeros, 4 * shorter.size) == 0


cdef inline bint is_slip(const Word *shorter, const Word *longer) noexcept nogil:
    """Returns whether a misspelling does more than change one character for another."""
    cdef int changes = 0, i
    for i in range(shorter.size):
        changes += shorter.text[i] != longer.text[i]
    return is_misspelling(shorter, longer) and (shorter.size < longer.size or changes > 1)


cdef inline int relation(const Word *shorter, const Word *longer) noexcept nogil:
    """Returns the outcome that two words of one kind give each other, or else WORD_ABSENT."""
    if is_padded(shorter, longer):
        return WORD_MISSPELT
    if shorter.is_code and longer.is_code and same_place(shorter, longer):
        return WORD_SLIPPED if is_slip(shorter, longer) else WORD_CONFLICTING
    if is_misspelling(shorter, longer):
        return WORD_MISSPELT
    return WORD_SHORTENED if is_shortening(shorter, longer) else WORD_ABSENT


cdef inline bint is_absent(const Word *word) noexcept nogil:
    """Returns whether the word has found no counterpart yet."""
    return word.outcome == WORD_ABSENT or word.outcome == WORD_ABSENT_NUMBER


cdef void compare_records(RecordWords *left, RecordWords *right) noexcept nogil:
    """Sets the outcome of every word of both records."""
    cdef Word *one
    cdef Word *other
    cdef int outcome, i, j
    for i in range(left.count):
        for j in range(right.count):
            mark_equal_runs(&left.words[i], &right.words[j])
    for i in range(left.count):
        one = &left.words[i]
        for j in range(right.count):
            other = &right.words[j]
            if not is_absent(one):
                break
            if other.outcome == one.outcome:
                outcome = relation(one, other) if one.size <= other.size else relation(other, one)
                if outcome != WORD_ABSENT:
                    one.outcome = other.outcome = outcome


cdef inline void tally_words(const RecordWords *record, uint8_t *tallies) noexcept nogil:
    """Counts each word under its column and its outcome."""
    cdef int i
    for i in range(record.count):
        tallies[record.words[i].column * WORD_OUTCOMES + record.words[i].outcome] += 1


def compare_words(left, right, ours, theirs):
    """Counts the words of rows `ours[i]` and `theirs[i]`, by pair, column and outcome.

    Each table is (characters, the offsets of its cells, the labels of its columns).
    """
    cdef SparseRows left_cells = open_vectors(left[0], b"", left[1])
    cdef SparseRows right_cells = open_vectors(right[0], b"", right[1])
    cdef ByteSpan left_labels = span(left[2]), right_labels = span(right[2])
    cdef size_t left_width = left_labels.size // 8, right_width = right_labels.size // 8
    cdef size_t count = span(ours).size // 8, width = left_width + right_width, i
    if span(theirs).size != 8 * count or left_width == 0 or right_width == 0:
        raise_misfit()
    cdef const long long *rows = <long long *>span(ours).data
    cdef const long long *others = <long long *>span(theirs).data
    result = empty((count, width, WORD_OUTCOMES), "uint8")
    result[:] = 0
    cdef uint8_t *tallies = span(result).data
    cdef RecordWords *records = <RecordWords *>reallocate(NULL, 2 * sizeof(RecordWords))
    try:
        with nogil:
            for i in range(count):
                read_record_words(
                    &left_cells, <long long *>left_labels.data, left_width, rows[i], records
                )
                read_record_words(
                    &right_cells, <long long *>right_labels.data, right_width, others[i],
                    records + 1,
                )
                compare_records(records, records + 1)
                tally_words(records, tallies + i * width * WORD_OUTCOMES)
                tally_words(records + 1, tallies + (i * width + left_width) * WORD_OUTCOMES)
        return result
    finally:
        free(records)
