"""What every command owes its user: help, docs, exit codes, and calm endings."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import click
import pytest

import lshdb
from lshdb.cli import flags
from lshdb.cli.app import app
from lshdb.cli.exits import Exit
from lshdb.search import request

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs" / "commands.md").read_text("utf-8")
LSHDB = [sys.executable, "-m", "lshdb"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and terminals")


@pytest.mark.parametrize("name", app.commands)
def test_every_command_has_an_example_and_is_documented(sh, name):
    assert f"lshdb {name}" in sh(name, "--help").out.partition("Example:")[2]
    assert f"`lshdb {name}" in MANUAL
    own_page = ROOT / "docs" / f"{name}.md"
    manual = MANUAL + (own_page.read_text("utf-8") if own_page.exists() else "")
    for option in app.commands[name].params:
        if isinstance(option, click.Option) and not option.hidden:
            assert f"`{option.opts[0]}" in manual


def test_every_exit_code_is_documented():
    assert all(f"\n| {int(code)} |" in MANUAL for code in Exit)


def test_the_flags_offer_every_metric_and_method():
    assert (tuple(request.METRICS), request.METHODS) == (flags.METRICS, flags.METHODS)


def test_version(sh):
    assert sh("--version").out == f"lshdb {lshdb.__version__}\n"


def test_help_imports_nothing_heavy():
    run = subprocess.run([sys.executable, "-X", "importtime", *LSHDB[1:], "--help"], **PIPES)
    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "lmdb", "rich", "pyarrow", "matplotlib", "pandas", "ray"}


@pytest.mark.parametrize(
    "args",
    [
        *(f"{name} db x y" for name in ("search", "get", "add", "discard", "delete")),
        *(f"{name} db" for name in ("info", "export", "check", "compact", "reindex", "apply")),
        *(f"{name} db" for name in ("pairs", "dedup", "clusters", "tune")),
        "export db --salvage",
        "backup db copy",
    ],
)
def test_a_misspelt_index_is_named_and_not_created(sh, args):
    assert "db" in sh(*args.split(), code=4).err
    assert list(Path().iterdir()) == []


def test_load_leaves_a_file_in_the_place_of_the_index_alone(sh):
    sh.write("a.jsonl", "[1]\n")
    sh("load", "a.jsonl", sh.write("b.jsonl", "[2]\n"), code=4)
    assert Path("a.jsonl").read_text() == "[1]\n"


def test_a_busy_index(shop):
    with lshdb.open("db") as db, db.transaction():
        run = subprocess.run([*LSHDB, "add", "db", "a", "b", "--timeout", "0.1"], **PIPES)
    assert run.returncode == 7


@posix
def test_a_closed_pipe_is_silent(shop):
    reader, writer = os.pipe()
    os.close(reader)
    run = subprocess.run([*LSHDB, "export", "db"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, run.stderr) == (141, b"")


@posix
def test_closed_streams_do_not_stop_a_load(sh):
    sh.write("in.jsonl", [{"key": "a", "elements": [1]}])
    subprocess.run(
        ["sh", "-c", '"$@" >&- 2>&-', "sh", *LSHDB, "load", "db", "in.jsonl"], check=True
    )
    assert sh.stored() == {"a": {1}}


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_under_the_output_is_an_error(shop):
    with Path("/dev/full").open("w") as full:
        run = subprocess.run([*LSHDB, "export", "db"], **{**PIPES, "stdout": full})
    assert run.returncode == 6
    assert run.stderr.splitlines() == ["error: [Errno 28] No space left on device"]


def wait_for_sets(process, count):
    while process.poll() is None:
        with contextlib.suppress(lshdb.NotFoundError), lshdb.open("db", readonly=True) as db:
            if len(db) >= count:
                return
        time.sleep(0.02)
    pytest.fail(process.stderr.read())


@posix
@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_an_interrupted_load_can_be_run_again(sh, name, code):
    lines = "".join(f'{{"key": {n}, "elements": [{n}, "x"]}}\n' for n in range(2500))
    with subprocess.Popen(
        [*LSHDB, "load", "db", "-", "--batch", "1000"],
        stdin=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        **PIPES,
    ) as process:
        process.stdin.write(lines)
        process.stdin.flush()
        wait_for_sets(process, 2000)
        process.send_signal(getattr(signal, name))
        assert process.wait() == code
        assert "Traceback" not in process.stderr.read()
    assert len(sh.stored()) == 2000
    sh("load", "db", "-", stdin=lines)
    assert sh.stored() == {n: {n, "x"} for n in range(2500)}


def test_a_live_stream_is_applied_as_it_arrives(sh):
    command = [*LSHDB, "apply", "db", "--create", "--batch", "1"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, **PIPES) as process:
        print("put a", file=process.stdin, flush=True)
        wait_for_sets(process, 1)
        sh("add", "db", "b", "x", "--timeout", 5)  # The waiting stream holds no lock.
    assert sh.stored() == {"a": set(), "b": {"x"}}


def on_a_terminal(stream, *args):
    """What the command writes to `stream` when that alone is a terminal, and to the other."""
    master, slave = os.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "80", "PYTHONUTF8": "1"}
    with subprocess.Popen([*LSHDB, *args], env=environment, **{**PIPES, stream: slave}) as process:
        os.close(slave)
        shown = b""
        try:
            while data := os.read(master, 4096):
                shown += data
        except OSError:  # Linux's way to say that the other end is closed.
            pass
        os.close(master)
        other = (process.stdout or process.stderr).read()
    assert process.returncode == 0
    return shown.decode(), other


@posix
def test_a_terminal_gets_progress_and_tables(sh):
    sh.write("in.jsonl", [{"key": "[red]a\x1b]0;x\x07", "elements": ["e"]}])
    shown, out = on_a_terminal("stderr", "load", "db", "in.jsonl")
    assert "loading" in shown
    assert out == ""
    shown, _ = on_a_terminal("stdout", "search", "db", "e")
    assert "─" in shown
    assert r"[red]a\x1b]0;x\x07" in shown


def test_the_tools_load_and_compact(sh):
    sh.write("in.jsonl", [{"key": "a", "elements": [1]}])
    for tool, *args in (["bulk_load.py", "db", "in.jsonl"], ["compact.py", "db"]):
        run = subprocess.run([sys.executable, ROOT / "tools" / tool, *args], check=True, **PIPES)
    assert "compacted" in run.stderr
    assert sh.stored() == {"a": {1}}


@pytest.mark.parametrize(
    ("flags", "keys"),
    [
        ("--where-any city=Oslo --where-any city=Rome", ["ann", "bob"]),
        ("--where city=Oslo --where city=Rome", []),
        ("--where-any city=Oslo --where-any city=Rome --where city=Rome", ["bob"]),
        ("--where-any city=Oslo --where-any city=Rome --where-any age=30.0", ["ann"]),
        (f"--where age={10**30}", []),
    ],
)
def test_conditions_and_alternatives(shop, flags, keys):
    hits = shop("search", "db", "tea", *flags.split(), "--json").rows
    assert [hit["key"] for hit in hits] == keys
