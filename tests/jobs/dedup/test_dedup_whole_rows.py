"""Which parts of a row `dedup` compares, and the marks that it can add."""

import json

import pytest

import lshdb

pytestmark = pytest.mark.filterwarnings("ignore::lshdb.files.InputWarning")

LONG = " ".join(f"word{number}" for number in range(200))
FOLDER = "https://example.org/" + "/".join(f"level-{number}" for number in range(20))


def chat(*turns, **more):
    roles = ["user", "assistant"] * len(turns)
    messages = [
        {"role": role, **(turn if isinstance(turn, dict) else {"content": turn})}
        for role, turn in zip(roles, turns, strict=False)
    ]
    return {"messages": messages, **more}


def call(id, /, **arguments):
    function = {"name": "book", "arguments": json.dumps(arguments)}
    return {"content": "", "tool_calls": [{"id": id, "function": function}]}


# A row, one that differs from it in content, and perhaps a copy of it that is spelt otherwise.
ROWS = {
    "a call's arguments": (
        chat("Get me a table.", call("c1", seats=2, id=7)),
        chat("Get me a table.", call("c1", seats=2, id=8)),
        chat("Get me a table.", call("c2", id=7, seats=2)),
    ),
    "reasoning": (
        chat(LONG, {"content": "Four.", "reasoning": "Two and two."}),
        chat(LONG, {"content": "Four.", "reasoning": "Half of eight."}),
    ),
    "an answer after a long context": (chat(LONG, "Yes."), chat(LONG, "No."), chat(LONG, "yes")),
    "a question after a long context": (
        chat(f"{LONG}\nIs the pool open?", "Yes."),
        chat(f"{LONG}\nMay dogs come?", "Yes."),
    ),
    "the order of turns": (chat("Hot", "Cold"), chat("Cold", "Hot")),
    "a nested value": (
        {"cart": [{"item": "pen", "value": 2}]},
        {"cart": [{"item": "ink", "value": 2}]},
        {"cart": [{"value": 2, "item": "pen", "note": None}]},
    ),
    "a nested name": ({"poll": {"for": 3}}, {"poll": {"against": 3}}),
    "a picture's path": (chat("Who is it?", image="a/1.png"), chat("Who is it?", image="a/2.png")),
    "a recording's path": ({"text": LONG, "path": "1.wav"}, {"text": LONG, "path": "2.wav"}),
    "a picture's bytes": (
        {"text": "A cat", "photo": {"bytes": b"\x89PNG\0" + bytes(range(256)) * 9 + b"a"}},
        {"text": "A cat", "photo": {"bytes": b"\x89PNG\0" + bytes(range(256)) * 9 + b"b"}},
    ),
    "choices": (
        {"text": "Pick the odd one.", "choices": ["Oak", "Rose"]},
        {"text": "Pick the odd one.", "choices": ["Rose", "Oak"]},
    ),
    "a label": ({"text": LONG, "label": 0}, {"text": LONG, "label": 1}),
    "a date beside a short text": (
        {"Date": "2025-01-31", "Text": "Fee for the gym", "Amount": "-20.00"},
        {"Date": "2025-02-28", "Text": "Fee for the gym", "Amount": "-20.00"},
    ),
    "an amount beside a short text": (
        {"Date": "2025-01-31", "Text": "Fee for the gym", "Amount": "-20.00"},
        {"Date": "2025-01-31", "Text": "Fee for the gym", "Amount": "20.00"},
    ),
    "the end of a URL": ({"url": f"{FOLDER}/a"}, {"url": f"{FOLDER}/b"}),
    "the case of a code": ({"clip": "aB3dE"}, {"clip": "Ab3De"}),
    "a path with spaces": ({"scan": f"{FOLDER[8:]}/a b.tif"}, {"scan": f"{FOLDER[8:]}/a c.tif"}),
}


@pytest.mark.parametrize("rows", ROWS.values(), ids=ROWS)
def test_a_row_that_differs_in_content_stays(rows, tmp_path):
    first, other, *spelt_otherwise = rows
    copies = [first, *spelt_otherwise]
    assert lshdb.dedup([first, other, *copies]).kept == [first, other]
    assert lshdb.dedup([other, *copies], against=[first]).kept == [other]
    with lshdb.open(tmp_path / "db", create=True) as db:
        lshdb.dedup([first], against=db, add=True)
        assert lshdb.dedup([other, *copies], against=db).kept == [other]


def test_where_when_and_how_well_are_left_out_and_counted():
    def page(number):
        fetched = {"url": f"{FOLDER}/{number}", "date": f"200{number}", "crawlId": number}
        return {"text": LONG, **fetched, "language_score": number / 9, "meta": {"n": number}}

    steps = []
    rows = [{"id": id, **page(number)} for id, number in enumerate([1, 2, 1, 3])]
    assert lshdb.dedup(rows, progress=steps.append).kept == rows[:1]
    assert any(step.note.startswith("in 2 drops a field that was left out") for step in steps)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_frame_is_marked(library):
    module = pytest.importorskip(library)
    make = module.table if library == "pyarrow" else module.DataFrame
    columns = {"id": [7, 8, 9], "text": ["one two", "three", "One two!"]}
    marks = {"dedup_group": [0, 1, 0], "dedup_kept": [True, True, False]}
    marked = lshdb.dedup(make(columns), mark=True).kept
    assert marked.equals(make(columns | marks))
    assert lshdb.dedup(columns, mark=True).kept == columns | marks
    with pytest.raises(lshdb.InvalidValueError, match="already has a field 'dedup_group'"):
        lshdb.dedup(marked, mark=True)


def test_a_list_is_marked_and_old_rows_are_not_counted(tmp_path):
    result = lshdb.dedup(["a", "b", "b"], tmp_path / "out.jsonl", against=["a"], mark=True)
    assert [tuple(row.values()) for row in result.kept] == [
        ("a", 0, False),
        ("b", 1, True),
        ("b", 1, False),
    ]
    assert list(map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())) == result.kept
