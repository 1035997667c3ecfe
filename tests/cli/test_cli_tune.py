"""`lshdb tune`."""

import shlex
from pathlib import Path

import pytest

import lshdb


def test_tune_ends_with_a_command_that_runs(sh, families):
    grid = ["--minhash", "4x32", "--minhash", "30x1", "--alsh", "1x64", "--alsh", "8x1"]
    rows = sh("tune", "db", *grid, "--json").rows
    recall = {row["bands"]: row["recall"] for row in rows}
    assert recall[None] == recall["4x32"] == 1.0
    assert recall["30x1"] < 0.6
    promised = {row["task"]: row["recall"] for row in rows if row["method"] == "alsh"}
    assert promised["containment top 10"] >= 0.95
    assert promised["containment top 10, recall 0.99"] >= 0.99
    result = sh("tune", "db", *grid)
    assert "worth its table" in result.err
    command = result.out.splitlines()[-1]
    assert command.startswith("lshdb reindex db --minhash 4x32 --alsh ")
    sh(*shlex.split(command)[1:])
    assert sh.stored() == families


def test_tune_plots(sh, families):
    pytest.importorskip("matplotlib")
    sh("tune", "db", "--minhash", "4x8", "--alsh", "1x8", "--plot", "tune.svg")
    assert "4x8" in Path("tune.svg").read_text()


def test_tune_needs_enough_sets(shop):
    assert "at least 10 sets" in shop("tune", "db", code=2).err


def test_tune_names_the_nearest_keyword():
    with pytest.raises(lshdb.InvalidTypeError, match="did you mean 'sample'"):
        lshdb.tune("db", samples=20)


def test_tune_warns_at_its_callers_line(families):
    with pytest.warns(UserWarning, match="setting reaches recall") as caught:
        lshdb.tune("db", minhash="30x1", alsh="1x64")
    assert {warning.filename for warning in caught} == {__file__}
