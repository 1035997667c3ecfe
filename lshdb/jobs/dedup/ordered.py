"""A similarity in which order counts."""

from collections.abc import Hashable, Sequence

_STRIP = 1 << 13  # items of one sequence whose bit masks are held at a time


def ordered_similarity(ours: Sequence[Hashable], theirs: Sequence[Hashable]) -> float:
    """c / (n + m − c), where c is the length of the longest common subsequence."""
    if ours == theirs:
        return 1.0
    shorter, head, tail = min(len(ours), len(theirs)), 0, 0
    while head < shorter and ours[head] == theirs[head]:
        head += 1
    while head + tail < shorter and ours[~tail] == theirs[~tail]:
        tail += 1
    middles = ours[head : len(ours) - tail], theirs[head : len(theirs) - tail]
    common = head + tail + _common_length(*middles)
    return common / (len(ours) + len(theirs) - common)


def _common_length(ours: Sequence[Hashable], theirs: Sequence[Hashable]) -> int:
    """The bit-parallel algorithm of Allison and Dix: an integer is a row of the usual table."""
    common, carries = 0, [0] * len(theirs)
    for start in range(0, len(ours), _STRIP):
        strip, places = ours[start : start + _STRIP], dict[Hashable, int]()
        for place, item in enumerate(strip):
            places[item] = places.get(item, 0) | 1 << place
        row = full = (1 << len(strip)) - 1
        for i, item in enumerate(theirs):
            matched = row & places.get(item, 0)
            total = row + matched + carries[i]
            row, carries[i] = (total | (row - matched)) & full, total >> len(strip)
        common += len(strip) - row.bit_count()
    return common
