"""One run: from the rows, the older data and the test set to the drops."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from lshdb.files import Listener
from lshdb.files.listener import counted
from lshdb.jobs.dedup.archive import Archive
from lshdb.jobs.dedup.compared import row_sets, sources_of
from lshdb.jobs.dedup.copies import Rows, alike_in_boilerplate, copies
from lshdb.jobs.dedup.drops import ARCHIVED, DUPLICATE, OLD_ROW, PASSAGE, REASONS, Drops
from lshdb.jobs.dedup.indexed import stages
from lshdb.jobs.dedup.keeping import Keep
from lshdb.jobs.dedup.ledger import Place
from lshdb.jobs.dedup.passages import Passages, doubts
from lshdb.jobs.dedup.reading import Batch
from lshdb.kernels.layout import Flags
from lshdb.kernels.sources import Ids
from lshdb.threads import ahead

BOILERPLATE = (
    "the two rows share little but text that many others have too, such as a licence; check with "
    "--report, and strip that text or raise --threshold"
)


class Cleaning:
    """Read the old rows, then the new, and `decide`."""

    def __init__(self, threshold: float, keep: Keep, loose: bool, listener: Listener) -> None:
        self.drops, self.archives = Drops(), list[Archive]()
        self.passages: Passages | None = None
        self.old = self.empty = 0
        self.notes: list[str] = []
        self._threshold, self._keep, self._listener = threshold, keep, listener
        self._rows, self._loose = Rows(), loose

    def read_old(self, batches: Iterable[Batch]) -> None:
        self._read(batches, self.drops.rows.add)
        self.old, self.empty = len(self._rows), 0

    def read_new(self, batches: Iterable[Batch], saw: Callable[..., object] | None) -> None:
        def note(batch: Batch) -> None:
            if saw:
                saw(batch.table, batch.rows)
            self._screen(batch)
            self.drops.rows.add(batch, batch.ranks(self._keep))

        self._read(batches, note)

    def decide(self) -> Flags:
        """Whether each new row is kept."""
        gone = np.zeros(len(self._rows), bool)
        gone[self.drops.sorted()["row"]] = True
        tell = stages(self._listener)
        for kept, found in copies(self._rows, self._threshold, self._order, self.old, gone, tell):
            for score, row, _, _ in found:
                self.drops.add(row, OLD_ROW if kept < self.old else DUPLICATE, kept, score)
        drops = self.drops.sorted()
        gone[drops["row"]] = True
        if self.empty:
            self.notes.append(f"kept {counted(self.empty, 'row')} with no text to compare")
            self._listener.say(self.notes[-1])
        self._doubt(drops, gone)
        self._rows = Rows()  # frees the temporary file before the output needs the room
        return ~gone[self.old :]

    def counts(self) -> dict[str, int]:
        reasons, read = self.drops.sorted()["reason"], len(self.drops.rows) - self.old
        counts = {"read": read, "kept": read - len(reasons), "dropped": len(reasons)}
        for code, name in enumerate(REASONS):
            counts[name] = counts.get(name, 0) + int(np.count_nonzero(reasons == code))
        return counts

    def _read(self, batches: Iterable[Batch], note: Callable[[Batch], object]) -> None:
        def tasks() -> Iterator[tuple[dict[str, list[bytes]], bool]]:
            for batch in batches:
                note(batch)
                yield sources_of(batch.columns), batch.needs_main

        for rows in ahead(lambda task: row_sets(*task, self._loose), tasks()):
            self._rows.extend(rows)
            self.empty += int(np.count_nonzero(rows.sets.sizes() == 0))

    def _screen(self, batch: Batch) -> None:
        """Drops what a row alone decides, before the row can be kept in the place of another."""
        first, found = len(self.drops.rows), set[int]()
        for position, row, score in self.passages.found_in(batch.texts()) if self.passages else ():
            found.add(position)
            self.drops.add(first + position, PASSAGE, row, score)
        for archive in self.archives:
            for position, key, score in archive.found_in(batch, self._loose):
                if position not in found:
                    found.add(position)
                    self.drops.add(first + position, ARCHIVED, len(self.drops.archived), score)
                    self.drops.archived.append(Place(archive.label, None, None, key))

    def _order(self, rows: Ids) -> Ids:
        return self._keep.order(
            rows, self.drops.rows.values(rows) if self._keep.needs_values else ()
        )

    def _doubt(self, drops: NDArray[np.void], gone: Flags) -> None:
        causes = Counter(drops["other"][drops["reason"] == PASSAGE].tolist())
        found = list(doubts(causes, len(self._rows) - self.old, self.drops.passages))
        near = drops[(drops["reason"] < ARCHIVED) & (drops["score"] < 1)]
        pairs = np.stack([near["other"], near["row"]], axis=1)
        if count := alike_in_boilerplate(self._rows, pairs, gone, self._threshold):
            found.append((f"about {counted(count, 'drop')}", BOILERPLATE))
        if len(drops) and gone[self.old :].all():
            found.append(
                ("no row is left", "was this data cleaned, or added to the index, before?")
            )
        for place, doubt in found:
            self.notes.append(f"{place}: {doubt}")
            self._listener.warn(place, doubt)

    def outside(self, reason: int, other: int) -> str:
        """The text of a drop's cause that is no row: a passage, or what an index has."""
        if reason == PASSAGE:
            return self.passages.text(other) if self.passages else ""
        place = self.drops.archived[other]
        return next(a for a in self.archives if a.label == place.file).text(place.id) or ""
