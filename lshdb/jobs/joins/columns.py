"""Reads a table's columns as sets of normalized values."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from lshdb.files import Table, fields
from lshdb.jobs.counters import counts_rows
from lshdb.jobs.spelling import spellings


class ValueSet(NamedTuple):
    """The distinct values of one column.

    `values` maps each normalized value to the first way in which it was written. `is_counter` says
    that the column only numbers its rows. `table` is empty for data in memory.
    """

    table: str
    name: str
    values: dict[str, str]
    is_counter: bool

    @property
    def key(self) -> str:
        """The column's key in the index: `TABLE:COLUMN`, or its bare name for data in memory."""
        return f"{self.table}:{self.name}" if self.table else self.name


def read_columns(tables: Iterable[Table], wanted: Sequence[str] = ()) -> Iterator[ValueSet]:
    """Yields the values of the `wanted` columns of each table, or of all its columns.

    The files of a partitioned table count as one table. A list in a cell gives each of its items.
    """
    found: dict[tuple[str, str], Counter[str]] = {}
    for table in tables:
        owner = "" if table.file.data is not None else table.file.dataset or table.name
        chosen = [table.field(name) for name in wanted]
        for batch in table.batches():
            for name in chosen or batch.names:
                texts = found.setdefault((owner, name), Counter())
                if name in table.description.roles.lists:
                    for cell in batch.column(name):
                        texts.update(map(fields.text, cell if isinstance(cell, list) else [cell]))
                else:
                    texts.update(batch.texts(name))
    for (owner, name), texts in found.items():
        values: dict[str, str] = {}
        filled_cells = 0
        for (text, count), spelt in zip(texts.items(), spellings(texts), strict=True):
            if spelt:
                values.setdefault(spelt.replace(" ", ""), text)
                filled_cells += count
        is_counter = filled_cells == len(values) and counts_rows(list(values))
        yield ValueSet(owner, name, values, is_counter)
