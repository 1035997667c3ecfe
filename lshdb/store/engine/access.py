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
    """Creates a file with the owner, group and permissions of the file `like`.

    If there is nothing at `like`, it gets the usual ones. A `copy` also obeys the umask, and its
    owner can always write to it. Raises `FileExistsError` if `path` exists.
    """
    model = _status(like)
    with open(path, "xb", opener=partial(os.open, mode=_first_mode(model, 0o666, copy))) as file:
        if like is not None and model is not None:
            _adopt(file.fileno(), like, model, copy)
        file.write(content)


def make_folder(path: Path, like: Path | None, copy: bool = False) -> None:
    """Creates a folder with the access of the folder `like`, by the rules of `make_file`."""
    model = _status(like)
    path.mkdir(_first_mode(model, 0o777, copy))
    if like is not None and model is not None:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
        try:
            _adopt(descriptor, like, model, copy)
        finally:
            os.close(descriptor)


def make_lock_file(path: Path, like: Path) -> None:
    """Creates an empty file with the access of `like`, unless another process just has."""
    with suppress(FileExistsError):
        make_file(path, like)


def _status(path: Path | None) -> os.stat_result | None:
    """Returns the status of the file to imitate, or None if it is missing or this is Windows."""
    if path is not None and sys.platform != "win32":
        with suppress(FileNotFoundError):
            return path.stat()
    return None


def _first_mode(model: os.stat_result | None, usual: int, copy: bool) -> int:
    """Returns the mode to create a file with, before `_adopt` gives it the access of `model`.

    That is `usual` if there is no model. Otherwise it is private, or for a copy no more open than
    the model.
    """
    if model is None:
        return usual
    allowed = (stat.S_IRWXU | model.st_mode) if copy else stat.S_IRWXU
    return usual & allowed


def _adopt(descriptor: int, like: Path, model: os.stat_result, copy: bool) -> None:
    """Gives an open file the owner, group, mode and ACL of `like`, as far as that is allowed.

    `model` is the status of `like`. A `copy` keeps the mode that it was created with.
    """
    # Only root may give a file away. Others keep it (-1), and may choose a group of their own.
    for owner in model.st_uid, -1:
        with suppress(OSError):
            os.fchown(descriptor, owner, model.st_gid)
            break
    made = os.fstat(descriptor)
    mode = stat.S_IMODE(made.st_mode if copy else model.st_mode)
    if stat.S_ISDIR(made.st_mode):
        mode |= stat.S_IRWXU  # otherwise its owner could not put files in it
    if made.st_gid != model.st_gid:
        # The model's group could not be set, and a different one gets no more than everyone.
        others_as_group = (mode & stat.S_IRWXO) << 3
        mode &= ~stat.S_IRWXG | others_as_group
    elif sys.platform == "linux":
        with suppress(OSError):
            os.removexattr(descriptor, _ACL)  # an ACL inherited from the folder
        with suppress(OSError):  # with an ACL, the group's bits mean something else
            os.setxattr(descriptor, _ACL, os.getxattr(like, _ACL))
    with suppress(OSError):  # some file systems have no modes
        os.fchmod(descriptor, mode)
