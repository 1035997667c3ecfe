"""Which fields of a row are compared, and the set that they make. It knows nothing of files."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from xxhash import xxh64_intdigest

from lshdb import kernels, tokenizer
from lshdb.kernels.layout import COLUMN_BITS, U64
from lshdb.kernels.sources import Ragged
from lshdb.tokenizer import Tokenizer

Cell: TypeAlias = str | list[str]  # a text, or the elements of a set
Columns: TypeAlias = Mapping[str, Sequence[Cell]]

RUNS = Tokenizer(size=3, keep_symbols=True)
WORDS = Tokenizer(size=1, keep_symbols=True)
MAIN = ""  # the name under which a table's main field is compared, whatever its own

_IDS = re.compile(r"_*(id|key|uuid|guid|uid|idx|(row|doc|document|record)[ _-]?id)_*", re.I)
_NAMING = re.compile(
    r"title|subject|headline|heading|question|answer|prompt|summary|^(query|input|output|response|name)$",
    re.I,
)
_PROVENANCE = re.compile(
    r"(^|[\W_])(url|uri|link|path|file(name)?|source|licen[cs]e|meta(data)?|date|time(stamp)?|at)s?$",
    re.I,
)
_WORDS_APART = re.compile(
    r"[^\W\d_]{2}\W*\s+\W*[^\W\d_]{2}|[\u0e00-\u109f\u1780-\u17ff\u3040-\u9fff]{2}"
)


class Comparison:
    """Chooses fields for one job, so that a name means the same in all its tables and batches."""

    def __init__(self) -> None:
        self.says_more: dict[str, bool] = {}
        self._main: str | None = None

    def fields(
        self,
        names: Sequence[str],
        values: Callable[[str], Iterable[Any]],
        texts: Sequence[str],
        aside: Collection[Any],
    ) -> list[str]:
        """The `texts` and the fields that name or continue them; without any, all the fields.

        Ids are left out, and so are those `aside`. `values` gives a sample of a field.
        """
        others = [n for n in names if n not in texts and n not in aside and not _IDS.fullmatch(n)]
        if not texts:
            return others
        return [*texts, *(name for name in others if self._adds_to_a_text(name, values))]

    def main(self, fields: Sequence[str], texts: Sequence[str]) -> str | None:
        """The field that meets the main one of other tables, such as `body` their `text`."""
        if len(texts) == 1:
            return texts[0]
        self._main = self._main or min(fields)
        return fields[0] if len(fields) == 1 else self._main

    def _adds_to_a_text(self, name: str, values: Callable[[str], Iterable[Any]]) -> bool:
        if name not in self.says_more:
            if _PROVENANCE.search(name) or _NAMING.search(name):
                self.says_more[name] = not _PROVENANCE.search(name)
            elif present := [value for value in values(name) if value not in (None, "")]:
                texts = (value for value in present if isinstance(value, str))
                self.says_more[name] = any(map(_WORDS_APART.search, texts))
        return self.says_more.get(name, False)


class RowSets(NamedTuple):
    """For each row its set; and, if that is mostly repeats, all its runs in order."""

    sets: Ragged
    sequences: Ragged


def sources_of(columns: Columns) -> dict[str, list[bytes]]:
    """The part of `row_sets` that needs the GIL."""
    return {name: _sources(cells) for name, cells in sorted(columns.items())}


def _sources(cells: Sequence[Any]) -> list[bytes]:
    if list not in map(type, cells):
        return tokenizer.sources_of(RUNS, cells)
    return [
        kernels.element_source(cell) if type(cell) is list else tokenizer.source(RUNS, cell)
        for cell in cells
    ]


def row_sets(
    sources: Mapping[str, list[bytes]], needs_main: bool = False, loose: bool = False
) -> RowSets:
    """The runs of three words of each cell, apart for each column.

    With `needs_main`, a row whose main cell has no word is empty, whatever the others hold. Unless
    `loose`, rows that differ in a short cell share nothing, and `COLUMN_BITS` tell a run's column.
    """
    salts = np.array(list(map(_salt, sources)), U64)
    if loose:
        salts &= ~COLUMN_BITS
    return RowSets(*kernels.hash_rows(chain(*sources.values()), salts, needs_main, not loose))


def _salt(name: str) -> int:
    if name == MAIN:
        return 0
    return xxh64_intdigest(name.casefold().encode(errors="surrogatepass")) | 1 << 8


def text_of(cells: Iterable[Cell], joint: str = "\n") -> str:
    """A row's compared cells as one text."""
    return joint.join(cell if isinstance(cell, str) else " ".join(cell) for cell in cells)
