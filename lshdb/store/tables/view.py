"""One committed state: its sets, and the runs that find them."""

from lshdb import kernels
from lshdb.kernels.layout import (
    SIZES_PER_BLOCK,
    Bitmap,
    Counts,
    Estimator,
    Flags,
    Hashes,
    Matches,
    Weights,
)
from lshdb.store.engine.keyspace import POSTINGS, RUN, SIZES
from lshdb.store.tables.sets import Sets


class View(Sets):
    """What a search reads."""

    def runs(self, table: int) -> tuple[kernels.Run, ...]:
        runs: tuple[kernels.Run, ...] | None = self.shared.handles.get(table)
        if runs is None:
            floors = {RUN.pack(table, run.number): run.floor for run in self.state.runs[table]}
            runs = tuple(kernels.Run(name, self.require(name), floors[name]) for name in floors)
            self.shared.handles[table] = runs
        return runs

    def _sizes(self) -> kernels.Sizes:
        sizes: kernels.Sizes | None = self.shared.handles.get(SIZES)
        if sizes is None:
            count = -(-self.state.next_id // SIZES_PER_BLOCK)
            sizes = self.shared.handles[SIZES] = kernels.Sizes(bytes([SIZES]), count)
        return sizes

    def frequencies(self, hashes: Hashes) -> Counts:
        """How many sets hold each."""
        return kernels.frequencies(self.runs(POSTINGS), self.fetch, hashes)

    def rank(
        self,
        table: int,
        queries: list[Hashes],
        metric: int,
        k: int | None,
        threshold: float,
        skip: Flags | None = None,
        estimator: Estimator | None = None,
        weights: list[Weights] | None = None,
        allowed: Bitmap | None = None,
    ) -> list[Matches]:
        """Best first: the postings' exact answers or, by the estimator, a band table's guesses."""
        where = self.runs(table), self._sizes(), self.fetch
        return kernels.rank(
            *where, queries, metric, k, threshold, skip, estimator, weights, allowed
        )
