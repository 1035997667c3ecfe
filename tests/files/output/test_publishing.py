"""Outputs appear whole and together, or not at all, and never over an input."""

import errno
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

import lshdb
from lshdb.files.output import Outputs


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.txt").write_text("input")
    Path("data").mkdir()
    Path("data/a.txt").write_text("a")


def tree():
    return {str(p): p.read_bytes() if p.is_file() else None for p in Path().rglob("*")}


def put(output, data=b"new"):
    with output.open() as stream:
        stream.write(data)


def python(code, **streams):
    start = "from lshdb.files.output import Outputs\n"
    return subprocess.run([sys.executable, "-c", start + code], stderr=subprocess.PIPE, **streams)


def test_outputs_appear_together_when_the_block_ends(capfdbinary):
    Path("old.txt").write_text("old")
    Path("old.txt").chmod(0o640)
    before = tree()
    with Outputs(["in.txt", "data", None]) as outputs:
        put(outputs.folder("clean").file("deep/b.txt"))
        put(outputs.file("clean/report.html"))
        put(outputs.file("old.txt"))
        put(outputs.file("-"), b"\xff\r\n")
        assert outputs.file(None) is None
        assert {k: v for k, v in tree().items() if not k.startswith(".")} == before
        assert capfdbinary.readouterr().out == b""
    new = dict.fromkeys(["clean/deep/b.txt", "clean/report.html", "old.txt"], b"new")
    assert tree() == before | new | {"clean": None, "clean/deep": None}
    assert capfdbinary.readouterr().out == b"\xff\r\n"
    assert Path("old.txt").stat().st_mode & 0o777 == 0o640
    assert Path("clean").stat().st_mode == Path("data").stat().st_mode


def test_a_failure_leaves_everything_as_it_was(capfd):
    Path("old.txt").write_text("old")
    before = tree()
    with pytest.raises(KeyboardInterrupt), Outputs() as outputs:
        for name in ("old.txt", "new.txt", "-"):
            put(outputs.file(name))
        put(outputs.folder("clean").file("b.txt"))
        raise KeyboardInterrupt
    assert tree() == before and capfd.readouterr().out == ""


def test_an_output_that_cannot_be_published_takes_the_others_back():
    Path("old.txt").write_text("old")
    before = tree()
    with pytest.raises(lshdb.StorageError, match="cannot write clean"), Outputs() as outputs:
        put(outputs.folder("clean").file("b.txt"))
        put(outputs.file("old.txt"))
        put(outputs.file("new.txt"))
        Path("clean").mkdir()
        Path("clean/theirs").write_text("x")
    assert tree() == before | {"clean": None, "clean/theirs": b"x"}


def test_a_disk_that_turns_out_full_publishes_nothing(monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = tree()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(lshdb.StorageError, match=r"out\.txt: No space"), Outputs() as outputs:
        put(outputs.file("out.txt"))
    assert tree() == before


@pytest.mark.parametrize(
    "name",
    ["in.txt", "data/../in.txt", "soft", "hard", "data/a.txt", "data/new", "door/new", "linked"],
)
def test_no_name_of_an_input_is_an_output(name):
    Path("soft").symlink_to("in.txt")
    os.link("in.txt", "hard")
    Path("door").symlink_to("data")
    Path("linked").write_text("read through a link in the folder")
    Path("data/link").symlink_to("../linked")
    before = tree()
    with pytest.raises(ValueError, match="the input"), Outputs(["in.txt", "data"]) as outputs:
        outputs.file(name)
    assert tree() == before


def test_a_file_in_a_folder_that_the_input_links_to_is_an_input():
    Path("far").mkdir()
    Path("far/b.txt").write_text("b")
    Path("data/near").symlink_to("../far")
    with pytest.raises(ValueError, match="the input data/near/b"), Outputs(["data"]) as outputs:
        outputs.file("far/b.txt")


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        (["file a", "file ./a"], "one place"),
        (["file in.txt", "file soft"], "same file"),
        (["file -", "file /dev/stdout"], "standard output"),
        (["folder a", "file a"], "one place"),
        (["folder a", "file a/b", "file a/b"], "both be"),
        (["file empty/a", "folder empty"], "one place"),
        (["folder data"], "not empty"),
        (["folder in.txt"], "is a file"),
        (["file data"], "is a folder"),
        (["file nowhere/a"], "no folder nowhere"),
        (["table a.pdf"], "cannot write a table as .pdf"),
        (["table a.parquet.gz"], "compressed within"),
    ],
)
def test_a_bad_claim_is_refused_at_once(claims, message):
    Path("soft").symlink_to("in.txt")
    Path("empty").mkdir()
    before = tree()
    with pytest.raises(lshdb.Error, match=message), Outputs() as outputs:
        for verb, name in map(str.split, claims):
            getattr(outputs, verb)(name)
        pytest.fail("claimed")
    assert tree() == before


def test_the_files_behind_the_standard_streams_are_guarded_too():
    with Path("in.txt").open("r+") as file:
        read = python("with Outputs(['-']) as o: o.file('in.txt')", stdin=file)
        appended = python("with Outputs(['in.txt']) as o: o.file('-')", stdout=file)
    assert b"would replace standard input" in read.stderr
    assert b"standard output would replace the input" in appended.stderr
    assert Path("in.txt").read_text() == "input"


def test_links_and_pipes_are_written_through():
    Path("soft").symlink_to("in.txt")
    os.mkfifo("pipe")
    got = []
    reader = threading.Thread(target=lambda: got.append(Path("pipe").read_bytes()), daemon=True)
    reader.start()
    with Outputs() as outputs:
        put(outputs.file("soft"))
        put(outputs.file("pipe"))
    reader.join()
    assert got == [b"new"] and Path("pipe").is_fifo()
    assert Path("soft").is_symlink() and Path("in.txt").read_bytes() == b"new"


def test_a_kill_leaves_only_a_hidden_draft_which_the_next_run_removes():
    before = tree()
    killed = python(
        "import os\n"
        "with Outputs() as o, o.file('out.txt').open() as s:\n"
        "    s.write(bytes(99999)); os.kill(os.getpid(), 9)"
    )
    assert killed.returncode == -signal.SIGKILL
    left = tree().keys() - before.keys()
    assert left and all(name.startswith(".out.txt.") for name in left)
    with Outputs() as first:
        put(first.file("out.txt"), b"first")
        with Outputs() as second:  # Must not take the running one's draft for abandoned.
            put(second.file("out.txt"))
    assert tree() == before | {"out.txt": b"first"}
