"""Each row's compared cells as a set of hashed shingles. It knows nothing of files."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from xxhash import xxh64_intdigest

from lshdb import kernels, tokenizer
from lshdb.internal.prefix_join import SetCollection
from lshdb.kernels.layout import COLUMN_BITS, U64
from lshdb.kernels.sources import Ragged
from lshdb.tokenizer import Tokenizer

ComparedCell: TypeAlias = str | list[str]  # a text, or the elements of a set
CellsByField: TypeAlias = Mapping[str, Sequence[ComparedCell]]

SHINGLES = Tokenizer(size=3, keep_symbols=True)
WORDS = Tokenizer(size=1, keep_symbols=True)
MAIN = ""  # the name under which a table's main field is compared, whatever its own


class ShingledRows(NamedTuple):
    """The hashed shingles of a batch of rows.

    `sets` has each row's distinct shingles, sorted. `sequences` has all of a row's shingles in
    their order if they are mostly repeats, and otherwise nothing for that row.
    """

    sets: Ragged
    sequences: Ragged


class ShingleStore:
    """The `ShingledRows` of many batches, numbered from 0 and kept in temporary files if large."""

    def __init__(self) -> None:
        self.sets = SetCollection(roomy=True)
        self.sequences = SetCollection()
        self.empty_count = 0  # of the rows without a shingle

    def __len__(self) -> int:
        return len(self.sets)

    def extend(self, batches: Iterable[ShingledRows]) -> None:
        """Appends the rows of these batches. Nothing may be added once a row has been read."""
        for sets, sequences in batches:
            sizes = sets.sizes()
            self.sets.extend(sets.values, sizes)
            self.sequences.extend(sequences.values, sequences.sizes())
            self.empty_count += int(np.count_nonzero(sizes == 0))


def encode_columns(columns: CellsByField) -> dict[str, list[bytes]]:
    """Returns each column's cells as the bytes that `shingle_rows` takes, in the order of names.

    This step needs the GIL, and `shingle_rows` hardly does, so that can run on other threads.
    """
    return {name: _encode_cells(cells) for name, cells in sorted(columns.items())}


def _encode_cells(cells: Sequence[Any]) -> list[bytes]:
    """Returns the bytes that the core hashes for each cell, be it a text or a list of elements."""
    if list not in map(type, cells):
        return tokenizer.text_sources(SHINGLES, cells)
    return [
        kernels.element_source(cell)
        if type(cell) is list
        else tokenizer.text_source(SHINGLES, cell)
        for cell in cells
    ]


def shingle_rows(
    encoded: Mapping[str, list[bytes]], needs_main: bool = False, loose: bool = False
) -> ShingledRows:
    """Hashes each row's shingles of three words, so that those of two columns never meet.

    With `needs_main`, a row whose main cell has no word is empty, whatever the others hold. Unless
    `loose`, rows that differ in a short cell share nothing, and the `COLUMN_BITS` of a hash tell
    its column.
    """
    salts = np.array(list(map(_column_salt, encoded)), U64)
    if loose:
        salts &= ~COLUMN_BITS
    return ShingledRows(*kernels.hash_rows(chain(*encoded.values()), salts, needs_main, not loose))


def _column_salt(name: str) -> int:
    """Returns the number that sets a column's hashes apart. Only the main column's is 0."""
    if name == MAIN:
        return 0
    return xxh64_intdigest(name.casefold().encode(errors="surrogatepass")) | 1 << 8


def row_text(cells: Iterable[ComparedCell], separator: str = "\n") -> str:
    """Joins a row's compared cells into one text, with spaces between the elements of a list."""
    return separator.join(cell if isinstance(cell, str) else " ".join(cell) for cell in cells)
