"""A table's columns as sets of values in one spelling."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from lshdb.files import Table, fields
from lshdb.jobs.counters import counts_rows
from lshdb.jobs.spelling import spellings


class Column(NamedTuple):
    """`values` maps each value, as it is compared, to the first way in which it was written."""

    table: str
    name: str
    values: dict[str, str]
    is_counter: bool

    @property
    def key(self) -> str:
        return f"{self.table}:{self.name}" if self.table else self.name


def columns(tables: Iterable[Table], wanted: Sequence[str] = ()) -> Iterator[Column]:
    """The `wanted` columns, or all. The files of a partitioned table make one table."""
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
        values, cells = dict[str, str](), 0
        for (text, count), spelt in zip(texts.items(), spellings(texts), strict=True):
            if spelt:
                values.setdefault(spelt.replace(" ", ""), text)
                cells += count
        yield Column(owner, name, values, cells == len(values) and counts_rows(list(values)))
