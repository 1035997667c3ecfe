"""Which files of a folder or an archive are the data, and what their paths say of them."""

import re
from dataclasses import replace
from urllib.parse import unquote

from lshdb.files.description import File, suffix
from lshdb.files.formats import archives, arrow, delimited, jsons
from lshdb.files.listener import InputError, Listener, counted
from lshdb.files.options import Options
from lshdb.files.sniff.container import DATABASES, WORKBOOKS

DATA = (*delimited.SUFFIXES, *jsons.SUFFIXES, *arrow.SUFFIXES, *WORKBOOKS, *DATABASES)

# What comes with a data set and is no part of it.
_PAPERWORK = re.compile(
    r"(?i)(readme|licen[cs]e|copying|notice|changelog|citation|authors)([._-]\w+)?(\.(md|txt|rst))?"
    r"|_(success|temporary|started.*|committed.*|(common_)?metadata)|.*\.crc|~\$.*|thumbs\.db"
    r"|desktop\.ini|dataset_(infos?|dict)\.json|datapackage\.json"
)
_MARKERS = re.compile(r"(?i)_success|_started.*|_committed.*|thumbs\.db|desktop\.ini")
_PARTITION = re.compile(r"([^=/]+)=([^/]*)/")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_MOST_NAMED = 20


def choose(
    root: str, name: str, found: list[File], options: Options, listener: Listener
) -> list[File]:
    """A folder holds tables if most of its files are such, paperwork apart. Otherwise, texts."""
    relatives = {file.relative for file in found}
    if log := next((path for path in relatives if "/_delta_log/" in f"/{path}"), None):
        table = log.partition("_delta_log")[0] or "it"
        cause = f"{table} is a Delta table, whose files hold deleted rows too; export it as Parquet"
        raise InputError(root, 0, cause)
    meant = [file for file in found if not _is_paperwork(file, relatives)] or found
    data = [file for file in meant if suffix(file.name) in (*DATA, *archives.SUFFIXES)]
    is_open = not (options.format or options.named_fields or options.delimiter)
    is_lone = len(meant) == 1 and meant[0].member is not None and suffix(meant[0].name) != ".txt"
    if options.format == "files" or (is_open and 2 * len(data) < len(meant) and not is_lone):
        texts = [file for file in found if not _MARKERS.fullmatch(_base(file))]
        chosen = [replace(file, is_document=True) for file in texts]
    elif data and options.format in (None, "rows", "columns"):
        chosen = data
    else:
        chosen = meant
    taken = {file.relative for file in chosen}
    if passed := [file.relative for file in found if file.relative not in taken]:
        more = f" and {len(passed) - _MOST_NAMED:,} more" if passed[_MOST_NAMED:] else ""
        tell = listener.note if len(chosen) >= len(meant) else listener.warn
        names = ", ".join(passed[:_MOST_NAMED])
        tell(root, f"passed over {counted(len(passed), 'file')} as not the data: {names}{more}")
    return [file if file.is_document else _partitioned(file, name) for file in chosen]


def _base(file: File) -> str:
    return file.relative.rpartition("/")[2]


def _is_paperwork(file: File, relatives: set[str]) -> bool:
    base = _base(file)
    if base == "state.json":  # Hugging Face's, if its companion is there
        return file.relative.removesuffix(base) + "dataset_info.json" in relatives
    is_data = suffix(base) in DATA and not base.lower().startswith(("data", "~$", "thumbs"))
    return _PAPERWORK.fullmatch(base) is not None and not is_data


def _partitioned(file: File, root_name: str) -> File:
    """Hive, Spark and pyarrow keep a column in folders named `COLUMN=VALUE`."""
    found = list(_PARTITION.finditer(file.relative))
    if not found:
        return file
    pairs = ((unquote(m[1]), "" if m[2] == _HIVE_NULL else unquote(m[2])) for m in found)
    dataset = file.relative[: found[0].start()].rstrip("/") or root_name
    return replace(file, partition=tuple(pairs), dataset=dataset)
