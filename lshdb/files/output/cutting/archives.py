"""A ZIP or tar archive with some members changed or left out, and the rest as they were."""

import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from typing import IO, Any

Edit = Callable[[IO[bytes]], object] | None
"""Writes a member's new bytes. None leaves the member out."""


def place(entry: zipfile.ZipInfo | tarfile.TarInfo) -> int:
    """What tells a member from the others, since names may repeat."""
    return entry.header_offset if isinstance(entry, zipfile.ZipInfo) else entry.offset


def obstacle(path: str, entry: Any) -> str | None:
    """Why the archive that has this member cannot be written again, if it cannot."""
    if not isinstance(entry, zipfile.ZipInfo):
        return None
    methods = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
    with zipfile.ZipFile(path) as archive:
        odd = [e for e in archive.infolist() if e.flag_bits & 1 or e.compress_type not in methods]
    return f"its member {odd[0].filename!r} is encrypted or oddly compressed" if odd else None


def cut_zip(source: IO[bytes], sink: IO[bytes], edits: Mapping[int, Edit]) -> None:
    """Copy a ZIP file. `edits` are by `place`."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(sink, "w") as new:
        new.comment = old.comment
        for entry in _kept(old.infolist(), edits):
            # Its size as it was decides whether it needs the fields for more than 4 GB.
            with new.open(copy(entry), "w") as member:
                if edit := edits.get(place(entry)):
                    edit(member)
                else:
                    with old.open(entry) as data:
                        shutil.copyfileobj(data, member)


def cut_tar(source: IO[bytes], sink: IO[bytes], edits: Mapping[int, Edit], scratch: Path) -> None:
    """Copy a tar file, which is given decompressed."""
    with (
        tarfile.open(fileobj=source, mode="r:") as old,
        tarfile.open(fileobj=sink, mode="w|", pax_headers=old.pax_headers) as new,
    ):
        changed = {entry.name for entry in old if place(entry) in edits} if edits else set()
        for entry in _kept(old, edits):
            edit, header = edits.get(place(entry)), copy(entry)
            if (
                not edit
                and not entry.isfile()
                and not (entry.islnk() and entry.linkname in changed)
            ):
                new.addfile(header)
                continue
            # A hard link to what has changed needs the old bytes for itself.
            header.type, header.linkname = tarfile.REGTYPE, ""
            header.pax_headers = {
                name: value
                for name, value in entry.pax_headers.items()
                if name not in ("size", "linkpath") and not name.startswith("GNU.sparse")
            }
            with _data(old, entry, edit, scratch) as (data, header.size):
                new.addfile(header, data)


def _kept(entries: Iterable[Any], edits: Mapping[int, Edit]) -> Iterator[Any]:
    return (entry for entry in entries if edits.get(place(entry), True))


@contextmanager
def _data(tar: Any, entry: Any, edit: Edit, scratch: Path) -> Iterator[tuple[IO[bytes], int]]:
    """A member's bytes, and their number, which a header must give first."""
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
