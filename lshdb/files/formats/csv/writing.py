"""A new table as CSV or TSV, in UTF-8."""

import re
from collections.abc import Sequence
from typing import IO, Any

from lshdb.files.formats.base import NewTable
from lshdb.files.streams.cells import as_text, as_utf8

# What a spreadsheet would compute: a negative number and a lone dash are only values.
_FORMULA = re.compile(r"\s*(?:[=+@]|-(?!(?:[\d.,]+(?:[eE][-+]?\d+)?)?\s*\Z))")
# A quick test of a whole column, whose cells each follow a NUL.
_SIGN = re.compile(r"\0\s*[-=+@]")


def write(stream: IO[bytes], table: NewTable, delimiter: str) -> None:
    """Writes a header and the rows, quoting only the cells that need it.

    A text that a spreadsheet would compute gets an apostrophe in front, unless `table.verbatim`.
    """

    def needs_quotes(text: str) -> bool:
        return delimiter in text or '"' in text or "\n" in text or "\r" in text

    def cells(values: Sequence[Any]) -> Sequence[str]:
        """Spells a column's cells. It tests the whole column first, since most need no care."""
        kinds = set(map(type, values))
        if kinds <= {int, float}:
            return [repr(value) if value == value else "" for value in values]
        texts = values if kinds == {str} else list(map(as_text, values))
        joined = "\0" + "\0".join(texts)
        if not table.verbatim and _SIGN.search(joined):
            texts = [f"'{text}" if _FORMULA.match(text) else text for text in texts]
        if needs_quotes(joined):
            texts = [
                '"' + text.replace('"', '""') + '"' if needs_quotes(text) else text
                for text in texts
            ]
        return texts

    def lines(rows: Sequence[Sequence[Any]]) -> bytes:
        """Returns the rows as encoded lines."""
        columns = map(cells, zip(*rows, strict=True))
        joined = map(delimiter.join, zip(*columns, strict=True))
        # A row of one empty cell is quoted, or readers would skip it as a blank line.
        return as_utf8("".join([(line or '""') + "\n" for line in joined]))

    stream.write(lines([table.names]))
    for batch in table.batches:
        stream.write(lines(batch))
