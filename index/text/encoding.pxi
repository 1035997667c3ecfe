# Turns a str into the source of a text: its UTF-8, and the prepared form if that differs.
#
# Nothing here knows Unicode's tables. Python prepares each character when it is first met, and the
# answer is kept in an array by code point. A character that depends on those before it, such as a
# combining accent, makes a cluster with them, whose answer is kept in a dict.
#
# Uses base: elements, memory
# Uses text: shingles

cdef extern from "Python.h":
    bint PyUnicode_Check(object)
    bint PyUnicode_IS_ASCII(object)
    int PyUnicode_KIND(object)
    uint32_t PyUnicode_READ(int kind, const void *data, size_t at)
    str PyUnicode_Substring(object, Py_ssize_t start, Py_ssize_t stop)

cdef enum:
    CODE_POINTS = 0x110000
    # The limits of a stretch beyond ASCII, as in lshdb.tokenizer: of its gaps' length and number.
    LONGEST_ASCII_GAP = 40
    MOST_ASCII_GAPS = 1000
    CHARACTERS_AT_ONCE = 4096  # for which room is reserved
    # The dict of clusters is bounded by their number and length, whatever the texts.
    MOST_CLUSTERS = 1 << 16
    LONGEST_KEPT_CLUSTER = 16

cdef enum:
    # The states of a code point. REPLACED has the length of the replacement added to it.
    NOT_MET, DEPENDENT, LOOKED_UP, REPLACED

cdef struct Replacement:
    # What a code point becomes, in one word, so that it is copied without a branch on its length.
    uint8_t data[7]
    uint8_t state

cdef struct CodePoints:
    # The characters of a str, each of `kind` bytes.
    const void *data
    size_t count
    int kind


cdef inline CodePoints code_points(string) noexcept:
    """Returns the characters of a str, which stay valid while it lives."""
    cdef PyObject *borrowed = <PyObject *>string
    return CodePoints(
        PyUnicode_DATA(borrowed), PyUnicode_GET_LENGTH(borrowed), PyUnicode_KIND(string)
    )


cdef inline uint32_t code_point(CodePoints text, size_t at) noexcept:
    """Returns the code point at this offset."""
    return PyUnicode_READ(text.kind, text.data, at)


cdef inline size_t ascii_end(CodePoints text, size_t at) noexcept:
    """Returns the offset of the first character beyond ASCII from `at`, or else the text's end."""
    while at < text.count and code_point(text, at) < 128:
        at += 1
    return at


cdef inline size_t count_gaps(CodePoints text, size_t start, size_t stop) noexcept:
    """Returns how many of these characters are beyond ASCII and follow one that is not."""
    cdef uint32_t gaps = 0
    cdef size_t at
    for at in range(start, stop):
        gaps += (code_point(text, at) > 127) & (code_point(text, at - 1) < 128)
    return gaps


cdef inline size_t stretch_end(CodePoints text, size_t start) noexcept:
    """Returns the end of the stretch beyond ASCII that begins at `start`.

    It leaps to the farthest character that one gap could reach, and so skips those between.
    """
    cdef size_t end = start + 1, gaps = 0, reach, more
    while True:
        reach = min(end + LONGEST_ASCII_GAP + 1, text.count)
        while code_point(text, reach - 1) < 128:
            reach -= 1
        more = count_gaps(text, end, reach)
        while gaps + more > MOST_ASCII_GAPS or code_point(text, reach - 1) < 128:
            reach -= 1
            more -= count_gaps(text, reach, reach + 1)
        if reach == end:
            return end
        end, gaps = reach, gaps + more


cdef inline int append_ascii(ByteBuffer out, CodePoints text, size_t start, size_t stop) except -1:
    """Appends these characters, which are all ASCII, as they are."""
    cdef uint8_t *target = out.extend(stop - start)
    cdef size_t i
    for i in range(stop - start):
        target[i] = code_point(text, start + i)
    return 0


cdef inline size_t append_replaced(
    ByteBuffer out, const Replacement *table, CodePoints text, size_t at, size_t stop
) except? 0:
    """Appends the replacements of characters for as long as they have one, and returns the end."""
    cdef uint8_t *first = out.spare(sizeof(Replacement) * (stop - at))
    cdef uint8_t *target = first
    cdef const Replacement *replacement
    cdef size_t state
    while at < stop:
        replacement = table + code_point(text, at)
        state = replacement.state
        if state < REPLACED:
            break
        memcpy(target, replacement, sizeof(Replacement))
        target += state - REPLACED
        at += 1
    out.used += target - first
    return at


cdef Replacement UTF8[CODE_POINTS]  # each code point's own bytes, from when it is first met


cdef int append_utf8(ByteBuffer out, CodePoints text) except -1:
    """Appends the text in UTF-8, with three bytes for a lone surrogate.

    `str.encode` is slower for most scripts, since it branches on each length.
    """
    cdef size_t at = 0, stop
    while at < text.count:
        stop = min(text.count, at + CHARACTERS_AT_ONCE)
        at = append_replaced(out, UTF8, text, at, stop)
        if at < stop:
            character = chr(code_point(text, at))
            set_replacement(&UTF8[code_point(text, at)], character.encode("utf-8", "surrogatepass"))
    return 0


cdef inline void set_replacement(Replacement *entry, bytes data) noexcept:
    """Stores a replacement in its entry. One that does not fit is marked to be looked up."""
    cdef size_t size = PyBytes_GET_SIZE(data)
    if size > sizeof(entry.data):
        entry.state = LOOKED_UP
    else:
        memcpy(entry.data, PyBytes_AS_STRING(data), size)
        entry.state = REPLACED + size


cdef bint has_word_or_symbol(const uint8_t *data, size_t size) noexcept:
    """Returns whether a prepared form has anything but spaces and sentence punctuation."""
    cdef size_t at
    for at in range(size):
        if ROLES[WITH_SYMBOLS][data[at]] in (LETTER, SYMBOL):
            return True
    return False


@cython.final
cdef class TextEncoder:
    """Makes the sources of texts. The reference states its contract."""
    cdef object rules
    cdef uint8_t flags
    cdef Replacement *table
    cdef dict clusters

    def __cinit__(self, uint8_t flags, rules):
        self.flags, self.rules, self.clusters = flags, rules, {}
        # The system provides only those pages of the table that are touched.
        self.table = <Replacement *>calloc(CODE_POINTS, sizeof(Replacement))
        if self.table == NULL:
            raise MemoryError

    def __dealloc__(self):
        free(self.table)

    def source(self, text, size_t shingle_size, bint keep_text=True):
        """Returns the TEXT source of a str."""
        if not PyUnicode_Check(text):
            raise TypeError(f"expected a str, not {type(text).__name__}")
        cdef PackedTextHeader header = PackedTextHeader(TEXT, self.flags, shingle_size - 1, 0)
        cdef ByteSpan given, form = ByteSpan(NULL, 0)
        cdef CodePoints characters = code_points(text)
        if PyUnicode_IS_ASCII(text):
            given = ByteSpan(<uint8_t *>characters.data, characters.count)
        elif not keep_text:
            prepared = self.prepared(text)
            given = span(prepared)
        else:
            encoded, prepared = ByteBuffer.__new__(ByteBuffer), self.prepared(text)
            append_utf8(encoded, characters)
            given, form = span(encoded), span(prepared)
            if form.size == given.size and memcmp(form.data, given.data, form.size) == 0:
                form.size = 0
            else:
                header.flags |= PREPARED
        header.text_bytes = given.size
        source = PyBytes_FromStringAndSize(NULL, TEXT_HEADER + given.size + form.size)
        cdef char *target = PyBytes_AS_STRING(source)
        memcpy(target, &header, TEXT_HEADER)
        memcpy(target + TEXT_HEADER, given.data, given.size)
        if form.size:
            memcpy(target + TEXT_HEADER + given.size, form.data, form.size)
        return source

    cdef object prepared(self, string):
        """Returns a buffer with the prepared form of a str that is not all ASCII."""
        cdef CodePoints text = code_points(string)
        cdef ByteBuffer out = ByteBuffer.__new__(ByteBuffer)
        cdef size_t done = 0, start = ascii_end(text, 0), stop
        while start < text.count:
            stop = stretch_end(text, start)
            if start:  # The ASCII character before a stretch may take its accents.
                start -= 1
            append_ascii(out, text, done, start)
            if not self.append_stretch(out, string, text, start, stop):
                return self.rules.prepare(string).encode()
            done, start = stop, ascii_end(text, stop)
        append_ascii(out, text, done, text.count)
        if self.flags & SYMBOLS and not has_word_or_symbol(out.room.data, out.used):
            return self.rules.prepare(string).encode()
        return out

    cdef bint append_stretch(
        self, ByteBuffer out, string, CodePoints text, size_t start, size_t stop
    ) except -1:
        """Appends the prepared form of a stretch. Returns False if that needs the whole text."""
        cdef size_t at = start, end
        cdef int state
        while at < stop:
            at = append_replaced(out, self.table, text, at, min(stop, at + CHARACTERS_AT_ONCE))
            if at == stop or (state := self.state(code_point(text, at))) >= REPLACED:
                continue
            end = at + 1
            while end < stop and self.state(code_point(text, end)) == DEPENDENT:
                end += 1
            if state == DEPENDENT and at > start:
                # The cluster began with the character before, whose replacement is taken back.
                at -= 1
                out.used -= self.table[code_point(text, at)].state - REPLACED
            if (form := self.cluster_form(PyUnicode_Substring(string, at, end))) is None:
                return False
            memcpy(out.extend(len(<bytes>form)), PyBytes_AS_STRING(form), len(<bytes>form))
            at = end
        return True

    cdef int state(self, uint32_t code) except -1:
        """Returns the state of a code point, and fills in its entry if it has not been met."""
        cdef Replacement *entry = self.table + code
        if entry.state != NOT_MET:
            return entry.state
        character = chr(code)
        if self.rules.is_dependent(character):
            entry.state = DEPENDENT
        elif (form := self.rules.prepare_cluster(character)) is None:
            entry.state = LOOKED_UP
        else:
            set_replacement(entry, form.encode())
        return entry.state

    cdef bytes cluster_form(self, str cluster):
        """Returns the prepared form of a cluster in UTF-8, or None if that needs the whole text."""
        if (known := self.clusters.get(cluster)) is not None:
            return known
        if (form := self.rules.prepare_cluster(cluster)) is None:
            return None
        encoded = form.encode()
        if len(cluster) <= LONGEST_KEPT_CLUSTER:
            if len(self.clusters) >= MOST_CLUSTERS:
                self.clusters.clear()
            self.clusters[cluster] = encoded
        return encoded
