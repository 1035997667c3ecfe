"""An index that is not synced, and is gone when it is closed."""

import os
import shutil
import tempfile
import weakref
from pathlib import Path

from lshdb.config import Config
from lshdb.index import DEFAULT_TIMEOUT, Index, check_config, resolved
from lshdb.keywords import suggests_keywords
from lshdb.store import directory
from lshdb.store.engine.failures import translating


@suggests_keywords
def temporary(config: Config | None = None) -> Index:
    """Returns a new, empty index with these settings, which is removed when it is closed.

    It is also removed if it is dropped unclosed, or Python exits. It lies in the system's folder
    for temporary files, which `TMPDIR` can name, and its commits do not wait for the disk. Until
    it is closed, other processes can open its `path`, and `backup` makes a lasting copy.
    """
    if config is not None:
        check_config(config)
    with translating("a temporary index"):
        path = resolved(tempfile.mkdtemp(prefix="lshdb-"))
    return _TemporaryIndex(path, config or Config())


class _TemporaryIndex(Index):
    """An index that owns its directory. A pickled copy is an ordinary `Index`, which does not."""

    def __init__(self, path: Path, config: Config) -> None:
        self._remove = weakref.finalize(self, _remove, path, os.getpid())
        directory.UNSYNCED.add(path)
        directory.create(path, config, DEFAULT_TIMEOUT)
        super().__init__(path, readonly=False, timeout=DEFAULT_TIMEOUT)

    def close(self) -> None:
        """Closes the index as `Index.close` does, and removes its files."""
        super().close()
        self._remove()


def _remove(path: Path, owner: int) -> None:
    """Removes a temporary index, unless this is a forked child of the process that made it."""
    if os.getpid() == owner:
        shutil.rmtree(path, ignore_errors=True)
        directory.UNSYNCED.discard(path)
