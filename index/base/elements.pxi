# The elements of a set: reading their bytes from Python objects, hashing them, and their
# encoding as records, each a varint of `length << 2 | kind` followed by the bytes.
#
# Uses base: arrays, bits, errors, memory, sorting, vector

cdef extern from "Python.h":
    # Borrowed references, so that reading an element does not write to it.
    bint PyUnicode_CheckExact(PyObject *)
    bint PyUnicode_IS_COMPACT_ASCII(PyObject *)
    void *PyUnicode_DATA(PyObject *)
    Py_ssize_t PyUnicode_GET_LENGTH(PyObject *)
    PyObject *PyList_GET_ITEM(object, Py_ssize_t)
    PyObject **PySequence_Fast_ITEMS(object)


cdef enum:
    STR, BYTES, INT  # the kinds of element, as in lshdb.kernels.values
    ELEMENTS_AHEAD = 64  # elements that are on their way into the cache
    LONGEST_VARINT = 10

cdef struct ElementBytes:
    # The bytes by which an element is hashed and stored. An int's are its decimal `digits`.
    const uint8_t *data
    size_t size
    int kind
    uint8_t digits[24]


cdef inline void write_decimal(uint64_t bits, bint is_signed, ElementBytes *value) noexcept nogil:
    """Points `value` at a 64-bit number's decimal digits, which it writes into `value.digits`."""
    cdef bint is_negative = is_signed and bits >> 63 != 0
    cdef uint64_t rest = 0 - bits if is_negative else bits
    cdef size_t at = sizeof(value.digits)
    while True:
        at -= 1
        value.digits[at] = ord("0") + rest % 10
        rest //= 10
        if rest == 0:
            break
    if is_negative:
        at -= 1
        value.digits[at] = ord("-")
    value.data, value.size, value.kind = value.digits + at, sizeof(value.digits) - at, INT


cdef inline bint read_ascii(PyObject *element, ElementBytes *value) noexcept:
    """Points `value` at the characters of a plain ASCII str. Returns False for anything else."""
    if not (PyUnicode_CheckExact(element) and PyUnicode_IS_COMPACT_ASCII(element)):
        return False
    value.data = <uint8_t *>PyUnicode_DATA(element)
    value.size, value.kind = PyUnicode_GET_LENGTH(element), STR
    return True


cdef inline object utf8(str text):
    """Returns the text in UTF-8, or None if it has a lone surrogate."""
    try:
        return text.encode()
    except UnicodeEncodeError:
        return None  # `values.encode` words the error


cdef inline object read_value(object element, ElementBytes *value):
    """Points `value` at the bytes of any element, and returns the object that owns them.

    The caller must hold on to that object while it uses the bytes.
    """
    cdef int overflow
    cdef long long number
    if read_ascii(<PyObject *>element, value):
        return element
    if type(element) is int:
        number = PyLong_AsLongLongAndOverflow(element, &overflow)
        if not overflow:
            write_decimal(<uint64_t>number, True, value)
            return element
    if type(element) is bytes:
        data, value.kind = element, BYTES
    elif type(element) is str and (data := utf8(element)) is not None:
        value.kind = STR
    else:
        data, value.kind = values.encode(element)
    value.data, value.size = <uint8_t *>PyBytes_AS_STRING(data), PyBytes_GET_SIZE(data)
    return data


cdef inline list as_list(object elements):
    """Returns the elements as a list, which is the argument itself if that is one."""
    return <list>elements if type(elements) is list else values.list_elements(elements)


cdef inline void prefetch_element(list elements, size_t i) noexcept:
    """Starts loading the header and first characters of element i, if there is one."""
    if i < <size_t>PyList_GET_SIZE(elements):
        prefetch(<char *>PyList_GET_ITEM(elements, i) + 8)
        prefetch(<char *>PyList_GET_ITEM(elements, i) + 56)


cdef int hash_into(list elements, size_t count, uint8_t *target, size_t stride) except -1:
    """Writes the XXH64 of the first `count` elements to `target`, `stride` bytes apart."""
    cdef HashBatch batch
    cdef ElementBytes value
    cdef size_t first = 0, slots, i
    for i in range(<size_t>ELEMENTS_AHEAD):
        prefetch_element(elements, i)
    while first < count:
        slots = min(<size_t>HASH_BATCH, count - first)
        for i in range(first, first + slots):
            if i >= <size_t>PyList_GET_SIZE(elements):
                raise InvalidValueError("the list of elements was shortened while it was read")
            prefetch_element(elements, i + ELEMENTS_AHEAD)
            if not read_ascii(PyList_GET_ITEM(elements, i), &value):
                owner = read_value(elements[i], &value)
            start_hash(&batch, i - first, value.data, value.size)
        loops.finish_hashes(&batch, slots)
        for i in range(slots):
            memcpy(target + (first + i) * stride, &batch.hash[i], 8)
        first += slots
    return 0


def hash_elements(elements):
    """Returns the XXH64 of each element, in the order given."""
    cdef list given = as_list(elements)
    cdef size_t count = len(given)
    result = empty(count, U64)
    hash_into(given, count, span(result).data, 8)
    return result


def hash_set(elements):
    """Returns the distinct hashes of the elements, ascending."""
    cdef list given = as_list(elements)
    cdef size_t count = len(given)
    cdef uint64_t *hashes = <uint64_t *>reallocate(NULL, 8 * count + 8)
    cdef Allocation slots = Allocation(NULL, 0)
    try:
        hash_into(given, count, <uint8_t *>hashes, 8)
        count = sort_distinct(hashes, count, hashes, &slots)
        result = empty(count, U64)
        memcpy(span(result).data, hashes, 8 * count)
        return result
    finally:
        free(hashes)
        free(slots.data)


def sort_set(elements):
    """Returns the distinct hashes, ascending, and a list of the first element with each."""
    cdef list given = as_list(elements), ordered = []
    cdef size_t count = len(given), kept, i
    cdef Entry *entries = <Entry *>reallocate(NULL, 2 * count * sizeof(Entry))
    cdef uint64_t *hashes
    try:
        hash_into(given, count, <uint8_t *>entries, sizeof(Entry))
        for i in range(count):
            entries[i].id = i
        kept = sort_unique_keys(entries, count)
        result = empty(kept, U64)
        hashes = <uint64_t *>span(result).data
        for i in range(kept):
            hashes[i] = entries[i].key
            with cython.boundscheck(True):
                ordered.append(given[entries[i].id])
        return result, ordered
    finally:
        free(entries)


cdef inline uint8_t *write_varint(uint8_t *at, uint64_t number) noexcept nogil:
    """Writes the number seven bits at a time, the lowest first, and returns where it ends."""
    while number >= 128:
        at[0] = number & 127 | 128
        at, number = at + 1, number >> 7
    at[0] = number
    return at + 1


cdef inline uint8_t *write_element(uint8_t *at, const ElementBytes *value) noexcept nogil:
    """Writes an element's record (a varint and its bytes), and returns where that ends."""
    at = write_varint(at, value.size << 2 | value.kind)
    memcpy(at, value.data, value.size)
    return at + value.size


cdef object decode_element(const uint8_t *data, size_t size, int kind):
    """Returns the str, bytes or int that has these stored bytes and this kind."""
    if kind != STR:
        return values.decode((<char *>data)[:size], kind)
    try:
        return PyUnicode_DecodeUTF8(<char *>data, size, NULL)
    except UnicodeDecodeError:
        raise_damaged("a stored value is not of its type")


cdef inline Py_ssize_t read_element_header(ByteSpan source, size_t *at) except -1 nogil:
    """Returns the `length << 2 | kind` of the record at offset `at`, and moves `at` to its bytes.

    Raises CorruptError unless all those bytes are within the source.
    """
    cdef uint64_t header = 0
    cdef int shift = 0
    while True:
        if at[0] == source.size or shift > 56:
            raise_damaged("a chunk of members is cut short")
        header |= <uint64_t>(source.data[at[0]] & 127) << shift
        at[0], shift = at[0] + 1, shift + 7
        if source.data[at[0] - 1] < 128:
            break
    if header >> 2 > source.size - at[0]:
        raise_damaged("a chunk of members is cut short")
    return header
