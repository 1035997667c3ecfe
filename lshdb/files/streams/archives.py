"""ZIP and tar, read in place: no member is ever written to disk."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from lshdb.files.streams import compression

SUFFIXES = (".zip", ".tar", ".tgz", ".tbz2", ".txz")
ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
UTF8_NAME = 1 << 11
"""The flag of a ZIP member whose name is declared to be UTF-8."""
_TAR_BLOCK = 512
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
            files = [entry for entry in archive if entry.isfile() or entry.islnk()]
            _check_end_of_tar(archive)
            return [ArchiveMember(entry.name, entry.size, entry) for entry in files]
        if _DOCUMENT_PARTS.intersection(archive.namelist()):
            return None
        return [
            ArchiveMember(_zip_name(entry), entry.file_size, entry)
            for entry in archive.infolist()
            if not entry.is_dir()
        ]


def _zip_name(entry: Any) -> str:
    """Returns a ZIP member's name. `zip` writes UTF-8 without saying so; Python assumes cp437."""
    name: str = entry.filename
    if not entry.flag_bits & UTF8_NAME:
        with suppress(UnicodeError):
            return name.encode("cp437").decode()
    return name


def _check_end_of_tar(tar: Any) -> None:
    """Raises `OSError` unless the last member that was listed is followed by the archive's end.

    `tarfile` stops in silence at a damaged header, and at the end of the first of joined archives.
    Reading to the very end also makes the decompressor test its checksum.
    """
    tar.fileobj.seek(tar.offset)
    is_damaged = any(tar.fileobj.read(_TAR_BLOCK))
    while rest := tar.fileobj.read(2048 * _TAR_BLOCK):
        blocks = (rest[at : at + _TAR_BLOCK] for at in range(0, len(rest), _TAR_BLOCK))
        is_damaged = is_damaged or any(map(is_tar, blocks))
    if is_damaged:
        raise OSError(f"the archive is damaged at byte {tar.offset:,}, or another follows it there")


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
