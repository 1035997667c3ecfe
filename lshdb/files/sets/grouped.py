"""Sets that many rows add to: columns, pairs and edges."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Any

from lshdb.files import fields
from lshdb.files.batches import ABSENT, InputSet, RowBatch, SetBatch
from lshdb.files.description import File, Layout
from lshdb.files.groups import Groups
from lshdb.files.listener import InputError, Listener
from lshdb.files.opening import Table

_BATCH_ELEMENTS = 200_000
_SET_OVERHEAD = 8  # what a set adds to a batch besides its elements, counted in elements


def column_sets(table: Table, layout: Layout) -> Iterator[SetBatch]:
    """Yields a set of distinct values for each column, keyed FILE:COLUMN.

    Empty cells are not values. Partition columns are left to `PartitionColumns`.
    """
    wanted, partition = layout.cells, dict(table.file.partition)
    with closing(Groups()) as groups:
        for position, name in enumerate(table.description.names, 1):
            # A column with neither name nor values comes from a delimiter that ends each line.
            is_wanted = name in wanted if wanted else name != str(position)
            if is_wanted and name not in partition:
                groups.add(f"{table.name}:{name}", (), table.file.label, 0)
        for batch in table.batches():
            for name in wanted or batch.names:
                if name not in partition and (values := _distinct_values(batch.column(name))):
                    groups.add(f"{table.name}:{name}", values, table.file.label, 0)
        yield from batches(groups, table.name)


class PartitionColumns:
    """Collects the columns that Hive keeps in paths, as in `year=2020/part-0.parquet`.

    Each such column is one set, with the values from all the files of its data set.
    """

    def __init__(self) -> None:
        self._values: dict[str, dict[str, dict[str, None]]] = defaultdict(lambda: defaultdict(dict))

    def add(self, file: File, layout: Layout) -> None:
        """Records the values in a file's path, for the columns that `layout` asks for."""
        for name, value in file.partition:
            if name in layout.cells or not layout.cells:
                self._values[file.dataset][name][value] = None

    def batches(self) -> Iterator[SetBatch]:
        """Yields a set for each column recorded, keyed DATASET:COLUMN."""
        for dataset, found in self._values.items():
            keys = [f"{dataset}:{name}" for name in found]
            sets = [list(filter(None, values)) for values in found.values()]
            yield SetBatch(dataset, [0] * len(keys), keys, sets, None, None, dataset)


def add_pairs(table: Table, layout: Layout, groups: Groups, listener: Listener) -> None:
    """Adds each row's elements to its key's set in `groups`; an edge is added both ways.

    A row that lacks its key or an element's field is reported to `listener` as bad.
    """
    file = table.file.label

    def checked_pairs(lines: Sequence[int], keys: list[Any], *cells: list[Any]) -> Iterator[Any]:
        """Yields (key, element, line) for each pair in the good rows, and reports the bad rows."""
        for line, key, *row in zip(lines, keys, *cells, strict=True):
            if key == "" or ABSENT in row:
                name = layout.cells[row.index(ABSENT)] if ABSENT in row else layout.key
                listener.bad(InputError(file, line, f"no value for {name!r}"))
                continue
            for element in row:
                yield key, element, line
                if layout.kind == "edges" and element != "":
                    yield element, key, line

    for batch in table.batches():
        keys = _scalars(batch.keys(layout.key))
        first, *more = (_scalars(_cells(batch, name)) for name in layout.cells)
        if layout.kind == "pairs" and not (more or "" in keys or ABSENT in first):
            groups.add_pairs(zip(keys, first, batch.lines, strict=True), file)
        else:
            groups.add_pairs(checked_pairs(batch.lines, keys, first, *more), file)


def batches(groups: Groups, name: str = "") -> Iterator[SetBatch]:
    """Yields every set of `groups`, in batches of bounded size from one file each.

    If the keys were made up by the reader, `name` is what each begins with.
    """

    def batch(records: list[InputSet]) -> SetBatch:
        keys, sets, _, _, files, lines = map(list, zip(*records, strict=True))
        return SetBatch(files[0], lines, keys, sets, None, None, name)

    held: list[InputSet] = []
    weight = 0
    for record in groups.records():
        if held and (weight >= _BATCH_ELEMENTS or record.file != held[0].file):
            yield batch(held)
            held, weight = [], 0
        held.append(record)
        weight += _SET_OVERHEAD + len(record.elements)
    if held:
        yield batch(held)


def _cells(batch: RowBatch, name: Any) -> list[Any]:
    """Returns a field's values as plain Python, with `ABSENT` for the rows that lack the field."""
    return fields.pythonic(batch.values(name, ABSENT))


def _scalars(column: list[Any]) -> list[Any]:
    """Converts cells to elements: trimmed strings, integers or bytes. `ABSENT` is kept."""
    if fields.has_only(column, str):
        return list(map(str.strip, column))
    if fields.has_only(column, int):
        return column
    return [value if value is ABSENT else fields.scalar(value) for value in column]


def _distinct_values(column: list[Any]) -> dict[Any, None]:
    """Returns a column's non-empty values, once each and in order. A list gives its items."""
    if list in map(type, column):
        column = fields.flattened(column)
    values = dict.fromkeys(_scalars(column))
    values.pop("", None)
    return values
