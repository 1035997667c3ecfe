"""`lshdb peek`."""

import shlex
from typing import Any

import click

from lshdb.cli import flags, intake, output
from lshdb.files import InputError, Listener, Options, Record, find_paths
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
    from lshdb.files.sniff.meaning import explain
    from lshdb.jobs import peek as job

    with intake.shown() as progress:
        listener = Listener(skip_bad, progress)
        files = find_paths([path], reading, listener)
        if (peeked := job.peek(files, reading, listener, count)) is None:
            raise InputError(path, 0, "has no table")
    found = peeked.description
    assert found.layout is not None
    facts: dict[str, Any] = {
        "file": peeked.file,
        "files": len(files) if files[1:] else None,
        "format": found.format,
        "compression": found.compression,
        "encoding": found.encoding,
        "delimiter": found.delimiter and (found.delimiter if json else spelt(found.delimiter)),
        "header": None if found.typed else found.header,
        "table": found.table,
        "fields": list(found.names),
        "layout": explain(found.layout),
        "flags": peeked.flags if json else shlex.join(peeked.flags),
    }
    facts = {name: value for name, value in facts.items() if value is not None}
    if json:
        names = ("key", "line", "elements", "text", "meta")
        sets = [{name: getattr(one, name) for name in names} for one in peeked.sets]
        print(output.as_json(facts | {"sets": sets}))
    else:
        output.emit(("name", "value"), facts.items(), None)
        print()
        output.emit(("key", "line", "kind", "set", "meta"), map(_shown, peeked.sets), None)
    listener.finish()


def _shown(one: Record) -> tuple[Any, ...]:
    is_text = one.text is not None
    whole = one.text if one.text is not None else output.as_json(one.elements[:_SHOWN_CHARACTERS])
    start = whole[:_SHOWN_CHARACTERS] + "..." * (len(whole) > _SHOWN_CHARACTERS)
    return one.key, one.line or None, "text" if is_text else "elements", start, one.meta
