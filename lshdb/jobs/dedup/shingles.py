"""Each row's compared cells as a set of hashed shingles. It knows nothing of files."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, pairwise, repeat
from operator import contains
from typing import Any, NamedTuple

import numpy as np
from xxhash import xxh64_intdigest

from lshdb import kernels, tokenizer
from lshdb.internal.prefix_join import SetCollection
from lshdb.jobs.dedup.reading.cells import (
    CELL_SEPARATOR,
    MAIN,
    CellsByField,
    ComparedCell,
    NestedCell,
    is_identifier,
)
from lshdb.kernels.layout import COLUMN_BITS, U64
from lshdb.kernels.sources import I64, Ragged
from lshdb.threads import map_in_threads
from lshdb.tokenizer import Tokenizer

SHINGLES = Tokenizer(size=3, keep_symbols=True)
WORDS = Tokenizer(size=1, keep_symbols=True)


class ShingledRows(NamedTuple):
    """The hashed shingles of a batch of rows, and their texts.

    `sets` has each row's distinct shingles, sorted. `sequences` has all of a row's shingles in
    their order if they are mostly repeats, and otherwise nothing for that row. `texts` has the
    bytes of each row's texts, for the template guard.
    """

    sets: Ragged
    sequences: Ragged
    texts: Sequence[bytes]


class EncodedRows(NamedTuple):
    """A batch of rows as `kernels.hash_rows` takes it, and the bytes of each row's texts."""

    sources: list[bytes]
    salts: Ragged
    needs_main: bool
    loose: bool
    texts: list[bytes]


class ShingleStore:
    """The `ShingledRows` of many batches, numbered from 0 and kept in temporary files if large."""

    def __init__(self) -> None:
        self.sets = SetCollection(roomy=True)
        self.sequences = SetCollection()
        self._texts = SetCollection(np.uint8)
        self.empty_count = 0  # of the rows without a shingle

    def __len__(self) -> int:
        return len(self.sets)

    def extend(self, batches: Iterable[ShingledRows]) -> None:
        """Appends the rows of these batches. Nothing may be added once a row has been read.

        Another thread stores them, in order, so that this one can read on meanwhile.
        """
        self.empty_count += sum(map_in_threads(self._append, batches, workers=1))

    def _append(self, batch: ShingledRows) -> int:
        """Appends the rows of one batch, and returns how many of them have no shingle."""
        sets, sequences, texts = batch
        sizes = sets.sizes()
        self.sets.extend(sets.values, sizes)
        self.sequences.extend(sequences.values, sequences.sizes())
        lengths = np.fromiter(map(len, texts), I64, len(texts))
        self._texts.extend(np.frombuffer(b"".join(texts), np.uint8), lengths)
        return int(np.count_nonzero(sizes == 0))

    def texts(self, row: int) -> list[str]:
        """Returns a row's cells that are texts and not blank, in the order of their names."""
        text = self._texts[row].tobytes().decode(errors="surrogatepass")
        return [cell for cell in text.split(CELL_SEPARATOR) if cell and not cell.isspace()]


def shingle_batches(batches: Iterable[EncodedRows]) -> Iterator[ShingledRows]:
    """Yields each batch's shingles, which other threads hash while this one reads on."""
    return map_in_threads(shingle_rows, batches)


def encode_rows(columns: CellsByField, needs_main: bool, loose: bool) -> EncodedRows:
    """Returns the rows' cells in bytes. This needs the GIL, and `shingle_rows` hardly does.

    With `needs_main`, a row whose main cell has no word is empty, whatever the others hold. With
    `loose`, a row is one set, and nothing is kept that would tell its cells or its words apart.
    """
    names = sorted(columns)
    by_name = [columns[name] for name in names]
    row_count = len(by_name[0])
    kinds = set(map(type, chain(*by_name)))
    if NestedCell in kinds:
        rows = [list(_flattened(names, row)) for row in zip(*by_name, strict=True)]
        cells: list[Any] = [cell for row in rows for _, cell in row]
        salts = np.array([_salt(path) for row in rows for path, _ in row], U64)
        offsets = np.cumsum([0, *map(len, rows)], dtype=I64)
    else:
        cells = list(chain.from_iterable(zip(*by_name, strict=True)) if names[1:] else by_name[0])
        salts = np.tile(np.array(list(map(_salt, names)), U64), row_count)
        offsets = np.arange(row_count + 1, dtype=I64) * len(names)
    if loose:
        salts &= ~COLUMN_BITS
        texts = [b""] * row_count
    elif needs_main and len(names) == 1 and kinds == {str}:
        # The usual corpus needs none of the slower steps below, unless a text has no space.
        texts = _utf8(cells)
        if not all(map(contains, cells, repeat(" "))):
            cells = [cell if " " in cell else _whole_if_identifier(cell) for cell in cells]
    else:
        texts = _utf8(_row_texts(cells, offsets.tolist()))
        cells = list(map(_whole_if_identifier, cells))
    sources = _sources(cells)
    return EncodedRows(sources, Ragged(salts, offsets), needs_main, loose, texts)


def shingle_rows(rows: EncodedRows) -> ShingledRows:
    """Hashes each row's shingles of three words, so that those of two columns never meet.

    Unless the rows are `loose`, those that differ in a short cell share nothing, and the
    `COLUMN_BITS` of a hash tell its column.
    """
    sets, sequences = kernels.hash_rows(rows.sources, rows.salts, rows.needs_main, not rows.loose)
    return ShingledRows(sets, sequences, rows.texts)


def _flattened(names: list[str], row: Sequence[ComparedCell]) -> Iterator[tuple[str, ComparedCell]]:
    """Yields the path and the content of each cell of a row, with nested ones as their leaves."""
    for name, cell in zip(names, row, strict=True):
        if not isinstance(cell, NestedCell):
            yield name, cell
        elif cell:
            yield from ((name + leaf.path, leaf.text) for leaf in cell)
        else:
            yield name, ""


def _row_texts(cells: list[Any], offsets: list[int]) -> list[str]:
    """Returns for each row those of its cells that are texts, with separators between them."""
    texts = [cell if type(cell) is str else "" for cell in cells]
    return [CELL_SEPARATOR.join(texts[start:stop]) for start, stop in pairwise(offsets)]


def _utf8(texts: list[Any]) -> list[bytes]:
    """Returns each text in UTF-8, with any halves of surrogate pairs that JSON gave it."""
    return list(map(str.encode, texts, repeat("utf-8"), repeat("surrogatepass")))


def _whole_if_identifier(cell: Any) -> Any:
    """Returns an identifier as a set of one element, which must be equal; else the cell."""
    # One with a space in it is a path, and ends in an extension.
    if (
        type(cell) is str
        and (" " not in cell or "." in cell[-5:-3])
        and is_identifier(cell.strip())
    ):
        return [cell.strip()]
    return cell


def _sources(cells: list[Any]) -> list[bytes]:
    """Returns the bytes that the core hashes for each cell, be it a text or a list of elements."""
    if list not in map(type, cells):
        return tokenizer.text_sources(SHINGLES, cells, keep_text=False)
    plain = [cell for cell in cells if type(cell) is not list]
    texts = iter(tokenizer.text_sources(SHINGLES, plain, keep_text=False))
    return [kernels.element_source(cell) if type(cell) is list else next(texts) for cell in cells]


@lru_cache(maxsize=1 << 16)
def _salt(path: str) -> int:
    """Returns the number that sets a column's hashes apart. Only the main column's is 0."""
    if path == MAIN:
        return 0
    return xxh64_intdigest(path.casefold().encode(errors="surrogatepass")) | 1 << 8
