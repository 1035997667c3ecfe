"""`--where`, in each command that takes it, and the times that commands print."""

from datetime import date, datetime, timezone

import pytest

import lshdb

METAS = [
    {"price": 5, "tags": ["new"], "day": date(2024, 1, 1), "shop": "acme"},
    {"price": 10.5, "tags": ["new", 7], "day": datetime(2024, 2, 1, 12), "shop": "zeta"},
    {"price": 60, "tags": [], "day": datetime(2024, 2, 1, 13, tzinfo=timezone.utc)},
    {"a>": 1, "a": 5, "b<c": "d=e"},
]


@pytest.fixture
def found(sh):
    with lshdb.open("db", create=True) as db:
        db.put_many((n, ["e"], meta) for n, meta in enumerate(METAS))

    def keys(*conditions, index="db"):
        flags = [f"--where={condition}" for condition in conditions]
        return [row["key"] for row in sh("search", index, "e", "--json", *flags).rows]

    return keys


def test_each_operator(sh, found):
    assert found("price>=10.5") == found("price > 5") == [1, 2]
    assert found("price<10.5") == found("price<=5") == found("shop<b") == [0]
    assert found("price>=5", "price<=60", "price!=10.5") == [0, 2]
    assert found("shop!=acme") == [1, 2, 3]
    assert found("tags~=new") == [0, 1]
    assert found("tags~=new", "tags!~=7") == [0]
    assert found("day>2024-02-01") == [1, 2]
    assert found("day>2024-02-01T12:30:00Z") == found("day=2024-02-01T14:00:00+01:00") == [2]
    for wrong in ("price", "price>"):
        assert "--where" in sh("search", "db", "e", "--where", wrong, code=2).err


def test_a_name_that_ends_like_an_operator_is_still_a_name(found):
    assert found("a>=1") == found("b<c=d=e") == found("a>1") == [3]
    assert found("a>=2") == []


def test_the_cells_of_a_csv_file_compare_as_numbers_and_dates(sh, found):
    sh.write("in.csv", "id,items,price,day\na,e,9,2024-01-31\nb,e,10,2024-02-01\nc,e,n/a,\n")
    roles = ["--key-field", "id", "--elements-field", "items"]
    sh("load", "csv", "in.csv", *roles, "--meta-field", "price", "--meta-field", "day")
    assert found("price>=10", index="csv") == found("day>2024-01-31", index="csv") == ["b"]
    assert found('price>="9"', index="csv") == ["a", "c"]


def test_joins_take_a_filter(sh, found):
    where = "db", "--json", "--where", "price>5"
    assert sh("pairs", *where).rows == [{"a": 1, "b": 2, "score": 1}]
    assert [row["key"] for row in sh("clusters", *where).rows] == [1, 2]
    actions = [(row["key"], row["action"]) for row in sh("dedup", *where).rows]
    assert actions == [(1, "keep"), (2, "drop")]


@pytest.mark.parametrize("flags", [[], ["--salvage"]])
def test_times_survive_an_export(sh, found, flags):
    sh("load", "copy", sh.write("out.jsonl", sh("export", "db", *flags).out))
    with lshdb.open("copy") as copy:
        assert [copy.meta(n) for n in range(4)] == METAS


def test_dates_in_a_table_load_as_strings(sh):
    lshdb.load("db", [{"key": 1, "elements": ["e"], "meta": {"day": date(2024, 1, 1)}}])
    with lshdb.open("db") as db:
        assert db.meta(1) == {"day": "2024-01-01"}
