"""Folds the records of a table that are exact copies of each other."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lshdb.jobs.match.scores.vectors import IntArray


class Copies:
    """The classes of records that are equal in their block and in all of `columns`.

    The first record of a class, its original, stands for it. `original_of` has each record's, and
    `originals` lists them. `counts` has each original's number of records, and 0 for a later copy.
    """

    def __init__(self, columns: Sequence[list[str]], blocks: IntArray) -> None:
        firsts, count = dict[str, int](), len(blocks)
        texts = map("\n".join, zip(map(str, blocks.tolist()), *columns, strict=True))
        self.original_of = np.fromiter(map(firsts.setdefault, texts, range(count)), np.int64)
        self.counts = np.bincount(self.original_of, minlength=count)
        self.originals = np.flatnonzero(self.counts)

    @cached_property
    def _by_class(self) -> tuple[IntArray, IntArray]:
        """The row numbers, class by class, and the offset of each original's class among them."""
        return np.argsort(self.original_of, kind="stable"), np.append(0, self.counts.cumsum())

    def members(self, originals: IntArray, firsts: IntArray | int, sizes: IntArray) -> IntArray:
        """Returns, for each of `originals` in turn, `sizes` of its records from place `firsts`."""
        rows, offsets = self._by_class
        starts = offsets[originals] + firsts - (sizes.cumsum() - sizes)
        members: IntArray = rows[np.repeat(starts, sizes) + np.arange(sizes.sum())]
        return members
