import csv
import json
import random
import sqlite3
from contextlib import closing
from string import ascii_lowercase

import pytest

import lshdb
from lshdb.files import InputError, InputWarning
from lshdb.jobs.match.scores import candidates, scoring


def pairs(rows, field="text"):
    return [(row[f"left_{field}"], row[f"right_{field}"]) for row in rows]


def word(rng, length=7):
    return "".join(rng.choices(ascii_lowercase, k=length))


def slipped(rng, text):
    at = rng.randrange(len(text))
    return text[:at] + rng.choice(ascii_lowercase) + text[at + 1 :]


def people(count, seed=0):
    """Two tables of the same people in the same order; the second has other fields, and slips."""
    rng = random.Random(seed)
    firsts, towns = [word(rng, 5) for _ in range(30)], [word(rng) for _ in range(8)]
    left = [
        {"first": rng.choice(firsts), "last": word(rng), "town": rng.choice(towns)}
        for _ in range(count)
    ]
    right = [
        {"name": slipped(rng, f"{row['last']}, {row['first']}").upper(), "city": row["town"]}
        for row in left
    ]
    return left, right


def numbered(rows, name="id", form="{}", seed=None):
    """Numbers the rows, after shuffling them if there is a seed."""
    rows = rows if seed is None else random.Random(seed).sample(rows, len(rows))
    return [{name: form.format(number), **row} for number, row in enumerate(rows, 1)]


def right_answers(rows, left, right):
    true = {(a["last"], b["name"]) for a, b in zip(left, right, strict=True)}
    return sum((row["left_last"], row["right_name"]) in true for row in rows)


def write(path, rows):
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def read(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def test_the_equal_record_beats_one_that_contains_it(both_kernels):
    rows = lshdb.match(["14 Mill Road"], ["Flat 2 14 Mill Road", "14 Mill Road"], k=2)
    assert [row["right_text"] for row in rows] == ["14 Mill Road", "Flat 2 14 Mill Road"]
    assert 1 == rows[0]["score"] > rows[1]["score"] > 0


@pytest.mark.parametrize(
    ("ours", "theirs", "other"),
    [
        ("José Núñez", "Jose Nunez", "José Muñoz"),
        ("İSTANBUL", "istanbul", "İSTANBULLU"),
        ("مُحَمَّد", "محمد", "مُحَمَّدِي"),
        ("محـــمد", "محمد", "محـــمود"),
        ("서울 특별시 강남구", "서울특별시 강남 구", "서울 특별시 강북구"),
        ("किताब", "किताब", "कातिब"),
        ("कुल", "कुल", "कल"),
        ("ข้าว", "ข้าว", "ข่าว"),
        ("Intro to C++", "intro to c++", "Intro to C#"),
        ("5 March 2024", "2024-03-05", "5 March 2023"),
    ],
)
def test_spelling_does_not_count_but_marks_that_are_letters_do(ours, theirs, other):
    rows = lshdb.match([ours], [other, theirs], k=2)
    assert (rows[0]["right_text"], rows[0]["score"]) == (theirs, 1)
    assert all(row["score"] < 1 for row in rows[1:])


def test_one_to_one_the_better_keeps_the_partner_and_the_other_takes_its_next_or_none():
    left = ["Acme Tools Ltd", "Acme Tools Limited"]
    right = ["Acme Tools Limited", "Acme Tool Ltd Inc", "Zenith"]
    assert pairs(lshdb.match(left, right[::2])) == [(ours, right[0]) for ours in left]
    assert pairs(lshdb.match(left, right[::2], one_to_one=True)) == [(left[1], right[0])]
    left = ["Acme Tools Limite", "Acme Tools Limited"]
    assert pairs(lshdb.match(left, right)) == [(ours, right[0]) for ours in left]
    rows = lshdb.match(left, right, one_to_one=True, threshold=0.1)
    assert pairs(rows) == [(left[0], right[1]), (left[1], right[0])]


def test_one_to_one_pairs_off_more_equal_records_than_a_search_returns():
    left, right = (numbered([{"name": "Ann Lee"}] * count) for count in (300, 280))
    rows = lshdb.match(left, right, one_to_one=True)
    assert len(rows) == len({row["left_id"] for row in rows}) == 280
    assert len({row["right_id"] for row in rows}) == 280


def test_tables_with_different_columns_need_no_option():
    left, right = people(400)
    rows = lshdb.match(left, right[::-1], k=3)
    assert list(rows[0]) == [
        *("left_first", "left_last", "left_town", "right_name", "right_city", "score")
    ]
    assert right_answers(rows[::3], left, right) >= 398
    for best, second, third in zip(rows[::3], rows[1::3], rows[2::3], strict=True):
        assert 1 >= best["score"] >= second["score"] >= third["score"] >= 0


def test_the_index_finds_what_scoring_every_pair_would(monkeypatch):
    left, right = people(300)
    monkeypatch.setattr(scoring, "_MAX_EFFORT", 1)
    monkeypatch.setattr(candidates, "_MIN_POSTINGS", 100)
    monkeypatch.setattr(candidates, "_ENTRIES_PER_TRANSACTION", 2000)
    pruned = lshdb.match(left, right)
    monkeypatch.undo()
    monkeypatch.setattr(candidates, "_MIN_HITS", 300)
    whole = lshdb.match(left, right)
    assert [row["right_name"] for row in pruned] == [row["right_name"] for row in whole]


@pytest.mark.parametrize(
    ("name", "form"), [("id", "{}"), ("n", "{}"), ("customerId", "100{:02}"), ("key", "row-{}")]
)
@pytest.mark.parametrize("count", [3, 60])
def test_ids_and_row_numbers_change_no_score(name, form, count):
    left, right = people(count)
    plain = {row["left_last"]: row["score"] for row in lshdb.match(left, right)}
    rows = lshdb.match(numbered(left, name, form), numbered(right, name, form, seed=1))
    assert {row["left_last"]: row["score"] for row in rows} == plain


def test_an_id_counts_only_if_the_tables_agree_on_it():
    rng = random.Random(0)
    left = [{"tax_id": word(rng), "name": word(rng)} for _ in range(100)]
    twins = [{"tax_id": word(rng), "name": "ann lee"} for _ in range(5)]
    rows = lshdb.match(left + twins, twins[::-1] + left)
    assert all(ours == theirs for ours, theirs in pairs(rows, "tax_id"))
    ids = [row["tax_id"] for row in left]
    right = [row | {"tax_id": id} for row, id in zip(left, ids[1:] + ids[:1], strict=True)]
    assert {row["score"] for row in lshdb.match(left, right)} == {1}


def test_a_column_that_the_other_table_lacks_comes_to_weigh_little():
    rng, (left, right) = random.Random(0), people(300)
    noisy = [row | {"notes": " ".join(word(rng) for _ in range(20))} for row in right]
    plain, rows = lshdb.match(left, right), lshdb.match(left, noisy)
    assert sum(row["score"] for row in rows) > 0.9 * sum(row["score"] for row in plain)


def test_a_few_records_are_matched_against_many_as_well_as_among_many():
    left, right = people(2000)
    few, among = lshdb.match(left[:5], right), lshdb.match(left, right)[:5]
    assert right_answers(few, left, right) == 5
    assert [row["score"] for row in few] == pytest.approx([row["score"] for row in among], abs=0.15)


def test_many_records_may_share_one_partner():
    rng = random.Random(0)
    right = [f"{stem} {word(rng, 4)}" for stem in (word(rng, 12) for _ in range(60)) for _ in "ab"]
    true = [(slipped(rng, text), text) for text in right[::2] for _ in range(5)]
    assert pairs(lshdb.match([ours for ours, _ in true], right)) == true


def test_equal_values_count_for_more_in_the_column_of_the_same_name():
    right = [{"from": "Rome", "to": "Oslo"}, {"from": "Oslo", "to": "Rome"}]
    [row] = lshdb.match([{"From": "Oslo", "To": "Rome"}], right)
    assert (row["right_from"], row["score"]) == ("Oslo", 1)


def test_on_chooses_the_fields():
    left = [{"name": "Ann Lee", "boss": "Robert Chandler"}]
    right = [{"who": "Robert Chandler"}, {"who": "Ann Lee"}]
    for field in ("name", "boss"):
        for on in (f"{field}=who", [f"{field.upper()}=who"], {field: "who"}):
            [row] = lshdb.match(left, right, on=on)
            assert (row["right_who"], row["score"]) == (left[0][field], 1)
    with pytest.raises(InputError, match=r"right table.*no field 'name'.*who"):
        lshdb.match(left, right, on="name")


def test_two_tables_of_one_database(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "shop.db")) as db:
        db.executescript(
            "create table a (name); insert into a values ('Ann Lee');"
            "create table b (who); insert into b values ('Bo Lee'), ('Lee, Ann');"
        )
    [row] = lshdb.match(path, path, table="a=b")
    assert (row["left_name"], row["right_who"]) == ("Ann Lee", "Lee, Ann")


def test_on_reaches_into_nested_fields():
    left = [{"who": {"name": "Ann Lee", "boss": "Robert Chandler"}}]
    [row] = lshdb.match(left, ["Robert Chandler", "Ann Lee"], on="who.name=text")
    assert (row["left_who"], row["right_text"]) == (left[0]["who"], "Ann Lee")


def test_block_pairs_only_within_equal_values_however_many_better_lie_outside():
    right = [{"name": "Ann Lee", "code": number} for number in range(200, 0, -2)]
    right += [{"name": "Anne Leigh", "code": 7.0}, {"name": "Ann Li", "code": None}]
    left = [{"name": "Ann Lee", "zip": code} for code in ("7", "007", "")]
    with pytest.warns(InputWarning, match="gap"):
        rows = lshdb.match(left, right, block="zip=code", k=5)
    found = [(row["left_zip"], row["right_name"]) for row in rows]
    assert found == [("7", "Anne Leigh"), ("", "Ann Li")]


def test_one_table_is_grouped(both_kernels, tmp_path):
    rng = random.Random(0)
    things = [f"{word(rng)} {word(rng)} {word(rng)} {word(rng)}" for _ in range(320)]
    sizes = [1] * 300 + [2] * 10 + [4] * 9 + [30]
    copies = [
        {"text": slipped(rng, text) if copy % 2 else text, "thing": thing}
        for thing, (text, size) in enumerate(zip(things, sizes, strict=True))
        for copy in range(size)
    ]
    alone = tmp_path / "alone.csv"
    rows = lshdb.match(numbered(copies, seed=1), on="text", unmatched=alone)
    assert all(ours == theirs for ours, theirs in pairs(rows, "thing"))
    assert len({row["right_id"] for row in rows}) == len(rows) == sum(sizes) - len(sizes)
    assert len({(row["group"], row["left_id"]) for row in rows}) == 20
    assert sorted({row["group"] for row in rows}) == list(range(1, 21))
    assert sorted(int(row["thing"]) for row in read(alone)) == list(range(300))


def test_no_chain_makes_a_group():
    rng = random.Random(0)
    words = [word(rng) for _ in range(40)]
    rows = lshdb.match([" ".join(words[at : at + 10]) for at in range(30)], threshold=0.6)
    assert len({row["group"] for row in rows}) > 2
    assert min(row["score"] for row in rows) >= 0.6


def test_files_in_and_out_account_for_every_record(tmp_path):
    left, right = people(150)
    left.append({"first": "", "last": "", "town": "n/a"})
    files = write(tmp_path / "a.csv", numbered(left)), write(tmp_path / "b.csv", right[:100])
    out, rest, page = tmp_path / "out.jsonl", tmp_path / "rest.csv", tmp_path / "report.html"
    count = lshdb.match(*files, out, one_to_one=True, unmatched=rest, report=page)
    rows = [json.loads(line) for line in out.read_text().splitlines()]
    assert len(rows) == count <= 102
    assert right_answers(rows, left[:-1], right) >= 98
    ids = [row["left_id"] for row in rows] + [row["id"] for row in read(rest)]
    assert sorted(map(int, ids)) == list(range(1, 152))
    assert "a.csv, line " in page.read_text() and "need not be a match" in page.read_text()


def test_the_chosen_threshold_rises_when_most_records_have_only_look_alikes():
    rng = random.Random(0)
    homes = [f"{word(rng)} {word(rng)} {word(rng)}" for _ in range(200)]
    left = [f"{word(rng)} {home}" for home in homes]
    kin = [f"{word(rng)} {home}" for home in homes for _ in range(2)]
    rows = lshdb.match(left, left[:40] + kin, one_to_one=True)
    assert pairs(rows)[:40] == [(text, text) for text in left[:40]]
    assert len(rows) < 50
    assert len(lshdb.match(left, left[:40] + kin, one_to_one=True, threshold=0.3)) == 200


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_frame_is_answered_in_its_kind(library):
    module = pytest.importorskip(library)
    make = getattr(module, "DataFrame", None) or module.table
    left = make({"name": ["Ann Lee", "Bo Chan", None], "age": [31, 45, None]})
    table = lshdb.match(left, make({"who": ["Chan, Bo", "Lee, Ann"]}))
    assert type(table) is type(left)
    assert list(map(str, table["right_who"])) == ["Lee, Ann", "Chan, Bo"]


def test_a_table_without_rows_gives_no_pairs(tmp_path):
    (tmp_path / "none.csv").write_text("name,city\n")
    some, out = write(tmp_path / "some.csv", people(5)[1]), tmp_path / "out.csv"
    for tables in ((tmp_path / "none.csv", some), (some, tmp_path / "none.csv")):
        for options in ({}, {"one_to_one": True, "block": "city"}):
            assert lshdb.match(*tables, out, report=tmp_path / "r.html", **options) == 0
    assert lshdb.match(tmp_path / "none.csv") == lshdb.match(["abc"], ["xyz"]) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be"),
        ({"k": 2, "one_to_one": True}, "not both"),
        ({"threshold": 80}, "threshold must be from 0 to 1"),
        ({"one_to_one": "yes"}, "True or False"),
        ({"on": 3}, "on must be"),
        ({"block": ""}, "empty name"),
        ({"treshold": 1}, "treshold"),
        ({"right": None, "one_to_one": True}, "two tables"),
        ({"right": ["", "n/a"]}, "nothing to compare"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(lshdb.Error, match=message):
        lshdb.match(**{"left": ["a b"], "right": ["a b"]} | options)
