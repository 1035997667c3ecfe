"""Finds placeholders: values such as a dummy e-mail address, which unrelated records share.

Rarity alone would make strong evidence of one that a few records have, and would group them.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import islice

import numpy as np

from lshdb import kernels
from lshdb.files import Listener
from lshdb.jobs.match.scores.scoring import ComparedColumns
from lshdb.jobs.match.scores.words import cell_texts
from lshdb.kernels.layout import WordOutcome

_NAME = re.compile(r"(?i)name|title|company")
_MIN_SHARERS = 3  # with different names
_MAX_COMPARED = 8  # names of one value's sharers
_MIN_NAMES = 20  # distinct values of a column that names records, in a table of twice that or more
_MAX_FEW, _MAX_SHARE = 3, 0.02  # A column has at most so many, or this share of its values.
_SAMPLE = 1000  # cells by which a column's kind is judged


def without_placeholders(
    sides: Sequence[ComparedColumns], labels: Sequence[str], listener: Listener
) -> list[ComparedColumns]:
    """Returns the tables with a gap for each placeholder, and says which those were.

    One that a table shows is also taken out of the other's corresponding column. `labels` names the
    tables.
    """
    found = list(map(_find_placeholders, sides))
    by_label: dict[int, set[str]] = defaultdict(set)
    for side, table_label, placeholders in zip(sides, labels, found, strict=True):
        for at, values in placeholders.items():
            by_label[side.labels[at]] |= values
            more = f" and {len(values) - 1:,} more" if len(values) > 1 else ""
            listener.say(
                f"{table_label}: ignored {min(values)!r:.60}{more} in {side.names[at]}, "
                "which unrelated records share"
            )
    result = []
    for side, placeholders in zip(sides, found, strict=True):
        columns = list(side.columns)
        for at, label in enumerate(side.labels):
            if ignored := by_label.get(label) if label else placeholders.get(at):
                columns[at] = ["" if cell in ignored else cell for cell in columns[at]]
        result.append(side._replace(columns=columns))
    return result


def _find_placeholders(table: ComparedColumns) -> dict[int, set[str]]:
    """Returns the placeholders of each column that has some, by the column's position.

    A placeholder is shared by records with three or more unlike names, in a column whose other
    values are not. Where many are, as in a column of cities, sharing is what the column does.
    """
    naming = _naming_column(table)
    found = {}
    for at, cells in enumerate(table.columns):
        if naming is None or at == naming or table.is_id[at]:
            continue
        counts = Counter(filter(None, cells))
        repeated = {value for value, count in counts.items() if count >= _MIN_SHARERS}
        shared = _shared_by_strangers(repeated, cells, table.columns[naming]) if repeated else ()
        most = min(max(_MAX_FEW, _MAX_SHARE * len(counts)), (len(counts) + 1) // 2)
        if 0 < len(shared) <= most:
            found[at] = set(shared)
    return found


def _naming_column(table: ComparedColumns) -> int | None:
    """Returns the position of the column that names the records, or None if none seems to.

    It is the first with many distinct values and mostly letters, by preference one called a name.
    """
    for at in sorted(range(len(table.names)), key=lambda at: not _NAME.search(table.names[at])):
        cells = table.columns[at]
        values = set(cells[:: 1 + len(cells) // _SAMPLE]) - {""}
        text = "".join(value[:100] for value in values)
        is_varied = len(values) >= min(_MIN_NAMES, len(cells) // 2)
        if is_varied and not table.is_id[at] and sum(map(str.isdigit, text)) < len(text) / 3:
            return at
    return None


def _shared_by_strangers(values: set[str], cells: Sequence[str], names: Sequence[str]) -> list[str]:
    """Returns those of the `values` whose records in `cells` have unlike `names`."""
    sharers: dict[str, dict[str, None]] = defaultdict(dict)
    for cell, name in zip(cells, names, strict=True):
        if cell in values and name:
            sharers[cell][name] = None
    samples = {
        value: list(islice(found, _MAX_COMPARED))
        for value, found in sharers.items()
        if len(found) >= _MIN_SHARERS
    }
    if not samples:
        return []
    # Each name is compared with the next of the same value.
    owners = np.repeat(np.arange(len(samples)), list(map(len, samples.values())))
    rows = np.flatnonzero(owners[:-1] == owners[1:])
    texts = cell_texts([[name for sample in samples.values() for name in sample]], [0])
    tallies = kernels.compare_words(texts, texts, rows, rows + 1).sum(axis=1)
    is_alike = 2 * tallies[:, : WordOutcome.ABSENT].sum(axis=1) >= tallies.sum(axis=1)
    alike_share = np.bincount(owners[rows], is_alike) / np.bincount(owners[rows])
    return [value for value, share in zip(samples, alike_share, strict=True) if share < 0.2]
