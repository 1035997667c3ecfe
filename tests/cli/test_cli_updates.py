"""Commands that change or look after an index."""

import random
from pathlib import Path

import pytest

import lshdb


def test_add_discard_delete_and_get(shop):
    assert "added 1 element" in shop("add", "db", "7", "tea", "figs").err
    shop("add", "db", "new", "--", "-x")
    assert "discarded 1 element" in shop("discard", "db", "ann", "jam", "absent").err
    assert "'nobody'" in shop("discard", "db", "nobody", "jam", code=1).err
    assert "deleted 1 set" in shop("delete", "db", "bob", "nobody", code=1).err
    assert shop.stored() == {"ann": {"tea", "milk"}, 7: {"tea", "figs"}, "new": {"-x"}}
    assert shop("get", "db", "ann", "--json").rows == [
        {"key": "ann", "elements": ["milk", "tea"], "meta": {"city": "Oslo", "age": 30}}
    ]
    assert shop("get", "db", "ann", "bob", code=1).out == ""


def test_apply_takes_every_operation_as_words_or_json(shop):
    updates = """
        # a comment
        put cy "green tea" figs
        {"op": "put", "key": "doc", "text": "Hello", "meta": {"n": 1}}
        add cy nuts
        {"op": "discard", "key": "cy", "elements": ["figs"]}
        delete bob
        add_feature salt ann cy
        {"op": "drop_features", "elements": ["tea", "milk"]}
    """
    assert "applied 7 updates" in shop("apply", "db", stdin=updates).err
    assert shop.stored() == {
        "ann": {"jam", "salt"},
        7: set(),
        "cy": {"green tea", "nuts", "salt"},
        "doc": {"hello"},
    }


def test_apply_agrees_with_a_dict_of_sets(sh):
    rng, model, lines = random.Random(4), {}, []
    for _ in range(1000):
        op = rng.choice(["add"] * 5 + ["discard"] * 3 + ["delete"])
        key, element = f"k{rng.randrange(20)}", f"e{rng.randrange(20)}"
        lines.append(f"delete {key}" if op == "delete" else f"{op} {key} {element}")
        if op == "add":
            model.setdefault(key, set()).add(element)
        elif op == "discard":
            model.get(key, set()).discard(element)
        else:
            model.pop(key, None)
    sh("apply", "db", sh.write("updates", "\n".join(lines)), "--create", "--batch", 97)
    assert sh.stored() == model


@pytest.mark.parametrize(
    "bad",
    [
        "frobnicate a",
        "delete a b",
        'add a "open',
        '{"op": "add", "key": "a"}',
        '{"op": "add", "key": "a", "elements": "abc"}',
        '{"op": "add", "key": "a", "elements": [0.5]}',
        '{"op": "put", "key": "a", "elements": [], "metta": {}}',
    ],
)
def test_a_bad_update_rolls_back_its_batch(sh, bad):
    updates = f"add a 1\nadd a 2\nadd a 3\n{bad}\nadd a 5\n"
    result = sh("apply", "db", "--create", "--batch", 2, stdin=updates, code=3)
    assert "error: standard input, line 4: " in result.err
    assert "committed 2 updates, up to standard input, line 2" in result.err
    assert sh.stored() == {"a": {"1", "2"}}
    assert "skipped 1 bad line" in sh("apply", "db", "--skip-bad", stdin=updates).err
    assert sh.stored() == {"a": {"1", "2", "3", "5"}}


def test_compact_reindex_and_backup_keep_the_sets(shop):
    before = shop.stored()
    shop("compact", "db")
    shop("reindex", "db", "--minhash", "2x8", "--postings", "off")
    [info] = shop("info", "db", "--json").rows
    assert (info["sets"], info["elements"]) == (3, 8)
    assert info["config"]["minhash"] == {"rows": 2, "count": 8}
    assert "minhash\t2x8" in shop("info", "db").out
    assert "postings" in shop("search", "db", "tea", "--method", "exact", code=2).err
    shop("backup", "db", "copy")
    assert shop.stored() == shop.stored("copy") == before


def test_check_and_salvage(sh):
    sh.load([{"key": n, "elements": [f"element-{n}-{m}" for m in range(5)]} for n in range(50)])
    sh("compact", "db")
    assert "is sound" in sh("check", "db").err
    whole = sh("export", "db").rows
    assert sh("export", "db", "--salvage").rows == whole
    with lshdb.open("db") as db, db._view() as view:
        [members] = map(bytes, view.chunks(17))
    damaged = members[:-1] + bytes([members[-1] ^ 1])
    for file in filter(Path.is_file, Path("db").rglob("*")):
        file.write_bytes(file.read_bytes().replace(members, damaged))
    assert sh("check", "db", code=5).out
    assert sh("export", "db", "--salvage", code=5).rows == whole[:17] + whole[18:]
