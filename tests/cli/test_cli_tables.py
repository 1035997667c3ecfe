import csv
import io
from pathlib import Path

import pytest

OURS = "id,name,city\n1,Ann Lee,Oslo\n2,=Bo Chan,Rome\n3,Zyx Qwv,Kyiv\n"
THEIRS = 'id;name\nx;"Chan, Bo (Rome)"\ny;"Lee, Ann (Oslo)"\n'


@pytest.fixture
def tables(sh):
    sh.write("ours.csv", OURS)
    sh.write("lake/theirs.csv", THEIRS)
    return sh


def rows(text):
    return list(csv.DictReader(io.StringIO(text.removeprefix("\ufeff"))))


def test_match_writes_both_records_as_text_and_says_what_a_hit_is_worth(tables):
    result = tables("match", "ours.csv", "lake/theirs.csv", "-o", "out.csv")
    found = rows(Path("out.csv").read_text("utf-8"))
    assert [(row["left_name"], row["right_id"]) for row in found] == [
        ("Ann Lee", "y"),
        ("'=Bo Chan", "x"),
    ]
    assert not result.out
    assert "compared name, city; not id" in result.err
    assert "paired 2 of 3 records; a best hit need not be a match" in result.err


def test_match_reads_a_pipe_and_writes_one(tables):
    result = tables("match", "-", "lake/theirs.csv", "--unmatched", "rest.csv", stdin=OURS)
    assert [row["left_id"] for row in rows(result.out)] == ["1", "2"]
    assert [row["id"] for row in rows(Path("rest.csv").read_text("utf-8"))] == ["3"]
    assert "at a score of 0.35 or more" in result.err


@pytest.mark.parametrize(
    ("args", "code", "message"),
    [
        (["lake/theirs.csv", "-o", "ours.csv"], 2, "would replace"),
        (["lake/theirs.csv", "-o", "out.csv", "--on", "city"], 3, "no field 'city'"),
        (["nowhere.csv", "-o", "out.csv"], 3, "nowhere.csv"),
        (["-o", "out.csv", "--one-to-one"], 2, "two tables"),
    ],
)
def test_a_failed_match_leaves_the_files_as_they_were(tables, args, code, message):
    assert message in tables("match", "ours.csv", *args, code=code).err
    assert sorted(path.name for path in Path().iterdir()) == ["lake", "ours.csv"]
    assert Path("ours.csv").read_text() == OURS


def test_match_details_and_notes_tell_of_ties(sh):
    sh.write("a.csv", "id,name\n1,Fairview\n2,Akron\n3,Fairbanks Junction\n")
    sh.write("b.csv", "id,name\n7,Fairview\n8,Fairview\n9,Akron\n")
    result = sh("match", "a.csv", "b.csv", "--details")
    found = [(row["right_id"], row["verdict"], row["runner_up_score"]) for row in rows(result.out)]
    assert found[:2] == [("7", "unsure", "1.0"), ("9", "match", "0.0")]
    assert found[2][1] == "no"
    assert "1 tie," in result.err
    assert "about 2 seem to have a partner, and --unmatched or --one-to-one keeps" in result.err


def test_joins_prints_hits_with_shared_values(tables):
    tables.write("lake/towns.csv", "town,people\nOSLO,709037\nROME,2748109\nBERN,134794\n")
    [hit] = tables("joins", "lake", "ours.csv", "--column", "city", "--json").rows
    assert (hit["key"], hit["overlap"], hit["size"]) == ("towns.csv:town", 2, 3)
    assert hit["shared"] == ["Oslo", "Rome"]
    assert tables("joins", "lake", "ours.csv").out.endswith("\tOslo, Rome\n")
    assert "no column" in tables("joins", "lake", "ours.csv", "--column", "name").err
