"""Paths, syncing and the system's errors, for files that are kept beside an index."""

from lshdb.index import resolved
from lshdb.store.engine.failures import translating
from lshdb.store.engine.generations import sync

__all__ = ["resolved", "sync", "translating"]
