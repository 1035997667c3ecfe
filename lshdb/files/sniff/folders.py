"""Picks the data files of a folder or an archive, and reads Hive partitions from their paths."""

import re
from dataclasses import replace
from urllib.parse import unquote

from lshdb.files.description import File, suffix
from lshdb.files.formats import registry
from lshdb.files.listener import InputError, Listener, counted
from lshdb.files.options import Options
from lshdb.files.streams import archives

# Files that accompany a data set but hold none of its data.
_PAPERWORK = re.compile(
    r"(?i)(readme|licen[cs]e|copying|notice|changelog|citation|authors)([._-]\w+)?(\.(md|txt|rst))?"
    r"|_(success|temporary|started.*|committed.*|(common_)?metadata)|.*\.crc|~\$.*|thumbs\.db"
    r"|desktop\.ini|dataset_(infos?|dict)\.json|datapackage\.json"
)
_SYSTEM_FILES = re.compile(r"(?i)_success|_started.*|_committed.*|thumbs\.db|desktop\.ini")
_PARTITION = re.compile(r"([^=/]+)=([^/]*)/")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_MAX_NAMES_SHOWN = 20


def choose(
    root: str, name: str, found: list[File], options: Options, listener: Listener
) -> list[File]:
    """Returns the files to read among those `found` in a folder or an archive.

    If most of them are in data formats, not counting READMEs and the like, they are read as tables.
    Otherwise each is marked as one document. The files left out are reported to `listener`. `root`
    labels the folder in messages, and `name` names a data set partitioned at its top level. Raises
    `InputError` for a Delta table.
    """
    relatives = {file.relative for file in found}
    if log := next((path for path in relatives if "/_delta_log/" in f"/{path}"), None):
        table = log.partition("_delta_log")[0] or "it"
        cause = f"{table} is a Delta table, whose files hold deleted rows too; export it as Parquet"
        raise InputError(root, 0, cause)
    candidates = [file for file in found if not _is_paperwork(file, relatives)] or found
    data_suffixes = (*registry.data_suffixes(), *archives.SUFFIXES)
    data = [file for file in candidates if suffix(file.name) in data_suffixes]
    is_unspecified = not (options.format or options.named_fields or options.delimiter)
    is_lone_member = (
        len(candidates) == 1
        and candidates[0].member is not None
        and suffix(candidates[0].name) != ".txt"
    )
    if options.format == "files" or (
        is_unspecified and 2 * len(data) < len(candidates) and not is_lone_member
    ):
        texts = [file for file in found if not _SYSTEM_FILES.fullmatch(_base_name(file))]
        chosen = [replace(file, is_document=True) for file in texts]
    elif data and options.format in (None, "rows", "columns"):
        chosen = data
    else:
        chosen = candidates
    taken = {file.relative for file in chosen}
    if passed := [file.relative for file in found if file.relative not in taken]:
        not_shown = len(passed) - _MAX_NAMES_SHOWN
        more = f" and {not_shown:,} more" if not_shown > 0 else ""
        tell = listener.note if len(chosen) >= len(candidates) else listener.warn
        names = ", ".join(passed[:_MAX_NAMES_SHOWN])
        tell(root, f"passed over {counted(len(passed), 'file')} as not the data: {names}{more}")
    return [file if file.is_document else _with_partition(file, name) for file in chosen]


def _base_name(file: File) -> str:
    return file.relative.rpartition("/")[2]


def _is_paperwork(file: File, relatives: set[str]) -> bool:
    """Returns whether a file is a README, licence, manifest or marker, and so not data.

    `relatives` has the relative paths of all the files in the folder.
    """
    base = _base_name(file)
    if base == "state.json":  # Hugging Face's, if its companion is there
        return file.relative.removesuffix(base) + "dataset_info.json" in relatives
    has_data_suffix = suffix(base) in registry.data_suffixes()
    is_data = has_data_suffix and not base.lower().startswith(("data", "~$", "thumbs"))
    return _PAPERWORK.fullmatch(base) is not None and not is_data


def _with_partition(file: File, root_name: str) -> File:
    """Returns the file with the partition values and the data set that its path names.

    Hive, Spark and pyarrow keep a column in folders named `COLUMN=VALUE`. The data set is named by
    the path above those folders, or else by `root_name`.
    """
    found = list(_PARTITION.finditer(file.relative))
    if not found:
        return file
    pairs = (
        (unquote(column), "" if value == _HIVE_NULL else unquote(value))
        for column, value in map(re.Match.groups, found)
    )
    dataset = file.relative[: found[0].start()].rstrip("/") or root_name
    return replace(file, partition=tuple(pairs), dataset=dataset)
