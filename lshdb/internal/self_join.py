"""An index's pairs, clusters and duplicates with progress, and the steps that make up a join."""

from collections.abc import Iterator

from lshdb.kernels.values import Value
from lshdb.reader import Reader
from lshdb.search.filters import Where
from lshdb.search.joins import (
    ConfirmDrop,
    KeyPair,
    SelfJoin,
    connected_groups,
    greedy_drops,
    ids_of,
    size_order,
    suits_prefixes,
)
from lshdb.search.prefixes import JoinProgress, silent
from lshdb.search.request import Method, Metric

__all__ = [
    "ConfirmDrop",
    "KeyPair",
    "clusters",
    "connected_groups",
    "duplicates",
    "greedy_drops",
    "ids_of",
    "pairs",
    "size_order",
    "suits_prefixes",
]


def pairs(
    reader: Reader,
    threshold: float,
    *,
    metric: Metric = "jaccard",
    method: Method = "auto",
    recall: float | None = None,
    where: Where | None = None,
    progress: JoinProgress = silent,
) -> Iterator[KeyPair]:
    """Yields what `reader.pairs` does, and reports how far the join has come."""
    found = reader._join(SelfJoin.pairs, threshold, metric, method, progress, recall, where)
    return reader._paced(found)


def clusters(
    reader: Reader,
    threshold: float,
    *,
    method: Method = "auto",
    where: Where | None = None,
    progress: JoinProgress = silent,
) -> list[list[Value]]:
    """Returns what `reader.clusters` does, and reports how far the join has come."""
    return list(
        reader._join(SelfJoin.clusters, threshold, "jaccard", method, progress, where=where)
    )


def duplicates(
    reader: Reader,
    threshold: float,
    *,
    method: Method = "auto",
    where: Where | None = None,
    progress: JoinProgress = silent,
    confirm: ConfirmDrop | None = None,
) -> Iterator[KeyPair]:
    """Yields what `reader.duplicates` does, and reports how far the join has come.

    `confirm` gets the ids of a kept set and of one that reaches the threshold with it, and vetoes
    the drop by returning False. Pass a snapshot if it reads those sets through `stored_sets`, so
    that the ids keep their meaning.
    """
    return reader._join(
        lambda join: join.duplicates(confirm), threshold, "jaccard", method, progress, where=where
    )
