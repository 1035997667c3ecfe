"""The input less some rows: a file for a file, and a folder of the same shape for several."""

import os
import shutil
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from lshdb.errors import InvalidValueError, StateError
from lshdb.files.batches import RowBatch
from lshdb.files.description import File
from lshdb.files.formats import registry
from lshdb.files.journals import journaled_format, logs_of
from lshdb.files.listener import Listener, SilentListener
from lshdb.files.new_tables import format_for_table
from lshdb.files.opening import Table
from lshdb.files.options import Options
from lshdb.files.output import copy_plan, permissions
from lshdb.files.output.conversion import Conversion
from lshdb.files.output.copy_plan import ARCHIVE_SUFFIXES, CopyPlan, ending
from lshdb.files.output.inputs import Inputs
from lshdb.files.output.outputs import Outputs
from lshdb.files.output.pending import FilePath, Output
from lshdb.files.output.row_places import RowPlaces
from lshdb.files.source import BLOCK, Opener, Source, failures
from lshdb.files.streams import compression
from lshdb.files.streams.compressing import packed
from lshdb.keywords import option

TableEdit = Callable[[Source, IO[bytes], Path], bool] | None
"""Writes a file's changed copy, given a scratch folder, and tells whether a count confirms it.

None stands for a file that is one dropped row.
"""


class FilteredCopy:
    """Writes the files at `paths` to `target`, less some of their rows.

    Make it before the work, so that it can refuse early. Pass `note_rows` every batch of one
    reading of `files`, and then call `write`; or `write_with`, if `adding` names new columns.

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
        adding: Sequence[str] = (),
    ) -> None:
        given, name = [os.fspath(path) for path in paths], os.fspath(target)
        self._options, self._listener = options, listener
        self._places: dict[int, RowPlaces] = {}  # by the id of a File, in the order of reading
        self._names: dict[Any, None] = {}
        self._adding = adding
        self._plan = CopyPlan()
        outputs.protect(given)
        is_single = len(given) == 1 and not Path(given[0]).is_dir()
        if is_single and name != "-" and (Path(name).is_dir() or name.endswith(("/", os.sep))):
            is_single = Path(name).is_dir()
            own_name = "stdin" if given[0] == "-" else Path(given[0]).name
            name = str(Path(name, own_name)) if is_single else name
        if is_single:
            output = outputs.file(name)
        elif name == "-" or ending(name) in ARCHIVE_SUFFIXES:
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
            [path] = self._outputs
            self._plan = copy_plan.plan_for(output, path, self.files[0], options, listener)
        elif _is_named_as_file(name):
            listener.warn(name, "is a folder, with a file for each input")
        if adding:
            copy_plan.refuse_columns(self.files, options, adding, self._plan, is_single)
        if not self._plan.converts:
            copy_plan.refuse_obstacles(self.files, options, is_single)
            self._refuse_live_log()
        self._inputs.note_left_out(listener)

    def note_rows(self, table: Table, batch: RowBatch) -> None:
        """Notes where the rows of the next batch are in their file."""
        places = self._places.setdefault(id(table.file), RowPlaces(table.description))
        if places.count != batch.first:
            raise StateError(f"{table.file.label}: a copy must see one table of it, once")
        if len(batch):
            places.add(batch)
        if self._adding:  # A field may first appear late in a file.
            copy_plan.refuse_taken_names(table.label, batch.names, self._adding)
        if self._plan.converts:
            self._names.update(dict.fromkeys(batch.names))

    def write(self, dropped: ArrayLike) -> None:
        """Writes all but the rows at `dropped`, counted from 0 over all that `note_rows` was given.

        `dropped` may also be a mask of booleans. Raises `InputError` if an input has changed.
        """
        rows = np.asarray(dropped)
        rows = np.flatnonzero(rows) if rows.dtype == bool else np.sort(rows.astype(np.int64))
        total = sum(places.count for places in self._places.values())
        if len(rows) and (rows[0] < 0 or rows[-1] >= total or (np.diff(rows) == 0).any()):
            raise StateError(f"the rows to drop are not distinct rows among the {total:,} read")
        self._write_all(rows, {})

    def write_with(self, columns: Mapping[str, Any]) -> None:
        """Writes every row, with the columns that `adding` named after its own.

        Each is a NumPy array of numbers or booleans, with a value for each row that `note_rows` was
        given. Raises `InputError` if an input has changed.
        """
        total = sum(places.count for places in self._places.values())
        if list(columns) != list(self._adding) or {*map(len, columns.values())} != {total}:
            raise StateError(
                f"the new columns are not those announced, for the {total:,} rows read"
            )
        self._write_all(np.empty(0, np.int64), columns)

    def _write_all(self, dropped: Any, added: Mapping[str, Any]) -> None:
        """Writes every output, without the rows at `dropped` and with the columns `added`."""
        edits = self._edits(dropped, added)
        self._listener.stage("writing", len(self._outputs) if len(self._outputs) > 1 else None)
        try:
            for path, output in self._outputs.items():
                if self._plan.converts:
                    self._convert(output, dropped, added)
                else:
                    self._write(path, output, edits[path])
                self._listener.advance(1)
        except Exception:
            self._inputs.check()  # A change is the likeliest cause, and the clearest message.
            raise
        self._inputs.check()
        if not self._plan.converts:
            self._refuse_live_log()
        self._pass_on_permissions()

    def _edits(
        self, dropped: Any, added: Mapping[str, Any]
    ) -> defaultdict[str, list[tuple[File, TableEdit]]]:
        """Returns the files that change, each with its edit, by the path that holds them."""
        files = {id(file): file for file in self.files}
        if not self._places.keys() <= files.keys():
            raise StateError("a copy saw rows that are not from its files")
        # If one file's row labels get a column, all must, or they would no longer be one data set.
        labelled = {
            places.description.format
            for places in self._places.values()
            if places.description.row_labels and (len(dropped) or added)
        }
        edits: defaultdict[str, list[tuple[File, TableEdit]]] = defaultdict(list)
        start = 0
        for key, places in self._places.items():
            stop, is_labelled = start + places.count, places.description.format in labelled
            low, high = np.searchsorted(dropped, [start, stop])
            edit: TableEdit
            if added:
                columns = {name: column[start:stop] for name, column in added.items()}
                edit = partial(_add_columns, places, columns, is_labelled)
            elif places.is_whole_file:
                edit = None
            else:
                edit = partial(_drop_rows, places, dropped[low:high] - start, is_labelled)
            if added or low < high or is_labelled:
                edits[str(Path(files[key].path))].append((files[key], edit))
            start = stop
        return edits

    def _refuse_live_log(self) -> None:
        """Raises if a database's old log lies beside the output. A folder is new, and has none."""
        for path, output in self._outputs.items() if self._is_single else ():
            copy_plan.refuse_live_log(path, output)

    def _pass_on_permissions(self) -> None:
        """Gives each new file, and each folder within an input, the permissions of its original."""
        folders: dict[Path, Path] = {}
        for path, output in self._outputs.items():
            permissions.inherit(output.draft, Path(path))
            depth = 0 if self._is_single else self._inputs.depths[path]
            folders.update(zip(output.draft.parents[:depth], Path(path).parents, strict=False))
        for copy, original in folders.items():
            permissions.inherit(copy, original)

    def _source(self, stream: IO[bytes], file: File) -> Source:
        """Opens a file's stream again, without repeating its notes and warnings."""
        return Source(stream, file, self._options, SilentListener())

    def _write(self, path: str, output: Output, changed: list[tuple[File, TableEdit]]) -> None:
        """Copies the file or archive at `path`, of which the files in `changed` are edited."""
        if not changed:
            self._write_unchanged(path, output)
            return
        file, edit = changed[0]
        if file.member is not None:
            self._write_archive(path, output, changed)
        elif edit or self._is_single:
            with Opener() as opener, output.open() as sink:
                self._write_file(opener, file, edit, output.scratch, sink)

    def _write_unchanged(self, path: str, output: Output) -> None:
        """Copies a file or an archive that loses nothing, though it may be compressed anew."""
        plan = self._plan
        with failures(path):
            stream = Path(path).open("rb")  # noqa: SIM115
        with (
            stream,
            output.open() as file,
            packed(file, plan.compression if plan.repacks else None) as sink,
        ):
            if logs_of(path) and (format := journaled_format(path)):
                format.copy_with_log(path, sink, output.scratch)
            elif plan.repacks:
                for block in self._source(stream, self.files[0]).blocks():
                    sink.write(block)
            else:
                shutil.copyfileobj(stream, sink, BLOCK)

    def _write_file(
        self, opener: Opener, file: File, edit: TableEdit, scratch: Path, sink: IO[bytes]
    ) -> None:
        """Writes a file or member to `sink` with its edit. Raises unless a count confirms it."""
        with opener.open(file) as stream:
            source = self._source(stream, file)
            repacks = self._plan.repacks and file.member is None
            with packed(sink, self._plan.compression if repacks else source.compression) as packer:
                if edit and not edit(source, packer, scratch):
                    unit = registry.named(self._places[id(file)].description.format).counted_unit
                    raise source.error(
                        f"its {unit} were not where they had been read, so nothing is written. "
                        f"If it did not change meanwhile, pass {option('encoding')}, or name an "
                        "output in another format"
                    )

    def _write_archive(
        self, path: str, output: Output, changed: list[tuple[File, TableEdit]]
    ) -> None:
        """Copies an archive in which each of the `changed` members is edited, or left out."""
        from lshdb.files.streams import archive_copy

        scratch = output.scratch
        with Opener() as opener, Path(path).open("rb") as stream, output.open() as sink:
            edits = {
                archive_copy.place(file.entry): partial(
                    self._write_file, opener, file, edit, scratch
                )
                if edit
                else None
                for file, edit in changed
            }
            start = stream.read(16)
            stream.seek(0)
            own = compression.detect(start)
            with packed(sink, self._plan.compression if self._plan.repacks else own) as packer:
                if start.startswith(b"PK"):
                    archive_copy.copy_zip(stream, packer, edits)
                else:
                    archive_copy.copy_tar(
                        compression.decompressed(stream, own), packer, edits, scratch
                    )

    def _convert(self, output: Output, dropped: Any, added: Mapping[str, Any]) -> None:
        """Writes the rows in the format that the output's name asks for."""
        if not added and self._translate(output, dropped):
            return
        descriptions = [places.description for places in self._places.values()]
        if not self._names and (empty := copy_plan.described(self.files[0], self._options)):
            self._names, descriptions = dict.fromkeys(empty.names), [empty]
        kept = np.ones(sum(places.count for places in self._places.values()), bool)
        kept[dropped] = False
        conversion = Conversion(output, self.files, self._options, self._listener)
        conversion.write(descriptions, list(self._names), kept, added)

    def _translate(self, output: Output, dropped: Any) -> bool:
        """Has a lone file's format write the other one itself, and tells whether it could."""
        file = self.files[0]
        if len(self.files) > 1 or file.partition or not (places := self._places.get(id(file))):
            return False
        format, target = registry.named(places.description.format), format_for_table(output.name)

        def edit(source: Source, sink: IO[bytes], scratch: Path) -> bool:
            return format.translate(source, sink, places.locate(dropped, scratch, False), target)

        with Opener() as opener:
            with opener.open(file) as stream:
                if file.member or not format.translates(self._source(stream, file), target):
                    return False
            with output.open() as sink:
                self._write_file(opener, file, edit, output.scratch, sink)
        return True


def _drop_rows(
    places: RowPlaces, rows: Any, is_labelled: bool, source: Source, sink: IO[bytes], scratch: Path
) -> bool:
    """Is the `TableEdit` that drops `rows`, once its first three arguments are bound."""
    format = registry.named(places.description.format)
    return format.drop_rows(source, sink, places.locate(rows, scratch, is_labelled))


def _add_columns(
    places: RowPlaces,
    columns: Mapping[str, Any],
    is_labelled: bool,
    source: Source,
    sink: IO[bytes],
    scratch: Path,
) -> bool:
    """Is the `TableEdit` that appends `columns`, once its first three arguments are bound."""
    format = registry.named(places.description.format)
    return format.add_columns(source, sink, places.extend(columns, is_labelled))


def _is_named_as_file(folder: str) -> bool:
    """Tells whether a folder's name suggests that the user expected a single file."""
    format = registry.for_output(ending(folder))
    return format is not None and ending(folder) not in format.folder_suffixes
