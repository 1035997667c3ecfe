"""CSV, TSV and other delimited tables. `delimited` cuts their lines into cells."""

from dataclasses import replace
from typing import IO

from lshdb.files.description import SPACES, Description, FormatTraits
from lshdb.files.formats.base import (
    AddedColumns,
    FoundTable,
    LineFormat,
    NewTable,
    TextFile,
    with_header,
)
from lshdb.files.sniff import heading
from lshdb.files.source import Source
from lshdb.files.streams import delimited

_DELIMITERS = {".csv": ",", ".tsv": "\t", ".tab": "\t"}


class CsvFormat(LineFormat):
    """A table of string cells, with or without a header. `sniff.syntax` recognises it."""

    name = "csv"
    traits = FormatTraits(row_unit="line")
    suffixes = delimited.SUFFIXES
    output_suffixes = tuple(_DELIMITERS)
    unchecked_suffixes = (".csv", ".tsv")
    needs_names = False

    def read(self, file: TextFile, description: Description) -> FoundTable:
        source, cut = file.text.source, file.dialect
        header = heading.detect(source, cut.sample, cut.start)
        description = replace(description, delimiter=cut.delimiter, quoted=cut.quoted)
        description = with_header(description, header)
        grids = delimited.grids(file.text, description, header.start)
        return FoundTable(description, delimited.batches(source, grids, description, header.cells))

    def writes(self, suffix: str) -> bool:
        return True

    def write(self, stream: IO[bytes], table: NewTable) -> None:
        from lshdb.files.formats.csv import writing

        writing.write(stream, table, _DELIMITERS[table.suffix])

    def suits_name(self, description: Description, suffix: str) -> bool:
        # Any delimiter but a tab passes for CSV.
        has_tabs = description.delimiter == "\t"
        return suffix in _DELIMITERS and has_tabs == (_DELIMITERS[suffix] == "\t")

    def takes_columns(self, description: Description) -> bool:
        return description.delimiter != SPACES

    def add_columns(self, source: Source, sink: IO[bytes], added: AddedColumns) -> bool:
        from lshdb.files.formats.csv import writing

        return writing.add_columns(source, sink, added)
