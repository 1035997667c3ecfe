"""The files of one LMDB environment: creating them, vetting them, and handing them to LMDB."""

import errno
import os
import struct
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import lmdb
import lmdb.verify

from lshdb.errors import CorruptError, FormatError, StateError, StorageError
from lshdb.store.engine import access, keyspace
from lshdb.store.engine.pages import Pages

MAP_ROOM = 1 << 37  # address space beyond the file; it costs neither disk nor memory
_WINDOWS_ROOM = 1 << 31  # there the file is as long as the map, though sparse on NTFS
_LEAST_ROOM = 1 << 24
_READERS = 4096
_LOCK_BYTES = 128 + 64 * _READERS
_FOREIGN = "is a foreign file, or its start is destroyed: it is not LMDB"
_OPTIONS: dict[str, Any] = {"lib_version": 0, "mode": 0o777, "max_readers": _READERS}


def create(path: Path, records: dict[bytes, bytes], like: Path | None) -> None:
    prepare(path, like)
    with lmdb.open(str(path), 1 << 20, **_OPTIONS) as new, new.begin(write=True) as txn:
        for key, value in records.items():
            txn.put(key, keyspace.seal(key, value))


def prepare(path: Path, like: Path | None, copy: bool = False) -> None:
    """Makes the empty files of a new environment, which will then open even on a full disk.

    They get the access of the environment `like`.
    """
    access.make_folder(path, like, copy)
    for name in "data.mdb", "lock.mdb":
        model = like and (like / name if (like / name).exists() else like / "data.mdb")
        access.make_file(path / name, model, copy)
    _reserve(path / "lock.mdb")


def open_lmdb(path: Path, durable: bool = True) -> tuple[Any, bool, bool]:
    """Opens with as much access and address space as the system gives.

    Also says whether it can write, and whether its readers can make themselves known to writers.
    """
    data, lock = path / "data.mdb", path / "lock.mdb"
    used = _vet(data)
    locked = os.access(lock if lock.exists() else path, os.W_OK)
    writable = locked and os.access(data, os.W_OK)
    if locked:
        if not lock.exists():
            access.provide(lock, like=data)
        _reserve(lock)
    options = {**_OPTIONS, "readonly": not writable, "lock": locked, "create": False}
    options["readahead"] = False  # until `Map` turns it on
    options["sync"] = durable
    room = map_room(used)
    while True:
        size = _map_size(data, used + room, writable)
        try:
            return lmdb.open(str(path), size, **options), writable, locked
        except lmdb.MemoryError:
            room //= 4
            if room < _LEAST_ROOM:
                raise StorageError(
                    f"cannot map {data}: not enough address space; raise `ulimit -v`"
                ) from None
        except lmdb.Error as error:
            if "already open" in str(error):
                raise StateError(
                    f"{path} was in use, as by another thread, when this process was forked, so "
                    "it cannot be opened here; start workers with the 'spawn' method"
                ) from error
            if size >= _map_size(data, used + room, writable):  # else another has just extended it
                raise


def _map_size(data: Path, wanted: int, writable: bool) -> int:
    wanted = wanted >> 16 << 16
    if sys.platform != "win32":
        return wanted
    # Windows maps no more than the file, and LMDB sets a writable one's length to the map's. That
    # fails if it would cut what another process has mapped.
    return max(data.stat().st_size, wanted if writable else 0)


def map_room(used: int) -> int:
    """How much to map beyond the pages in use. One transaction can always fill half of it."""
    if sys.platform == "win32":
        return min(MAP_ROOM, max(_WINDOWS_ROOM, used // 4))
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return MAP_ROOM
    free = limit
    with suppress(OSError):  # only Linux tells
        free -= int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    # The heap, threads and a rewrite's second map need their share of what is free.
    return min(MAP_ROOM, limit // 8, max(free // 4, _LEAST_ROOM))


def _reserve(lock: Path) -> None:
    """LMDB maps a sparse lock file, and a store into it on a full disk would be SIGBUS."""
    if sys.platform == "linux" and lock.stat().st_blocks * 512 < _LOCK_BYTES:
        with lock.open("ab") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, _LOCK_BYTES)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise


def _vet(data: Path) -> int:
    """Refuses what LMDB would take for a new database, misread or crash on.

    Returns the bytes in use.
    """
    with data.open("rb", buffering=0) as file:
        if sys.platform == "linux":  # a few pages, for which read-ahead would fetch many
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        pages = Pages(file)
        misleading = pages.root_problem()
    fault = _evident_fault(pages)
    if fault == _FOREIGN:
        raise FormatError(f"{data} {fault}")
    # A sound file can end before its last page, if that is free.
    if (fault or misleading) and (found := problems_at_rest(data.parent)):
        raise CorruptError(f"{data} {fault or f'is damaged: {found[0]}'}")
    return min(pages.length, _used(pages))


def _used(pages: Pages) -> int:
    return max(2, *(root.last_page + 1 for root in pages.roots)) * pages.size


def _evident_fault(pages: Pages) -> str | None:
    used = _used(pages)
    if not pages.length:
        return "is empty"
    if pages.is_foreign():
        return _FOREIGN
    if pages.length < used:
        return f"is truncated: {pages.length:,} of {used:,} bytes are there"
    return None


def problems(path: Path) -> list[str]:
    """Walks the pages without trusting them. An open transaction must keep them from reuse."""
    for _ in range(10):
        found, undisturbed = _walk(path / "data.mdb")
        if undisturbed or not found:
            break
    return found


def looks_sound(path: Path) -> bool:
    """Checks only the pointers between pages, in a fraction of the time of `problems`."""
    with suppress(FileNotFoundError), (path / "data.mdb").open("rb", buffering=0) as file:
        pages = Pages(file)
        return not (pages.root_problem() or pages.pointer_problem())
    return False


def problems_at_rest(path: Path) -> list[str]:
    """The same without a transaction; nothing if the file changes or goes meanwhile."""
    with suppress(FileNotFoundError):
        found, undisturbed = _walk(path / "data.mdb")
        if undisturbed:
            return found
    return []


def _walk(data: Path) -> tuple[list[str], bool]:
    """Also says that no commit came between, which can look like damage."""
    with data.open("rb", buffering=0) as file:
        pages = Pages(file)
        try:
            found = lmdb.verify.verify(str(data))  # type: ignore[no-untyped-call]
        except (lmdb.verify.VerifyError, struct.error, RecursionError) as error:
            found = [str(error)]
        if problem := pages.root_problem() or (not found and pages.pointer_problem()):
            found.insert(0, problem)
        undisturbed = Pages(file).roots == pages.roots
    found = [f"LMDB pages: {problem}" for problem in found]
    if found and (fault := _evident_fault(pages)):
        found.insert(0, f"{data} {fault}")
    return found, undisturbed
