"""Clusters a graph of nearest neighbours by average linkage, and chooses where to stop.

The link between two clusters is the sum of their edges, over the most edges that they could have:
the smaller's size times the larger's, but no more than a node's degree for each of the smaller.
Clusters that are each other's best merge together in rounds, as in reciprocal agglomerative
clustering (Sumengen and others, 2021), so that a round is a few operations on arrays.
"""

from typing import NamedTuple

import numpy as np

from lshdb.jobs.match.scores.pairs import ScoredPairs
from lshdb.jobs.match.scores.vectors import FloatArray, IntArray

LOWEST_LINK = 0.2  # down to which `choose_cut` needs the merges

_MIN_DEGREE, _MAX_DEGREE = 8, 30
_MAX_EDGES = 8_000_000  # which take about a gigabyte while they are merged
_CUTS = np.arange(30, 71) / 100  # those that may be chosen
_DEFAULT_CUT = 0.5
_MIN_MERGES = 100  # needed to choose another
_BANDWIDTH = 0.035  # of the estimate of the merges' density
_NEAR_FLOOR = 1.5  # A density up to so many times the lowest counts as the valley's floor.


class Clusters(NamedTuple):
    """The result of average linkage."""

    labels: IntArray  # for each node, a node of its cluster that stands for all of them
    links: FloatArray  # at which the merges were made


def degree_for(count: int) -> int:
    """Returns the number of nearest neighbours to give each of `count` nodes."""
    return min(max(_MAX_EDGES // max(count, 1), _MIN_DEGREE), _MAX_DEGREE)


def undirected(pairs: ScoredPairs) -> ScoredPairs:
    """Returns each pair once, however it was ordered, with the lower number on the left."""
    keys, firsts = np.unique(_edge_keys(pairs.left, pairs.right), return_index=True)
    return ScoredPairs(keys >> 32, keys & 0xFFFFFFFF, pairs.score[firsts])


def _edge_keys(ones: IntArray, others: IntArray) -> IntArray:
    """Returns a number for each edge that is the same in both directions."""
    keys: IntArray = np.minimum(ones, others) << 32 | np.maximum(ones, others)
    return keys


def average_linkage(edges: ScoredPairs, count: int, degree: int, cut: float) -> Clusters:
    """Merges the clusters of `count` nodes for as long as a link reaches `cut`.

    `edges` must be `undirected`, and come from each node's `degree` nearest neighbours.
    """
    labels, sizes, made = np.arange(count), np.ones(count, np.int64), [np.zeros(0)]
    while len(edges.left):
        ours, theirs = sizes[edges.left], sizes[edges.right]
        possible = np.minimum(ours, theirs) * np.minimum(np.maximum(ours, theirs), degree)
        links = edges._replace(score=edges.score / possible).at_least(cut)
        merges = _merges(links, sizes, degree)
        made.append(merges.score)
        targets = np.arange(count)
        targets[merges.left] = merges.right
        while (targets[targets] != targets).any():
            targets = targets[targets]
        labels, sizes = targets[labels], np.bincount(targets, sizes, count).astype(np.int64)
        # A merge only averages links, so a cluster that has none to reach the cut is finished.
        is_open = np.zeros(count, bool)
        is_open[links.left] = is_open[links.right] = True
        edges = _contracted(edges.take(is_open[edges.left] & is_open[edges.right]), targets)
    return Clusters(labels, np.concatenate(made))


def _merges(links: ScoredPairs, sizes: IntArray, degree: int) -> ScoredPairs:
    """Returns one round's merges, each as the link from a cluster to the one that it joins."""
    # Ties are broken by a hash. In the order of the nodes, a run of them would merge one a round.
    hashes = _edge_keys(links.left, links.right).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    links = links.take(np.lexsort((hashes, links.score)))
    best = np.full(len(sizes), -1)
    for ends in (links.left, links.right):
        np.maximum.at(best, ends, np.arange(len(ends)))
    clusters = np.flatnonzero(best >= 0)
    chosen = links.take(best[clusters])
    others = chosen.left + chosen.right - clusters
    ours, theirs = sizes[clusters], sizes[others]
    is_smaller = (ours < theirs) | (ours == theirs) & (clusters > others)
    # A link to a cluster of full size cannot fall as that grows, so many may join it at once.
    is_settled = (best[others] == best[clusters]) | (theirs >= degree)
    return ScoredPairs(clusters, others, chosen.score).take(is_smaller & is_settled)


def _contracted(edges: ScoredPairs, targets: IntArray) -> ScoredPairs:
    """Returns the edges between the clusters that `targets` maps their ends to, summed."""
    ones, others = targets[edges.left], targets[edges.right]
    is_between = ones != others
    keys, slots = np.unique(_edge_keys(ones, others)[is_between], return_inverse=True)
    sums = np.bincount(slots, edges.score[is_between], len(keys)).astype(np.float64)
    return ScoredPairs(keys >> 32, keys & 0xFFFFFFFF, sums)


def choose_cut(links: FloatArray) -> float:
    """Returns the link at which to stop merging, given those of all merges down to `LOWEST_LINK`.

    Merges of one thing's records crowd at high links, and those of look-alikes at low ones. The
    cut is where, coming from below, their density first nears the floor of the valley between.
    """
    if len(links) < _MIN_MERGES:
        return _DEFAULT_CUT
    counts, bounds = np.histogram(links, 200, (0, 1))
    centres = (bounds[1:] + bounds[:-1]) / 2
    density = np.exp(-(((_CUTS[:, None] - centres) / _BANDWIDTH) ** 2) / 2) @ counts
    return float(_CUTS[np.argmax(density <= _NEAR_FLOOR * (density.min() + 1))])
