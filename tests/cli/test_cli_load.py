"""`load`: batches, bad lines, repeated keys, settings, and the way back through `export`."""

import math
import random
from pathlib import Path

import pytest

import lshdb
from lshdb.jobs.load import seen_keys


def numbered(count):
    return "".join(f'{{"key": {n}, "elements": [{n}, {n + 1}]}}\n' for n in range(count))


def test_load_reports_on_standard_error_only(sh):
    result = sh("load", "db", "-", stdin=numbered(3))
    assert result.out == ""
    assert "key from 'key'; elements from 'elements'" in result.err
    assert "loaded 3 sets" in result.err
    assert sh.stored() == {0: {0, 1}, 1: {1, 2}, 2: {2, 3}}


def test_a_file_that_is_wrong_from_the_start_makes_no_index(sh):
    assert "nope.csv: No such file" in sh("load", "db", "nope.csv", code=3).err
    result = sh.load(numbered(2) + "{oops\n", code=3)
    assert "in.jsonl, line 3: invalid JSON" in result.err
    assert "nothing was committed" in result.err
    assert not Path("db").exists()


def test_a_bad_line_says_what_was_committed_and_the_load_can_be_run_again(sh):
    result = sh.load(numbered(1250) + "{oops\n", "--batch", 500, code=3)
    assert "in.jsonl, line 1251: invalid JSON" in result.err
    assert "committed 1,000 sets, the last from in.jsonl, line 1000" in result.err
    assert len(sh.stored()) == 1000
    assert "replaced 1,000 sets" in sh.load(numbered(1250), "--batch", 500).err
    assert len(sh.stored()) == 1250


@pytest.mark.parametrize(
    "bad",
    [
        '{"key": 1.5, "elements": []}',
        '{"key": true, "elements": []}',
        '{"key": [1], "elements": []}',
        '{"key": "x", "elements": [1.5]}',
        '{"key": "x", "elements": [null]}',
        '{"key": "x", "elements": [["nested"]]}',
        '{"key": "x", "elements": ["\\ud800"]}',
        '{"key": "x", "elements": [], "meta": 5}',
    ],
)
def test_what_the_index_refuses_is_blamed_on_its_line(sh, bad):
    content = numbered(1) + bad + '\n{"key": "x", "elements": ["ok"]}\n'
    assert "in.jsonl, line 2: " in sh.load(content, code=3).err
    assert sh.stored() == {}
    assert "skipped 1 bad line" in sh.load(content, "--skip-bad").err
    assert sh.stored() == {0: {0, 1}, "x": {"ok"}}


@pytest.mark.parametrize(
    ("policy", "expected"), [("first", {"a"}), ("last", {"b"}), ("merge", {"a", "b"})]
)
def test_a_repeated_key_is_never_lost_silently(sh, policy, expected):
    records = [{"key": 7, "elements": ["a"]}, {"key": "7", "elements": ["b"]}]
    assert 'line 2: the key "7" came before. --number-rows' in sh.load(records, code=3).err
    assert "1 repeated key" in sh.load(records, "--repeats", policy, "--batch", 1).err
    assert list(sh.stored().values()) == [expected]


def test_seen_keys_agree_with_a_set(monkeypatch):
    monkeypatch.setattr(seen_keys, "_MIN_RECENT", 8)
    rng, remembered, model = random.Random(0), seen_keys.SeenKeys(), set()
    for _ in range(200):
        keys = rng.choices(range(2000), k=rng.randrange(40))
        repeats = [i for i, key in enumerate(keys) if key in model or key in keys[:i]]
        assert remembered.add([rng.choice([key, str(key)]) for key in keys]) == repeats
        model.update(keys)
    assert len(remembered) == len(model)


def test_a_large_load_ends_compacted(sh):
    for path, flags in (("db", []), ("loose", ["--no-compact"])):
        sh("load", path, sh.write("in.jsonl", numbered(30)), "--batch", 20, *flags)
    runs = [sh("info", p, "--json").rows[0]["tables"]["postings"]["runs"] for p in ("db", "loose")]
    assert runs == [1, 2]


@pytest.mark.parametrize(
    ("words", "flags", "size"), [(8, [], 1), (200, [], 3), (8, ["--tokenizer", "word:2"], 2)]
)
def test_the_tokenizer_suits_the_texts(sh, words, flags, size):
    result = sh.load([{"text": " ".join(f"w{n}" for n in range(words))}], *flags)
    assert flags or f"--tokenizer word:{size}" in result.err
    with lshdb.open("db") as db:
        assert db.config.tokenizer.size == size


def test_settings_must_match_an_index_that_has_sets(sh):
    sh.load("", "--seed", 1)
    sh.load(numbered(1), "--seed", 5, "--minhash", "2x8", "--alsh", "off")
    sh.load(numbered(2), "--seed", 5)
    assert "made with --seed 5" in sh.load(numbered(3), "--seed", 6, code=2).err
    assert "--minhash" in sh.load(numbered(3), "--minhash", "many", code=2).err
    assert len(sh.stored()) == 2


def typed(value):
    if isinstance(value, dict):
        return {typed(key): typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [typed(item) for item in value]
    return type(value), "nan" if isinstance(value, float) and math.isnan(value) else value


def contents(path):
    with lshdb.open(path, readonly=True) as db:
        sets = [(typed(k), set(map(typed, db.get(k))), typed(db.meta(k))) for k in db]
        return db.config, sets


def test_export_then_load_gives_an_equal_index(sh):
    values = [
        "a",
        "",
        " é😀 ",
        "\x1b\0\x85\u2028\r\n",
        "$bytes",
        b"\xff\0",
        b"b",
        0,
        -1,
        2**64,
        "7",
    ]
    metas = [
        None,
        {},
        {"n": 1, "f": 1.0, "t": True, "none": None, "list": [1, [b"x", {"deep": "é"}]]},
        {"nan": math.nan, "inf": -math.inf, "big": 2**63},
        {1: "int key", b"k": "bytes key"},
        {"$bytes": "not a tag"},
        {"inner": {"$map": [[1, 2]]}, "key": "k", "text": "t"},
    ]
    config = lshdb.Config(seed=9, alsh=None, tokenizer=lshdb.Tokenizer(unit="char", size=4))
    with lshdb.open("old", create=True, config=config) as db:
        for n, key in enumerate([*values, 10**700]):
            db.put(key, [*values, -(10**700)][:n], meta=metas[n % len(metas)])
        db.put("text", text="some words")
    exported = sh("export", "old")
    flags = exported.err.partition("load this with ")[2].split()
    sh("load", "new", "-", *flags, stdin=exported.out)
    assert contents("new") == contents("old")
    assert sh("export", "new").out == exported.out
