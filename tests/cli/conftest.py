import io
import json
import random
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from lshdb import open as open_index
from lshdb.cli.app import run

SHOP = [
    {"key": "ann", "elements": ["tea", "milk", "jam"], "meta": {"city": "Oslo", "age": 30}},
    {"key": "bob", "elements": ["tea", "milk", "eggs", "ham"], "meta": {"city": "Rome"}},
    {"key": 7, "elements": ["tea"]},
]


class Result(NamedTuple):
    out: str
    err: str

    @property
    def rows(self):
        return [json.loads(line) for line in self.out.split("\n") if line]


class Shell:
    """Runs the command in this process, in an empty folder, and checks its exit code."""

    def __init__(self, capsys, monkeypatch):
        self._capsys = capsys
        self._monkeypatch = monkeypatch

    def __call__(self, *args, code=0, stdin=""):
        self._monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        actual = run([str(arg) for arg in args])
        result = Result(*self._capsys.readouterr())
        assert actual == code, result.err
        return result

    def write(self, name, content):
        if not isinstance(content, str):
            content = "".join(json.dumps(record) + "\n" for record in content)
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(content, "utf-8")
        return name

    def load(self, content, *args, **keywords):
        return self("load", "db", self.write("in.jsonl", content), *args, **keywords)

    def stored(self, path="db"):
        """The index's sets, through the library, after checking it."""
        with open_index(path, readonly=True) as db:
            assert db.check() == []
            return {key: set(db.get(key)) for key in db}


@pytest.fixture
def sh(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Shell(capsys, monkeypatch)


@pytest.fixture
def shop(sh):
    sh.load(SHOP)
    return sh


@pytest.fixture
def families(sh):
    """Chains of sets, each a small step from the one before."""
    rng, sets = random.Random(3), {}
    for family in range(20):
        members = set(rng.sample(range(5000), 30))
        for step in range(5):
            members = members - {rng.choice(sorted(members))} | {rng.randrange(5000)}
            sets[f"{family}.{step}"] = members
    sh.load([{"key": key, "elements": sorted(members)} for key, members in sets.items()])
    return sets
