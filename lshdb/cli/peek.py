"""`lshdb peek`."""

import shlex
from typing import Any

import click

from lshdb.cli import flags, output, reporting
from lshdb.files import InputError, InputSet, Listener, Options, find_paths
from lshdb.files.description import spelt

_SHOWN_CHARACTERS = 100


@click.command()
@click.argument("path", metavar="FILE")
@click.option(
    "-n",
    "count",
    type=click.IntRange(1),
    default=5,
    metavar="N",
    help="Sets to show.  [default: 5]",
)
@click.option("--json", is_flag=True, help="Write one JSON object, with the sets in full.")
@flags.reading
def peek(path: str, count: int, json: bool, reading: Options, skip_bad: bool) -> None:
    """Show how a file would be read, its first sets, and the flags that say the same.

    Of a folder or an archive, it shows the first file.

    \b
    Example:
      lshdb peek orders.csv
      lshdb peek orders.csv --format columns
    """
    from lshdb.files.sniff.layouts import explain
    from lshdb.jobs import peek as job

    with reporting.progress_callback() as progress:
        listener = Listener(skip_bad, progress)
        files = find_paths([path], reading, listener)
        if (preview := job.peek(files, reading, listener, count)) is None:
            raise InputError(path, 0, "has no table")
    found = preview.description
    assert found.layout is not None
    delimiter = found.delimiter
    if delimiter and not json:
        delimiter = spelt(delimiter)
    facts: dict[str, Any] = {
        "file": preview.file,
        "files": len(files) if len(files) > 1 else None,
        "format": found.format,
        "compression": found.compression,
        "encoding": found.encoding,
        "delimiter": delimiter,
        "header": None if found.typed else found.header,
        "table": found.table,
        "fields": list(found.names),
        "layout": explain(found.layout),
        "flags": preview.flags if json else shlex.join(preview.flags),
    }
    facts = {name: value for name, value in facts.items() if value is not None}
    if json:
        names = ("key", "line", "elements", "text", "meta")
        sets = [{name: getattr(record, name) for name in names} for record in preview.sets]
        print(output.as_json(facts | {"sets": sets}))
    else:
        output.emit(("name", "value"), facts.items(), None)
        print()
        output.emit(("key", "line", "kind", "set", "meta"), map(_preview_row, preview.sets), None)
    listener.finish()


def _preview_row(record: InputSet) -> tuple[Any, ...]:
    """Returns a set's row in the table: its key, line, kind, shortened content and metadata."""
    if record.text is not None:
        kind, content = "text", record.text
    else:
        kind, content = "elements", output.as_json(record.elements[:_SHOWN_CHARACTERS])
    if len(content) > _SHOWN_CHARACTERS:
        content = content[:_SHOWN_CHARACTERS] + "..."
    return record.key, record.line or None, kind, content, record.meta
