"""A new table as CSV or TSV, in UTF-8; and more columns for an old one."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from typing import IO, Any

from lshdb.files import fields
from lshdb.files.formats.base import AddedColumns, NewTable
from lshdb.files.listener import counted
from lshdb.files.source import Source
from lshdb.files.streams import delimited
from lshdb.files.streams.cells import as_text, as_utf8, is_formula
from lshdb.files.streams.line_copy import edit_rows
from lshdb.files.streams.text import unix

# A quick test of a whole column, whose cells each follow a NUL.
_SIGN = re.compile(r"\0\s*[-=+@]")


def write(stream: IO[bytes], table: NewTable, delimiter: str) -> None:
    """Writes a header and the rows, quoting only the cells that need it.

    A text that a spreadsheet would run gets an apostrophe in front, which is noted. With
    `table.verbatim` it stays as it is, with a warning.
    """
    formulas: Counter[str] = Counter()  # by column

    def needs_quotes(text: str) -> bool:
        return delimiter in text or '"' in text or "\n" in text or "\r" in text

    def cells(name: str, values: Sequence[Any]) -> Sequence[str]:
        """Spells a column's cells. It tests the whole column first, since most need no care."""
        kinds = set(map(type, values))
        if kinds <= {int, float}:
            return [repr(value) if value == value else "" for value in values]
        texts = values if kinds == {str} else list(map(as_text, values))
        joined = "\0" + "\0".join(texts)
        if _SIGN.search(joined) and (count := sum(map(is_formula, texts))):
            formulas[name] += count
            if not table.verbatim:
                texts = [f"'{text}" if is_formula(text) else text for text in texts]
        if needs_quotes(joined):
            texts = [
                '"' + text.replace('"', '""') + '"' if needs_quotes(text) else text
                for text in texts
            ]
        return texts

    def lines(rows: Sequence[Sequence[Any]]) -> bytes:
        """Returns the rows as encoded lines."""
        columns = map(cells, table.names, zip(*rows, strict=True))
        joined = map(delimiter.join, zip(*columns, strict=True))
        # A row of one empty cell is quoted, or readers would skip it as a blank line.
        return as_utf8("".join([(line or '""') + "\n" for line in joined]))

    if table.has_header:
        stream.write(lines([table.names]))
    for batch in table.batches:
        stream.write(lines(batch))
    if formulas:
        where = f"{counted(formulas.total(), 'cell')} of {fields.listed(list(formulas))}"
        if table.verbatim:
            message = f"a spreadsheet would run {where} as formulas; .xlsx keeps them as text"
            table.listener.warn(table.label, message)
        else:
            message = f"put a ' in front of {where}, which a spreadsheet would run as formulas"
            table.listener.note(table.label, message)


def add_columns(source: Source, sink: IO[bytes], added: AddedColumns) -> bool:
    """Copies a delimited file with more cells after the header and each row.

    The new cells must need no quotes. Returns whether every row was found.
    """
    description = added.description
    delimiter = str(description.delimiter)

    def extended(row: str, line: int, cells: Sequence[Any]) -> str:
        """Returns a row's text with the new cells, after as many old ones as the table is wide."""
        count = row.count(delimiter) + 1
        if '"' in row:
            lines = re.findall(r".*\n|.+", unix(row))
            grids = delimited.split([(1, lines)], delimiter, description.quoted, len(row))
            count = len(next(grids).rows[0])
        missing = 0 if line == description.header else added.width - count
        if missing < 0:  # The cells beyond the header are empty, or the line would be bad.
            row = row.rsplit(delimiter, -missing)[0]
        return row + delimiter * max(missing, 0) + delimiter.join(["", *map(as_text, cells)])

    values = zip(*(column.tolist() for column in added.columns.values()), strict=True)
    rows = zip(added.firsts.tolist(), added.lasts.tolist(), values, strict=True)
    header = [(description.header, description.start - 1, list(added.columns))]
    edits = chain(header if description.header else [], rows)
    return edit_rows(source.blocks(), sink, edits, extended, description)
