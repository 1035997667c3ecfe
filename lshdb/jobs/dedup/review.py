"""What the HTML report shows of the drops."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from lshdb.files.output import Output
from lshdb.jobs.dedup.cleaning import Cleaning
from lshdb.jobs.dedup.compared import text_of
from lshdb.jobs.dedup.drops import ARCHIVED, PASSAGE
from lshdb.jobs.dedup.ledger import Place
from lshdb.jobs.dedup.reading import Batch
from lshdb.jobs.report import Group, Pair, Row, write_dedup_report

_PAIRS, _GROUPS, _MEMBERS, _PASSAGES = 30, 10, 4, 10
_TILES = {"read": "Rows read", "kept": "Kept", "dropped": "Dropped"}
_CAUSES = {"against": "In the old data", "containing": "With a passage"}


def write_report(output: Output, run: Cleaning, batches: Iterable[Batch], **summary: Any) -> None:
    """`batches` reads the old rows and the new again."""
    drops, counts = run.drops, run.counts()
    every = drops.sorted()
    copies, contained = every[every["reason"] != PASSAGE], every[every["reason"] == PASSAGE]
    closest = copies[np.argsort(copies["score"], kind="stable")[:_PAIRS]]
    contained = contained[np.argsort(contained["score"], kind="stable")[:_PASSAGES]]
    grouped = copies[copies["reason"] != ARCHIVED]
    heads, sizes = np.unique(grouped["other"], return_counts=True)
    groups = [
        (1 + int(sizes[i]), [heads[i], *grouped["row"][grouped["other"] == heads[i]][:_MEMBERS]])
        for i in np.argsort(-sizes, kind="stable")[:_GROUPS]
    ]
    wanted = [*closest["row"], *closest["other"][closest["reason"] != ARCHIVED], *contained["row"]]
    wanted = sorted({*map(int, wanted), *(int(row) for _, members in groups for row in members)})
    places = drops.rows.places(wanted)
    rows = dict(zip(wanted, map(Row, map(str, places), _cells(batches, wanted)), strict=True))

    def pair(drop: tuple[int, int, int, float], place: Place) -> Pair:
        row, reason, other, score = drop
        if reason < ARCHIVED:
            return Pair(rows[other], rows[row], score)
        whole = Row(rows[row].where, {"text": text_of(rows[row].cells.values())})
        return Pair(Row(str(place), {"text": run.outside(reason, other)}), whole, score)

    write_dedup_report(
        output,
        counts={label: counts[name] for name, label in _TILES.items()}
        | {label: counts[name] for name, label in _CAUSES.items() if counts[name]},
        notes=run.notes,
        scores=copies["score"],
        groups=[Group(size, [rows[row] for row in members]) for size, members in groups],
        pairs=list(map(pair, closest.tolist(), drops.others(closest))),
        passages=list(map(pair, contained.tolist(), drops.others(contained))),
        **summary,
    )


def _cells(batches: Iterable[Batch], wanted: Sequence[int]) -> list[Mapping[str, Any]]:
    """Of the ascending rows."""
    found, first = list[Mapping[str, Any]](), 0
    for batch in batches if wanted else ():
        while len(found) < len(wanted) and (at := wanted[len(found)] - first) < len(batch.rows):
            found.append({name: cells[at] for name, cells in batch.cells.items()})
        first += len(batch.rows)
    return found
