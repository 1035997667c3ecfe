"""Opens files as tables: recognises each file's format, reads it, and guesses its fields' roles."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from lshdb.files import fields
from lshdb.files.batches import RowBatch
from lshdb.files.description import Description, File, suffix
from lshdb.files.formats import registry
from lshdb.files.formats.base import BinaryFormat, FoundTable, TextFile
from lshdb.files.listener import InputError, Listener
from lshdb.files.options import Options
from lshdb.files.sniff import container, encoding, roles, syntax
from lshdb.files.source import Opener, Source
from lshdb.files.streams.text import HEAD, Text

_SAMPLE_ROWS = 200
_SAMPLE_BATCHES = 8  # Rows may be huge.
# The values of the `format` option that a table can be read under. The others are for text files.
_OF_ROWS = (None, "rows", "columns", "pairs", "edges")


class Table:
    """The rows of a file, a sheet or a frame, and how they are written.

    `sample` has the first values of each field. `name` begins the keys of rows that have none.
    """

    def __init__(self, file: File, found: FoundTable, options: Options) -> None:
        self.file = file
        self.name = f"{file.name}:{found.part}" if found.part else file.name
        self.label = f"{file.label}:{found.part}" if found.part else file.label
        self.options = options
        self._rest = self._numbered(found.batches, found.description.names)
        self._ahead: list[RowBatch] = []
        while sum(map(len, self._ahead)) < _SAMPLE_ROWS and (batch := next(self._rest, None)):
            self._ahead.append(batch)
            if len(self._ahead) == _SAMPLE_BATCHES:
                break
        own = (found.description.names, *(batch.names for batch in self._ahead))
        names = tuple(dict.fromkeys(chain(*own, dict(file.partition))))
        fields.check_width(self.label, len(names))
        self.sample: Mapping[Any, list[Any]] = {
            name: list(
                islice(
                    chain(*(batch.head(name, _SAMPLE_ROWS) for batch in self._ahead)), _SAMPLE_ROWS
                )
            )
            for name in names
        }
        described = replace(found.description, names=names)
        self.description = replace(
            described, roles=roles.detect(self.label, described, self.sample, options)
        )

    def batches(self) -> Iterator[RowBatch]:
        """Yields every good row, in batches. Call it once."""
        while self._ahead:
            yield self._ahead.pop(0)
        yield from self._rest

    def field(self, wanted: str) -> Any:
        """Returns the field or dotted path that the user means, or raises `InputError`."""
        return fields.require(self.label, self.description.names, [wanted], self.sample)[0]

    def keys(self, batch: RowBatch) -> list[Any]:
        """Returns each row's own key, which may be missing or repeat, or else `NAME:NUMBER`."""
        key = self.description.roles.key
        return self.numbers(batch) if key is None or self.options.number_rows else batch.keys(key)

    def numbers(self, batch: RowBatch) -> list[Any]:
        """Returns `NAME:NUMBER` for each row, from 1. A document goes by its name alone."""
        if self.description.is_document:
            return [self.name]
        numbers = range(batch.first + 1, batch.first + len(batch) + 1)
        return list(map(f"{self.name}:".__add__, map(str, numbers)))

    def _numbered(self, batches: Iterator[RowBatch], names: Sequence[Any]) -> Iterator[RowBatch]:
        """Yields the batches, each given its position and the fields that the file's path adds."""
        constants = {name: value for name, value in self.file.partition if name not in names}
        count = 0
        for batch in batches:
            batch.first, batch.constants = count, constants
            count += len(batch)
            yield batch


def tables(
    files: Iterable[File], options: Options, listener: Listener, skip_files: bool = False
) -> Iterator[Table]:
    """Yields the tables in `files`. Each can be read until the next is asked for.

    With `skip_files`, a file that cannot be opened is treated as `listener` treats bad input.
    """
    if options.columns:
        options = replace(options, format="columns")
    with Opener() as opener:
        for file in files:
            own = replace(options, format="files") if file.is_document else options
            with listener.skipping(file) if skip_files else nullcontext():
                if file.data is not None:
                    yield Table(file, _in_memory(file, own, listener), own)
                    continue
                with opener.open(file) as stream:
                    source = Source(stream, file, own, listener)
                    for description, batches, part in _in_file(source):
                        traits = registry.named(description.format).traits
                        description = replace(
                            description, traits=traits, compression=source.compression
                        )
                        yield Table(file, FoundTable(description, batches, part), own)


def binary_format(source: Source, start: bytes) -> BinaryFormat | None:
    """Returns the binary format of a file that begins with `start`, or None if it may be text.

    Raises `InputError` for a kind of file that is not read, and for one that belies its name.
    """
    for format in registry.binary_formats():
        if format.recognises(source, start):
            return format
    container.refuse_foreign(source, start)
    ending = suffix(source.file.name)
    if any(ending in format.certain_suffixes for format in registry.binary_formats()):
        raise source.error(f"does not begin as a {ending} file does: it is damaged, or misnamed")
    return None


def _in_memory(file: File, options: Options, listener: Listener) -> FoundTable:
    """Returns the table in `file.data`, unless the options ask for a format of text files."""
    if options.format not in _OF_ROWS:
        raise InputError(file.label, 0, f"is no text file, as format {options.format!r} needs")
    from lshdb.files.formats import memory  # It imports NumPy, which `lshdb --help` does without.

    return memory.table(file.label, file.data, listener)


def _in_file(source: Source) -> Iterator[FoundTable]:
    """Recognises a file's format, and yields the tables that the format reads from it."""
    start = source.peek(HEAD)
    format = binary_format(source, start)
    if format is None:
        yield _in_text(encoding.text_of(source, start))
    elif source.options.format not in _OF_ROWS:
        raise source.error(f"is a table ({format.name}), not text; load it apart from the texts")
    else:
        yield from format.read(source)


def _in_text(text: Text) -> FoundTable:
    """Reads a text in the first format that claims it, or else in the one its lines suggest."""
    file, hint = TextFile(text), None
    format = next((format for format in registry.text_formats() if format.recognises(text)), None)
    if format is None:
        name, hint = syntax.detect(text, file.dialect)
        format = next(format for format in registry.text_formats() if format.name == name)
    return format.read(
        file, Description(format.name, encoding=text.encoding, bom=text.bom, hint=hint)
    )
