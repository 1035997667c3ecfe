"""Records: their keys, and the checksum that ends each value."""

from collections.abc import Iterable, Sequence

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from lshdb.kernels.layout import Buffer, Hashes
from lshdb.kernels.sources import Ids


def checksum(key: Buffer, value: Buffer) -> bytes:
    """Returns the 8 bytes that end a stored value: its XXH3-64, seeded with that of its key."""
    return xxh3_64_digest(value, xxh3_64_intdigest(key))


def record_keys(table: int, ids: Ids, bounds: Hashes | None = None) -> list[bytes]:
    """Returns an LMDB key for each id: the table's byte, the id, and its bound if there are any.

    An id is a big-endian u32, and a bound a big-endian u64.
    """
    keys = [bytes([table]) + id.to_bytes(4, "big") for id in ids.tolist()]
    if bounds is None:
        return keys
    return [key + n.to_bytes(8, "big") for key, n in zip(keys, bounds.tolist(), strict=True)]


def seal_records(
    keys: list[bytes], values: Sequence[bytes]
) -> tuple[list[tuple[bytes, bytes]], int]:
    """Appends each value's checksum, and returns the (key, stored value) pairs and their bytes.

    The bytes are the total length of all the keys and stored values.
    """
    sealed = [(key, value + checksum(key, value)) for key, value in zip(keys, values, strict=True)]
    return sealed, sum(len(key) + len(stored) for key, stored in sealed)


def unseal_records(
    records: Iterable[tuple[Buffer, Buffer]], table: int, limit: int
) -> tuple[list[bytes], list[bytes], bool]:
    """Checks and copies a table's next records, until they take `limit` bytes or the table ends.

    Returns their keys, their values without checksums, and whether it stopped for the limit. At a
    record that fails its checksum it stops with the key and without the value, so the lists differ
    in length.
    """
    keys, values, total = list[bytes](), list[bytes](), 0
    for key, stored in records:
        if key[:1] != bytes([table]):
            break
        keys.append(bytes(key))
        if stored[-8:] != checksum(key, stored[:-8]):
            break
        values.append(bytes(stored[:-8]))
        if (total := total + len(key) + len(stored)) >= limit:
            return keys, values, True
    return keys, values, False
