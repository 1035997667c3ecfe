"""Sets as they travel from a file to a job: many at a time, column by column."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class SetBatch(NamedTuple):
    """Consecutive sets of one file. It has either `elements` or `texts`, an item for each key."""

    file: str
    lines: Sequence[int]  # where each set begins, from 1; 0 if it has no one line
    keys: list[Any]
    elements: list[Any] | None
    texts: list[str] | None
    metas: list[Any] | None
