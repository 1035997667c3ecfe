"""LMDB's map of the data file, for what py-lmdb does not offer: its pages, and its read-ahead."""

import ctypes
import mmap
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import lmdb
import numpy as np

from lshdb import kernels
from lshdb.errors import CorruptError
from lshdb.kernels.layout import MappedPages
from lshdb.store.engine import keyspace
from lshdb.store.engine.header import STATE_KEY
from lshdb.store.engine.pages import Root

# By table and run number, a flag for each block that says whether its checksum has been verified.
VerifiedBlocks: TypeAlias = dict[int, dict[int, bytearray]]

_LEAST_PAGE = 4096


class Map:
    """The address of LMDB's memory map, through which the kernels read pages and read-ahead is set.

    The py-lmdb `handle` must have been opened without read-ahead, and the map is valid until it is
    closed. If the map cannot be located, `address` is None, and all reads go through py-lmdb.

    Read-ahead makes a scan of a cold file many times as fast, but turns each page that a search
    misses into megabytes. So it is off only while the process searches and nothing scans.
    """

    def __init__(self, handle: Any, data: Path) -> None:
        self.page_size, self.length = handle.stat()["psize"], handle.info()["map_size"]
        self.address: int | None = None
        self.reads_ahead = False
        self.checked: VerifiedBlocks = {}
        with suppress(OSError, lmdb.Error), handle.begin(buffers=True) as txn:
            if state := txn.get(STATE_KEY):
                self.address = self._locate(state, data)
        self.read_ahead(True)

    def _locate(self, state: memoryview, data: Path) -> int | None:
        """Returns the address at which the map starts, or None if it cannot be confirmed.

        `state` is a value inside the map. The page that holds it begins with its own number, which
        gives its distance from the start. The file must have the same bytes at that position.
        """
        start: int = np.frombuffer(state, np.uint8).ctypes.data
        with data.open("rb", buffering=0) as file:
            for offset in range(start % _LEAST_PAGE, self.page_size, _LEAST_PAGE):
                page = ctypes.string_at(
                    start - offset, offset + min(len(state), self.page_size - offset)
                )
                position: int = int.from_bytes(page[:8], "little") * self.page_size
                if position < self.length:
                    file.seek(position)
                    if file.read(len(page)) == page:
                        return start - offset - position
        return None

    def read_ahead(self, wanted: bool) -> None:
        """Turns the system's read-ahead on or off for the whole map, where that is possible."""
        if wanted != self.reads_ahead and self.address is not None and sys.platform != "win32":
            self.reads_ahead = wanted
            advice = mmap.MADV_NORMAL if wanted else mmap.MADV_RANDOM
            _madvise(ctypes.c_void_p(self.address), ctypes.c_size_t(self.length), advice)

    def pages(self, txn: Any, state: bytes, writing: bool = False) -> MappedPages | None:
        """Returns the mapped pages of the commit that a transaction began from, for the kernels.

        `state` is that commit's stored state record, which confirms that the pages are its own.
        Returns None if the map was not located, or a later commit has overwritten the root.
        """
        if self.address is None:
            return None
        commit = txn.id() - 1 if writing else txn.id()
        root_page = commit % 2  # commits write their roots to the first two pages in turn
        root = Root.unpack(ctypes.string_at(self.address + root_page * self.page_size, 256), 0)
        length = min(self.length, (root.last_page + 1) * self.page_size)
        memory = np.asarray(_Memory(self.address, length)).data
        pages = MappedPages(memory, self.page_size, root.records)
        with suppress(CorruptError):
            found = kernels.Tree(txn, keyspace.damage, pages).get(STATE_KEY)
            if root.commit == commit and found == state[: -keyspace.CHECKSUM_BYTES]:
                return pages
        return None


class _Memory:
    """A read-only range of addresses, in a form that NumPy can view.

    An array of ctypes would do, but would leave a class behind for each length.
    """

    def __init__(self, address: int, length: int) -> None:
        self.__array_interface__ = {
            "data": (address, True),
            "shape": (length,),
            "typestr": "|u1",
            "version": 3,
        }


if sys.platform != "win32":
    _madvise = ctypes.PyDLL(None).madvise  # keeps the GIL, so that the flag and the advice agree
