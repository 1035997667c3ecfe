"""Running trials in processes of their own, forked so that each starts in milliseconds."""

import copy
import ctypes
import faulthandler
import io
import multiprocessing
import os
import random
import resource
import signal
import sys
import tempfile
import traceback
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import lmdb
import pytest

import lshdb
from lshdb.cli.app import run
from lshdb.kernels import layout, sources, zstd
from lshdb.kernels.reference.blocks import Block
from lshdb.store.engine import keyspace

PATIENCE = 300  # seconds after which a silent child counts as hung
FORK = multiprocessing.get_context("fork")
START = {"a": ({1, 2, 3}, None)}  # what the `db` fixture holds

with tempfile.TemporaryDirectory() as _folder, lmdb.open(_folder, lib_version=0) as _environment:
    PAGE = _environment.stat()["psize"]

needs_address_limit = pytest.mark.skipif(
    sys.platform != "linux" or "asan" in os.environ.get("LD_PRELOAD", ""),
    reason="needs Linux's limit on address space, under which AddressSanitizer cannot run",
)


class DiedError(AssertionError):
    """A child ended without a result."""


class Child:
    """Runs `work(send, *arguments)`. Leaving the `with` block kills it."""

    def __init__(self, work, *arguments):
        self.pipe, sender = FORK.Pipe(duplex=False)
        self.process = FORK.Process(target=self._main, args=(sender, work, arguments))
        self.process.start()
        sender.close()

    @staticmethod
    def _main(sender, work, arguments):
        faulthandler.disable()  # the parent reports a death
        try:
            sender.send(("result", work(lambda news: sender.send(("news", news)), *arguments)))
        except pytest.skip.Exception as skip:
            sender.send(("skip", str(skip)))
        except BaseException:
            sender.send(("failure", traceback.format_exc()))

    def receive(self):
        """The next thing that it sends, or else what it returns."""
        assert self.pipe.poll(PATIENCE), "the child hangs"
        try:
            kind, value = self.pipe.recv()
        except EOFError:
            self.process.join()
            raise DiedError(f"the child ended with code {self.process.exitcode}") from None
        if kind == "skip":
            pytest.skip(value)
        if kind == "failure":
            pytest.fail(value, pytrace=False)
        return value

    def kill(self):
        """Sends SIGKILL, and returns what had been sent and not yet received."""
        self.process.kill()
        self.process.join()
        unread = []
        while True:
            try:
                unread.append(self.receive())
            except DiedError:
                return unread

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.join()
        self.pipe.close()


def forked(function, *arguments):
    """Calls the function in a child. A failed assertion or a signal there fails the test."""
    with Child(lambda _: function(*arguments)) as child:
        return child.receive()


class Outcome(NamedTuple):
    code: int
    out: str
    err: str


def command(*arguments):
    """Runs `lshdb ...` in this process."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        code = run([str(argument) for argument in arguments])
    return Outcome(code, out.getvalue(), err.getvalue())


def contents(reader):
    return {key: (set(reader.get(key)), reader.meta(key)) for key in reader}


def checked_contents(path):
    """Opens the index unaided, and requires it to be sound and to have no leftovers."""
    with lshdb.open(path) as db:
        assert db.check() == []
        assert {entry.name for entry in path.iterdir()} == {"CURRENT", "LOCK", live(path).name}
        return contents(db)


def live(path):
    return path / (path / "CURRENT").read_text().strip()


_CHUNK_KINDS = {
    sources.PACKED_CHUNK: "packed chunks",
    sources.PREFIXED_CHUNK: "prefixed chunks",
    sources.ZSTD_CHUNK: "Zstandard texts",
    sources.PIECE_CHUNK: "pieces of texts",
}
EVERY_KIND = {*_CHUNK_KINDS.values(), "a log", "tombstones", "groups", "ordered fields"}
if not zstd.addresses():
    EVERY_KIND -= {"Zstandard texts", "pieces of texts"}


def kinds_of_records(path):
    """Which of `EVERY_KIND` the index holds, so that a trial can show that it meets them all."""
    with lshdb.open(path, readonly=True) as db, db._view() as view:
        encodings = {chunk[3] for _, chunk in view.scan_table(keyspace.MEMBERS)}
        postings = view.scan_table(keyspace.POSTINGS)
        blocks = (block for key, block in postings if len(key) > keyspace.RUN.size)
        present = {
            **{kind: encoding in encodings for encoding, kind in _CHUNK_KINDS.items()},
            "a log": view.state.log,
            "tombstones": view.state.tombstones,
            "groups": any(map(_has_a_group, blocks)),
            "ordered fields": view.scheme.format.ordered_fields
            and view.state.runs[keyspace.FIELDS],
        }
        return {kind for kind, is_present in present.items() if is_present}


def _has_a_group(block):
    marks = Block(block).marks.tolist()
    lists = block[len(block) - marks[-1] % layout.TAGGED :]
    rows = zip([0, *marks], marks, strict=False)
    tags = (lists[start % layout.TAGGED] for start, end in rows if end & layout.TAGGED)
    return any(tag & layout.GROUP for tag in tags)


def text_of(numbers):
    """A text that compresses so badly that 300 numbers take several chunks."""
    return " ".join(f"{number * 2654435761 % 16**10:x}" for number in numbers)


def churn(db, commits=12):
    """Enough commits to reuse every page that no reader holds."""
    for commit in range(commits):
        db.put("a", range(commit, commit + 500))


@contextmanager
def writer_elsewhere(path):
    def hold(send):
        with lshdb.open(path) as other, other.transaction() as tx:
            tx.put("unfinished", [9])
            send("holding")
            signal.pause()

    with Child(hold) as child:
        child.receive()
        yield child


VERBS = {
    "puts": ["put", "put", "put a text", "put names", "delete"],
    "updates": ["add", "discard", "add_feature", "drop_features"],
}


class Model(dict):
    """The write verbs on a plain dict of `(elements, meta)`."""

    def put(self, key, elements=None, *, text=None, meta=None):
        if text is not None:
            words = text.split()
            elements = map(" ".join, zip(words, words[1:], words[2:], strict=False))
        self[key] = set(elements), meta

    def frozen(self):
        return copy.deepcopy(dict(self))

    def delete(self, key):
        self.pop(key, None)

    def add(self, key, elements):
        self.setdefault(key, (set(), None))[0].update(elements)

    def discard(self, key, elements):
        self.get(key, [set()])[0].difference_update(elements)

    def add_feature(self, element, keys):
        for key in keys:
            self.add(key, [element])

    def drop_features(self, elements):
        for key in self:
            self.discard(key, elements)


def apply(target, step, kind):
    """The changes of one transaction, which records its own number."""
    rng = random.Random(step)
    for verb in rng.choices(VERBS.get(kind, VERBS["puts"]), k=rng.randint(1, 8)):
        key, elements = rng.randrange(60), rng.sample(range(2000), rng.choice([3, 30, 300]))
        if verb == "put":
            target.put(key, elements, meta={"step": step})
        elif verb == "put a text":
            target.put(key, text=text_of(elements), meta={"step": step})
        elif verb == "put names":
            target.put(key, [f"name/{element}" for element in elements])
        elif verb == "delete":
            target.delete(key)
        elif verb == "add_feature":
            target.add_feature(key, rng.sample(range(60), 5))
        elif verb == "drop_features":
            target.drop_features(elements[:3])
        else:
            getattr(target, verb)(key, elements)
    target.put("last", [], meta={"step": step})


def anywhere(rng, data):
    return rng.randrange(len(data))


def in_the_structure(rng, data):
    """LMDB's roots, and the headers and pointers of its branches and leaves."""
    kind = rng.choice([b"\1\0", b"\2\0", b"\2\0", b"\4\0", b"\10\0"])
    pages = [at for at in range(0, len(data), PAGE) if data[at + 10 : at + 12] == kind]
    page = rng.choice(
        [at for at in pages if int.from_bytes(data[at : at + 8], "little") * PAGE == at]
    )
    if kind == b"\10\0":
        return page + rng.randrange(152)
    count = (int.from_bytes(data[page + 12 : page + 14], "little") - 16) // 2
    if kind == b"\4\0" or count < 1 or rng.random() < 0.2:
        return page + rng.randrange(16)
    pointer = page + 16 + 2 * rng.randrange(count)
    node = page + int.from_bytes(data[pointer : pointer + 2], "little")
    inside = [min(node + rng.randrange(10), page + PAGE - 1) for _ in range(4)]
    return rng.choice([pointer, pointer + 1, node, *inside])


def address_space():
    return int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()


def limit_address_space(extra):
    """`ulimit -v`, at so many bytes more than this process has."""
    limit = address_space() + extra
    resource.setrlimit(resource.RLIMIT_AS, (limit, limit))


_NEW_MOUNTS, _NEW_USERS = 0x20000, 0x10000000
_READ_ONLY_REMOUNT, _ALL_PRIVATE = 0x21, 0x44000


def mount_small_disk(path, size):
    """For a child: a tmpfs that no other process sees, and that goes when the child does."""
    user, group = os.getuid(), os.getgid()
    _system("unshare", _NEW_MOUNTS | (_NEW_USERS if user else 0))
    if user:
        try:
            Path("/proc/self/setgroups").write_text("deny")
            Path("/proc/self/uid_map").write_text(f"0 {user} 1")
            Path("/proc/self/gid_map").write_text(f"0 {group} 1")
        except OSError as error:
            pytest.skip(f"no user namespace here: {error}")
    _system("mount", b"none", b"/", None, _ALL_PRIVATE, None)
    _system("mount", b"tmpfs", bytes(path), b"tmpfs", 0, b"size=%d" % size)


def remount_read_only(path):
    _system("mount", b"none", bytes(path), None, _READ_ONLY_REMOUNT, None)


def _system(name, *arguments):
    if sys.platform != "linux":
        pytest.skip("private mounts need Linux")
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments):
        pytest.skip(f"{name} is not allowed here: {os.strerror(ctypes.get_errno())}")
