"""Refuses binary files that are known but not read, and chooses among a file's tables."""

import re
from collections.abc import Sequence

from lshdb.files import fields
from lshdb.files.source import Source
from lshdb.files.streams import archives
from lshdb.keywords import option

OLE_MAGIC = b"\xd0\xcf\x11\xe0"
"""How the files of Office began before it used ZIP."""

_EXPORT = "export it as CSV or Parquet"
_FOREIGN = {
    OLE_MAGIC: "an old Office document, or an encrypted one; save it as CSV or text",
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


def refuse_foreign(source: Source, start: bytes) -> None:
    """Raises `InputError`, with advice, if `start` shows a known kind of file that is not read."""
    is_zip = start.startswith(archives.ZIP_MAGIC)
    if is_zip and re.search(rb"\[Content_Types\]|mimetype|word/", source.peek(1 << 16)):
        raise source.error("is a document such as Word's; save it as text")
    if is_zip or archives.is_tar(start):
        kind = "ZIP" if is_zip else "tar"
        raise source.error(f"is a {kind} archive, which is read only when given by its own path")
    # No foreign kind begins as JSON does, so the commonest files need not compile the patterns.
    if not start.startswith(b'{"') and re.match(_ANY_FOREIGN, start, re.S):
        kinds = (kind for magic, kind in _FOREIGN.items() if re.match(magic, start, re.S))
        raise source.error(f"is {next(kinds)}")


def choose_tables(source: Source, names: Sequence[str], noun: str) -> list[str]:
    """Returns which of a file's tables to read, or raises if the options leave that in doubt.

    `noun` is what messages call one, such as "sheet".
    """
    if (wanted := source.options.table) is not None:
        if (found := fields.match(names, wanted)) is None:
            raise source.error(f"has no {noun} {wanted!r}; it has {fields.listed(names)}")
        return [found]
    if len(names) > 1 and source.options.format != "columns":
        raise source.error(
            f"has the {noun}s {fields.listed(names)}. Pass {option('table', 'NAME')} to read just "
            f"one, or {option('format', 'columns')} for a set of each column of all"
        )
    if not names:
        source.warn(f"has no {noun} with data")
    return list(names)
