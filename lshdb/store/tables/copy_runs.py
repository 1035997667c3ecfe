"""Copying the run tables into a new generation, each as a single run."""

from functools import partial

from lshdb.kernels.layout import Entries
from lshdb.store.engine.keyspace import RUN
from lshdb.store.engine.records import Records
from lshdb.store.tables import runs
from lshdb.store.tables.renumbering import Renumbering
from lshdb.store.tables.view import View


def copy_runs(source: View, target: Records, table: int, ids: Renumbering) -> None:
    """Copies a run table as a single run, with the new ids."""
    old = source.state.runs[table]
    if ids.is_dense and len(old) == 1 and old[0].floor == 0:
        # There is nothing to merge or renumber, so its blocks stand as they are.
        name = RUN.pack(table, target.state.next_run)
        for keys, blocks in source.scan_batches(table):
            target.add_many([name + key[RUN.size :] for key in keys], blocks)
        target.state.runs[table] = [old[0]._replace(number=target.state.next_run)]
        target.state.next_run += 1
    else:
        pieces = runs.merged(source, table, old)
        runs.write(target, table, (partial(_renumbered, piece, ids) for piece in pieces))


def _renumbered(piece: runs.Piece, ids: Renumbering) -> Entries:
    """Returns the entries of a piece of a run, with the new ids."""
    entries = piece()
    entries["id"] = ids.apply(entries["id"], "a run names a set that is gone; try reindex")
    return entries
