"""An array that grows in memory while it is small, and then in a temporary file."""

import mmap
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from lshdb.errors import StorageError

MEMORY = 16 << 20  # bytes; five times as many if roomy


class SpillArray:
    """An array to append to, which moves to a temporary file once it outgrows `MEMORY`.

    A `roomy` one may take five times that. The file has no name, so not even a kill leaves it
    behind.
    """

    def __init__(self, dtype: DTypeLike, roomy: bool = False) -> None:
        self.dtype, self.length = np.dtype(dtype), 0
        room = MEMORY * (5 if roomy else 1) // self.dtype.itemsize
        self._held = np.empty(room, dtype)  # untouched pages cost nothing
        self._file: IO[bytes] | None = None

    def append(self, values: NDArray[Any]) -> None:
        """Adds the values at the end. Raises `StorageError` if the disk has no room for them."""
        stop = self.length + len(values)
        if self._file is None and stop <= len(self._held):
            self._held[self.length : stop] = values
        else:
            self._write(np.ascontiguousarray(values, self.dtype))
        self.length = stop

    def array(self) -> NDArray[Any]:
        """Returns all the values, mapped if they are in the file. Call it once, and last."""
        if self._file is None:
            return self._held[: self.length]
        with self._file as file:
            return np.frombuffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), self.dtype)

    def _write(self, values: NDArray[Any]) -> None:
        """Appends to the file. The first call makes it, and moves the held values there."""
        import tempfile

        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                held, self._held = self._held[: self.length], np.empty(0, self.dtype)
                self._write(held)
            rest = values.view(np.uint8)
            while len(rest):
                rest = rest[self._file.write(rest.data) :]
        except StorageError:
            raise
        except OSError as error:
            raise StorageError(
                f"cannot write a temporary file in {tempfile.tempdir or 'any folder'}: "
                f"{error.strerror}; set TMPDIR to a folder with room"
            ) from error

    def __del__(self) -> None:
        if self._file is not None:
            self._file.close()
