"""The bytes that sketches and hashers save to.

    "LSHK" | version (1 byte) | XXH3-64 of the body (8 bytes) | body

The body is a msgpack pair: the name of the class, and a map of its fields. An array is extension
type 0, which holds the msgpack triple (little-endian NumPy type string, shape, bytes in C order).
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import msgpack
import numpy as np
import xxhash
from numpy.typing import NDArray

from lshdb.errors import CorruptError, FormatError, InvalidTypeError

MAGIC = b"LSHK"
VERSION = 1
_HEADER_BYTES = len(MAGIC) + 1 + 8

_ParameterisedT = TypeVar("_ParameterisedT", bound="Parameterised")


def dump(name: str, **fields: object) -> bytes:
    """Returns the saved form of a sketch, given the name of its class and its fields."""
    body: bytes = msgpack.packb((name, fields), default=_pack_array)
    return MAGIC + bytes([VERSION]) + xxhash.xxh3_64_digest(body) + body


@contextmanager
def load(name: str, data: bytes) -> Iterator[dict[str, Any]]:
    """Checks bytes that `dump` made for the class `name`, and gives the block their fields.

    Foreign or newer bytes raise `FormatError`, and damaged ones `CorruptError`, as does a KeyError,
    TypeError or ValueError in the block, which means that the fields do not fit.
    """
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InvalidTypeError(f"a saved sketch is bytes, not {type(data).__name__}")
    header, body = bytes(data[:_HEADER_BYTES]), data[_HEADER_BYTES:]
    if not header.startswith(MAGIC):
        raise FormatError("these bytes are not a saved lshdb sketch")
    version = header[len(MAGIC) : len(MAGIC) + 1]
    if version and version[0] != VERSION:
        raise FormatError(f"the sketch has format {version[0]}; this lshdb reads only {VERSION}")
    if header[len(MAGIC) + 1 :] != xxhash.xxh3_64_digest(body):
        raise CorruptError("the saved sketch is damaged or cut short: its checksum differs")
    try:
        found, fields = msgpack.unpackb(body, ext_hook=_unpack_array)
        if found == name:
            yield fields
            return
    except (KeyError, TypeError, ValueError) as error:
        raise CorruptError(f"the saved {name} is malformed: {error}") from error
    raise FormatError(f"these bytes hold a {found}, not a {name}")


def _pack_array(array: NDArray[Any]) -> object:
    """Returns an array as a msgpack extension, little-endian on every machine."""
    little = array.astype(array.dtype.newbyteorder("<"), copy=False)
    return msgpack.ExtType(0, msgpack.packb((little.dtype.str, little.shape, little.tobytes())))


def _unpack_array(_code: int, data: bytes) -> NDArray[Any]:
    """Returns the array in an extension from `_pack_array`, in this machine's byte order."""
    dtype, shape, buffer = msgpack.unpackb(data)
    return np.frombuffer(buffer, dtype).reshape(shape).astype(np.dtype(dtype).newbyteorder("="))


class Parameterised:
    """A hasher that its constructor's arguments describe, by which it is saved and compared."""

    def __init__(self, **parameters: object) -> None:
        """Records the constructor's arguments by name, for saving and comparing the hasher."""
        self._parameters = parameters

    def to_bytes(self) -> bytes:
        """Returns the hasher's parameters as bytes, for `from_bytes`."""
        return dump(type(self).__name__, **self._parameters)

    @classmethod
    def from_bytes(cls: type[_ParameterisedT], data: bytes) -> _ParameterisedT:
        """Returns a hasher equal to the one that `to_bytes` saved."""
        with load(cls.__name__, data) as parameters:
            return cls(**parameters)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_bytes, (self.to_bytes(),)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._parameters == other._parameters

    def __hash__(self) -> int:
        return hash(tuple(self._parameters.items()))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._parameters.items())
        return f"{type(self).__name__}({arguments})"
