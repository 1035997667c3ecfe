"""The working files that a database keeps beside its own, such as SQLite's `NAME-wal`."""

import os
import re
from pathlib import Path

from lshdb.files.formats import registry
from lshdb.files.formats.base import BinaryFormat


def journaled_format(path: str) -> BinaryFormat | None:
    """Returns the format of the file at `path`, if it is one that keeps working files."""
    try:
        with Path(path).open("rb") as file:
            start = file.read(64)
    except OSError:
        return None
    formats = (format for format in registry.binary_formats() if format.journal_suffixes)
    return next((format for format in formats if re.match(format.magic, start, re.DOTALL)), None)


def is_journal(path: str) -> bool:
    """Tells whether a file is the working file of a database beside it, and not just so named."""
    return any(
        path.endswith(suffix) and journaled_format(path.removesuffix(suffix)) is format
        for format in registry.binary_formats()
        for suffix in format.journal_suffixes
    )


def logs_of(path: str) -> list[Path]:
    """Returns the `live_logs` of the file at `path`, or none if it is no database."""
    logs = live_logs(path)
    return logs if logs and journaled_format(path) else []


def live_logs(path: str) -> list[Path]:
    """Returns the logs whose changes would be applied to a database at `path` when it is opened.

    There need be no database there yet. A log that is spent is empty, or begins with zeros.
    """
    real = os.path.realpath(path) if Path(path).is_symlink() else path
    found = []
    for format in registry.binary_formats():
        for log in filter(Path.is_file, (Path(real + end) for end in format.log_suffixes)):
            with log.open("rb") as file:
                if any(file.read(8)):
                    found.append(log)
    return found
