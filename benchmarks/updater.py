"""Timing updates in another process, whose Python may have another release of lshdb.

That process runs this file by its path, so it imports nothing else of the benchmarks.
"""

import gc
import os
import pickle
import shutil
import sqlite3
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import lmdb

import lshdb


class Sqlite:
    """The write verbs of an index, on a table of set and element that is indexed both ways."""

    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        self.sql = sqlite3.connect(folder / "sets.db", isolation_level=None)
        self.sql.executescript("""
            PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA cache_size = -500000;
            CREATE TABLE IF NOT EXISTS member (key, element, PRIMARY KEY (key, element))
                WITHOUT ROWID;
            CREATE INDEX IF NOT EXISTS holder ON member (element, key);
        """)

    @contextmanager
    def transaction(self):
        self.sql.execute("BEGIN")
        yield self
        self.sql.execute("COMMIT")

    def _insert(self, rows):
        return self.sql.executemany("INSERT OR IGNORE INTO member VALUES (?, ?)", rows).rowcount

    def add(self, key, elements):
        [element] = elements
        insert = "INSERT OR IGNORE INTO member VALUES (?, ?)"
        return self.sql.execute(insert, (key, element)).rowcount

    def discard(self, key, elements):
        [element] = elements
        delete = "DELETE FROM member WHERE key = ? AND element = ?"
        return self.sql.execute(delete, (key, element)).rowcount

    def add_feature(self, element, keys):
        return self._insert((key, element) for key in keys)

    def delete(self, key):
        return self.sql.execute("DELETE FROM member WHERE key = ?", (key,)).rowcount > 0

    def put(self, key, elements):
        self.put_many([(key, elements)])

    def put_many(self, sets):
        with self.transaction():
            for key, elements in sets:
                self.delete(key)
                self._insert((key, element) for element in elements)

    def compact(self):
        self.sql.execute("PRAGMA wal_checkpoint(TRUNCATE)")

    def close(self):
        self.sql.close()


class BareLmdb:
    """Makes each write verb one commit of a 4 kB record, the least that LMDB can sync."""

    def __init__(self, folder):
        self.environment, self.count = lmdb.open(str(folder), map_size=1 << 32), 0
        self.value, self.close = os.urandom(4000), self.environment.close

    def put(self, *_):
        self.count += 1
        with self.environment.begin(write=True) as txn:
            txn.put(self.count.to_bytes(4, "big"), self.value)

    add = put


ENGINES = {
    "lshdb": lambda folder: lshdb.open(folder, create=True),
    "sqlite": Sqlite,
    "lmdb": BareLmdb,
}


class Server:
    """Changes one database at a time, and says how long that took."""

    def __init__(self, folder):
        self.folder, self.db = Path(folder), None

    def build(self, engine, sets):
        """Makes the database that `start` copies."""
        db = ENGINES[engine](self.folder / "built")
        db.put_many(sets)
        db.compact()
        db.close()

    def start(self, engine, filled):
        """Opens a new database: an empty one, or a copy of the one that was built."""
        if self.db is not None:
            self.db.close()
        trial = self.folder / "trial"
        shutil.rmtree(trial, ignore_errors=True)
        if filled:
            shutil.copytree(self.folder / "built", trial)
            os.sync()
        self.db = ENGINES[engine](trial)

    def together(self, calls):
        """Makes the calls in one transaction. Returns the seconds, and the sum of their results."""
        start = time.perf_counter()
        with self.db.transaction() as tx:
            changes = sum([getattr(tx, verb)(*arguments) for verb, *arguments in calls])
        return time.perf_counter() - start, changes

    def apart(self, calls):
        """Makes each call a durable commit, and returns the seconds and the processor's seconds."""
        start, processor = time.perf_counter(), time.process_time()
        for verb, *arguments in calls:
            getattr(self.db, verb)(*arguments)
        return time.perf_counter() - start, time.process_time() - processor

    def disk_bytes(self):
        files = (self.folder / "trial").rglob("*")
        return sum(file.stat().st_size for file in files if file.is_file())


def serve(server):
    while sys.stdin.buffer.peek(1):
        verb, *arguments = pickle.load(sys.stdin.buffer)
        gc.freeze()  # the calls themselves are no contender's garbage
        pickle.dump(getattr(server, verb)(*arguments), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    serve(Server(sys.argv[1]))
