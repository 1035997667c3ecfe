"""Giving new files the owner, group and permissions of those that they replace or copy.

Each is private from its first moment until it has them, and is still empty then. On Windows a file
takes its access from its folder, and nothing is done.
"""

import os
import stat
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

_ACL = "system.posix_acl_access"


def make_file(path: Path, like: Path | None, copy: bool = False, content: bytes = b"") -> None:
    """Creates a file. If there is nothing at `like`, it gets the usual access.

    A `copy` also obeys the umask, and its owner can always write to it.
    """
    model = _status(like)
    with open(path, "xb", opener=partial(os.open, mode=_first_mode(model, 0o666, copy))) as file:
        if like is not None and model is not None:
            _adopt(file.fileno(), like, model, copy)
        file.write(content)


def make_folder(path: Path, like: Path | None, copy: bool = False) -> None:
    model = _status(like)
    path.mkdir(_first_mode(model, 0o777, copy))
    if like is not None and model is not None:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
        try:
            _adopt(descriptor, like, model, copy)
        finally:
            os.close(descriptor)


def provide(path: Path, like: Path) -> None:
    """Makes a lock file, unless another process just has."""
    with suppress(FileExistsError):
        make_file(path, like)


def _status(path: Path | None) -> os.stat_result | None:
    if path is not None and sys.platform != "win32":
        with suppress(FileNotFoundError):
            return path.stat()
    return None


def _first_mode(model: os.stat_result | None, usual: int, copy: bool) -> int:
    if model is None:
        return usual
    return usual & (0o700 | model.st_mode if copy else 0o700)


def _adopt(descriptor: int, like: Path, model: os.stat_result, copy: bool) -> None:
    """Only root may give a file away, and others may choose only a group of their own."""
    for owner in model.st_uid, -1:
        with suppress(OSError):
            os.fchown(descriptor, owner, model.st_gid)
            break
    made = os.fstat(descriptor)
    mode = stat.S_IMODE(made.st_mode if copy else model.st_mode)
    if stat.S_ISDIR(made.st_mode):
        mode |= 0o700  # or it could not be filled
    if made.st_gid != model.st_gid:
        mode &= ~0o070 | (mode & 0o007) << 3  # another group gets no more than everyone
    elif sys.platform == "linux":
        with suppress(OSError):
            os.removexattr(descriptor, _ACL)  # one that came from the folder
        with suppress(OSError):  # with an ACL, the group's bits mean something else
            os.setxattr(descriptor, _ACL, os.getxattr(like, _ACL))
    with suppress(OSError):  # some file systems have no modes
        os.fchmod(descriptor, mode)
