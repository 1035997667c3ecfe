"""The input less some rows: a file for a file, and a folder of the same shape for several."""

import os
import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import compress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from lshdb.errors import InvalidValueError, StateError
from lshdb.files.batches import RowBatch
from lshdb.files.description import Description, File, suffix
from lshdb.files.formats import registry
from lshdb.files.formats.base import DroppedRows
from lshdb.files.listener import InputError, Listener, SilentListener, counted
from lshdb.files.new_tables import format_for_table, write_table
from lshdb.files.opening import Table, tables
from lshdb.files.options import Options
from lshdb.files.output.inputs import Inputs
from lshdb.files.output.outputs import Outputs
from lshdb.files.output.pending import FilePath, Output
from lshdb.files.output.row_places import RowPlaces
from lshdb.files.source import BLOCK, Opener, Source, failures
from lshdb.files.streams import compression
from lshdb.files.streams.compressing import packed, split_name
from lshdb.keywords import option

_ARCHIVE_SUFFIXES = (".zip", ".tar")
_CONVERT = "name an output that ends in .csv, .jsonl or .parquet, to get the rows as a new table"


class FilteredCopy:
    """Writes the files at `paths` to `target`, less some of their rows.

    Make it before the work, so that it can refuse early. Pass `note_rows` every batch of one
    reading of `files`, and then call `write`.

    Whatever is no row stays where it was: headers, titles, blank and bad lines, and the files of
    a folder or an archive that are not read. If the name of a single output gives another format
    or compression than the input has, the name decides.
    """

    def __init__(
        self,
        outputs: Outputs,
        target: FilePath,
        paths: Sequence[FilePath],
        options: Options,
        listener: Listener,
    ) -> None:
        given, name = [os.fspath(path) for path in paths], os.fspath(target)
        self._options, self._listener = options, listener
        self._places: dict[int, RowPlaces] = {}  # by the id of a File, in the order of reading
        self._names: dict[Any, None] = {}
        self._converts = False
        self._compression: str | None = None
        self._repacks = False
        outputs.protect(given)
        is_single = len(given) == 1 and not Path(given[0]).is_dir()
        if is_single and name != "-" and (Path(name).is_dir() or name.endswith(("/", os.sep))):
            is_single = Path(name).is_dir()
            own_name = "stdin" if given[0] == "-" else Path(given[0]).name
            name = str(Path(name, own_name)) if is_single else name
        if is_single:
            output = outputs.file(name)
        elif name == "-" or _ending(name) in _ARCHIVE_SUFFIXES:
            raise InvalidValueError("several files give a folder of the same shape; name a folder")
        else:
            folder = outputs.folder(name)
        self._inputs = Inputs(outputs, given, options, listener)
        self.files = self._inputs.files
        self._outputs = {
            path: output if is_single else folder.file(place)
            for path, place in self._inputs.places.items()
        }
        self._is_single = is_single
        if is_single:
            self._follow_name(output)
        elif _is_named_as_file(name):
            listener.warn(name, "is a folder, with a file for each input")
        if not self._converts:
            self._refuse_obstacles()

    def note_rows(self, table: Table, batch: RowBatch) -> None:
        """Notes where the rows of the next batch are in their file."""
        places = self._places.setdefault(id(table.file), RowPlaces(table.description))
        if places.count != batch.first:
            raise StateError(f"{table.file.label}: a copy must see one table of it, once")
        if len(batch):
            places.add(batch)
        if self._converts:
            self._names.update(dict.fromkeys(batch.names))

    def write(self, dropped: ArrayLike) -> None:
        """Writes all but the rows at `dropped`, counted from 0 over all that `note_rows` was given.

        `dropped` may also be a mask of booleans. Raises `InputError` if an input has changed.
        """
        rows = np.asarray(dropped)
        rows = np.flatnonzero(rows) if rows.dtype == bool else np.sort(rows.astype(np.int64))
        cuts: dict[int, Any] = {}
        start = 0
        for key, places in self._places.items():
            low, high = np.searchsorted(rows, [start, start + places.count])
            if low < high:
                cuts[key] = rows[low:high] - start
            start += places.count
        if sum(map(len, cuts.values())) != len(rows) or (np.diff(rows) == 0).any():
            raise StateError(f"the rows to drop are not distinct rows among the {start:,} read")
        changed = defaultdict(list)
        for file in self.files:
            if id(file) in cuts:
                changed[str(Path(file.path))].append((file, cuts.pop(id(file))))
        if cuts:
            raise StateError("a copy saw rows that are not from its files")
        self._listener.stage("writing", len(self._outputs) if len(self._outputs) > 1 else None)
        try:
            for path, output in self._outputs.items():
                if self._converts:
                    self._convert(output, rows, start)
                else:
                    self._write(path, output, changed[path])
                self._listener.advance(1)
        except Exception:
            self._inputs.check()  # A change is the likeliest cause, and the clearest message.
            raise
        self._inputs.check()

    def _follow_name(self, output: Output) -> None:
        """Decides from a single output's name whether to convert the rows, and how to compress."""
        [path] = self._outputs
        file = self.files[0]
        with failures(file.label), Path(path).open("rb") as stream:
            start = stream.read(16)
        own = self._compression = compression.detect(start)
        ending, asked = split_name(output.name)
        if asked or (ending and (ending, asked) != split_name(path)):
            self._compression = asked
        self._repacks = self._compression != own
        description = None
        if file.member is None and not (description := self._described(file)):
            return
        if output.is_terminal and (self._compression or not (description and description.encoding)):
            raise InvalidValueError("the output is not text; name a file, or pipe it to a program")
        asks_for_format = ending in _ARCHIVE_SUFFIXES or registry.for_output(ending) is not None
        if not asks_for_format or ending == _ending(path):
            return
        if description is None:
            self._converts = ending != (".zip" if start.startswith(b"PK") else ".tar")
        else:
            self._converts = not registry.named(description.format).suits_name(description, ending)
        if self._converts:
            format_for_table(output.name)
            self._listener.note(output.name, "the rows are converted to the format of this name")

    def _described(self, file: File) -> Description | None:
        """Returns how a file's first table is written, or None if the file cannot be read.

        The job will find and report such a file itself.
        """
        for table in tables([file], self._options, SilentListener(), skip_files=True):
            return table.description
        return None

    def _refuse_obstacles(self) -> None:
        """Raises `InputError` if an archive or a table could not be copied faithfully."""
        way_out = _CONVERT if self._is_single else f"pass it alone, and {_CONVERT}"
        if members := {file.path: file for file in self.files if file.member is not None}:
            from lshdb.files.streams import archive_copy

            for path, file in members.items():
                if reason := archive_copy.obstacle(path, file.entry):
                    raise InputError(path, 0, f"cannot be written back: {reason}; unpack it first")
        unchecked = registry.unchecked_suffixes()
        unknown = [
            file
            for file in self.files
            if not file.is_document and suffix(file.name) not in unchecked
        ]
        with Opener() as opener:
            for table in tables(unknown, self._options, SilentListener(), skip_files=True):
                with opener.open(table.file) as stream:
                    source = self._source(stream, table.file)
                    format = registry.named(table.description.format)
                    if reason := format.copy_obstacle(source, table.description):
                        raise source.error(f"cannot be written back: {reason}; {way_out}")

    def _source(self, stream: IO[bytes], file: File) -> Source:
        """Opens a file's stream again, without repeating its notes and warnings."""
        return Source(stream, file, self._options, SilentListener())

    def _write(self, path: str, output: Output, changed: list[tuple[File, Any]]) -> None:
        """Copies the file or archive at `path`. `changed` pairs files with the rows to drop."""
        if not changed and any(Path(path + log).exists() for log in registry.log_suffixes()):
            # The file's own bytes lack the last commits, so its format has to make the copy.
            read = (file for file in self.files if id(file) in self._places)
            no_rows = np.empty(0, np.int64)
            changed = [(file, no_rows) for file in read if Path(file.path) == Path(path)]
        if not changed and not self._repacks:
            with failures(path):
                stream = Path(path).open("rb")  # noqa: SIM115
            with stream, output.open() as sink:
                shutil.copyfileobj(stream, sink, BLOCK)
            return
        file, rows = changed[0] if changed else (self.files[0], None)
        if file.member is not None:
            self._write_archive(path, output, changed)
        elif self._is_single or not self._places[id(file)].is_whole_file:
            with Opener() as opener, output.open() as sink:
                self._write_file(opener, file, rows, output.scratch, sink)

    def _write_file(
        self, opener: Opener, file: File, rows: Any, scratch: Path, sink: IO[bytes]
    ) -> None:
        """Writes a file or member to `sink` without `rows`; if None, it is just recompressed."""
        with opener.open(file) as stream:
            source = self._source(stream, file)
            repacks = self._repacks and file.member is None
            with packed(sink, self._compression if repacks else source.compression) as packer:
                if rows is None:
                    for block in source.blocks():
                        packer.write(block)
                elif not (places := self._places[id(file)]).is_whole_file:
                    _drop_rows(source, packer, places.locate(rows, scratch))

    def _write_archive(self, path: str, output: Output, changed: list[tuple[File, Any]]) -> None:
        """Copies an archive in which each of the `changed` members loses its given rows."""
        from lshdb.files.streams import archive_copy

        scratch = output.scratch
        with Opener() as opener, Path(path).open("rb") as stream, output.open() as sink:
            edits = {
                archive_copy.place(file.entry): None
                if self._places[id(file)].is_whole_file
                else partial(self._write_file, opener, file, rows, scratch)
                for file, rows in changed
            }
            start = stream.read(16)
            stream.seek(0)
            own = compression.detect(start)
            with packed(sink, self._compression if self._repacks else own) as packer:
                if start.startswith(b"PK"):
                    archive_copy.copy_zip(stream, packer, edits)
                else:
                    archive_copy.copy_tar(
                        compression.decompressed(stream, own), packer, edits, scratch
                    )

    def _convert(self, output: Output, dropped: Any, total: int) -> None:
        """Reads the input's `total` rows again, and writes all but `dropped` as a new table."""
        again = SilentListener()
        if not self._names and (description := self._described(self.files[0])):
            self._names = dict.fromkeys(description.names)

        def kept() -> Iterator[Sequence[Any]]:
            """Yields the cells of each row that stays."""
            mask, start = np.ones(total, bool), 0
            mask[dropped] = False
            for table in tables(self.files, self._options, again):
                for batch in table.batches():
                    rows = zip(*map(batch.column, self._names), strict=True)
                    yield from compress(rows, mask[start : start + len(batch)])
                    start += len(batch)

        written = write_table(output, list(map(str, self._names)), kept(), verbatim=True)
        if again.bad_lines:
            raise InputError(
                self.files[0].label,
                0,
                f"{counted(again.bad_lines, 'bad line')} cannot be carried into another format; "
                "mend them, or name an output in the input's format",
            )
        if written != total - len(dropped):
            raise InputError(self.files[0].label, 0, "gave other rows when it was read again")


def _drop_rows(source: Source, sink: IO[bytes], dropped: DroppedRows) -> None:
    """Has the file's format copy it less some rows, and raises unless just those are gone."""
    format = registry.named(dropped.description.format)
    if not format.drop_rows(source, sink, dropped):
        raise source.error(
            f"its {format.counted_unit} were not where they had been read, so nothing is written. "
            f"If it did not change meanwhile, pass {option('encoding')}, or name an output in "
            "another format"
        )


def _ending(name: str) -> str:
    """Returns the extension that tells a file's format, whatever its compression."""
    ending, _ = split_name(name)
    return ending


def _is_named_as_file(folder: str) -> bool:
    """Tells whether a folder's name suggests that the user expected a single file."""
    format = registry.for_output(_ending(folder))
    return format is not None and _ending(folder) not in format.folder_suffixes
