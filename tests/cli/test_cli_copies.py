"""What the commands do to protect the user from a file, and a file's data from other users."""

import json
import os
import stat
import sys
from pathlib import Path

import pytest

TEXTS = ["rain in the north", "snow on the hills", "rain in the north", "fog by the sea", "hail"]
ROWS = [{"text": text} for text in TEXTS]


def mode(path):
    return stat.S_IMODE(Path(path).stat().st_mode)


@pytest.fixture
def umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


@pytest.mark.parametrize(("old", "new"), [(0o600, 0o600), (0o640, 0o640), (0o444, 0o644)])
def test_outputs_are_no_more_open_than_the_input(sh, umask, old, new):
    Path(sh.write("a.jsonl", ROWS)).chmod(old)
    sh("dedup", "a.jsonl", "-o", "b.jsonl", "--dropped", "c.csv", "--report", "d.html")
    sh("dedup", "a.jsonl", "-o", "e.parquet")
    sh("match", "a.jsonl", "-o", "f.csv")
    assert set(map(mode, ["b.jsonl", "c.csv", "d.html", "e.parquet", "f.csv"])) == {new}


def test_each_file_and_folder_of_a_copy_has_the_permissions_of_its_original(sh, umask):
    modes = {"": 0o750, "a.jsonl": 0o644, "own": 0o700, "own/b.jsonl": 0o600, "run": 0o755}
    for name in ("a.jsonl", "own/b.jsonl", "run"):
        sh.write(f"in/{name}", ROWS)
    for name, bits in modes.items():
        Path("in", name).chmod(bits)
    sh("dedup", "in", "-o", "out")
    assert {name: mode(Path("out", name)) for name in modes} == modes


@pytest.mark.parametrize(
    "titles",
    ["Details,,,,Values", "Details,,Values,,", "Who,Who,What,What,Values", "id,Details,,,"],
)
def test_titles_of_groups_above_the_header_are_not_taken_for_it(sh, titles):
    rows = "".join(f"{n},Ann,{text},Oslo,7\n" for n, text in enumerate(TEXTS))
    sh.write("a.csv", f"{titles}\nid,name,text,city,amount\n{rows}")
    if titles == "Details,,Values,,":  # This one is narrower than the table, like any title.
        assert "starts at line 2" in sh("dedup", "a.csv", "-o", "b.csv").err
    else:
        assert "--header 2" in sh("dedup", "a.csv", "-o", "b.csv", code=3).err
    sh("dedup", "a.csv", "-o", "b.csv", "--header", 2)
    assert [line[0] for line in Path("b.csv").read_text().splitlines()[2:]] == list("0134")


@pytest.mark.parametrize(
    "command",
    [
        ["match", "a.csv", "--on", "text"],
        ["dedup", "a.csv", "-o", "-"],
        ["dedup", "a.csv", "-o", "b.csv", "--dropped", "-"],
    ],
)
def test_escape_codes_reach_a_pipe_but_no_terminal(sh, monkeypatch, command):
    codes = "\x1b[2J\x9b\x07\u202e"
    sh.write(
        "a.csv", "id,text\n" + "".join(f"{n}{codes},{t}{codes}\n" for n, t in enumerate(TEXTS))
    )
    assert codes in sh(*command).out
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    shown = sh(*command).out
    assert r"\x1b[2J\x9b\x07\u202e" in shown and shown.replace("\n", "").isprintable()


@pytest.mark.parametrize("name", ["a.jsonl", "a.json"])
@pytest.mark.parametrize("depth", [400, 5000])
@pytest.mark.parametrize("brackets", [("[", "]"), ('{"a":', "}")])
def test_json_that_nests_too_deeply_is_a_bad_line(sh, name, depth, brackets):
    opening, closing = brackets
    rows = [*map(json.dumps, ROWS), '{"text": ' + opening * depth + '"a"' + closing * depth + "}"]
    sh.write(name, "\n".join(rows) if name == "a.jsonl" else "[" + ",\n".join(rows) + "]")
    for command in (["dedup", name, "-o", "out"], ["match", name], ["load", "db", name]):
        assert "line 6: JSON is nested too deeply" in sh(*command, code=3).err


def test_json_at_the_limit_of_nesting_is_read(sh):
    sh.write("a.jsonl", 2 * ('{"text": ' + '[{"a":' * 99 + '["a b"]' + "}]" * 99 + "}\n"))
    for command in (["dedup", "a.jsonl", "-o", "b.csv"], ["match", "a.jsonl"]):
        sh(*command)
    assert len(Path("b.csv").read_text().splitlines()) == 2


def test_a_table_past_the_limit_of_columns_is_refused(sh, monkeypatch):
    monkeypatch.setattr("lshdb.files.fields.MAX_COLUMNS", 3)
    sh.write("a.csv", "id,text,name,city\n1,a,b,c\n")
    sh.write("a.jsonl", [dict.fromkeys("abcd", "x")])
    for name in ("a.csv", "a.jsonl"):
        assert "has 4 columns; the limit is 3" in sh("dedup", name, "-o", "out", code=3).err
