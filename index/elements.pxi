# Elements: hashing them, and packing them into chunks.

cdef enum:
    STR, BYTES, INT  # as in lshdb.kernels.values
    AHEAD = 64  # elements that are on their way into the cache

cdef struct Value:
    const uint8_t *data
    size_t size
    int kind
    uint8_t digits[24]


cdef inline void write_decimal(long long number, Value *value) noexcept:
    cdef uint64_t rest = 0 - <uint64_t>number if number < 0 else <uint64_t>number
    cdef size_t at = sizeof(value.digits)
    while True:
        at -= 1
        value.digits[at] = ord("0") + rest % 10
        rest //= 10
        if rest == 0:
            break
    if number < 0:
        at -= 1
        value.digits[at] = ord("-")
    value.data, value.size, value.kind = value.digits + at, sizeof(value.digits) - at, INT


cdef inline bint read_ascii(PyObject *element, Value *value) noexcept:
    if not (PyUnicode_CheckExact(element) and PyUnicode_IS_COMPACT_ASCII(element)):
        return False
    value.data = <uint8_t *>PyUnicode_DATA(element)
    value.size, value.kind = PyUnicode_GET_LENGTH(element), STR
    return True


cdef inline object utf8(str text):
    try:
        return text.encode()
    except UnicodeEncodeError:
        return None  # `values.encode` words the error


cdef inline object read_value(object element, Value *value):
    """Points `value` at the element's bytes. The caller keeps the result, which owns them."""
    cdef int overflow
    cdef long long number
    if read_ascii(<PyObject *>element, value):
        return element
    if type(element) is int:
        number = PyLong_AsLongLongAndOverflow(element, &overflow)
        if not overflow:
            write_decimal(number, value)
            return element
    if type(element) is bytes:
        data, value.kind = element, BYTES
    elif type(element) is str and (data := utf8(element)) is not None:
        value.kind = STR
    else:
        data, value.kind = values.encode(element)
    value.data, value.size = <uint8_t *>PyBytes_AS_STRING(data), PyBytes_GET_SIZE(data)
    return data


cdef inline list listed(object elements):
    return <list>elements if type(elements) is list else values.listed(elements)


cdef inline void prefetch_element(list elements, size_t i) noexcept:
    if i < <size_t>PyList_GET_SIZE(elements):
        prefetch(<char *>PyList_GET_ITEM(elements, i) + 8)
        prefetch(<char *>PyList_GET_ITEM(elements, i) + 56)


cdef int hash_into(list elements, size_t count, uint8_t *target, size_t stride) except -1:
    cdef Hashing batch
    cdef Value value
    cdef size_t first = 0, slots, i
    for i in range(<size_t>AHEAD):
        prefetch_element(elements, i)
    while first < count:
        slots = min(<size_t>HASH_BATCH, count - first)
        for i in range(first, first + slots):
            if i >= <size_t>PyList_GET_SIZE(elements):
                raise InvalidValueError("the list of elements was shortened while it was read")
            prefetch_element(elements, i + AHEAD)
            if not read_ascii(PyList_GET_ITEM(elements, i), &value):
                owner = read_value(elements[i], &value)
            start_hash(&batch, i - first, value.data, value.size)
        loops.finish_hashes(&batch, slots)
        for i in range(slots):
            memcpy(target + (first + i) * stride, &batch.hash[i], 8)
        first += slots
    return 0


def hash_elements(elements):
    cdef list given = listed(elements)
    cdef size_t count = len(given)
    result = empty(count, U64)
    hash_into(given, count, span(result).data, 8)
    return result


def hash_set(elements):
    cdef list given = listed(elements)
    cdef size_t count = len(given)
    cdef uint64_t *hashes = <uint64_t *>resized(NULL, 8 * count + 8)
    cdef Room slots = Room(NULL, 0)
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
    cdef list given = listed(elements), ordered = []
    cdef size_t count = len(given), kept, i
    cdef Entry *entries = <Entry *>resized(NULL, 2 * count * sizeof(Entry))
    cdef uint64_t *hashes
    try:
        hash_into(given, count, <uint8_t *>entries, sizeof(Entry))
        for i in range(count):
            entries[i].id = i
        kept = first_of_each(entries, count)
        result = empty(kept, U64)
        hashes = <uint64_t *>span(result).data
        for i in range(kept):
            hashes[i] = entries[i].key
            with cython.boundscheck(True):
                ordered.append(given[entries[i].id])
        return result, ordered
    finally:
        free(entries)


cdef inline uint8_t *write_varint(uint8_t *at, uint64_t number) noexcept:
    while number >= 128:
        at[0] = number & 127 | 128
        at, number = at + 1, number >> 7
    at[0] = number
    return at + 1


def pack_chunks(hashes, list elements, size_t limit):
    cdef Span source = span(hashes)
    cdef size_t count = source.size // 8, used = 0, room = 0, i, parts, first, stop, size
    cdef size_t *ends = <size_t *>resized(NULL, (count + 1) * sizeof(size_t))
    cdef uint8_t *records = <uint8_t *>resized(NULL, 0)
    cdef uint8_t *at
    cdef uint32_t members
    cdef Value value
    try:
        ends[0] = 0
        for i in range(count):
            if elements is not None:
                with cython.boundscheck(True):
                    owner = read_value(elements[i], &value)
                if used + value.size + 10 > room:
                    room = 2 * (used + value.size) + 1024
                    records = <uint8_t *>resized(records, room)
                at = write_varint(records + used, value.size << 2 | value.kind)
                memcpy(at, value.data, value.size)
                used = at + value.size - records
            ends[i + 1] = used

        chunks = []
        parts = min(count, (8 * count + used + limit - 1) // limit)
        for i in range(parts):
            first, stop = i * count // parts, (i + 1) * count // parts
            members, size = stop - first, ends[stop] - ends[first]
            chunk = PyBytes_FromStringAndSize(NULL, 4 + 8 * (stop - first) + size)
            at = <uint8_t *>PyBytes_AS_STRING(chunk)
            memcpy(at, &members, 4)
            memcpy(at + 4, source.data + 8 * first, 8 * (stop - first))
            memcpy(at + 4 + 8 * (stop - first), records + ends[first], size)
            chunks.append((load64(source.data + 8 * (stop - 1)), chunk))
        return chunks
    finally:
        free(ends)
        free(records)


cdef size_t chunk_count(Span chunk) except 0:
    if chunk.size < 12 or not 0 < load32(chunk.data) <= (chunk.size - 4) // 8:
        damaged("a chunk of members has a wrong count")
    return load32(chunk.data)


cdef object decoded(const uint8_t *data, size_t size, int kind):
    if kind != STR:
        return values.decode((<char *>data)[:size], kind)
    try:
        return PyUnicode_DecodeUTF8(<char *>data, size, NULL)
    except UnicodeDecodeError:
        damaged("a stored value is not of its type")


cdef inline Py_ssize_t read_element_header(Span source, size_t *at) except -1 nogil:
    """`length << 2 | kind`. Moves on to the element's bytes, which are sure to be there."""
    cdef uint64_t header = 0
    cdef int shift = 0
    while True:
        if at[0] == source.size or shift > 56:
            damaged("a chunk of members is cut short")
        header |= <uint64_t>(source.data[at[0]] & 127) << shift
        at[0], shift = at[0] + 1, shift + 7
        if source.data[at[0] - 1] < 128:
            break
    if header >> 2 > source.size - at[0]:
        damaged("a chunk of members is cut short")
    return header


def unpack_elements(chunk):
    cdef Span source = span(chunk)
    cdef size_t count = chunk_count(source), at = 4 + 8 * count, header
    elements = []
    for _ in range(count):
        header = read_element_header(source, &at)
        elements.append(decoded(source.data + at, header >> 2, header & 3))
        at += header >> 2
    return elements
