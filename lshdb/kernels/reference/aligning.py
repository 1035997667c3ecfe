"""Aligning two sequences by a longest common subsequence.

It is the algorithm of Myers, "An O(ND) difference algorithm and its variations" (1986), whose time
grows with the number of edits: the items that one sequence has and the other lacks.
"""

from typing import NamedTuple

from lshdb.kernels.layout import Hashes

MOST_EDITS = 1024  # of one round. Time and memory grow with the square


class _Path(NamedTuple):
    """An alignment of two sequences' first items, and the same just before its last edit."""

    ours: int
    theirs: int
    before: "_Path | None" = None
    deletes: bool = False  # whether that edit passed over an item of ours, or else of theirs


def align(our_hashes: Hashes, their_hashes: Hashes) -> list[tuple[int, int, int, int]]:
    """Returns the stretches in which two sequences differ: our start and stop, and theirs.

    They ascend, and between them the sequences are equal. What they share is a longest common
    subsequence if it takes at most `MOST_EDITS` edits. Otherwise the alignment that came furthest
    with so many is kept, and the rest is aligned likewise.
    """
    ours, theirs = our_hashes.tolist(), their_hashes.tolist()
    while ours and theirs and ours[-1] == theirs[-1]:
        del ours[-1], theirs[-1]
    path = _Path(0, 0)
    while (path.ours, path.theirs) != (len(ours), len(theirs)):
        path = _round(ours, theirs, path)
    gaps: list[tuple[int, int, int, int]] = []
    while (before := path.before) is not None:
        our_stop, their_stop = before.ours + path.deletes, before.theirs + (not path.deletes)
        if gaps and (gaps[-1][0], gaps[-1][2]) == (our_stop, their_stop):
            _, our_stop, _, their_stop = gaps.pop()
        gaps.append((before.ours, our_stop, before.theirs, their_stop))
        path = before
    return gaps[::-1]


def _round(ours: list[int], theirs: list[int], start: _Path) -> _Path:
    """Extends an alignment to the sequences' ends, or as far as `MOST_EDITS` edits can take it."""

    def followed(path: _Path) -> _Path:
        """Returns the path extended over the items that are equal from there on."""
        i, j = path.ours, path.theirs
        while i < len(ours) and j < len(theirs) and ours[i] == theirs[j]:
            i, j = i + 1, j + 1
        return _Path(i, j, path.before, path.deletes)

    best = followed(start)
    paths = {0: best}  # by the number of deletions, the one that reaches furthest
    for _ in range(MOST_EDITS):
        if (best.ours, best.theirs) == (len(ours), len(theirs)):
            break
        edited = {
            deletions: _Path(path.ours, path.theirs + 1, path)
            for deletions, path in paths.items()
            if path.theirs < len(theirs)
        }
        for deletions, path in paths.items():
            rival = edited.get(deletions + 1)
            if path.ours < len(ours) and (rival is None or rival.ours <= path.ours):
                edited[deletions + 1] = _Path(path.ours + 1, path.theirs, path, deletes=True)
        paths = {deletions: followed(edited[deletions]) for deletions in sorted(edited)}
        best = max(paths.values(), key=lambda path: path.ours + path.theirs)
    return best
