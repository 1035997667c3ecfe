"""One committed state: its sets, and the runs that find them."""

from lshdb import kernels
from lshdb.errors import StateError
from lshdb.kernels.layout import (
    Estimator,
    Flags,
    Hashes,
    Matches,
)
from lshdb.store.engine.keyspace import (
    RUN,
)
from lshdb.store.tables.sets import Sets


class View(Sets):
    """What a search reads."""

    def runs(self, table: int) -> tuple[kernels.Run, ...]:
        if self.txn is None:  # the handles point into a map that may be gone
            raise StateError("the index was closed during the call")
        runs = self.shared.runs.get(table)
        if runs is None:
            names = (RUN.pack(table, run.number) for run in self.state.runs[table])
            runs = tuple(kernels.Run(name, self.require(name)) for name in names)
            self.shared.runs[table] = runs
        return runs

    def rank(
        self,
        table: int,
        queries: list[Hashes],
        metric: int,
        k: int | None,
        threshold: float,
        skip: Flags | None = None,
        estimator: Estimator | None = None,
    ) -> list[Matches]:
        """Best first: the postings' exact answers or, by the estimator, a band table's guesses."""
        runs, sizes = self.runs(table), self.shared.sizes
        return kernels.rank(runs, sizes, self.fetch, queries, metric, k, threshold, skip, estimator)
