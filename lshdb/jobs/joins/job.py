"""`lshdb.joins`: the lake's best columns for each of a table's."""

import heapq
import os
import re
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from lshdb.errors import InvalidValueError
from lshdb.files import File, Listener, OnProgress, Options, find_files, tables
from lshdb.files.description import suffix
from lshdb.files.output import Outputs, table_like
from lshdb.index import open as open_index
from lshdb.jobs.joins import lake as lakes
from lshdb.jobs.joins.spelt_columns import Column, columns
from lshdb.limits import whole
from lshdb.search.hits import Hit
from lshdb.snapshot import Snapshot

FIELDS = ("query", "key", "score", "overlap", "size", "counter", "shared")

_SHOWN = 5  # shared values
_REFERENCE = re.compile(r"(.{3,}?)[\W_]?(?:id|key|no|number)")  # customer_id


class _Row(dict[str, Any]):
    """A row of a table, which can also be read as a `Hit` is."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


def joins(
    lake: Any,
    source: Any,
    *,
    column: str | Sequence[str] | None = None,
    k: int = 10,
    index: str | os.PathLike[str] | None = None,
    skip_bad: bool = False,
    progress: OnProgress = None,
    **reading: Any,
) -> Any:
    """For each column of `source`, or for `column`, the `k` in `lake` that best join with it.

    `lake` is a folder of tables. `source` is a path, a pandas, Polars or Arrow table, or a list
    of strings or of dicts. Returns a table of its kind, or a list of dicts, with these fields:

    query, key: the column asked about, and the lake's `FILE:COLUMN`.
    score: the share of the query's distinct values that the column has.
    overlap, size, shared: how many that is, how many it has in all, and a few of those shared.
    counter: whether it only numbers its rows, for which it comes late whatever its score.

    `index` keeps the lake's index at that path, so that a later call reads only what changed.
    """
    k = whole("k", k, 1)
    options = replace(Options.of(column=column, **reading), format="columns", prose="lines")
    wanted, options = options.columns, replace(options, columns=())
    if options.named_fields:
        raise InvalidValueError("joins takes the field to ask for as column=...")
    of_lake = replace(options, table=None)
    listener = Listener(skip_bad, progress)
    own = find_files(source, options, listener)
    if all(suffix(file.name) == ".txt" for file in own):  # it may be a list, a value a line
        options = replace(options, format=None)
    listener.reading("reading", own)
    queries = list(columns(tables(own, options, listener), wanted))
    if empty := [query.name for query in queries if not query.values]:
        listener.warn(own[0].label, f"no values to join in {', '.join(map(repr, empty))}")
    found = find_files(lake, of_lake, listener)
    if any(file.path == "-" for file in found):
        raise InvalidValueError("the lake must be a folder or a file, not standard input")
    stamps = lakes.stamped(found, of_lake)
    with Outputs() as outputs:
        path = outputs.scratch() / "lake" if index is None else index
        is_new = not isinstance(path, str | os.PathLike) or not Path(path).exists()
        with open_index(path, create=True, config=lakes.CONFIG if is_new else None) as db:
            lakes.refresh(db, stamps, of_lake, listener)
            with db.snapshot() as view:
                same = _stamps_of(own, stamps)
                rows = [row for query in queries for row in _best(view, query, k, same)]
    listener.finish()
    answer = table_like(source, FIELDS, rows)
    return list(map(_Row, answer)) if isinstance(answer, list) else answer


def _stamps_of(files: Sequence[File], lake: Mapping[str, list[File]]) -> set[str]:
    """Those of the lake's tables that are in these very files."""
    paths = {os.path.realpath(file.path) for file in files if file.data is None}
    return {stamp for stamp, group in lake.items() if os.path.realpath(group[0].path) in paths}


def _best(view: Snapshot, query: Column, k: int, same: Container[str]) -> Iterator[Sequence[Any]]:
    """By the share of the query covered; then with counters last; then by closeness in size.

    A counter has any small numbers by chance. So it is placed by its score times the share of its
    own values that are asked for, which is high only if it is a key that the query refers to.
    """
    hits = view.search(list(query.values), threshold=0, method="exact") if query.values else []
    ranked, worths = list[tuple[Any, ...]](), list[float]()
    for hit in hits:
        if len(worths) == k and hit.score < worths[0]:
            break
        meta = view.meta(hit.key) or {}
        if meta["stamp"] in same and meta["table"].endswith(query.table):
            continue
        counter = meta["counter"] and not _refers_to(query.name, meta["table"], meta["column"])
        worth = hit.score * (hit.overlap / hit.size if counter else 1)
        (heapq.heappush if len(worths) < k else heapq.heappushpop)(worths, worth)
        gap = max(hit.size, len(query.values)) / min(hit.size, len(query.values))
        ranked.append((-worth, counter, gap, hit))
    for _, counter, _, hit in heapq.nsmallest(k, ranked):
        yield query.key, *hit, counter, _shared(view, query, hit)


def _refers_to(name: str, table: str, column: str) -> bool:
    """Whether a column such as `customer_id` names `customers.csv:id` or its own namesake."""
    stem = _REFERENCE.fullmatch(name.casefold())
    where = f"{table.rpartition('/')[2]} {column}".casefold()
    return stem is not None and stem[1] not in ("row", "line", "record") and stem[1] in where


def _shared(view: Snapshot, query: Column, hit: Hit) -> list[str]:
    theirs = query.values if hit.overlap == len(query.values) else view.get(hit.key)
    return list(islice((text for value, text in query.values.items() if value in theirs), _SHOWN))
