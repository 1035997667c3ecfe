"""A dataset loses the rows that `lshdb.dedup` drops from the same table."""

import datetime
import decimal
import json
import random
import time
import warnings
from functools import partial

import loopback  # noqa: F401  (before Ray)
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import ray

import lshdb
from lshdb.distributed import dedup
from lshdb.distributed.deduplication import driver, tasks

pytestmark = [
    pytest.mark.usefixtures("nodes"),
    pytest.mark.filterwarnings("ignore::lshdb.InputWarning"),
]


def corpus(seed, count=150):
    """Near-copies, a long chain of them, many exact ones, and rows without text."""
    rng, texts = random.Random(seed), ["", "", None, "Oslo to Rome", "Rome to Oslo"]

    def words(number):
        return [f"w{rng.randrange(10**6)}" for _ in range(number)]

    for _ in range(count):
        base = words(rng.choice([2, 8, 30, 60]))
        texts += (" ".join(base[rng.choice([0, 1, 3, 9]) :]) for _ in range(rng.randint(1, 4)))
    line = words(400)
    texts += (" ".join(line[start : start + 40]) for start in range(0, 360, 3))
    texts += [" ".join(words(20))] * 500
    rng.shuffle(texts)
    stars = rng.sample(range(len(texts)), len(texts))
    return pa.table(
        {"id": [f"{seed}-{n}" for n in range(len(texts))], "text": texts, "stars": stars}
    )


def dataset(table, blocks=5):
    parts = np.array_split(np.arange(len(table)), blocks)
    return ray.data.from_arrow([table.slice(part[0], len(part)) for part in parts])


def blocks_of(cleaned):
    return ray.get([ref for some in cleaned.iter_internal_ref_bundles() for ref in some.block_refs])


def rows_of(cleaned):
    return [row for block in blocks_of(cleaned) for row in block.to_pylist()]


def lines(path):
    return list(map(json.loads, path.read_text().splitlines()))


@pytest.mark.parametrize(
    "options",
    [
        {"on": "text"},
        {"keep": "max:stars"},
        {"keep": "min:stars", "strict": True},
        {"keep": "longest", "on": "text", "threshold": 0.4},
        {"keep": "last", "on": "text", "threshold": 1},
    ],
    ids=str,
)
def test_the_same_drops(options, tmp_path, monkeypatch):
    if options.get("keep") == "max:stars":
        monkeypatch.setattr(driver, "_PART_BYTES", 1000)  # a part for each block
    table = corpus(0)
    expected = lshdb.dedup(table, **options)
    cleaned = dedup(dataset(table), dropped=tmp_path / "why.jsonl", **options)
    assert pa.concat_tables(blocks_of(cleaned)) == expected.kept
    assert lines(tmp_path / "why.jsonl") == expected.dropped.to_pylist()
    assert 500 < len(expected.dropped) < len(table) - 100


def test_older_rows_and_a_test_set(tmp_path):
    table = corpus(1)
    old = table.take(np.arange(0, 900, 9)).rename_columns(["id", "body", "stars"])
    texts = sorted({text for text in table["text"].to_pylist() if text}, key=len)
    passages = [" ".join(text.split()[:5]) for text in texts[100::20]]
    (tmp_path / "test.jsonl").write_text("".join(f'{{"question": "{p}"}}\n' for p in passages))
    options = {"containing": tmp_path / "test.jsonl", "keep": "min:stars"}
    with warnings.catch_warnings(record=True) as theirs:
        warnings.simplefilter("always")
        expected = lshdb.dedup(table, against=old, **options)
    with pytest.warns(lshdb.InputWarning, match="a common phrase") as ours:
        cleaned = dedup(
            dataset(table), against=dataset(old, 2), dropped=tmp_path / "why.jsonl", **options
        )
    assert rows_of(cleaned) == expected.kept.to_pylist()
    assert lines(tmp_path / "why.jsonl") == expected.dropped.to_pylist()
    assert all(expected.counts.values())
    doubts = [
        {str(w.message) for w in some if "phrase" in str(w.message)} for some in (ours, theirs)
    ]
    assert doubts[0] == doubts[1]


def test_columns_and_types_are_kept_and_no_row_comes_here(monkeypatch):
    secret = "words that no other object has"
    table = pa.table(
        {
            "text": pa.array([secret, "b", secret, "c"], pa.large_string()),
            "small": pa.array([1, None, 3, 4], pa.int8()),
            "single": pa.array([0.1, None, 2, 3], pa.float32()),
            "when": pa.array([1, 2, 3, None], pa.timestamp("ns", "Europe/Oslo")),
            "day": [datetime.date(2020, 1, n) for n in range(1, 5)],
            "money": [decimal.Decimal("1.50")] * 4,
            "label": pa.array(["x", "y", "x", None]).dictionary_encode(),
            "image": [b"\xff", b"", None, b"\0"],
            "nested": [{"a": [1]}, {"a": []}, None, {"a": None}],
            "map": pa.array([[("k", 1)], [], None, []], pa.map_(pa.string(), pa.int8())),
            "nothing": pa.nulls(4),
        },
        metadata={"origin": "test"},
    )
    given, fetched, get = dataset(table, 2), [], ray.get
    with monkeypatch.context() as patch:
        patch.setattr(ray, "get", lambda *a, **k: fetched.append(get(*a, **k)) or fetched[-1])
        cleaned = dedup(given, on="text")
        assert dedup(given).count() == 4
    assert fetched and secret not in repr(fetched) and "pyarrow.Table" not in repr(fetched)
    assert pa.concat_tables(blocks_of(cleaned)).equals(table.take([0, 1, 3]), check_metadata=True)


def test_pandas_blocks_stay_pandas():
    frame = pd.DataFrame(
        {
            "text": ["a b c", "d", "A b c.", "d"],
            "count": pd.array([1, None, 3, 4], "Int16"),
            "anything": [{1}, 2, "three", None],
        }
    )
    cleaned = dedup(
        ray.data.from_pandas([frame[:2], frame[2:2], frame[2:]]), on="text", keep="last"
    )
    kept = pd.concat(blocks_of(cleaned), ignore_index=True)
    pd.testing.assert_frame_equal(kept, frame[2:].reset_index(drop=True))


def test_first_means_first_whichever_block_is_ready_first():
    def rows(batch):
        time.sleep(0.5 * (batch["id"][0] == 0))
        return {"id": batch["id"], "text": ["the same text"] * len(batch["id"])}

    lazy = ray.data.range(6, override_num_blocks=3).map_batches(rows, batch_size=None)
    assert dedup(lazy).take_all() == [{"id": 0, "text": "the same text"}]
    assert not lazy.context.execution_options.preserve_order


@pytest.mark.parametrize(("name", "kept"), [("note", 6000), ("url", 4000)])
def test_all_parts_compare_the_same_fields(name, kept, monkeypatch):
    monkeypatch.setattr(driver, "_PART_BYTES", 1000)
    blocks = [
        [{"text": f"filler {n}"} for n in range(2000)],
        [{"text": f"text {n}", name: "one"} for n in range(2000)],
        [{"text": f"text {n}", name: "two"} for n in range(2000)],
    ]
    expected = lshdb.dedup([row for block in blocks for row in block]).kept
    assert len(expected) == kept
    assert rows_of(dedup(ray.data.from_arrow(list(map(pa.Table.from_pylist, blocks))))) == expected


@pytest.mark.parametrize("options", [{}, {"strict": True, "keep": "last"}], ids=str)
def test_templates_marks_and_notes_are_those_of_one_machine(options):
    rng = random.Random(0)

    def text(length):
        return " ".join("".join(rng.choices("abcdefgh", k=7)) for _ in range(length))

    texts = []
    for size in (2, 5, 30):
        head, tail, article = text(60), text(60), text(120).split()
        forms = [f"{head} {text(2)} {tail}" for _ in range(size)]
        texts += [*forms, f"By Ann Lee {forms[-1]}"]
        texts += (
            " ".join([*article[:n], text(1), *article[n:]]) for n in range(30, 30 + 2 * size, 2)
        )
    rng.shuffle(texts)
    table = pa.table({"text": texts, "url": [f"https://a.example/{n}" for n in range(len(texts))]})
    ours, theirs = [], []
    expected = lshdb.dedup(table, mark=True, progress=theirs.append, **options)
    marked = dedup(dataset(table), mark=True, progress=ours.append, **options)
    assert pa.concat_tables(blocks_of(marked)) == expected.kept
    assert 0 < expected.counts["dropped"] < len(texts) / 2
    notes = [step.note for step in ours if step.note]
    assert len(notes) == 2 and set(notes) <= {step.note for step in theirs}


def test_older_rows_with_other_fields():
    old = pa.table({"title": ["A", "B"], "text": ["one two", "three"]})
    new = pa.table({"text": ["one two", "four", "four", "four"], "label": [1, 2, 3, 3]})
    with pytest.warns(lshdb.InputWarning, match="fields that both have: 'text'"):
        cleaned = dedup(dataset(new, 2), against=dataset(old, 1))
    assert (
        rows_of(cleaned) == lshdb.dedup(new, against=old).kept.to_pylist() == new[1:3].to_pylist()
    )


def test_a_block_that_was_rebuilt_with_other_rows_is_not_cut(monkeypatch):
    rebuilt, scatter = ray.put(pa.table({"text": ["a", "a", "b"]})), driver.scatter

    def with_the_block_lost(function, count, *arguments):
        if function is tasks.drop_rows:
            arguments = (*arguments[:-1], rebuilt)
        return scatter(function, count, *arguments)

    monkeypatch.setattr(driver, "scatter", with_the_block_lost)
    with pytest.raises(lshdb.StateError, match="not deterministic"):
        dedup(ray.data.from_arrow(pa.table({"text": ["a", "b", "a"]})))


def test_tables_chats_and_sets_follow_the_same_rules():
    passage = " ".join(f"p{n}" for n in range(200))
    system = {"role": "system", "content": passage}
    for rows in (
        [{"context": passage, "question": f"what is {n % 30} for, {n % 30}?"} for n in range(90)],
        [
            {"messages": [system, {"role": "user", "content": f"what is {n % 3} for"}]}
            for n in range(9)
        ],
        [{"elements": [n % 2, 7, 8][:: 1 if n < 4 else -1]} for n in range(8)],
    ):
        expected = lshdb.dedup(rows).kept
        assert 1 < len(expected) < len(rows)
        assert rows_of(dedup(dataset(pa.Table.from_pylist(rows), 3))) == expected


def test_loose():
    passage = " ".join(f"p{n}" for n in range(50))
    rows = [{"passage": passage, "label": n % 2} for n in range(6)]
    given = dataset(pa.Table.from_pylist(rows), 2)
    assert rows_of(dedup(given)) == lshdb.dedup(rows).kept == rows[:2]
    assert rows_of(dedup(given, loose=True)) == lshdb.dedup(rows, loose=True).kept == rows[:1]


@pytest.mark.parametrize("shared", [200, 0])
def test_drops_that_share_only_boilerplate_are_doubted(shared):
    licence = " ".join(f"l{n}" for n in range(shared))
    bodies = [" ".join(f"{n}w{i}" for i in range(80)) for n in range(40)]
    texts = [f"{licence} {text}" for body in bodies for text in (body, f"{body} more")]
    table = pa.table({"text": texts + [f"{licence} file {n}" for n in range(30)]})
    said = []
    for clean in (partial(lshdb.dedup, table), partial(dedup, dataset(table))):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            clean(loose=True)
        said.append([str(w.message) for w in caught if w.category is lshdb.InputWarning])
    # Ray writes no report, so its advice names the table of drops.
    assert [message.replace("report=", "dropped=") for message in said[0]] == said[1]
    assert len(said[0]) == bool(shared)


def test_very_many_copies():
    common = " ".join(f"w{n}" for n in range(40))
    table = pa.table({"text": [f"{common} {n if n % 2 else ''}" for n in range(20_000)]})
    assert rows_of(dedup(dataset(table), keep="last")) == [{"text": f"{common} 19999"}]


def test_one_block_and_none(tmp_path):
    table = pa.table({"text": ["a", "b", "a"]})
    assert rows_of(dedup(ray.data.from_arrow(table))) == [{"text": "a"}, {"text": "b"}]
    with pytest.warns(lshdb.InputWarning, match="no row is left"):
        none = dedup(ray.data.from_arrow(table), against=ray.data.from_arrow(table))
    assert (none.count(), none.columns()) == (0, ["text"])
    empty = dedup(ray.data.from_arrow(table[:0]), dropped=tmp_path / "why.csv")
    assert (empty.count(), empty.columns()) == (0, ["text"])
    assert (tmp_path / "why.csv").read_text().split() == ["row,id,kept_row,kept_id,score,reason"]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"on": "txt"}, lshdb.InvalidValueError, "the dataset: .*txt"),
        ({"keep": "max:age"}, lshdb.InvalidValueError, "the dataset: .*age"),
        ({"keep": "best"}, lshdb.InvalidValueError, "keep must be"),
        ({"threshold": 0}, lshdb.InvalidValueError, "above 0"),
        ({"against": ["a"]}, lshdb.InvalidTypeError, "against must be a Ray Data dataset"),
        ({"containing_on": "a"}, lshdb.InvalidValueError, "goes with"),
    ],
)
def test_bad_arguments(options, error, words, tmp_path):
    given = ray.data.from_arrow(pa.table({"text": ["a"]}))
    with pytest.raises(error, match=words):
        dedup(given, dropped=tmp_path / "why.csv", **options)
    assert not list(tmp_path.iterdir())
