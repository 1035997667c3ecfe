"""Searching, matching and deduplicating, against brute force."""

import csv
import io
import itertools
import random
import shlex
from pathlib import Path

import pytest


def jaccard(a, b):
    return len(a & b) / len(a | b)


def keys(result):
    return [row["key"] for row in result.rows]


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


def test_search_by_elements_key_and_options(shop):
    assert shop("search", "db", "tea", "jam", "--json").rows == [
        {"key": "ann", "score": 1.0, "overlap": 2, "size": 3},
        {"key": "bob", "score": 0.5, "overlap": 1, "size": 4},
        {"key": 7, "score": 0.5, "overlap": 1, "size": 1},
    ]
    assert keys(shop("search", "db", "tea", "--metric", "jaccard", "-k", 1, "--json")) == [7]
    assert keys(shop("search", "db", "--key", "ann", "--threshold", 0.6, "--json")) == [
        "ann",
        "bob",
    ]
    assert keys(shop("search", "db", "tea", "--where", "city=Rome", "--json")) == ["bob"]
    [hit] = shop("search", "db", "tea", "--where", "age=30", "--meta", "--json").rows
    assert hit["meta"] == {"city": "Oslo", "age": 30}
    [plan] = shop("search", "db", "tea", "--method", "alsh", "--explain", "--json").rows
    assert plan["method"] == "alsh"
    assert "no hits" in shop("search", "db", "coffee").err


@pytest.mark.parametrize(
    "args",
    [
        [],
        ["tea", "--text", "tea"],
        ["tea", "--json", "--csv"],
        ["tea", "--threshold", "2"],
        ["tea", "--where", "city"],
        ["tea", "--column", "x"],
        ["--queries", "in.jsonl", "--threshold", "nan"],
        ["--queries", "in.jsonl", "--encoding", "hex"],
    ],
)
def test_a_wrong_search_is_a_usage_error(shop, args):
    assert shop("search", "db", *args, code=2).out == ""


def test_joinable_columns(sh):
    sh.write("lake/crime.csv", "state,rate\nOhio,1\nUtah,2\nIowa,3\n")
    sh.write("lake/parks.csv", "park;where\nZion;Utah\n")
    sh("load", "db", "lake", "--format", "columns")
    sh.write("my.csv", "City,State\nProvo,Utah\nAkron,Ohio\n")
    rows = sh("search", "db", "--queries", "my.csv", "--column", "state", "--json").rows
    assert [(row["query"], row["key"], row["score"]) for row in rows] == [
        ("my.csv:State", "crime.csv:state", 1.0),
        ("my.csv:State", "parks.csv:where", 0.5),
    ]


def test_matching_records_and_tracing_a_passage(sh):
    sh.write("a.csv", "id,title,by\n1,Fast set joins,Ann Lee\n2,Sorting on tapes,Bo Chan\n")
    sh.write("b.csv", "id,name,who\nx,SORTING ON TAPES.,B. Chan\ny,Fast Set-Joins,Lee\n")
    sh("load", "db", "a.csv")
    rows = sh("search", "db", "--queries", "b.csv", "-k", 1, "--json").rows
    assert [(row["query"], row["key"]) for row in rows] == [("x", "2"), ("y", "1")]
    assert keys(sh("search", "db", "--text", "On Tapes", "--json")) == ["2"]


def test_pairs_and_clusters_equal_brute_force(sh, families):
    true = {
        frozenset(pair)
        for pair in itertools.combinations(families, 2)
        if jaccard(*map(families.get, pair)) >= 0.8
    }
    found = [frozenset((row["a"], row["b"])) for row in sh("pairs", "db", "--json").rows]
    assert len(found) == len(true) > 100
    assert set(found) == true
    rows = sh("clusters", "db", "--json").rows
    assert {(row["cluster"] - 1, row["key"]) for row in rows} == {
        (int(key.split(".")[0]), key) for key in families
    }


def test_dedup_never_drops_through_a_chain(sh, families):
    rows = sh("dedup", "db", "--threshold", 0.85, "--json").rows
    assert [row["key"] for row in rows] == list(families)
    kept = {row["key"] for row in rows if row["action"] == "keep"}
    assert 20 < len(kept) < 100
    for row in rows:
        if row["key"] not in kept:
            assert row["duplicate_of"] in kept
            assert (
                row["score"] == jaccard(families[row["key"]], families[row["duplicate_of"]]) >= 0.85
            )
    assert all(jaccard(families[a], families[b]) < 0.85 for a, b in itertools.combinations(kept, 2))


def test_dedup_keeps_one_copy_every_empty_set_and_matches_short_texts(sh):
    texts = ["the very same words in a row"] * 3 + ["", "", "Hi there", "hi, there", "hi"]
    sh.load([{"id": n, "text": text} for n, text in enumerate(texts)], "--tokenizer", "word:3")
    assert keys(sh("dedup", "db", "--only", "keep", "--json")) == [0, 3, 4, 5, 7]


def test_csv_cells_stay_text_and_controls_stay_off_the_terminal(sh):
    hostile = ["=1+1", "+1", "-1", "@x", " =1", "\x1b[2J\r\n\t\x9b\u202e", "[bold]"]
    sh.load([{"key": key, "elements": ["e"]} for key in hostile])
    rows = list(csv.reader(io.StringIO(sh("search", "db", "e", "--csv").out)))
    assert [row[0] for row in rows[1:6]] == ["'" + key for key in hostile[:5]]
    assert keys(sh("search", "db", "e", "--json")) == hostile
    for command in (["search", "db", "e"], ["pairs", "db", "--csv"], ["export", "db"]):
        assert not set(sh(*command).out) & set("\x1b\r\x9b\u202e")
    assert "\x1b" not in sh("load", "db", "\x1b[2J", code=3).err
    assert "\x1b" not in sh("search", "db", "--\x1b[2J", code=2).err


def test_tune_ends_with_a_command_that_runs(sh, families):
    grid = ["--minhash", "4x32", "--minhash", "30x1", "--alsh", "1x64", "--alsh", "8x1"]
    rows = sh("tune", "db", *grid, "--json").rows
    recall = {row["bands"]: row["recall"] for row in rows}
    assert recall[None] == recall["4x32"] == 1.0
    assert recall["30x1"] < 0.6
    assert recall["8x1"] < recall["1x64"]
    command = sh("tune", "db", *grid).out.splitlines()[-1]
    assert command == "lshdb reindex db --minhash 4x32 --alsh 1x64"
    sh(*shlex.split(command)[1:])
    assert sh.stored() == families


def test_tune_plots(sh, families):
    pytest.importorskip("matplotlib")
    sh("tune", "db", "--minhash", "4x8", "--alsh", "1x8", "--plot", "tune.svg")
    assert "4x8" in Path("tune.svg").read_text()


def test_tune_needs_enough_sets(shop):
    assert "at least 10 sets" in shop("tune", "db", code=2).err


def test_demo_shows_containment_beating_jaccard(sh):
    out = sh("demo").out
    assert "number 1 by containment" in out
    assert ", 1 by Jaccard" not in out
    assert "Cleaned a file" in out and "dropped, from" in out
    assert list(Path().iterdir()) == []
