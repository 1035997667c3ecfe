"""The counts and sizes of an index, as `stats` returns them."""

from dataclasses import dataclass

from lshdb import kernels
from lshdb.store.tables.view import View


@dataclass(frozen=True)
class TableStats:
    """The size of one table of an index.

    entries: how many records or postings it has.
    bytes: of its keys and values, without LMDB's own overhead and free pages.
    runs: the sorted runs that a search of it must read. `compact` leaves at most one.
    """

    entries: int
    bytes: int
    runs: int


@dataclass(frozen=True)
class Stats:
    """The size of an index, as `stats` returns it.

    sets: how many are stored.
    elements: the sum of their sizes.
    faults: the times that a set's signature buffers had to be rebuilt from its members.
    file_bytes: the part of the data file that is in use.
    format: the version of the stored format.
    kernels: the name of the kernels that this process runs, compiled or NumPy.
    tables: the size of each table, by name.
    """

    sets: int
    elements: int
    faults: int
    file_bytes: int
    format: int
    kernels: str
    tables: dict[str, TableStats]


def stats_of(view: View) -> Stats:
    """Returns the counts and sizes of one state of an index, without a scan."""
    return Stats(
        sets=view.state.sets,
        elements=view.state.elements,
        faults=view.state.faults,
        file_bytes=view.environment.used_bytes(),
        format=view.scheme.version,
        kernels=kernels.NAME,
        tables={name: TableStats(*usage) for name, usage in view.usage().items()},
    )
