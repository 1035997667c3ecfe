"""A similarity in which order counts, by the longest common subsequence (LCS)."""

from collections.abc import Hashable, Sequence

_STRIP = 1 << 13  # items of one sequence whose bit masks are held at a time


def lcs_similarity(ours: Sequence[Hashable], theirs: Sequence[Hashable]) -> float:
    """Returns c / (n + m − c) for sequences of n and m items whose LCS has c.

    It is the Jaccard similarity with order counted: 1 for equal sequences, and 0 for disjoint ones.
    """
    if ours == theirs:
        return 1.0
    # What both begin and end with is part of an LCS, and needs no table.
    shorter, head, tail = min(len(ours), len(theirs)), 0, 0
    while head < shorter and ours[head] == theirs[head]:
        head += 1
    while head + tail < shorter and ours[-1 - tail] == theirs[-1 - tail]:
        tail += 1
    middles = ours[head : len(ours) - tail], theirs[head : len(theirs) - tail]
    common = head + tail + _lcs_length(*middles)
    return common / (len(ours) + len(theirs) - common)


def _lcs_length(ours: Sequence[Hashable], theirs: Sequence[Hashable]) -> int:
    """Returns the length of the longest common subsequence.

    It is the bit-parallel algorithm of Allison and Dix, in which one integer is a row of the usual
    table. `ours` is taken a strip at a time, and the additions carry from one strip to the next.
    """
    common, carries = 0, [0] * len(theirs)
    for start in range(0, len(ours), _STRIP):
        strip = ours[start : start + _STRIP]
        masks: dict[Hashable, int] = {}  # for each item, a bit for each of its places in the strip
        for place, item in enumerate(strip):
            masks[item] = masks.get(item, 0) | 1 << place
        row = full = (1 << len(strip)) - 1
        for i, item in enumerate(theirs):
            matched = row & masks.get(item, 0)
            total = row + matched + carries[i]
            row = (total | (row - matched)) & full
            carries[i] = total >> len(strip)
        common += len(strip) - row.bit_count()
    return common
