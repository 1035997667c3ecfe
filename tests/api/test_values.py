"""What goes in and comes back: elements, keys, metadata, and other libraries' collections."""

import enum
import math

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from model import contents, keys_of
from scipy import sparse

import lshdb

VALUES = [
    *("", "a", "A", " a", "é", "e\u0301", "日本", "😀", "a\0", "007", "-0", "7.0", "x" * 5000),
    *(b"\0", b"\xff\xfe", b"raw", b"y" * 200, b"y" * 201, b"y" * 202),
    *(0, -1, 7, 2**63, -(2**63) - 1, 2**64, 10**40),
]


def typed(values):
    return {(type(value), value) for value in values}


def test_values_come_back_in_the_type_stored(both_kernels, db):
    db.put_many([*((value, [value]) for value in VALUES), ("all", VALUES)])
    db.add("added", VALUES)
    for _ in range(2):
        assert list(db) == [*VALUES, "all", "added"]
        assert type(db.get("all")) is frozenset
        assert typed(db.get("all")) == typed(db.get("added")) == typed(VALUES)
        assert [db.search([value], 1)[0].key for value in VALUES] == VALUES
        db.compact()


def test_a_value_is_its_bytes(both_kernels, db):
    db.put(7, [1, "1", b"1", "é", "é".encode(), -5])
    for key in (7, "7", b"7", np.uint8(7), np.str_("7")):
        assert key in db
        assert db.get(key) == {1, "é", -5}
    assert db.search([b"1", "-5", np.int16(-5), "é".encode()]) == [(7, 1.0, 3, 3)]
    assert db.discard("7", ["1"]) == 1
    db.put(b"7", ["1"])
    assert contents(db) == [(b"7", {"1"}, None)]


def test_subclasses_come_back_plain(both_kernels, db):
    class Colour(str, enum.Enum):
        RED = "red"

    level = enum.IntEnum("Level", "LOW").LOW
    db.put(np.int64(-3), [Colour.RED, level, np.uint64(2**64 - 1), np.bytes_(b"b"), np.str_("s")])
    assert typed(db) == {(int, -3)}
    assert typed(db.get(-3)) == typed(["red", 1, 2**64 - 1, b"b", "s"])


def test_metadata_round_trips(db):
    meta = {
        "plain": [None, True, 1, -1.5, math.inf, "é", b"\xff", 2**64 - 1, -(10**30)],
        "nested": {"a": [{"b": {}}, []]},
        1: "int",
        b"1": "bytes",
        None: "none",
        2**70: "huge",
    }
    converted = {"tuple": (1, 2), "array": np.arange(2), "n": np.float32(0.5), "b": np.True_}
    db.put_many([("x", [], meta), ("y", [], converted), ("empty", [], {}), ("none", [], None)])
    assert repr(db.meta("x")) == repr(meta)
    assert repr(db.meta("y")) == repr({"tuple": [1, 2], "array": [0, 1], "n": 0.5, "b": True})
    assert (db.meta("empty"), db.meta("none")) == ({}, None)


def test_what_is_returned_is_the_callers_own(make_index):
    db = make_index(buffer_from=0)
    db.put("x", [1, 2], meta={"a": [1]})
    db.meta("x")["a"].append(2)
    signature = db.signature("x")
    assert db.meta("x") == {"a": [1]}
    expected = db.hasher.signature([1, 2]).tolist()
    db.close()
    assert (signature.dtype, signature.tolist()) == (np.uint32, expected)


ROWS = [[0, 1, 1, 0, 0, 2], [1, 0, 0, 0, 0, 0]]
COLLECTIONS = {
    "tuple": lambda: (5, 1, 2, 1),
    "generator": lambda: (n for n in (1, 2, 5)),
    "dict keys": lambda: dict.fromkeys([1, 2, 5]).keys(),
    "int8": lambda: np.array([1, 2, 5], np.int8),
    "uint64": lambda: np.array([1, 2, 5], np.uint64),
    "big-endian": lambda: np.array([1, 2, 5], ">i4"),
    "strided": lambda: np.array([5, 0, 2, 0, 1])[::-2],
    "read-only": lambda: np.frombuffer(b"\1\2\5", np.uint8),
    "unicode array": lambda: np.array(["1", "2", "5"]),
    "bytes array": lambda: np.array([b"1", b"2", b"5"], "S4"),
    "object array": lambda: np.array([1, "2", b"5"], object),
    "series": lambda: pd.Series([1, 2, 5, 5], index=[9, 8, 7, 6]),
    "series of text with gaps": lambda: pd.Series(["1", None, "2", "5"]),
    "series of Int64 with gaps": lambda: pd.Series([1, None, 2, 5], dtype="Int64"),
    "series of numbers with gaps": lambda: pd.Series([1, None, 2, 5]),
    "group without the gaps": lambda: pd.Series([1, 2, 5, None]).groupby([*"aaab"]).get_group("a"),
    "polars series with gaps": lambda: pl.Series([1, None, 2, 5]),
    "polars series of text with gaps": lambda: pl.Series(["1", None, "2", "5"]),
    "arrow views with gaps": lambda: pa.chunked_array([["1", None, "2", "5"]], pa.string_view()),
    "categorical": lambda: pd.Series(["1", "2", "5", "unused"], dtype="category")[:3],
    "pandas index": lambda: pd.Index([1, 2, 5]),
    "arrow array": lambda: pa.array([1, None, 2, 5]),
    "arrow column": lambda: pa.chunked_array([["1"], [None, "2", "5"]]),
    "arrow dictionary": lambda: pa.array(["1", "2", "5", None]).dictionary_encode(),
    "arrow list with gaps": lambda: pa.array([[1, 2, None, 5]])[0],
    "sparse matrix row": lambda: sparse.csr_matrix(ROWS)[0],
    "sparse array row": lambda: sparse.csr_array(ROWS)[[0]],
    "sparse with a stored zero": lambda: sparse.csr_matrix(([1, 1, 0, 1], [1, 2, 3, 5], [0, 4])),
}


def test_any_collection_goes_in(both_kernels, db):
    with db.transaction() as tx:
        for name, make in COLLECTIONS.items():
            tx.put(name, make())
            assert sorted(map(int, tx.get(name))) == [1, 2, 5], name
            assert tx.search(make()) == [(name, 1.0, 3, 3)]
            assert tx.discard(name, make()) == tx.add(name, make()) == 3
            assert tx.drop_features(make()) == 1


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_a_table_is_not_taken_for_its_names(db, make):
    db.put("a", text="title")
    with pytest.raises(lshdb.InvalidTypeError, match="pass one column"):
        db.search_many(texts=make({"title": ["some words"]}))


def test_tables_go_in(db):
    frame = pd.DataFrame({"key": ["a", "b"], "elements": [[1, 2], [2]]})
    table = pa.table({"key": ["c"], "elements": [["x", "y"]], "meta": [{"n": 1}]})
    db.put_many(frame.itertuples(index=False))
    db.put_many(zip(*table.columns, strict=True))
    db.put_many(pd.DataFrame({"group": ["d", "d"], "n": [3, 4]}).groupby("group")["n"])
    db.put_many(pd.Series({"e": [5]}))
    db.put_many(enumerate(sparse.csr_matrix(ROWS)))
    db.add_feature("z", np.arange(2))
    assert contents(db) == [
        ("a", {1, 2}, None),
        ("b", {2}, None),
        ("c", {"x", "y"}, {"n": 1}),
        ("d", {3, 4}, None),
        ("e", {5}, None),
        (0, {1, 2, 5, "z"}, None),
        (1, {0, "z"}, None),
    ]


def test_batches_of_queries_go_in(db):
    db.put_many({"a": [1, 2], "b": [0], "t": ["one two"]})
    for queries in (
        sparse.csc_matrix(ROWS),
        sparse.coo_array(ROWS),
        np.array([[1, 2], [0, 0]]),
        pd.Series([[1], [0]]),
        pa.array([[1], [0]]),
    ):
        assert list(map(keys_of, db.search_many(queries))) == [["a"], ["b"]]
    for column in (np.array, pd.Series, pa.array):
        assert list(map(keys_of, db.search_many(texts=column(["One two", "x"])))) == [["t"], []]


def test_hits_make_a_data_frame(db):
    db.put_many({"a": [1, 2, 3], "b": [2]})
    hits = db.search([1, 2])
    assert all(isinstance(hit, lshdb.Hit) for hit in hits)
    assert list(map(type, hits[0])) == [str, float, int, int]
    assert pd.DataFrame(hits).to_dict("list") == {
        "key": ["a", "b"],
        "score": [1.0, 0.5],
        "overlap": [2, 1],
        "size": [3, 1],
    }


@pytest.mark.parametrize("make", [np.array, pd.Series, pl.Series, pa.array])
@pytest.mark.parametrize("vector", [[0, 1, 1, 0, 1], [1, 1, 1], [0, 3, 0, 0, 2, 0]], ids=str)
def test_a_vector_in_place_of_a_set_draws_a_warning(db, make, vector):
    for call in (
        lambda given: db.put("k", given),
        lambda given: db.put_many([("k", given)]),
        lambda given: db.add("k", given),
        db.search,
        db.hasher.signature,
    ):
        with pytest.warns(UserWarning, match="np.flatnonzero") as caught:
            call(make(vector))
        assert [warning.filename for warning in caught] == [__file__]
    assert db.get("k") == set(vector)


@pytest.mark.filterwarnings("error")
def test_ordinary_arrays_draw_no_warning(db):
    for elements in ([0, 1], [0, 1, 2], [1, 1, 5], [1, 8, 0, 0, 0], [0, 0, 0, 8], ["0", "1", "1"]):
        db.put("k", np.array(elements))
        assert db.get("k") == set(elements)
    db.hasher.signatures(sparse.csr_matrix([[1, 1, 0, 0, 0], [0, 1, 0, 0, 0]]))


def test_a_vector_of_bools_or_floats_is_refused_with_the_way_out(db):
    for vector in (np.array([True, False]), np.array([0.0, 1.0])):
        with pytest.raises(lshdb.InvalidTypeError, match=r"np\.flatnonzero"):
            db.put("k", vector)


@pytest.mark.filterwarnings("error")
def test_a_text_shorter_than_a_shingle_warns_if_it_finds_nothing(db, make_index):
    db.put_many(texts={"long": "the ferry from Oslo is late", "short": "to Bergen"})
    with pytest.warns(UserWarning, match=r"shorter than a shingle.*3 words"):
        assert db.search(text="from Oslo") == []
    with pytest.warns(UserWarning, match="shorter than a shingle"):
        assert db.search_many(texts=iter(["ferry from Oslo", "Oslo!"]))[1] == []
    with pytest.warns(UserWarning, match="5 characters"):
        make_index(tokenizer=lshdb.Tokenizer("char", 5)).search(text="Oslo")
    assert keys_of(db.search(text="to Bergen")) == ["short"]
    assert db.search(text="no such words") == db.search(text="") == []
    assert db.put_if_new("new", text="from Oslo") is None
    assert lshdb.dedup(["far away"], against=db).kept == ["far away"]
