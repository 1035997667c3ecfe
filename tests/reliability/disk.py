"""A disk that loses power: it records a program's system calls, and rebuilds what a cut may leave.

It keeps only what POSIX promises. A file's sync saves its bytes but not its name, a folder's sync
saves its names, a rename is atomic, and so is a sector. Of the rest any part may have been written.
"""

import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import pytest

SECTOR = 512
_CALLS = (
    "openat,?open,?mkdir,mkdirat,write,writev,pwrite64,pwritev,lseek,truncate,ftruncate,fsync,"
    "fdatasync,?rename,?renameat,renameat2,?unlink,unlinkat,?rmdir"
)
_HEX = r"((?:\\x..)*)"


class Event(NamedTuple):
    """A write `through` a descriptor opened with O_DSYNC is followed by a `flush` of it alone."""

    kind: str
    path: tuple[str, ...] = ()
    data: object = None


def record(command, root):
    """What the command does under `root`. Each write to its output is a `mark`."""
    log = root.with_name("calls")
    strace = [
        "strace",
        "-fyz",
        "-xx",
        "-s99999999",
        "--seccomp-bpf",
        "-o",
        log,
        f"-etrace={_CALLS}",
    ]
    if not shutil.which("strace") or subprocess.run([*strace, "true"]).returncode:
        pytest.skip("strace does not run here")
    done = subprocess.run([*strace, *command], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = log.read_text().replace(" <unfinished ...>\n)", ")").splitlines()
    return list(_events(lines, root))


def _events(lines, root):
    positions, synchronous = {}, set()
    for line in lines:
        if not (parsed := re.match(r"\d+ +(\w+)\((\d*)(.*)\) += (\d+)", line)):
            continue
        call, descriptor, arguments, result = parsed.groups()
        strings = [_unhex(text) for text in re.findall(f'"{_HEX}"', arguments)]
        base = (
            os.fsdecode(_unhex(opened[1])) if (opened := re.match(f"<{_HEX}>", arguments)) else ""
        )
        if (call, descriptor) == ("write", "1"):
            yield Event("mark", data=strings[0].decode().strip())
        named = [] if "write" in call else [Path(base, os.fsdecode(name)) for name in strings]
        path = named[0] if named else Path(base)
        if not path.is_relative_to(root):
            continue
        path, last = path.relative_to(root).parts, arguments.rpartition(", ")[2]
        if call.startswith("open"):
            positions[result] = 0
            (synchronous.add if "O_DSYNC" in arguments else synchronous.discard)(result)
            if "O_CREAT" in arguments:
                yield Event("create", path)
        elif call == "lseek":
            positions[descriptor] = int(result)
        elif "write" in call:
            offset = int(last) if call.startswith("p") else positions[descriptor]
            if not call.startswith("p"):
                positions[descriptor] += int(result)
            yield Event("write", path, (offset, b"".join(strings)[: int(result)]))
            if descriptor in synchronous:
                yield Event("flush", path)
        elif "truncate" in call:
            yield Event("truncate", path, int(last))
        elif "rename" in call:
            yield Event("rename", path, named[1].name)
        else:
            yield Event({"rmdir": "unlink"}.get(call, call.removesuffix("at")), path)


def _unhex(text):
    return bytes.fromhex(text.replace("\\x", ""))


class File:
    """`pending` has (offset, bytes) for a write, and (length, None) for a truncation."""

    def __init__(self):
        self.saved, self.pending = bytearray(), []

    def sync(self):
        self.saved, self.pending = self.after(self.pending), []

    def after(self, changes):
        content = bytearray(self.saved)
        for offset, data in changes:
            content += bytes(max(0, offset - len(content)))
            if data is None:
                del content[offset:]
            else:
                content[offset : offset + len(data)] = data
        return content

    def rebuild(self, path, survivors):
        path.write_bytes(self.after(survivors(self.pending, tear=_sectors)))


def _sectors(change):
    offset, data = change
    if data is None:
        return [change]
    bounds = [offset, *range(offset // SECTOR * SECTOR + SECTOR, offset + len(data), SECTOR)]
    return [(at, data[at - offset : at // SECTOR * SECTOR + SECTOR - offset]) for at in bounds]


class Folder:
    """Each of `pending` is an atomic change of names; None removes one."""

    def __init__(self):
        self.saved, self.pending = {}, []

    def sync(self):
        self.saved, self.pending = self.after(self.pending), []

    def after(self, changes):
        names = dict(self.saved)
        for change in changes:
            names |= change
        return {name: entry for name, entry in names.items() if entry is not None}

    def find(self, path):
        return self.after(self.pending)[path[0]].find(path[1:]) if path else self

    def rebuild(self, path, survivors):
        path.mkdir()
        for name, entry in self.after(survivors(self.pending)).items():
            entry.rebuild(path / name, survivors)

    def apply(self, event):
        kind, path, data = event
        if not path:
            return self.sync() if kind == "fsync" else None
        folder, name = self.find(path[:-1]), path[-1]
        entry = folder.after(folder.pending).get(name)
        if kind in ("create", "mkdir") and entry is None:
            folder.pending.append({name: File() if kind == "create" else Folder()})
        elif kind == "rename":
            folder.pending.append({name: None, data: entry})
        elif kind == "unlink":
            folder.pending.append({name: None})
        elif kind in ("write", "truncate"):
            entry.pending.append(data if kind == "write" else (data, None))
        elif kind == "flush":
            entry.saved = entry.after([entry.pending.pop()])
        elif kind in ("fsync", "fdatasync"):
            entry.sync()


def all_kept(changes, tear=None):
    return changes


def all_dropped(changes, tear=None):
    return []


def at_random(rng):
    """Treats each file and folder in a way of its own."""

    def survivors(changes, tear=None):
        if tear and rng.random() < 0.5:
            changes = [sector for change in changes for sector in tear(change)]
        if rng.random() < 0.2:
            return changes[: rng.randint(0, len(changes))]
        share = rng.choice([0, 0.5, 0.5, 0.9, 1])
        kept = [change for change in changes if rng.random() < share]
        return rng.sample(kept, len(kept)) if tear else kept

    return survivors
