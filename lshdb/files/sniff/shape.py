"""Detects the shape of a JSON document: where in its one value the rows are.

array    [row, row]
whole    [element, element], which is a single set
values   the value is itself a row, and more may follow it
wrapped  {"data": [row, row]}
map      {key: text or elements}
index    {key: row}
columns  {field: [cell, cell]} or {field: {label: cell}}
split    {"columns": [field, field], "data": [[cell, cell]]}
"""

from collections.abc import Mapping
from typing import Any

from lshdb.files import fields
from lshdb.files.description import suffix
from lshdb.files.sniff import names, roles
from lshdb.files.source import Source
from lshdb.keywords import option


def of_array(source: Source, first: list[Any]) -> str:
    """Returns "array" if an array's `first` items are rows, or "whole" if they are elements."""
    if not first or any(
        isinstance(item, list | dict) and "$" not in str(item)[:3] for item in first
    ):
        return "array"
    is_texts = suffix(source.file.name) == ".json" or roles.mean_words(first) >= 2
    return "array" if is_texts and fields.has_only(first, str, type(None)) else "whole"


def of_object(source: Source, value: Any) -> tuple[str, str | None]:
    """Returns the shape of a document that is not an array, and the field that wraps its rows.

    The field is None unless the shape is "wrapped". Raises `InputError` if several fields could
    hold the rows and the `table` option names none.
    """
    if not isinstance(value, dict) or not value or not fields.has_only(value, str):
        return "values", None
    options, items = source.options, list(value.values())
    if options.table is not None:
        [name] = fields.require(source.file.label, list(value), [options.table])
        if isinstance(value[name], list):
            return "wrapped", name
    is_record = any(
        not isinstance(value[name], list | dict)
        for known in (*names.KEY, *names.TEXT)
        if (name := fields.find(value, [known]))
    )
    tables = [
        name for name, item in value.items() if _are_objects(item) and not fields.is_chat(item)
    ]
    arrays = sum(isinstance(item, list) for item in items)
    if not (is_record or names.any_asked(value, options)) and len(tables) == arrays == 1:
        return "wrapped", tables[0]
    is_named = names.any_reserved(value, options)
    is_lines = suffix(source.file.name) in (".jsonl", ".ndjson")
    if not is_lines and not is_record:
        if shape := _frame_shape(value, is_named or names.are_usual(value)):
            return shape, None
        if tables and not is_named:
            advice = f"pass {option('table', 'NAME')}"
            raise source.error(f"has rows under {fields.listed(tables)}; {advice}")
    if is_named:
        return "values", None
    if arrays == len(items) and not any(map(fields.is_chat, items)):
        return "map", None
    is_texts = fields.has_only(items, str, type(None)) and len(items) > 1
    return "map" if is_texts and not is_lines and not names.are_usual(value) else "values", None


def of_mapping(value: Mapping[Any, Any]) -> str:
    """Returns the shape of a dict in memory: "columns", or "map" if its keys name the rows."""
    is_named = fields.find(value, (*names.KEY, *names.TEXT)) is not None or names.are_usual(value)
    is_frame = _frame_shape(dict(value), is_named) == "columns" if value else False
    return "columns" if is_frame else "map"


def _are_objects(value: Any) -> bool:
    """Returns whether a value is a non-empty list of dicts."""
    return isinstance(value, list) and bool(value) and fields.has_only(value, dict)


def _frame_shape(value: dict[str, Any], is_named: bool) -> str | None:
    """Returns "split", "columns" or "index" if pandas could have written `value`, or else None.

    `is_named` says that the object's keys look like the names of fields.
    """
    items = list(value.values())
    if fields.has_only(items, list):
        if {"columns", "data"} <= value.keys() <= {"columns", "data", "index"}:
            count = len(value["columns"])
            is_grid = all(isinstance(row, list) and len(row) == count for row in value["data"])
            return "split" if is_grid else None
        is_even = len(set(map(len, items))) == 1
        has_column = fields.find(value, (*names.KEY, *names.TEXT)) is not None or (
            names.are_usual(value) and not fields.find(value, names.ELEMENTS)
        )
        return "columns" if is_even and has_column else None
    if not fields.has_only(items, dict):
        return None
    labels = items[0].keys()
    is_even = all(item.keys() == labels for item in items)
    if is_even and (is_named or all(str(label).isdecimal() for label in labels)):
        return "columns"
    return None if is_named else "index"
