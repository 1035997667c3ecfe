"""Sets from rows with named fields, whether JSON, CSV or Parquet held them."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from lshdb.files import fields
from lshdb.files.fields import Row
from lshdb.files.groups import Groups
from lshdb.files.options import Record
from lshdb.files.rows import RowReader
from lshdb.files.source import Source

_SAMPLE_ROWS = 200
_SAMPLE_SIZE = 100_000
_BATCH_CELLS = 20_000


def read(
    source: Source, rows: Iterator[Row], links: Groups, header: list[str] | None = None
) -> Iterator[Record]:
    """The sets in `rows`. Those of `pairs` and `edges` go to `links`, as other files may add more.

    `header` is given for delimited text, whose cells are all strings.
    """
    sample = _sample(rows)
    names = header or list(dict.fromkeys(name for _, row in sample for name in row))
    rows = chain(sample, rows)
    layout = source.options.format
    if layout == "columns":
        yield from _columns(source, names, rows)
    elif sample:
        values = [row for _, row in sample]
        layout = layout or _layout(source, names, values, typed=header is None)
        if layout == "rows":
            yield from RowReader(source, names, values, typed=header is None).records(rows)
        else:
            link(source, names, rows, links, both_ways=layout == "edges")


def _sample(rows: Iterator[Row]) -> list[Row]:
    sample, size = [], 0
    for row in islice(rows, _SAMPLE_ROWS):
        sample.append(row)
        size += sum(len(value) for value in row[1].values() if isinstance(value, str | list))
        if size > _SAMPLE_SIZE:
            break
    return sample


def _layout(source: Source, names: list[Any], sample: list[dict[Any, Any]], typed: bool) -> str:
    options = source.options
    has_lists = any(isinstance(value, list) for row in sample for value in row.values())
    if options.text_fields or has_lists:
        return "rows"
    key = fields.find_key(source, names)
    first = [repr(row.get(key or next(iter(names), None))) for row in sample]
    repeats = len(set(first)) < len(first)
    if options.elements_fields:
        return "pairs" if key and repeats and len(options.elements_fields) == 1 else "rows"
    if fields.find(names, (*fields.ELEMENTS, *fields.TEXT)):
        return "rows"
    if fields.find(names, fields.ORIGIN) and fields.find(names, fields.TARGET):
        return "pairs"
    if fields.find(names[1:], fields.ELEMENT) and (len(names) == 2 or (key and repeats)):
        return "pairs"
    if len(names) == 2 and repeats:
        return "pairs"
    if (key and not repeats) or (typed and not key):
        return "rows"
    raise source.error(
        f"cannot tell what the sets are in a table of {fields.listed(names)}. Pass --format "
        "columns (a set a column), rows (a set a row), pairs (a key and an element a row) or "
        "baskets (a set a line, no header), or name a field with --text-field or --elements-field"
    )


def link(
    source: Source, names: Sequence[Any], rows: Iterator[Row], links: Groups, both_ways: bool
) -> None:
    """Add each row's element to its key's set and, for undirected edges, the reverse."""
    options = source.options
    if len(names) < 2:
        raise source.error("needs two fields a row, but has one; check --delimiter")
    key = None if options.key_field else fields.find(names, fields.ORIGIN)
    key = key or fields.find_key(source, names) or names[0]
    others = [name for name in names if name != key]
    chosen = fields.require(source, names, options.elements_fields) or [
        fields.find(others, (*fields.TARGET, *fields.ELEMENT)) or others[0]
    ]
    if both_ways:
        source.note(
            f"undirected edges between {key!r} and {fields.listed(chosen)}: a set of neighbours "
            "a node (--format pairs follows one direction)"
        )
    else:
        source.note(f"pairs: key from {key!r}, one element a row from {fields.listed(chosen)}")
    for line, row in rows:
        missing = [name for name in chosen if name not in row]
        origin = fields.scalar(row.get(key))
        if missing or origin == "":
            source.bad(line, f"no value for {(missing or [key])[0]!r}")
            continue
        targets = [value for name in chosen if (value := fields.scalar(row[name])) != ""]
        links.add(origin, targets, source.file, line)
        for target in targets if both_ways else ():
            links.add(target, [origin], source.file, line)


def _columns(source: Source, names: list[Any], rows: Iterator[Row]) -> Iterator[Record]:
    """The distinct values of each column. Empty cells are not values."""
    wanted = fields.require(source, names, source.options.columns)
    source.note("a set a column, keyed FILE:COLUMN")
    groups = Groups()
    try:
        for position, name in enumerate(names, 1):
            # A column with neither name nor values comes from a delimiter that ends each line.
            if name in wanted or not (wanted or name == str(position)):
                groups.add(f"{source.name}:{name}", (), source.file, 0)
        while batch := [row for _, row in islice(rows, 1 + _BATCH_CELLS // (1 + len(names)))]:
            for name in wanted or dict.fromkeys(chain.from_iterable(batch)):
                cells = (row.get(name) for row in batch)
                flat = chain.from_iterable(c if isinstance(c, list) else (c,) for c in cells)
                if values := [value for value in map(fields.scalar, flat) if value != ""]:
                    groups.add(f"{source.name}:{name}", values, source.file, 0)
        yield from groups.records()
    finally:
        groups.close()
