"""Loading Arrow lists and matrices from their buffers, against the same rows as Python lists."""

import gc
import random
import warnings
from itertools import count

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import lshdb
from lshdb import kernels
from lshdb.arrays import ListColumn
from lshdb.files.formats.arrow.lists import list_column
from lshdb.kernels import _core, reference

WORDS = ["", "a", " b ", "café", "日本", "x\0y", "long" * 40, *(f"w{n}" for n in range(30))]
BLOBS = [word.encode() + b"\xff" for word in WORDS]
VALUES = [
    *((kind, WORDS) for kind in (pa.string(), pa.large_string(), pa.string_view())),
    *((kind, BLOBS) for kind in (pa.binary(), pa.large_binary(), pa.binary_view())),
    (pa.binary(2), [b"ab", b"\0\0", b"\xff7"]),
    (pa.int8(), [-128, -1, 5, 127]),
    (pa.uint32(), [2, 9, 2**32 - 1]),
    (pa.int64(), [-(2**63), -7, 0, 10, 2**63 - 1]),
    (pa.uint64(), [3, 2**63, 2**64 - 1]),
    (pa.dictionary(pa.int16(), pa.string()), WORDS),
    (pa.dictionary(pa.int32(), pa.int64()), [-4, 8, 2**40]),
]
MATRIX = np.array([[1, 0, 1, 0], [0, 1, 1, 1], [0, 0, 0, 0]])
COLUMNS = [{0, 2}, {1, 2, 3}, set()]
NUMBERS = count()


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def buffered(monkeypatch):
    """The number of rows in each column that reached the kernels as buffers."""
    sizes, kernel = [], kernels.column_sources
    monkeypatch.setattr(
        kernels, "column_sources", lambda column: sizes.append(len(column)) or kernel(column)
    )
    return sizes


def outcome(source, **options):
    """What a load returns or raises, what it warns of, and the sets that it leaves."""
    with lshdb.open(f"{next(NUMBERS)}.lshdb", create=True) as db:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = lshdb.load(db, source, **options)
            except lshdb.InputError as error:
                result = error.line, error.cause
        said = [str(warning.message).split(": ", 1)[-1] for warning in caught]
        return result, said, {key: db.get(key) for key in db}


def sets_of(source, **options):
    _, said, sets = outcome(source, **options)
    assert said == []
    return list(sets.values())


def random_rows(values, gaps=True, count=40):
    rng = random.Random(len(values))
    rows = [rng.choices(values, k=rng.randrange(6)) for _ in range(count)]
    return [None if gaps and rng.random() < 0.15 else row for row in rows]


@pytest.mark.parametrize(("kind", "values"), VALUES, ids=lambda value: str(value)[:20])
@pytest.mark.parametrize("lists", [pa.list_, pa.large_list, pa.list_view, pa.large_list_view])
def test_buffers_give_the_sources_of_the_lists(kind, values, lists):
    rows = random_rows(values)
    array = pa.array(rows, lists(kind))
    for part, wanted in (
        (array, rows),
        (array[7:29], rows[7:29]),
        (array[5:5], []),
        (pa.chunked_array([array[20:], array[:3]]), rows[20:] + rows[:3]),
    ):
        column = list_column(part)
        assert list(column) == [row or [] for row in wanted]
        assert list(column.missing) == [at for at, row in enumerate(wanted) if row is None]
        sources = [reference.element_source(row or []) for row in wanted]
        assert _core.column_sources(column) == reference.column_sources(column) == sources
        assert _core.column_sources(column[2:9]) == sources[2:9]


def test_values_under_a_null_list_are_no_elements():
    mask = pa.array([False, True, False])
    ragged = pa.ListArray.from_arrays([0, 2, 4, 6], pa.array([2, 3, 4, None, 6, 7]), mask=mask)
    fixed = pa.FixedSizeListArray.from_arrays(pa.array(range(2, 8)), 2, mask=mask)
    assert list(list_column(ragged)) == list(list_column(fixed)) == [[2, 3], [], [6, 7]]


@pytest.mark.parametrize(
    "column",
    [
        ListColumn(np.array([0, 3]), np.arange(2)),
        ListColumn(np.array([2, 1]), np.arange(2)),
        ListColumn(np.array([0, 1], np.int32), np.arange(2)),
        ListColumn(np.array([0, 1]), np.zeros(4, np.uint8), np.array([0, 5])),
        ListColumn(np.array([0, 1]), np.zeros(4, np.uint8), np.array([-1, 2])),
        ListColumn(np.array([0, 2]), np.zeros(4, np.uint8), np.array([0, 2])),
    ],
)
def test_the_core_refuses_offsets_that_leave_their_buffer(column):
    with pytest.raises(ValueError, match="offsets"):
        _core.column_sources(column)


def as_parquet(table):
    pq.write_table(table, "sets.parquet", row_group_size=16)
    return "sets.parquet"


CARRIERS = {
    "table": lambda table: table,
    "parquet": as_parquet,
    "pandas": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
}


@pytest.mark.parametrize("carrier", CARRIERS)
@pytest.mark.parametrize(("kind", "values"), [VALUES[at] for at in (0, 3, 10, 11)], ids=str)
def test_every_carrier_loads_as_its_rows_do(carrier, kind, values, buffered):
    rows = random_rows(values)
    table = pa.table({"key": range(100, 140), "elements": pa.array(rows, pa.list_(kind))})[3:]
    wanted = outcome(table.to_pylist())
    assert wanted[2] == {key: set(row or ()) for key, row in enumerate(rows[3:], 103)}
    assert buffered == []
    assert outcome(CARRIERS[carrier](table)) == wanted
    assert sum(buffered) == len(table)


@pytest.mark.parametrize("options", [{}, {"skip_bad": True}, {"repeats": "merge"}], ids=str)
@pytest.mark.parametrize(
    "columns",
    [
        {"key": ["a", "b", "c"], "elements": [["x"], ["y", None], ["z"]]},
        {"key": ["a", None, None], "elements": [["x"], ["y"], None]},
        {"key": ["a", "b", "a"], "elements": [["x"], None, ["z"]]},
        {"key": ["a", "b" * 70_000], "elements": [[4], [5]]},
        {"key": ["a", "b"], "elements": [[1.5], [2.0]]},
        {"key": ["a", "b"], "elements": [[[4]], [[5]]]},
        {"key": ["a", "b"], "elements": pa.array([[], None], pa.list_(pa.string()))},
        {"id": ["a", "b"], "elements": [["x"], None], "text": [None, "one two three four"]},
        {"id": ["a", "b"], "elements": [["x"], None], "Elements": [None, ["y"]]},
    ],
)
def test_bad_and_missing_cells_fare_as_in_python_lists(columns, options):
    table = pa.table(columns)
    options = {"tokenizer": "word:3", **options}
    assert outcome(table, **options) == outcome(table.to_pylist(), **options)


def test_strings_that_are_not_utf8_are_refused():
    strings = pa.array([b"ok", b"\xc3", b"\xa9"]).view(pa.string())
    table = pa.table({"key": ["a"], "elements": pa.ListArray.from_arrays([0, 3], strings)})
    assert list_column(table["elements"]) is None
    (_, cause), _, sets = outcome(as_parquet(table), elements_field="elements")
    assert "cannot be read" in cause and sets == {}


@pytest.mark.parametrize(
    "make",
    [
        np.array,
        lambda matrix: matrix != 0,
        lambda matrix: matrix.astype(np.float32),
        pd.DataFrame,
        lambda matrix: pd.DataFrame(matrix).astype({0: bool, 1: "Int64"}),
        lambda matrix: pl.DataFrame(matrix, orient="row"),
        lambda matrix: pa.table(list(matrix.T), names=list("abcd")),
        *(sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix, sparse.dok_matrix),
        lambda matrix: sparse.lil_array(matrix * 2.5),
    ],
)
def test_a_matrix_means_the_same_to_a_load_a_search_and_a_sketch(make, db):
    matrix = make(MATRIX)
    assert sets_of(matrix) == COLUMNS
    db.put_many(enumerate(COLUMNS))
    assert db.search_many(matrix) == db.search_many(COLUMNS)
    assert np.array_equal(db.hasher.signatures(matrix), db.hasher.signatures(COLUMNS))
    with pytest.raises(lshdb.InvalidTypeError, match=r"lshdb\.load"):
        db.put_many(matrix)
    assert len(db) == 3


def test_a_sparse_matrix_loads_from_its_buffers_in_batches(buffered):
    matrix = sparse.random(4500, 300, density=0.02, format="csr", random_state=0)
    assert sets_of(matrix) == [set(np.flatnonzero(row).tolist()) for row in matrix.toarray()]
    assert sum(buffered) == 4500 and len(buffered) > 1


def test_stored_zeros_and_cancelling_entries_are_no_elements(db):
    matrix = sparse.csr_matrix(([1, 0, 2, -2, 3], [5, 1, 2, 2, 0], [0, 4, 5]), shape=(2, 6))
    assert sets_of(matrix) == [{5}, {0}]
    db.put_many(enumerate(matrix))
    assert [db.get(0), db.get(1)] == [{5}, {0}]
    assert matrix.nnz == 5  # The caller's matrix is as it was.


def test_a_sparse_matrix_with_nan_is_refused_at_its_row():
    (line, cause), _, sets = outcome(sparse.csr_matrix([[1, 0], [0, 0], [0, np.nan]]))
    assert (line, sets) == (3, {}) and "NaN" in cause


def test_a_frame_of_flags_keeps_its_labels_and_obeys_options():
    frame = pd.DataFrame(MATRIX, index=list("xyz"), columns=list("abcd"))
    assert outcome(frame)[2] == dict(zip("xyz", COLUMNS, strict=True))
    assert sets_of(frame, column="a") == [{0, 1}]


def test_other_dense_matrices_list_their_elements_and_counts_draw_a_warning():
    assert sets_of(np.array([[7, 3, 0, 0], [1, 9, 4, 0]])) == [{7, 3, 0}, {1, 9, 4, 0}]
    for vectors in (np.array([[0, 2, 0, 1], [3, 0, 0, 1]]), list(MATRIX), MATRIX.tolist()):
        _, [warning], sets = outcome(vectors)
        assert "matrix != 0" in warning
        assert list(sets.values()) == [set(row) for row in vectors]


def test_dedup_compares_the_columns_of_a_matrix():
    doubled = np.vstack([MATRIX[:2], MATRIX[:2]])
    assert np.array_equal(lshdb.dedup(doubled).kept, MATRIX[:2])
    assert np.array_equal(lshdb.dedup(sparse.coo_matrix(doubled)).kept.toarray(), MATRIX[:2])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.Table.from_pylist])
def test_an_iterable_of_frames_gives_their_rows(frame):
    rows = [{"id": f"k{n}", "elements": [f"w{n}", "all"]} for n in range(7)]
    rows.append(rows[0])
    chunks = [frame(rows[at : at + 3]) for at in range(0, 8, 3)]
    assert outcome(iter(chunks)) == outcome(rows)
    assert outcome(chunks, repeats="first") == outcome(rows, repeats="first")


def test_a_load_leaves_the_garbage_collector_alone():
    states = set()

    def rows():
        for number in range(20_000):
            states.add((gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()))
            yield {"key": number, "elements": [number]}

    before = gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()
    assert lshdb.load("db", rows()).sets == 20_000
    assert states == {before}


def test_a_load_says_when_it_departs_from_the_default_tokenizer():
    _, [warning], _ = outcome(["The ferry leaves at noon"])
    assert "tokenizer='word:1'" in warning and "put_many" in warning
    assert sets_of(["The ferry leaves"], tokenizer="word:1") == [{"the", "ferry", "leaves"}]
    assert len(sets_of([" ".join(f"w{n}" for n in range(50))])[0]) == 48
