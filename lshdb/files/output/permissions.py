"""Keeps a new output from being more open than the inputs whose data it holds."""

import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path


def allowed_by(inputs: Iterable[str | Path]) -> int:
    """Returns the permission bits that all these files and folders grant, and all of the owner's.

    Pipes, devices and what is missing do not count.
    """
    allowed = 0o777
    for path in inputs:
        with suppress(OSError, ValueError):
            mode = Path(path).stat().st_mode
            if stat.S_ISREG(mode) or stat.S_ISDIR(mode):
                allowed &= mode | stat.S_IRWXU
    return allowed


def restrict(path: Path, allowed: int) -> None:
    """Takes from a file or a folder the permissions that are not among those `allowed`."""
    with suppress(OSError):  # Not every file system has permissions.
        mode = stat.S_IMODE(path.stat().st_mode)
        if mode & 0o777 & ~allowed:
            path.chmod(mode & (allowed | ~0o777))


def inherit(copy: Path, original: Path) -> None:
    """Gives a new file or folder the permissions of its original, within the umask, as `cp` does.

    Its owner may always write it, so that the next run can replace it.
    """
    restrict(copy, allowed_by([original]))
    with suppress(OSError):
        mode = stat.S_IMODE(copy.stat().st_mode)
        # Whoever may read the copy may run it, if they could run the original.
        if runnable := original.stat().st_mode & 0o111 & (mode >> 2):
            copy.chmod(mode | runnable)
