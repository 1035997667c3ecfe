"""Checking `dedup`'s arguments, and telling an index from paths and from data in memory."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import filterfalse
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.files.paths import is_path
from lshdb.jobs.dedup.keep_rule import KeepRule
from lshdb.jobs.dedup.near_duplicates import DedupRules
from lshdb.keywords import option
from lshdb.limits import checked_float

if TYPE_CHECKING:
    from lshdb.index import Index


class DedupInputs(NamedTuple):
    """All that a run reads, in a form that can be read more than once."""

    source: Any
    paths: list[str]  # of the source; none for data in memory
    aligned: bool  # whether the rows of its files belong together
    older: Any  # what `against` has apart from indexes, or None
    indexes: list[Any]  # those of `against`, open or as paths
    test_set: Any  # or None
    passage_fields: list[str]
    all_paths: list[str]  # of all of these, which no output may replace


def checked_inputs(
    source: Any, against: Any, containing: Any, containing_on: Any, add: bool, aligned: bool
) -> DedupInputs:
    """Sorts these arguments of `dedup` into its inputs, and raises if they do not go together."""
    indexes, older = _split_indexes(against)
    if checked_flag("add", add) and len(indexes) != 1:
        raise InvalidValueError(
            f"{option('add', True)} stores the survivors in an index: "
            f"name one with {option('against')}"
        )
    passage_fields = checked_passage_fields(containing_on, containing)
    source = _rereadable(source)
    paths = paths_of(source)
    if checked_flag("aligned", aligned) and against is not None:
        raise InvalidValueError(f"{option('aligned', True)} does not go with {option('against')}")
    other_paths = [*paths_of(older), *paths_of(containing), *map(index_path, indexes)]
    _check_apart(paths, other_paths)
    all_paths = [*paths, *other_paths]
    return DedupInputs(
        source, paths, aligned, older, indexes, containing, passage_fields, all_paths
    )


def checked_rules(threshold: Any, loose: Any, strict: Any, keep: Any) -> DedupRules:
    """Returns these arguments of `dedup` as its rules, and raises if one is wrong."""
    if not (value := checked_float("threshold", threshold, 1)):
        raise InvalidValueError("threshold must be above 0, or any shared run would drop a row")
    if checked_flag("loose", loose) & checked_flag("strict", strict):
        raise InvalidValueError(
            f"pass {option('loose', True)} or {option('strict', True)}, not both"
        )
    return DedupRules(value, loose, strict, KeepRule.parse(keep))


def checked_flag(keyword: str, given: Any) -> bool:
    """Returns the value given for a keyword, and raises unless it is True or False."""
    if not isinstance(given, bool):
        raise InvalidTypeError(f"{keyword} must be True or False, not {given!r:.60}")
    return given


def checked_passage_fields(containing_on: Any, containing: Any) -> list[str]:
    """Returns the fields that `containing_on` names, and raises if they have no test set."""
    names = field_names("containing_on", containing_on)
    if names and containing is None:
        raise InvalidValueError(f"{option('containing_on')} goes with {option('containing')}")
    return names


def field_names(keyword: str, given: Any) -> list[str]:
    """Returns as a list what a keyword was given: one field's name, several, or None."""
    if given is None:
        return []
    if isinstance(given, str):
        return [given]
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise InvalidTypeError(f"{keyword} must name a field or several, not {given!r:.60}")
    return list(given)


def is_index(source: Any) -> bool:
    """Returns whether this is an open index, an index's path, or a `.lshdb` path with no file."""
    if not isinstance(source, str | os.PathLike):
        return _is_open_index(source)
    path = Path(source)
    if os.path.isdir(path) and any(path.glob("data-*/data.mdb")):  # noqa: PTH112
        return True
    return path.suffix == ".lshdb" and not os.path.isfile(path)  # noqa: PTH113


def _is_open_index(source: Any) -> bool:
    """Returns whether this is an `Index`, without importing that class, which is slow."""
    module = sys.modules.get("lshdb.index")
    return module is not None and isinstance(source, module.Index)


def _split_indexes(against: Any) -> tuple[list[Any], Any]:
    """Returns the indexes among the older data, and the rest of it, or None if there is no rest."""
    if is_index(against):
        return [against], None
    if isinstance(against, list | tuple) and all(
        is_path(one) or _is_open_index(one) for one in against
    ):
        return list(filter(is_index, against)), list(filterfalse(is_index, against)) or None
    return [], _rereadable(against)


def _rereadable(source: Any) -> Any:
    """Returns the rows of an iterator or an Arrow stream in memory, and any other source as is."""
    if hasattr(type(source), "read_all"):  # Arrow's stream of batches
        return source.read_all()
    return list(source) if isinstance(source, Iterator) and not hasattr(source, "read") else source


def paths_of(source: Any) -> list[str]:
    """Returns the path or paths that a source is, or an empty list for data in memory."""
    if isinstance(source, str | os.PathLike):
        return [os.fsdecode(source)]
    is_paths = isinstance(source, list | tuple) and all(map(is_path, source))
    return list(map(os.fsdecode, source)) if is_paths else []


def index_path(source: Any) -> str:
    """Returns the path of an index that is given open or as a path."""
    return os.fsdecode(source.path if _is_open_index(source) else source)


def open_index(source: Any, stack: ExitStack, *, writable: bool) -> "Index":
    """Returns an open index as it is, or opens the one at a path until `stack` closes."""
    from lshdb import index

    if isinstance(source, index.Index):
        return source
    return stack.enter_context(index.open(source, readonly=not writable))


def _check_apart(paths: Sequence[str], other_paths: Sequence[str]) -> None:
    """Raises if the source's `paths` overlap the other inputs', or include an index.

    A row that is also an old row, or a passage, would be dropped as a copy of itself. Standard
    input, too, can serve only once.
    """
    if [*paths, *other_paths].count("-") > 1:
        raise InvalidValueError("only one input can come from standard input")
    for path in paths:
        if is_index(path):
            raise InvalidValueError(
                f"{path} is an index; pass it alone, or with {option('against')}"
            )
    for other in filterfalse(is_index, other_paths):
        theirs = Path(other).resolve()
        for path in paths:
            ours = Path(path).resolve()
            if ours.is_relative_to(theirs) or theirs.is_relative_to(ours):
                raise InvalidValueError(
                    f"{path} and {other} overlap, so rows would be dropped as copies of themselves"
                )
