"""Opens files as tables: runs the sniffer's stages, and starts the reader that follows them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

from lshdb.files import fields
from lshdb.files.batches import Columns, Objects, RowBatch
from lshdb.files.description import Description, File
from lshdb.files.formats import arrow, delimited, jsons, lists, memory
from lshdb.files.formats.text import HEAD, Text
from lshdb.files.listener import InputError, Listener
from lshdb.files.options import Options
from lshdb.files.sniff import container, dialect, encoding, heading, roles, shape, syntax
from lshdb.files.source import Opener, Source

_SAMPLE_ROWS = 200
_SAMPLE_BATCHES = 8  # Rows may be huge.
_LISTS = {"libsvm": lists.libsvm, "bow": lists.bow, "lines": lists.lines, "baskets": lists.baskets}
_OF_ROWS = (None, "rows", "columns", "pairs", "edges")


class _Found(NamedTuple):
    """A table before its roles are known. `part` tells it from others in its file."""

    description: Description
    batches: Iterator[RowBatch]
    part: str = ""


class Table:
    """The rows of a file, a sheet or a frame, and how they are written.

    `sample` has the first values of each field. `name` begins the keys of rows that have none.
    """

    def __init__(self, file: File, found: _Found, options: Options) -> None:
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
        self.sample: Mapping[Any, list[Any]] = {
            name: list(
                islice(chain(*(b.head(name, _SAMPLE_ROWS) for b in self._ahead)), _SAMPLE_ROWS)
            )
            for name in names
        }
        described = replace(found.description, names=names)
        self.description = replace(
            described, roles=roles.detect(self.label, described, self.sample, options)
        )

    def batches(self) -> Iterator[RowBatch]:
        """Every good row. Call it once."""
        while self._ahead:
            yield self._ahead.pop(0)
        yield from self._rest

    def field(self, wanted: str) -> Any:
        """The field or dotted path that the user means. Raises if there is none."""
        return fields.require(self.label, self.description.names, [wanted], self.sample)[0]

    def keys(self, batch: RowBatch) -> list[Any]:
        """Each row's own key, which may be missing or repeat, or else `NAME:NUMBER`."""
        key = self.description.roles.key
        return self.numbers(batch) if key is None or self.options.number_rows else batch.keys(key)

    def numbers(self, batch: RowBatch) -> list[Any]:
        """`NAME:NUMBER` for each row. A document goes by its name alone."""
        if self.description.format in ("text", "html"):
            return [self.name]
        numbers = range(batch.first + 1, batch.first + len(batch) + 1)
        return list(map(f"{self.name}:".__add__, map(str, numbers)))

    def _numbered(self, batches: Iterator[RowBatch], names: Sequence[Any]) -> Iterator[RowBatch]:
        constants = {name: value for name, value in self.file.partition if name not in names}
        count = 0
        for batch in batches:
            batch.first, batch.constants = count, constants
            count += len(batch)
            yield batch


def tables(
    files: Iterable[File], options: Options, listener: Listener, skip_files: bool = False
) -> Iterator[Table]:
    """The tables in `files`. Each can be read until the next is asked for.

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
                        description = replace(description, compression=source.compression)
                        yield Table(file, _Found(description, batches, part), own)


def _in_memory(file: File, options: Options, listener: Listener) -> _Found:
    if options.format not in _OF_ROWS:
        raise InputError(file.label, 0, f"is no text file, as format {options.format!r} needs")
    data = file.data
    if isinstance(data, Mapping):
        data = jsons.unfolded(dict(data), shape.of_mapping(data))
    names, batches = memory.read(file.label, data, listener)
    return _Found(Description("memory", names=tuple(names)), batches)


def _in_file(source: Source) -> Iterator[_Found]:
    start = source.peek(HEAD)
    format = container.detect(source, start)
    if format is None:
        yield _in_text(encoding.text_of(source, start))
    elif source.options.format not in _OF_ROWS:
        raise source.error(f"is a table ({format}), not text; load it apart from the texts")
    elif format == "xlsx":
        yield from _in_workbook(source)
    elif format == "sqlite":
        yield from _in_database(source)
    else:
        names, batches = arrow.read(source, format)
        yield _Found(Description(format, names=tuple(names)), batches)


def _in_workbook(source: Source) -> Iterator[_Found]:
    from lshdb.files.formats.workbook import Workbook

    book, start = Workbook(source), source.options.header or 1
    sheets = book.names()
    for name in container.choose_tables(source, sheets, "sheet"):
        found = heading.detect(source, dialect.sampled(book.grids(name, start)), start)
        description = _headed(Description("xlsx", table=name), found)
        batches = delimited.batches(source, book.grids(name, found.start), description, found.cells)
        yield _Found(description, batches, name if sheets[1:] else "")


def _in_database(source: Source) -> Iterator[_Found]:
    from lshdb.files.formats.database import Database

    with closing(Database(source)) as database:
        held = database.names(views=source.options.table is not None)
        for name in container.choose_tables(source, held, "table"):
            names, batches = database.read(name)
            description = Description("sqlite", table=name, names=tuple(names))
            yield _Found(description, batches, name if held[1:] else "")


def _in_text(text: Text) -> _Found:
    description = Description(syntax.undelimited(text) or "", None, text.encoding, text.bom)
    if not description.format:
        cut = dialect.detect(text)
        format = syntax.delimited_format(text, cut)
        description = replace(description, format=format)
        if format in ("csv", "baskets", "pairs", "edges", "numbers"):
            return _in_cells(text, replace(description, delimiter=cut.delimiter), cut)
    if description.format in _LISTS:
        return _Found(description, _LISTS[description.format](text, description))
    if description.format == "jsonl":
        return _Found(description, jsons.lines(text))
    if description.format == "json":
        return _in_document(text, description)
    whole = text.whole()
    if description.format == "html":
        from lshdb.files.formats.markup import text_of

        whole = text_of(whole)
    return _Found(description, iter([Columns(("text",), lambda name: [whole], [0])]))


def _in_cells(text: Text, description: Description, cut: dialect.Dialect) -> _Found:
    source = text.source
    description = replace(description, quoted=cut.quoted)
    if description.format == "baskets":
        line = source.options.header or 0
        description = replace(description, header=line, start=line + 1 if line else cut.start)
        return _Found(description, lists.baskets(text, description))
    if description.format != "csv":
        description = replace(description, format="csv", hint=description.format)
    found = heading.detect(source, cut.sample, cut.start)
    description = _headed(description, found)
    grids = delimited.grids(text, description, found.start)
    return _Found(description, delimited.batches(source, grids, description, found.cells))


def _headed(description: Description, found: heading.Header) -> Description:
    return replace(description, header=found.line, start=found.start, names=found.names)


def _in_document(text: Text, description: Description) -> _Found:
    source = text.source
    document = jsons.Document(source, text.pieces())
    items: Iterable[jsons.Item]
    wrapper = None
    if document.peek() == "[":
        rest = document.items()
        items = chain(first := list(islice(rest, 20)), rest)
        form = shape.of_array(source, [item.value for item in first])
        if form == "whole":
            whole = Objects([{"elements": [item.value for item in items]}], [first[0].line])
            return _Found(replace(description, shape=form), iter([whole]))
    elif document.peek():
        lone = document.value()
        inside = document.again(lone)
        form, wrapper = ("values", None) if document.peek() else shape.of_object(source, lone.value)
        items = chain(jsons.within(lone, inside, form, wrapper), document.items())
    else:
        form, items = "values", ()
    return _Found(replace(description, shape=form, table=wrapper), jsons.batches(source, items))
