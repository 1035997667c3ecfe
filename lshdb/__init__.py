"""lshdb: an embedded database for sets, with ranked containment and similarity search."""

from lshdb.config import Bands, Config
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
from lshdb.index import Index, open
from lshdb.reader import Stats, TableStats
from lshdb.search.hits import Hit
from lshdb.search.plan import Plan
from lshdb.snapshot import Snapshot
from lshdb.tokenizer import Tokenizer
from lshdb.transaction import Transaction

__version__ = "0.1.0"

__all__ = [
    "Bands",
    "BusyError",
    "Config",
    "CorruptError",
    "Error",
    "FormatError",
    "Hit",
    "Index",
    "InvalidTypeError",
    "InvalidValueError",
    "MissingKeyError",
    "NotFoundError",
    "Plan",
    "Snapshot",
    "StateError",
    "Stats",
    "StorageError",
    "TableStats",
    "Tokenizer",
    "Transaction",
    "open",
]
