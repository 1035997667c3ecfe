"""`lshdb search`: queries, options and what is printed."""

import csv
import io

import pytest


def keys(result):
    return [row["key"] for row in result.rows]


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


def test_csv_cells_stay_text_and_controls_stay_off_the_terminal(sh):
    hostile = ["=1+1", "+f(1)", "-a|b!c", "@x(1)", " =1", "\x1b[2J\r\n\t\x9b\u202e", "[bold]"]
    sh.load([{"key": key, "elements": ["e"]} for key in hostile])
    rows = list(csv.reader(io.StringIO(sh("search", "db", "e", "--csv").out)))
    assert [row[0] for row in rows[1:6]] == ["'" + key for key in hostile[:5]]
    assert keys(sh("search", "db", "e", "--json")) == hostile
    for command in (["search", "db", "e"], ["pairs", "db", "--csv"], ["export", "db"]):
        assert not set(sh(*command).out) & set("\x1b\r\x9b\u202e")
    assert "\x1b" not in sh("load", "db", "\x1b[2J", code=3).err
    assert "\x1b" not in sh("search", "db", "--\x1b[2J", code=2).err
