"""Copying the run tables into a new generation, each as a single run."""

from functools import partial

from lshdb.kernels.layout import Entries
from lshdb.store.tables import runs
from lshdb.store.tables.appender import Appender
from lshdb.store.tables.renumbering import Renumbering
from lshdb.store.tables.view import View


def copy_runs(source: View, target: Appender, table: int, ids: Renumbering) -> None:
    """Copies a run table as a single run, with the new ids."""
    is_same_encoding = source.scheme.format.packed_runs == target.scheme.format.packed_runs
    if ids.is_dense and is_same_encoding and source.is_merged(table):
        # There is nothing to merge or renumber, so its blocks stand as they are.
        target.copy_table(table)
        target.state.runs[table] = list(source.state.runs[table])
    else:
        pieces = source.merged(table)
        runs.write(target, table, (partial(_renumbered, piece, ids) for piece in pieces))


def _renumbered(piece: runs.Piece, ids: Renumbering) -> Entries:
    """Returns the entries of a piece of a run, with the new ids."""
    entries = piece()
    entries["id"] = ids.apply(entries["id"], "a run names a set that is gone; try reindex")
    return entries
