"""Printing results, messages and progress bars. Stored text never reaches a terminal raw."""

import csv
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

from lshdb.files.listener import counted as counted
from lshdb.files.streams.cells import is_formula
from lshdb.files.streams.terminal import UNSAFE
from lshdb.files.streams.terminal import printable as printable
from lshdb.files.typed_json import tag

_ENCODER = json.JSONEncoder(ensure_ascii=False, check_circular=False)
_PAGE_ROWS = 500


def say(message: str) -> None:
    """Prints one line for the user on standard error, with unsafe characters escaped."""
    print(printable(message), file=sys.stderr)


def in_bytes(count: float) -> str:
    """Returns a number of bytes in decimal units, such as `12.3 MB`."""
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            decimals = 0 if unit == "B" else 1
            return f"{count:.{decimals}f} {unit}"
        count /= 1000
    return f"{count:.1f} TB"


def as_json(value: Any) -> str:
    """Returns the value as one line of JSON, which `load` reads back with every type intact.

    Characters that could control a terminal are escaped.
    """
    text = _ENCODER.encode(tag(value))
    if text.isascii() and "\x7f" not in text:
        return text
    return UNSAFE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def emit(names: Sequence[str], rows: Iterable[Sequence[Any]], style: str | None) -> int:
    """Writes rows to standard output as they come, and returns how many there were.

    `names` are those of the columns. `style` is "json" for JSON Lines, "csv", or None for a table,
    which is drawn on a terminal and tab-separated anywhere else. In CSV, a text that a
    spreadsheet would run gets an apostrophe in front.
    """
    if style is None and sys.stdout.isatty():
        return _draw_table(names, iter(rows))
    writer = csv.writer(sys.stdout, lineterminator="\n")
    count = formulas = 0
    for count, row in enumerate(rows, 1):
        # The header waits for a row, so that a command that fails at once prints nothing.
        if style == "json":
            sys.stdout.write(as_json(dict(zip(names, row, strict=True))) + "\n")
        elif style == "csv":
            if count == 1:
                writer.writerow(names)
            cells = [repr(cell) if isinstance(cell, float) else _table_cell(cell) for cell in row]
            formulas += sum(map(is_formula, cells))
            writer.writerow(f"'{cell}" if is_formula(cell) else cell for cell in cells)
        else:
            if count == 1:
                print(*names, sep="\t")
            sys.stdout.write("\t".join(map(_table_cell, row)) + "\n")
    if style == "csv" and not count:
        writer.writerow(names)
    if formulas:
        say(f"put a ' in front of {counted(formulas, 'cell')} that a spreadsheet would run")
    return count


def _table_cell(value: Any) -> str:
    """Returns a value as safe text for a table: None as nothing, a float to four decimals."""
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.4f}"
    if isinstance(value, bytes):
        value = value.decode(errors="backslashreplace")
    return printable(value) if isinstance(value, str) else as_json(value)


def _draw_table(names: Sequence[str], rows: Iterator[Sequence[Any]]) -> int:
    """Draws rows on the terminal, a page at a time, and returns how many there were."""
    from rich.box import SIMPLE_HEAD
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console, count = Console(), 0
    while page := list(islice(rows, _PAGE_ROWS)):
        table = Table(box=SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for column, name in enumerate(names):
            numeric = all(isinstance(row[column], int | float | None) for row in page)
            table.add_column(name, justify="right" if numeric else "left", overflow="fold")
        for row in page:
            table.add_row(*(Text(_table_cell(value)) for value in row))
        console.print(table)
        count += len(page)
    return count


@contextmanager
def progress(
    label: str, total: int | None = None, unit: str = "bytes"
) -> Iterator[Callable[[int], None]]:
    """Shows a bar on standard error, and yields a function that advances it by an amount.

    Nothing is shown if `label` is empty, or standard error is no terminal. With a `total`, the bar
    also shows the time left and the part done: as bytes if that is the `unit`, else as a
    percentage.
    """
    if not label or not sys.stderr.isatty():
        yield lambda count: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = [bars.TextColumn(label), bars.BarColumn(), bars.TimeElapsedColumn()]
    if total:
        done = bars.DownloadColumn() if unit == "bytes" else bars.TaskProgressColumn()
        columns += [done, bars.TimeRemainingColumn()]
    console = Console(stderr=True, soft_wrap=True)
    with bars.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total or None)
        yield lambda count: bar.advance(task, count)
