# The keys of LMDB records, and the checksum that ends ("seals") each stored value.
#
# Uses base: bits, errors, memory

cdef extern from "storage/xxh3.h" nogil:
    uint64_t xxh3(const uint8_t *, size_t, uint64_t seed)

cdef enum:
    CHECKSUM_BYTES = 8
    ID_KEY_BYTES = 5  # a table's byte and a u32 id
    BOUND_KEY_BYTES = 13  # those and a u64 bound


cdef inline uint64_t checksum(const uint8_t *key, size_t key_size, ByteSpan value) noexcept nogil:
    """Returns a record's checksum, byte-swapped so that it is stored big-endian.

    It is the XXH3 of the value, seeded with that of the key, so it covers both.
    """
    return swap_bytes(xxh3(value.data, value.size, xxh3(key, key_size, 0)))


cdef inline bint is_sealed(const uint8_t *key, size_t key_size, ByteSpan stored) noexcept nogil:
    """Returns whether a stored value ends with the right checksum for this key."""
    if stored.size < CHECKSUM_BYTES:
        return False
    stored.size -= CHECKSUM_BYTES
    return load64(stored.data + stored.size) == checksum(key, key_size, stored)


def record_keys(uint8_t table, ids, bounds=None):
    """Returns a key for each id: the table's byte, the id, and its bound if given, big-endian."""
    cdef ByteSpan id_bytes = span(ids), bound_bytes = span(b"" if bounds is None else bounds)
    cdef size_t count = id_bytes.size // 4, i
    cdef size_t key_size = ID_KEY_BYTES if bounds is None else BOUND_KEY_BYTES
    cdef uint8_t key[BOUND_KEY_BYTES + 8]
    if bounds is not None and bound_bytes.size != 8 * count:
        raise_misfit()
    key[0] = table
    keys = []
    for i in range(count):
        store_field(key + 1, swap_bytes(load32(id_bytes.data + 4 * i)) >> 32, 4)
        if bound_bytes.size:
            store_field(key + ID_KEY_BYTES, swap_bytes(load64(bound_bytes.data + 8 * i)), 8)
        keys.append((<char *>key)[:key_size])
    return keys


cdef struct SealTask:
    # A record, and where its value and checksum are to be written.
    ByteSpan key, value
    uint8_t *target


cdef void seal_all(const SealTask *records, size_t count) noexcept nogil:
    """Writes the value and then the checksum of each record to its target."""
    cdef const SealTask *record
    cdef size_t i
    for i in range(count):
        record = &records[i]
        memcpy(record.target, record.value.data, record.value.size)
        store_field(
            record.target + record.value.size, checksum(record.key.data, record.key.size,
            record.value), 8
        )


def seal_records(list keys not None, list values not None):
    """Returns a list of (key, value with its checksum), and the total bytes of all those."""
    cdef size_t count = len(keys), total = 0, i = 0
    cdef ByteBuffer memory = ByteBuffer()
    cdef SealTask *records = <SealTask *>memory.extend(count * sizeof(SealTask))
    sealed = []
    for key, value in zip(keys, values, strict=True):
        records[i].key, records[i].value = span(key), span(value)
        stored = PyBytes_FromStringAndSize(NULL, records[i].value.size + CHECKSUM_BYTES)
        records[i].target = <uint8_t *>PyBytes_AS_STRING(stored)
        total += records[i].key.size + records[i].value.size + CHECKSUM_BYTES
        sealed.append((key, stored))
        i += 1
    if total < GIL_WORTH_BYTES:
        seal_all(records, count)
    else:
        with nogil:
            seal_all(records, count)
    return sealed, total


def unseal_records(records, uint8_t table, size_t limit):
    """Copies a table's next records from an iterator, until they take `limit` bytes.

    Returns their keys, their values without checksums, and whether the limit stopped it. At a
    record that fails its checksum it stops with the key and without the value.
    """
    cdef ByteSpan key, stored
    cdef size_t total = 0
    keys, values = [], []
    for name, value in records:
        key, stored = span(name), span(value)
        if key.size == 0 or key.data[0] != table:
            return keys, values, False
        keys.append((<char *>key.data)[: key.size])
        if not is_sealed(key.data, key.size, stored):
            return keys, values, False
        values.append((<char *>stored.data)[: stored.size - CHECKSUM_BYTES])
        total += key.size + stored.size
        if total >= limit:
            return keys, values, True
    return keys, values, False
