"""Records: their keys, and the checksum that ends each value."""

from collections.abc import Iterable, Sequence

from xxhash import xxh3_64_digest, xxh3_64_intdigest

from lshdb.kernels.layout import Buffer, Hashes
from lshdb.kernels.sources import Ids


def checksum(key: Buffer, value: Buffer) -> bytes:
    return xxh3_64_digest(value, xxh3_64_intdigest(key))


def record_keys(table: int, ids: Ids, bounds: Hashes | None = None) -> list[bytes]:
    """The table's byte, then each id and perhaps its bound, big-endian."""
    keys = [bytes([table]) + id.to_bytes(4, "big") for id in ids.tolist()]
    if bounds is None:
        return keys
    return [key + n.to_bytes(8, "big") for key, n in zip(keys, bounds.tolist(), strict=True)]


def seal_records(
    keys: list[bytes], values: Sequence[bytes]
) -> tuple[list[tuple[bytes, bytes]], int]:
    """Each key with its value and checksum, and the bytes of them all."""
    sealed = [(key, value + checksum(key, value)) for key, value in zip(keys, values, strict=True)]
    return sealed, sum(len(key) + len(stored) for key, stored in sealed)


def unseal_records(
    records: Iterable[tuple[Buffer, Buffer]], table: int, limit: int
) -> tuple[list[bytes], list[bytes], bool]:
    """Copies the keys and values of a table's next records, until they take `limit` bytes.

    Also says whether it stopped for the limit. At a record that fails its checksum it stops with
    the key and without the value.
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
