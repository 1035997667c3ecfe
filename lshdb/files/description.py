"""What is known of a file: where it is, and what the sniffer found in it. All of it is frozen."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

SPACES = " "
"""As a delimiter or a separator: any run of white space."""


@dataclass(frozen=True)
class File:
    """Something to read: a file, a member of the archive at `path`, or `data` in memory."""

    path: str  # "-" is standard input
    name: str  # begins the keys of sets that have none of their own
    size: int | None  # None for a pipe
    label: str  # for messages
    relative: str = ""  # its path within its folder or archive, with every suffix
    member: str | None = None
    entry: Any = field(default=None, compare=False)  # the member's ZipInfo or TarInfo
    data: Any = field(default=None, compare=False, repr=False)
    is_document: bool = False
    partition: tuple[tuple[str, str], ...] = ()  # the fields that Hive keeps in the path
    dataset: str = ""  # the name of the table of which this is a partition


class Roles(NamedTuple):
    """What a table's fields seem to hold, whatever the job."""

    key: Any = None  # by its name alone: it may repeat, and a `name` is data too
    text: tuple[Any, ...] = ()
    elements: tuple[Any, ...] = ()
    meta: Any = None
    counters: tuple[Any, ...] = ()  # row numbers, such as pandas' index
    row_name: Any = None  # an index of strings, or R's row names
    phrases: tuple[Any, ...] = ()
    lists: tuple[Any, ...] = ()


class Layout(NamedTuple):
    """How rows make sets. For `rows`, one of `elements`, `text` and `cells` is set."""

    kind: str  # rows, columns, pairs or edges
    key: Any = None  # None numbers the rows
    elements: Any = None
    text: tuple[Any, ...] = ()
    cells: tuple[Any, ...] = ()  # an element from each; for `columns`, the only ones wanted
    takes_all: bool = False  # fields that the first rows lack join `text` or `cells`
    meta: Any = None
    meta_fields: tuple[Any, ...] = ()
    splits: bool = False  # cells of `elements` may be strings that list them
    separator: str | None = None  # None until some cell has one


class FormatTraits(NamedTuple):
    """What holds for every table of a format, as far as the code that uses its rows must know."""

    row_unit: str = "row"  # what messages call the place of a row: "row" or "line"
    has_lists: bool = True  # False if a typed cell cannot be a list, so that a string may spell one
    has_weights: bool = False  # its elements have values, which a set leaves out
    is_json: bool = False  # its cells are JSON values, typed by whoever wrote the file
    layout: Layout | None = None  # set if the reader names the fields itself
    layout_note: str = ""  # explains that layout to the user; `{}` stands for the delimiter


@dataclass(frozen=True)
class Description:
    """How one table is written. Readers follow it, and writers can write the like."""

    format: str
    traits: FormatTraits = field(default_factory=FormatTraits)
    compression: str | None = None
    encoding: str | None = None  # "ascii": nothing else in the head, so UTF-8 or cp1252 may follow
    bom: bytes = b""
    delimiter: str | None = None
    quoted: bool = True  # False: a quote is no more than a character, unless it fits its line
    header: int = 0  # its line, if there is one
    start: int = 1  # the first line after the titles and the header
    shape: str | None = None  # where a JSON document has its rows
    table: str | None = None  # a sheet, a table of a database, or the field that wraps JSON rows
    hint: str | None = None  # a table of bare numbers is `pairs`, `edges` or just `numbers`
    names: tuple[Any, ...] = ()
    headings: tuple[str, ...] = ()  # the header's cells, from which distinct `names` were made
    row_labels: tuple[str, ...] = ()  # fields that the file has in its metadata, as a range
    roles: Roles = field(default_factory=Roles)
    layout: Layout | None = None  # chosen only for jobs that want sets
    typed: bool = True  # False if the format makes every cell a string
    is_document: bool = False  # the whole file is one text


def uncompressed(name: str) -> str:
    """Returns a file's name without the extension of its compression."""
    return re.sub(r"(?i)\.(gz|bz2|xz|zstd?)$", "", name)


def suffix(name: str) -> str:
    """Returns the extension that tells a file's format: `.csv` for `a.CSV.gz`, or "" for none."""
    found = re.search(r"(?<=[^/])\.[^./]+$", uncompressed(name))
    return found[0].lower() if found else ""


def spelt(mark: str) -> str:
    """Returns how a message names a delimiter or a separator, such as "tabs" or "'|'"."""
    return {"\t": "tabs", ";": "semicolons", ",": "commas", SPACES: "spaces"}.get(mark, repr(mark))
