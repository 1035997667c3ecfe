"""The files of one LMDB environment: creating them, checking them, and opening them with LMDB."""

import errno
import os
import struct
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import lmdb
import lmdb.verify

from lshdb.errors import CorruptError, FormatError, StateError, StorageError
from lshdb.store.engine import access, keyspace
from lshdb.store.engine.pages import LIBRARY_SERIES, Pages

MAP_ROOM = 1 << 37  # address space beyond the file; it costs neither disk nor memory
_WINDOWS_ROOM = 1 << 31  # on Windows the file is as long as the map, though sparse on NTFS
_LEAST_ROOM = 1 << 24
_READERS = 4096
_LOCK_BYTES = 128 + 64 * _READERS  # lock.mdb has a header, and a slot for each reader
_MAP_UNIT = 1 << 16  # a map's size is a multiple of this, and so of every system's page size
_WALK_ATTEMPTS = 10
_FOREIGN = "is a foreign file, or its start is destroyed: it is not LMDB"
_OPTIONS: dict[str, Any] = {"lib_version": 0, "mode": 0o777, "max_readers": _READERS}


class OpenedLmdb(NamedTuple):
    """A py-lmdb environment, and the access with which it could be opened."""

    handle: Any
    writable: bool
    locked: bool  # it uses lock.mdb, so writers know of its readers and spare their pages


def _require_known_library() -> None:
    """Raises `StorageError` unless py-lmdb has an LMDB whose page layout lshdb can read."""
    try:
        version = lmdb.version(lib_version=_OPTIONS["lib_version"])
    except (TypeError, lmdb.Error):  # py-lmdb before 3, or one built without that engine
        found = "does not offer it"
    else:
        if version[:2] == LIBRARY_SERIES:
            return
        found = f"has LMDB {'.'.join(map(str, version))}"
    raise StorageError(
        f"lshdb knows the page layout of LMDB {'.'.join(map(str, LIBRARY_SERIES))} only, and the "
        f"installed py-lmdb {lmdb.__version__} {found}; install 'lmdb>=3,<4' with its bundled LMDB"
    )


def create(path: Path, records: dict[bytes, bytes], like: Path | None) -> None:
    """Creates an environment that holds these records, with the access of the one at `like`."""
    _require_known_library()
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
        model = None
        if like is not None:
            model = like / name if (like / name).exists() else like / "data.mdb"
        access.make_file(path / name, model, copy)
    _reserve(path / "lock.mdb")


def open_lmdb(path: Path, durable: bool = True) -> OpenedLmdb:
    """Opens an environment with as much access and address space as the system gives.

    Raises `StorageError` for an unknown LMDB library, `FormatError` for a foreign file or an
    unknown LMDB data version, and `CorruptError` for damage that would mislead LMDB. Commits are
    synced only if it is `durable`.
    """
    data, lock = path / "data.mdb", path / "lock.mdb"
    _require_known_library()
    used = _vet(data)
    locked = os.access(lock if lock.exists() else path, os.W_OK)
    writable = locked and os.access(data, os.W_OK)
    if locked:
        if not lock.exists():
            access.make_lock_file(lock, like=data)
        _reserve(lock)
    options = {**_OPTIONS, "readonly": not writable, "lock": locked, "create": False}
    options["readahead"] = False  # until `Map` turns it on
    options["sync"] = durable
    room = map_room(used)
    while True:
        size = _map_size(data, used + room, writable)
        try:
            return OpenedLmdb(lmdb.open(str(path), size, **options), writable, locked)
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
            # On Windows another process may just have extended the file, and then a retry works.
            if size >= _map_size(data, used + room, writable):
                raise


def _map_size(data: Path, wanted: int, writable: bool) -> int:
    """Returns the map size to ask LMDB for: about `wanted`, adjusted to the file on Windows."""
    wanted -= wanted % _MAP_UNIT
    if sys.platform != "win32":
        return wanted
    # Windows maps no more than the file, and LMDB sets a writable one's length to the map's. That
    # fails if it would cut what another process has mapped.
    return max(data.stat().st_size, wanted if writable else 0)


def map_room(used: int) -> int:
    """Returns how many bytes to map beyond the `used` ones, within any limit on address space.

    One transaction can always fill half of that room.
    """
    if sys.platform == "win32":
        return min(MAP_ROOM, max(_WINDOWS_ROOM, used // 4))
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return MAP_ROOM
    free = limit
    with suppress(OSError):  # only Linux says how much address space is in use
        free -= int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    # The heap, threads and a rewrite's second map need their share of what is free.
    return min(MAP_ROOM, limit // 8, max(free // 4, _LEAST_ROOM))


def _reserve(lock: Path) -> None:
    """Allocates the lock file's disk blocks, on Linux. Raises `OSError` if the disk is full.

    LMDB maps a sparse lock file, and a store into it on a full disk would be SIGBUS.
    """
    if sys.platform == "linux" and lock.stat().st_blocks * 512 < _LOCK_BYTES:
        with lock.open("ab") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, _LOCK_BYTES)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise


def _vet(data: Path) -> int:
    """Checks a data file before LMDB opens it, and returns how many of its bytes are in use.

    Raises `FormatError` or `CorruptError` for a file that LMDB would take for a new database,
    misread or crash on, or whose page layout is unknown.
    """
    with data.open("rb", buffering=0) as file:
        if sys.platform == "linux":  # a few pages, for which read-ahead would fetch many
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        pages = Pages(file)
        if problem := pages.version_problem():
            raise FormatError(f"{data} {problem}")
        misleading = pages.root_problem()
    fault = _evident_fault(pages)
    if fault == _FOREIGN:
        raise FormatError(f"{data} {fault}")
    # A sound file can end before its last page, if that is free.
    if (fault or misleading) and (found := problems_at_rest(data.parent)):
        raise CorruptError(f"{data} {fault or f'is damaged: {found[0]}'}")
    return min(pages.length, _used_bytes(pages))


def _used_bytes(pages: Pages) -> int:
    """Returns the bytes up to the end of the last page that either root counts as allocated."""
    return max(2, *(root.last_page + 1 for root in pages.roots)) * pages.size


def _evident_fault(pages: Pages) -> str | None:
    """Says that the file is empty, foreign or truncated, as the rest of a sentence; or None."""
    used = _used_bytes(pages)
    if not pages.length:
        return "is empty"
    if pages.is_foreign():
        return _FOREIGN
    if pages.length < used:
        return f"is truncated: {pages.length:,} of {used:,} bytes are there"
    return None


def problems(path: Path) -> list[str]:
    """Returns the faults in an environment's pages, which are read without LMDB.

    The caller must have a transaction open, to keep the pages from reuse. If a commit lands during
    a walk that finds faults, the walk is repeated.
    """
    for _ in range(_WALK_ATTEMPTS):
        found, undisturbed = _walk(path / "data.mdb")
        if undisturbed or not found:
            break
    return found


def looks_sound(path: Path) -> bool:
    """Returns whether the roots and the pointers between pages are sound.

    It checks nothing else, and takes a fraction of the time of `problems`.
    """
    with suppress(FileNotFoundError), (path / "data.mdb").open("rb", buffering=0) as file:
        pages = Pages(file)
        return not (pages.root_problem() or pages.pointer_problem())
    return False


def problems_at_rest(path: Path) -> list[str]:
    """Returns the faults in an environment's pages, for a caller that has no transaction.

    The list is empty if a commit changes the file meanwhile, or the file is removed.
    """
    with suppress(FileNotFoundError):
        found, undisturbed = _walk(path / "data.mdb")
        if undisturbed:
            return found
    return []


def _walk(data: Path) -> tuple[list[str], bool]:
    """Checks every page once. Returns the faults, and whether no commit landed meanwhile.

    A commit during the walk can look like damage.
    """
    with data.open("rb", buffering=0) as file:
        pages = Pages(file)
        if problem := pages.version_problem():
            return [f"{data} {problem}"], True
        try:
            found = lmdb.verify.verify(str(data))  # type: ignore[no-untyped-call]
        except (lmdb.verify.VerifyError, struct.error, RecursionError) as error:
            found = [str(error)]
        problem = pages.root_problem()
        if not problem and not found:
            problem = pages.pointer_problem()
        if problem:
            found.insert(0, problem)
        undisturbed = Pages(file).roots == pages.roots
    found = [f"LMDB pages: {problem}" for problem in found]
    if found and (fault := _evident_fault(pages)):
        found.insert(0, f"{data} {fault}")
    return found, undisturbed
