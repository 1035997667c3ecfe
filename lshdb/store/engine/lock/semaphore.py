"""Recovering from a writer's death where LMDB's write lock is a POSIX semaphore, as on macOS.

Elsewhere the system tells LMDB that the holder has died. Nothing tells it of a semaphore's.
"""

import os
import struct
import sys
from functools import cache
from pathlib import Path
from typing import Any

_HEAD = struct.Struct("=8x32sQ")  # of lock.mdb: the readers' semaphore's name, and the last commit
_COMMIT = struct.Struct("=Q")


class Semaphore:
    """LMDB's write lock, on systems where it is a semaphore. Elsewhere `needed` turns false.

    Close it only after LMDB has closed the environment: closing any descriptor of lock.mdb drops
    all the locks that the process has on that file.
    """

    def __init__(self, environment: Path) -> None:
        self.path = environment / "lock.mdb"
        self.descriptor: int | None = None
        self.needed = sys.platform != "win32"

    def reset(self, last_commit: int) -> None:
        """Frees the semaphore if a dead writer left it held, and puts `last_commit` in lock.mdb.

        It needs the index's lock, which shows that no living writer has the semaphore.
        """
        if self.descriptor is None:
            self.descriptor = os.open(self.path, os.O_RDWR)
        name, published = _HEAD.unpack(os.pread(self.descriptor, _HEAD.size, 0))
        self.needed = name.startswith(b"/MDBr")
        if self.needed:
            # A writer may have died between writing its root and noting that in lock.mdb. The next
            # commit would reuse pages of that root, which is the one that counts after a restart.
            if published != last_commit:
                os.pwrite(self.descriptor, _COMMIT.pack(last_commit), _HEAD.size - _COMMIT.size)
            suffix, _, _ = name.removeprefix(b"/MDBr").partition(b"\0")
            _set_to_one(b"/MDBw" + suffix)  # the writers' semaphore is named like the readers'

    def close(self) -> None:
        descriptor, self.descriptor = self.descriptor, None
        if descriptor is not None:
            os.close(descriptor)


def _set_to_one(name: bytes) -> None:
    """Sets the named semaphore to 1, which means unlocked, whatever its value was."""
    system = _system()
    semaphore = system.sem_open(name, 0)
    if semaphore in (0, -1):  # SEM_FAILED is one or the other, depending on the system
        raise OSError(f"cannot open LMDB's semaphore {name.decode()}")
    try:
        while system.sem_trywait(semaphore) == 0:
            pass
    finally:
        system.sem_post(semaphore)
        system.sem_close(semaphore)


@cache
def _system() -> Any:
    """Returns the C library, with the types of its semaphore functions declared."""
    import ctypes

    system = ctypes.PyDLL(None)  # none of these waits, so the GIL is kept
    system.sem_open.restype = ctypes.c_ssize_t
    for function in system.sem_trywait, system.sem_post, system.sem_close:
        function.argtypes = [ctypes.c_ssize_t]
    return system
