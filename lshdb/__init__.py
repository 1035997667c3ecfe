"""lshdb: an embedded database for sets, with ranked containment and similarity search."""

from importlib import import_module
from typing import TYPE_CHECKING

from lshdb.errors import (
    BusyError,
    CorruptError,
    Error,
    FormatError,
    InvalidTypeError,
    InvalidValueError,
    MissingKeyError,
    NotFoundError,
    StateError,
    StorageError,
)

if TYPE_CHECKING:
    from lshdb.config import Bands, Config
    from lshdb.files.listener import InputError, InputWarning, Progress
    from lshdb.index import Index, open
    from lshdb.jobs.dedup import DedupCounts, DedupResult, dedup
    from lshdb.jobs.joins import JoinHit, joins
    from lshdb.jobs.load import Loaded, load
    from lshdb.jobs.match import match
    from lshdb.jobs.tune import Trial, Tuned, tune
    from lshdb.search.conditions import AnyOf, Has, Not, Range
    from lshdb.search.hits import Hit
    from lshdb.search.plan import Plan
    from lshdb.selection import Record
    from lshdb.snapshot import Snapshot
    from lshdb.stats import Stats, TableStats
    from lshdb.temporary_index import temporary
    from lshdb.tokenizer import Tokenizer
    from lshdb.transaction import Transaction
else:
    # These load on first use, so that `lshdb --help` need not wait for NumPy.
    _HOMES = {
        "AnyOf": "search.conditions",
        "Bands": "config",
        "Config": "config",
        "DedupCounts": "jobs.dedup",
        "DedupResult": "jobs.dedup",
        "Has": "search.conditions",
        "Hit": "search.hits",
        "Index": "index",
        "InputError": "files.listener",
        "InputWarning": "files.listener",
        "JoinHit": "jobs.joins",
        "Loaded": "jobs.load",
        "Not": "search.conditions",
        "Plan": "search.plan",
        "Progress": "files.listener",
        "Range": "search.conditions",
        "Record": "selection",
        "Snapshot": "snapshot",
        "Stats": "stats",
        "TableStats": "stats",
        "Tokenizer": "tokenizer",
        "Transaction": "transaction",
        "Trial": "jobs.tune",
        "Tuned": "jobs.tune",
        "dedup": "jobs.dedup",
        "joins": "jobs.joins",
        "load": "jobs.load",
        "match": "jobs.match",
        "open": "index",
        "temporary": "temporary_index",
        "tune": "jobs.tune",
    }

    def __getattr__(name: str) -> object:
        if name in ("recovery", "sketch"):
            return import_module(f"lshdb.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'lshdb' has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"lshdb.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__version__ = "0.3.0"

__all__ = [
    "AnyOf",
    "Bands",
    "BusyError",
    "Config",
    "CorruptError",
    "DedupCounts",
    "DedupResult",
    "Error",
    "FormatError",
    "Has",
    "Hit",
    "Index",
    "InputError",
    "InputWarning",
    "InvalidTypeError",
    "InvalidValueError",
    "JoinHit",
    "Loaded",
    "MissingKeyError",
    "Not",
    "NotFoundError",
    "Plan",
    "Progress",
    "Range",
    "Record",
    "Snapshot",
    "StateError",
    "Stats",
    "StorageError",
    "TableStats",
    "Tokenizer",
    "Transaction",
    "Trial",
    "Tuned",
    "dedup",
    "joins",
    "load",
    "match",
    "open",
    "temporary",
    "tune",
]
