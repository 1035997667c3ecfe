"""ZIP and tar, read in place: no member is ever written to disk."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from lshdb.files.streams import compression

SUFFIXES = (".zip", ".tar", ".tgz", ".tbz2", ".txz")
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
# Workbooks and other documents are ZIP files too.
_DOCUMENT_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "mimetype"}


class ArchiveMember(NamedTuple):
    """A regular file in an archive. `entry` opens it."""

    name: str
    size: int
    entry: Any


def is_tar(start: bytes) -> bool:
    """Tells whether a file's first 512 bytes are a tar header."""
    return start[257:263] in (b"ustar\0", b"ustar ")


def members(path: str) -> list[ArchiveMember] | None:
    """Returns the files in an archive, or None if the file at `path` is no archive.

    They come in the archive's own order, which is the quickest to read.
    """
    with _archive(path) as archive:
        if archive is None:
            return None
        if not hasattr(archive, "infolist"):
            return [
                ArchiveMember(entry.name, entry.size, entry)
                for entry in archive
                if entry.isfile() or entry.islnk()
            ]
        if _DOCUMENT_PARTS.intersection(archive.namelist()):
            return None
        return [
            ArchiveMember(entry.filename, entry.file_size, entry)
            for entry in archive.infolist()
            if not entry.is_dir()
        ]


@contextmanager
def extracting(path: str) -> Iterator[Callable[[Any], Any]]:
    """Opens an archive, and gives a function from a member's `entry` to a stream of its bytes."""

    def extract(entry: Any) -> Any:
        if getattr(entry, "flag_bits", 0) & 1:
            raise OSError("it is encrypted")
        try:
            return (
                archive.open(entry) if hasattr(archive, "infolist") else archive.extractfile(entry)
            )
        except (NotImplementedError, KeyError) as error:  # a rare compression; a broken link
            raise OSError(*error.args) from None

    with _archive(path) as archive:
        if archive is None:
            raise OSError("it is no longer an archive")
        yield extract


def open_zip(stream: Any) -> Any:
    """Returns the `ZipFile` in a stream. Raises `OSError` for any fault in its directory."""
    import zipfile

    try:
        return zipfile.ZipFile(stream)
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise OSError(str(error)) from None


@contextmanager
def _archive(path: str) -> Iterator[Any]:
    """Opens the file at `path` as a `ZipFile` or a `TarFile`, or gives None if it is neither."""
    with Path(path).open("rb") as file:
        start = file.read(16)
        file.seek(0)
        if start.startswith(ZIP_MAGIC):
            with open_zip(file) as archive:
                yield archive
            return
        with compression.decompressed(file, compression.detect(start)) as stream:
            if not is_tar(stream.read(512)):
                yield None
                return
            import tarfile

            stream.seek(0)
            with tarfile.open(fileobj=stream, mode="r:") as tar:
                yield tar
