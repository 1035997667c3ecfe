"""Formats that show in a file's first bytes, and which of several tables is meant."""

import re
from collections.abc import Sequence

from lshdb.files import fields
from lshdb.files.description import suffix
from lshdb.files.formats import archives, arrow
from lshdb.files.source import Source

WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
DATABASES = (".sqlite", ".sqlite3", ".db")

_OLE = b"\xd0\xcf\x11\xe0"
_READ = {
    rb"PAR1\x15": "parquet",
    rb"ARROW1\0\0": "arrow",
    rb"\xff\xff\xff\xff...\0": "arrows",
    rb"SQLite format 3\0": "sqlite",
}
_EXPORT = "export it as CSV or Parquet"
_FOREIGN = {
    _OLE: "an old Office document, or an encrypted one; save it as CSV or text",
    rb"%PDF-": "a PDF; extract its text first",
    rb"\{\\rtf": "an RTF document; save it as text",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": "an image",
    rb"RIFF....(WAVE|WEBP|AVI )|OggS\0|ID3[\2-\4]|\0\0\0.ftyp": "a sound, an image or a video",
    rb"\x7fELF": "a program",
    rb"7z\xbc\xaf": "a 7-Zip archive; unpack it",
    rb"Rar!\x1a": "a RAR archive; unpack it",
    rb"\x04\x22\x4d\x18": "compressed with LZ4; pipe it through `lz4 -dc` and pass -",
    rb"\xff\x06\0\0sNaPpY": "compressed with Snappy; decompress it",
    rb"\x1f\x8b|\x28\xb5\x2f\xfd|\xfd7zXZ": "compressed twice; decompress it once",
    rb"ORC[\0-\x1f]": f"an ORC file; {_EXPORT}",
    rb"Obj\x01": f"an Avro file; {_EXPORT}",
    rb"FEA1\0": f"a Feather file of version 1; {_EXPORT}",
    rb"\x89HDF": f"an HDF5 file; {_EXPORT}",
    rb"\x93NUMPY": f"a NumPy array; {_EXPORT}",
    rb"\x80[\2-\5][\x95c(\]}]": f"a Python pickle; {_EXPORT}",
    rb"(RD[AX][23]\n)?X\n\0\0\0": f"a data file of R; {_EXPORT}",
    rb"<stata_dta>": f"a Stata file; {_EXPORT}",
    rb"\$FL[23]@": f"an SPSS file; {_EXPORT}",
    rb"\0{12}\xc2\xea\x81\x60": f"a SAS file; {_EXPORT}",
    rb"........DUCK[\0-\xff]\0": f"a DuckDB database; {_EXPORT}",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run `git lfs pull`",
}
_ANY_FOREIGN = b"|".join(_FOREIGN)


def detect(source: Source, start: bytes) -> str | None:
    """The binary format, or None for text. One that is not read is refused by name."""
    for magic, format in _READ.items():
        if re.match(magic, start, re.S):
            return format
    is_zip = start.startswith(archives.ZIP_MAGIC)
    is_workbook = suffix(source.file.name) in WORKBOOKS
    if is_zip and (is_workbook or re.search(rb"xl/|\.spreadsheet", source.peek(1 << 16))):
        return "xlsx"
    if is_workbook and start.startswith(_OLE):
        return "xlsx"
    if is_zip and re.search(rb"\[Content_Types\]|mimetype|word/", source.peek(1 << 16)):
        raise source.error("is a document such as Word's; save it as text")
    if is_zip or archives.is_tar(start):
        kind = "ZIP" if is_zip else "tar"
        raise source.error(f"is a {kind} archive, which is read only when given by its own path")
    # None of these begins as JSON does, which spares the commonest file their compiling.
    if not start.startswith(b'{"') and re.match(_ANY_FOREIGN, start, re.S):
        kinds = (kind for magic, kind in _FOREIGN.items() if re.match(magic, start, re.S))
        raise source.error(f"is {next(kinds)}")
    if (ending := suffix(source.file.name)) in (*arrow.SUFFIXES, ".xlsx", ".sqlite", ".sqlite3"):
        raise source.error(f"does not begin as a {ending} file does: it is damaged, or misnamed")
    return None


def choose_tables(source: Source, names: Sequence[str], noun: str) -> list[str]:
    """The sheets or tables to read."""
    if (wanted := source.options.table) is not None:
        if (found := fields.match(names, wanted)) is None:
            raise source.error(f"has no {noun} {wanted!r}; it has {fields.listed(names)}")
        return [found]
    if len(names) > 1 and source.options.format != "columns":
        raise source.error(
            f"has the {noun}s {fields.listed(names)}. Pass --table NAME to read just one, or "
            "--format columns for a set of each column of all"
        )
    if not names:
        source.warn(f"has no {noun} with data")
    return list(names)
