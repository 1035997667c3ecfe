"""Decides, before a job's work, how its copy will be written, and refuses one that cannot be."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from lshdb.errors import InvalidValueError
from lshdb.files.description import Description, File
from lshdb.files.formats import registry
from lshdb.files.journals import journaled_format, live_logs
from lshdb.files.listener import InputError, Listener, SilentListener
from lshdb.files.new_tables import format_for_table
from lshdb.files.opening import binary_format, tables
from lshdb.files.options import Options
from lshdb.files.output.pending import Output
from lshdb.files.source import Opener, Source, failures
from lshdb.files.streams import compression
from lshdb.files.streams.compressing import split_name
from lshdb.files.streams.text import HEAD

ARCHIVE_SUFFIXES = (".zip", ".tar")


class CopyPlan(NamedTuple):
    """How the name of a single output makes it differ from its input."""

    converts: bool = False  # the rows are written as a new table
    repacks: bool = False  # it has `compression`, which is not the input's
    compression: str | None = None


def plan_for(
    output: Output, path: str, file: File, options: Options, listener: Listener
) -> CopyPlan:
    """Returns the plan for the one output of the input at `path`, whose first file is `file`."""
    with failures(file.label), Path(path).open("rb") as stream:
        start = stream.read(16)
    own = wanted = compression.detect(start)
    suffix, asked = split_name(output.name)
    if asked or (suffix and (suffix, asked) != split_name(path)):
        wanted = asked
    plan = CopyPlan(False, wanted != own, wanted)
    description = None
    if file.member is None and not (description := described(file, options)):
        return plan
    if output.is_terminal and (wanted or not (description and description.encoding)):
        raise InvalidValueError("the output is not text; name a file, or pipe it to a program")
    asks_for_format = suffix in ARCHIVE_SUFFIXES or registry.for_output(suffix) is not None
    if not asks_for_format or suffix == ending(path):
        return plan
    if description is None:
        converts = suffix != (".zip" if start.startswith(b"PK") else ".tar")
    else:
        converts = not registry.named(description.format).suits_name(description, suffix)
    if converts:
        format_for_table(output.name)
        listener.note(output.name, "the rows are converted to the format of this name")
    return plan._replace(converts=converts)


def described(file: File, options: Options) -> Description | None:
    """Returns how a file's first table is written, or None if the file cannot be read.

    The job will find and report such a file itself.
    """
    for table in tables([file], options, SilentListener(), skip_files=True):
        return table.description
    return None


def refuse_obstacles(files: Sequence[File], options: Options, is_single: bool) -> None:
    """Raises `InputError` if an archive or a table could not be copied faithfully."""
    if members := {file.path: file for file in files if file.member is not None}:
        from lshdb.files.streams import archive_copy

        for path, file in members.items():
            if reason := archive_copy.obstacle(path, file.entry):
                raise InputError(path, 0, f"cannot be written back: {reason}; unpack it first")
    doubtful = list(_doubtful(files, options))
    with Opener() as opener:
        for table in tables(doubtful, options, SilentListener(), skip_files=True):
            with opener.open(table.file) as stream, failures(table.file.label):
                source = Source(stream, table.file, options, SilentListener())
                format = registry.named(table.description.format)
                if reason := format.copy_obstacle(source, table.description):
                    way_out = _way_out(table.file, is_single)
                    raise source.error(f"cannot be written back: {reason}; {way_out}")


def refuse_columns(
    files: Sequence[File], options: Options, names: Sequence[str], plan: CopyPlan, is_single: bool
) -> None:
    """Raises `InputError` if some table could not be given new columns with these `names`."""
    for table in tables(files, options, SilentListener(), skip_files=True):
        description = table.description
        refuse_taken_names(table.label, description.names, names)
        if not (plan.converts or registry.named(description.format).takes_columns(description)):
            cause = f"columns cannot be added to a file in the format {description.format}"
            raise InputError(table.label, 0, f"{cause}; {_way_out(table.file, is_single)}")


def refuse_taken_names(label: str, old: Sequence[str], new: Sequence[str]) -> None:
    """Raises `InputError` if a table's `old` fields include one of the `new` names."""
    for name in new:
        if name in old:
            raise InputError(label, 0, f"has a field {name!r} already; rename or remove it")


def refuse_live_log(path: str, output: Output) -> None:
    """Raises `InvalidValueError` if a log would be replayed over the copy of a database."""
    for log in live_logs(output.name) if journaled_format(path) else ():
        raise InvalidValueError(
            f"{log} has changes to an earlier {output.name}, which would be applied to the new "
            "one; close the program that has it open and remove both, or name another output"
        )


def ending(name: str) -> str:
    """Returns the extension that tells a file's format, whatever its compression."""
    suffix, _ = split_name(name)
    return suffix


def _doubtful(files: Sequence[File], options: Options) -> Iterator[File]:
    """Yields the files that may have obstacles: all tables but texts that are named as CSV or JSON.

    To read the first rows of each of those would slow a job on thousands of them.
    """
    plain = registry.unchecked_suffixes()
    with Opener() as opener:
        for file in (file for file in files if not file.is_document):
            if ending(file.name) not in plain:
                yield file
                continue
            with suppress(InputError), opener.open(file) as stream:  # The job reports it.
                source = Source(stream, file, options, SilentListener())
                if binary_format(source, source.peek(HEAD)):
                    yield file


def _way_out(file: File, is_single: bool) -> str:
    """Returns the advice that ends a refusal. Only another extension than the file's converts."""
    *first, last = (one for one in (".csv", ".jsonl", ".parquet") if one != ending(file.name))
    advice = (
        f"name an output that ends in {', '.join(first)} or {last}, to get the rows as a new table"
    )
    return advice if is_single else f"pass it alone, and {advice}"
