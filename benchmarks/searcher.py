"""Timing searches in another process, whose Python may have another release of lshdb (Linux only).

That process runs this file by its path, so it imports nothing else of the benchmarks.
"""

import gc
import os
import pickle
import re
import subprocess
import sys
import threading
import time
from pathlib import Path

import lshdb


class Searcher:
    """`searcher(name, ...)` calls the `Server` method of that name there."""

    def __init__(self, python, index, program=__file__):
        command = [python, program, index]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def __call__(self, *call):
        pickle.dump(call, self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.communicate()


class Server:
    def __init__(self, path):
        self.path, self.db = Path(path), None

    def open(self):
        self.db = self.db or lshdb.open(self.path, readonly=True)
        return self.db

    def answers(self, queries, options):
        return [list(map(tuple, self.open().search(query, **options))) for query in queries]

    def latencies(self, queries, options):
        search, times = self.open().search, []
        for query in queries:
            start = time.perf_counter()
            search(query, **options)
            times.append(time.perf_counter() - start)
        return times

    def beside_a_busy_thread(self, queries, options):
        stop = []

        def spin():
            while not stop:
                pass

        thread = threading.Thread(target=spin)
        thread.start()
        try:
            return self.latencies(queries, options)
        finally:
            stop.append(True)
            thread.join()

    def cold(self, verb, *arguments):
        """Bytes read from the disk, and seconds, to open the index and then call the method."""
        self.db = self.db and self.db.close()
        for data in self.path.glob("*/data.mdb"):
            with data.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        before, start = _bytes_read(), time.perf_counter()
        getattr(self, verb)(*arguments)
        return _bytes_read() - before, time.perf_counter() - start

    def search_then_scan(self, query):
        return self.open().search(query, metric="jaccard", threshold=0.8), len(list(self.db))


def _bytes_read():
    return int(re.search(r"read_bytes: (\d+)", Path("/proc/self/io").read_text())[1])


def serve(server):
    gc.freeze()
    while sys.stdin.buffer.peek(1):
        verb, *arguments = pickle.load(sys.stdin.buffer)
        pickle.dump(getattr(server, verb)(*arguments), sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    serve(Server(sys.argv[1]))
