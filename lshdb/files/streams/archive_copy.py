"""A ZIP or tar archive with some members changed or left out, and the rest as they were."""

import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from functools import partial
from pathlib import Path
from typing import IO, Any

from lshdb.files.streams.archives import UTF8_NAME

MemberEdit = Callable[[IO[bytes]], object] | None
"""Writes a member's new bytes. None leaves the member out."""


class _LegacyZipEntry(zipfile.ZipInfo):
    """A member whose name is in an undeclared encoding, and is written again byte for byte."""

    def _encodeFilenameFlags(self) -> tuple[bytes, int]:
        """Overrides the step of `zipfile` that would recode the name, which it read as cp437."""
        # Newer Pythons set the flag on every member that they start to write.
        return self.orig_filename.encode("cp437"), self.flag_bits & ~UTF8_NAME


def zip_entry_like(entry: zipfile.ZipInfo) -> zipfile.ZipInfo:
    """Returns a header with which to write a ZIP member into another archive."""
    if entry.flag_bits & UTF8_NAME:
        return copy(entry)
    new = _LegacyZipEntry()
    for field in filter(partial(hasattr, entry), zipfile.ZipInfo.__slots__):
        setattr(new, field, getattr(entry, field))
    return new


def place(entry: zipfile.ZipInfo | tarfile.TarInfo) -> int:
    """Returns a member's offset in its archive, which identifies it, since names may repeat."""
    return entry.header_offset if isinstance(entry, zipfile.ZipInfo) else entry.offset


def obstacle(path: str, entry: Any) -> str | None:
    """Returns why the archive at `path` cannot be written again, or None.

    `entry` is any of its members, and tells ZIP from tar.
    """
    if not isinstance(entry, zipfile.ZipInfo):
        return None
    methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
    with zipfile.ZipFile(path) as archive:
        odd = [
            member
            for member in archive.infolist()
            if member.flag_bits & 1 or member.compress_type not in methods
        ]
    return f"its member {odd[0].filename!r} is encrypted or oddly compressed" if odd else None


def copy_zip(source: IO[bytes], sink: IO[bytes], edits: Mapping[int, MemberEdit]) -> None:
    """Copies a ZIP file, changing or leaving out the members whose `place` is in `edits`."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(sink, "w") as new:
        new.comment = old.comment
        for entry in _kept(old.infolist(), edits):
            # Its size as it was decides whether it needs the fields for more than 4 GB.
            with new.open(zip_entry_like(entry), "w") as member:
                if edit := edits.get(place(entry)):
                    edit(member)
                else:
                    with old.open(entry) as data:
                        shutil.copyfileobj(data, member)


def copy_tar(
    source: IO[bytes], sink: IO[bytes], edits: Mapping[int, MemberEdit], scratch: Path
) -> None:
    """Copies a decompressed tar file, changing or leaving out the members that `edits` has.

    `edits` are by `place`. A large member that changes waits in the folder `scratch`.
    """
    with (
        tarfile.open(fileobj=source, mode="r:") as old,
        tarfile.open(fileobj=sink, mode="w|", pax_headers=old.pax_headers) as new,
    ):
        changed = {entry.name for entry in old if place(entry) in edits} if edits else set()
        for entry in _kept(old, edits):
            edit, header = edits.get(place(entry)), copy(entry)
            links_to_changed = entry.islnk() and entry.linkname in changed
            if not (edit or entry.isfile() or links_to_changed):
                new.addfile(header)
                continue
            # A hard link to what has changed needs the old bytes for itself.
            header.type, header.linkname = tarfile.REGTYPE, ""
            header.pax_headers = {
                name: value
                for name, value in entry.pax_headers.items()
                if name not in ("size", "linkpath") and not name.startswith("GNU.sparse")
            }
            with _member_data(old, entry, edit, scratch) as (data, header.size):
                new.addfile(header, data)


def _kept(entries: Iterable[Any], edits: Mapping[int, MemberEdit]) -> Iterator[Any]:
    """Returns the entries that `edits` does not leave out."""
    return (entry for entry in entries if edits.get(place(entry), True))


@contextmanager
def _member_data(
    tar: Any, entry: Any, edit: MemberEdit, scratch: Path
) -> Iterator[tuple[IO[bytes], int]]:
    """Gives a stream of a member's bytes after any edit, and their number, for its header."""
    if not edit and entry.isfile():
        yield tar.extractfile(entry), entry.size
        return
    with tempfile.SpooledTemporaryFile(16 << 20, dir=str(scratch)) as data:
        if edit:
            edit(data)
        else:
            shutil.copyfileobj(tar.extractfile(entry), data)
        size = data.tell()
        data.seek(0)
        yield data, size
