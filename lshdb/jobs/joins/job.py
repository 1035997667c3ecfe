"""`lshdb.joins`: finds and ranks the columns of a lake that join with those of a table."""

import heapq
import os
import re
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from lshdb.errors import InvalidValueError
from lshdb.files import File, Listener, OnProgress, Options, find_files, tables
from lshdb.files.description import suffix
from lshdb.files.output import Outputs, table_like
from lshdb.index import open as open_index
from lshdb.internal.queries import Hit
from lshdb.jobs.joins import lake as lakes
from lshdb.jobs.joins.columns import ValueSet, read_columns
from lshdb.jobs.joins.leading_zeros import lost_zeros_notes
from lshdb.keywords import option, suggests_keywords
from lshdb.limits import checked_int
from lshdb.snapshot import Snapshot

FIELDS = ("query", "key", "score", "overlap", "size", "counter", "shared")

_SHARED_EXAMPLES = 5
_REFERENCE = re.compile(r"(?P<entity>.{3,}?)[\W_]?(?:id|key|no|number)")  # as in `customer_id`


class JoinHit(dict[str, Any]):
    """A column of the lake that joins with one asked about.

    It is a dict, whose entries can also be read as attributes.

    Attributes:
        query: The column asked about.
        key: The lake's column, as `FILE:COLUMN`.
        score: The share of the query's distinct values that the lake's column has.
        overlap: The number of distinct values that they share.
        size: The number of distinct values in the lake's column.
        counter: Whether that column only numbers its rows, and so was ranked below its score.
        shared: Up to five of the shared values, as the query writes them.
    """

    query: str
    key: str
    score: float
    overlap: int
    size: int
    counter: bool
    shared: list[str]

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


_Row = JoinHit  # Pickles written by earlier releases use this name.


class _RankedHit(NamedTuple):
    """A hit, behind the values by which it sorts: the best first."""

    negated_worth: float
    is_counter: bool
    size_ratio: float  # of the larger column to the smaller
    hit: Hit


@suggests_keywords
def joins(
    lake: Any,
    source: Any,
    *,
    column: str | Sequence[str] | None = None,
    k: int = 10,
    index: str | os.PathLike[str] | None = None,
    skip_bad: bool = False,
    progress: OnProgress = None,
    table: str | None = None,
    delimiter: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    max_line: int | None = None,
    format: str | None = None,
    key_field: str | None = None,
    elements_field: str | Sequence[str] | None = None,
    text_field: str | Sequence[str] | None = None,
    meta_field: str | Sequence[str] | None = None,
    separator: str | None = None,
    number_rows: bool = False,
    key_prefix: str = "",
) -> Any:
    """Finds, for each column of `source`, the `k` columns in `lake` that best join with it.

    Columns rank by the share of the query's distinct values that they have. Case, spacing, and
    the spelling of numbers, dates and booleans do not matter. Row counters come late. A note
    names a column that would score more had one of the two not lost its leading zeros.

    Args:
        lake: A folder of tables, or one file.
        source: A path, a pandas, Polars or Arrow table, or a list of strings or of dicts.
        column: The column or columns of `source` to ask about. By default, all.
        k: The most hits for each column.
        index: Where to keep the lake's index, so that a later call reads only what changed.
        skip_bad: Leave out what cannot be read, with a warning, instead of raising.
        progress: A function to call with a `Progress` as the job advances, and for each note.
        table: The sheet or database table of `source` to read. The lake's are all read.
        delimiter: The character between cells, or "tab" or "space".
        header: The line of the header, from 1, or 0 if there is none.
        encoding: The files' text encoding. Like the two above, it is detected by default, and
            if given applies to `source` and to the lake.
        max_line: The longest line to accept, in MiB; 512 by default.
        key_field, elements_field, text_field: Refused; name the fields with `column`.
        format, meta_field, separator, number_rows, key_prefix: Accepted, so that one dict of
            reading options serves every job, but they do not change what is compared.

    Returns:
        A list of `JoinHit`, best first for each column. If `source` is a pandas, Polars or Arrow
        table, a table of that kind with the same fields.
    """
    k = checked_int("k", k, 1)
    options = Options.of(
        column=column,
        table=table,
        delimiter=delimiter,
        header=header,
        encoding=encoding,
        max_line=max_line,
        format=format,
        key_field=key_field,
        elements_field=elements_field,
        text_field=text_field,
        meta_field=meta_field,
        separator=separator,
        number_rows=number_rows,
        key_prefix=key_prefix,
    )
    options = replace(options, format="columns", prose="lines")
    wanted, options = options.columns, replace(options, columns=())
    if options.named_fields:
        raise InvalidValueError(f"joins takes the field to ask for as {option('column')}...")
    lake_options = replace(options, table=None)
    listener = Listener(skip_bad, progress)
    source_files = find_files(source, options, listener)
    if all(
        suffix(file.name) == ".txt" for file in source_files
    ):  # It may have a value on each line.
        options = replace(options, format=None)
    listener.reading("reading", source_files)
    queries = list(read_columns(tables(source_files, options, listener), wanted))
    if empty := [query.name for query in queries if not query.values]:
        listener.warn(source_files[0].label, f"no values to join in {', '.join(map(repr, empty))}")
    found = find_files(lake, lake_options, listener)
    if any(file.path == "-" for file in found):
        raise InvalidValueError("the lake must be a folder or a file, not standard input")
    stamps = lakes.group_by_stamp(found, lake_options)
    with Outputs() as outputs:
        path = outputs.scratch() / "lake" if index is None else index
        is_new = not isinstance(path, str | os.PathLike) or not Path(path).exists()
        with open_index(path, create=True, config=lakes.CONFIG if is_new else None) as db:
            lakes.refresh(db, stamps, lake_options, listener)
            with db.snapshot() as snapshot:
                lake_names, rows = _names_in_lake(source_files, found), []
                for query in queries:
                    own_tables = _own_tables(query, lake_names)
                    best = list(_best_columns(snapshot, query, k, own_tables))
                    scores = {key: score for _query, key, score, *_ in best}
                    for note in lost_zeros_notes(snapshot, query, scores, own_tables):
                        listener.say(note)
                    rows += best
    listener.finish()
    answer = table_like(source, FIELDS, rows)
    return list(map(JoinHit, answer)) if isinstance(answer, list) else answer


def _names_in_lake(files: Sequence[File], lake: Sequence[File]) -> set[tuple[str, str]]:
    """Returns the name of each of the `files` that lies in the lake, and its name there.

    The parts of a partitioned table go by the table's name.
    """
    ours = {
        (os.path.realpath(file.path), file.member): file.dataset or file.name
        for file in files
        if file.data is None
    }
    return {
        (name, file.dataset or file.name)
        for file in (lake if ours else ())
        if (name := ours.get((os.path.realpath(file.path), file.member)))
    }


def _own_tables(query: ValueSet, lake_names: set[tuple[str, str]]) -> set[str]:
    """Returns what the lake calls the query's table: a file, or a sheet of one as `FILE:SHEET`."""
    return {
        theirs + query.table.removeprefix(ours)
        for ours, theirs in lake_names
        if query.table == ours or query.table.startswith(f"{ours}:")
    }


def _best_columns(
    snapshot: Snapshot, query: ValueSet, k: int, own_tables: Container[str]
) -> Iterator[Sequence[Any]]:
    """Yields a row of `FIELDS` for each of the `k` indexed columns that best join with `query`.

    They rank by worth, then with counters last, then by closeness in size. A column's worth is the
    share of the query that it covers. A counter has any small numbers by chance, so its worth is
    multiplied by the share of its own values that are asked for, which is high only if it is a key
    that the query refers to.

    The columns of `own_tables`, which are the query's own table in the lake, are left out.
    """
    hits = snapshot.search(list(query.values), threshold=0, method="exact") if query.values else []
    ranked: list[_RankedHit] = []
    worths: list[float] = []  # a heap of the best k so far
    for hit in hits:
        if len(worths) == k and hit.score < worths[0]:
            break  # Hits come by falling score, and none is worth more than its score.
        meta = snapshot.meta(hit.key) or {}
        if meta["table"] in own_tables:
            continue
        counter = meta["counter"] and not _refers_to(query.name, meta["table"], meta["column"])
        worth = hit.score * (hit.overlap / hit.size if counter else 1)
        if len(worths) < k:
            heapq.heappush(worths, worth)
        else:
            heapq.heappushpop(worths, worth)
        size_ratio = max(hit.size, len(query.values)) / min(hit.size, len(query.values))
        ranked.append(_RankedHit(-worth, counter, size_ratio, hit))
    for _, counter, _, hit in heapq.nsmallest(k, ranked):
        yield query.key, *hit, counter, _shared_examples(snapshot, query, hit)


def _refers_to(name: str, table: str, column: str) -> bool:
    """Returns whether `name` reads as a foreign key to `column` of `table`.

    `customer_id` does to `id` of `customers.csv`, and to any column with `customer` in its name.
    """
    reference = _REFERENCE.fullmatch(name.casefold())
    if reference is None:
        return False
    entity = reference["entity"]
    _, _, file_name = table.rpartition("/")
    return entity not in ("row", "line", "record") and entity in f"{file_name} {column}".casefold()


def _shared_examples(snapshot: Snapshot, query: ValueSet, hit: Hit) -> list[str]:
    """Returns the first few of the query's values that the hit has, as the query writes them."""
    theirs = query.values if hit.overlap == len(query.values) else snapshot.get(hit.key)
    return list(
        islice((text for value, text in query.values.items() if value in theirs), _SHARED_EXAMPLES)
    )
