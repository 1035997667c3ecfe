"""One flipped bit: every verb that reads gives the right answer, or says that there is damage."""

import random
import shutil
import struct
from collections import Counter
from contextlib import suppress

import pytest
from trials import (
    EVERY_KIND,
    PAGE,
    Child,
    DiedError,
    anywhere,
    in_the_structure,
    kinds_of_records,
    live,
    text_of,
)

import lshdb
from lshdb import recovery
from lshdb.store.engine.pages import Pages
from lshdb.store.tables.sets import Sets

KEYS = [*range(40), *(f"key {number}" for number in range(40)), "long " * 60, b"\xff"]
TEXTS = [f"text {number}" for number in range(20)]
ABSENT = ["no such key", 77]
WORDS = [f"w{number}" for number in range(400)]
TRANSACTION = "a transaction's reads"


def build(path):
    """Several runs, sets with and without metadata, buffers, texts, and pages that are outdated."""
    rng = random.Random(0)
    originals = [rng.sample(WORDS, rng.choice([5, 30, 60])) for _ in range(40)]
    with lshdb.open(path, create=True, config=lshdb.Config(buffer_from=300)) as db:
        for keys in KEYS, KEYS[::9], KEYS[::20]:
            with db.transaction() as tx:
                for key in keys:
                    meta = {"group": rng.randrange(3), "note": "x" * 20}
                    elements = [*rng.choice(originals), rng.choice(WORDS)]
                    tx.put(key, elements, meta=meta if rng.random() < 0.7 else None)
                if keys is KEYS:
                    tx.put_many(texts={key: " ".join(rng.choice(originals)) for key in TEXTS})
                    tx.put("large", [*WORDS[:330], *range(20)])
                    tx.put(TEXTS[7], text=text_of(range(300)), meta={"group": [1, 2]})
        db.delete(KEYS[1])
        return [[*db.get(key)] for key in (*KEYS[2::8], *TEXTS[::7], "large")]


def or_missing(verb, key):
    try:
        return verb(key)
    except lshdb.MissingKeyError:
        return "missing"


def verbs(db, queries):
    """Each is a list of calls, so that one which finds the damage does not hide the next."""
    keys = [*KEYS, *TEXTS, "large", *ABSENT]

    def each_key(verb, keys=keys):
        return [lambda key=key: or_missing(verb, key) for key in keys]

    def searches(**options):
        return [lambda query=query: db.search(query, **options) for query in queries]

    def in_a_transaction():
        with db.transaction() as tx:
            return tx.search_many(queries), [or_missing(tx.meta, key) for key in keys]

    def a_backup():
        shutil.rmtree(copy := db.path.with_name("copy"), ignore_errors=True)
        db.backup(copy)
        with lshdb.open(copy) as backup:
            return (
                [*backup],
                backup.search_many(queries),
                [or_missing(backup.meta, k) for k in keys],
            )

    return {
        "search, exact": searches(k=200, method="exact") + searches(metric="jaccard"),
        "search, minhash": searches(metric="jaccard", threshold=0.6, method="minhash"),
        "search, alsh": searches(method="alsh"),
        "search, where": searches(where={"group": 1}) + searches(where=lambda key, meta: not meta),
        "search, conditions": searches(where={"group": lshdb.Range(gt=0), "note": "x" * 20})
        + searches(where={"group": lshdb.Has(2)}),
        "search, weights": searches(weights="idf", metric="cosine"),
        "search_many": [lambda: db.search_many(queries, metric="cosine", threads=2)],
        "explain": [lambda: db.explain(queries[0], metric="jaccard", threshold=0.9)],
        "get": each_key(db.get),
        "size": each_key(db.size),
        "meta": each_key(db.meta),
        "text": each_key(db.text),
        "in": each_key(db.__contains__),
        "signature": each_key(lambda key: db.signature(key).tolist()),
        "similarity": each_key(lambda key: db.similarity(key, "large"))
        + each_key(lambda key: db.similarity(key, "large", estimate=True), keys[::10]),
        "iter": [lambda: [*db]],
        "len, stats, config": [db.__len__, lambda: db.stats().tables, lambda: db.config],
        "pairs": [lambda: [*db.pairs(0.8)], lambda: [*db.pairs(0.9, metric="containment")]],
        "clusters": [lambda: db.clusters(0.8, method="minhash")],
        "duplicates": [lambda: [*db.duplicates(0.5)]],
        "backup": [a_backup],
        TRANSACTION: [in_a_transaction],
    }


def answers(path, queries):
    with lshdb.open(path) as db:
        return {name: [call() for call in calls] for name, calls in verbs(db, queries).items()}


def judge(send, path, queries, expected):
    """Sends each verb's name as it begins, and then "damage" or whatever else it gets wrong."""
    try:
        db = lshdb.open(path)
    except (lshdb.CorruptError, lshdb.FormatError):
        return send("damage")
    for name, calls in verbs(db, queries).items():
        faults = set()
        send(name)
        for call, answer in zip(calls, expected[name], strict=True):
            try:
                if call() != answer:
                    faults.add(f"{name}: a wrong answer")
            except Exception as error:
                faults.add(
                    "damage" if isinstance(error, lshdb.CorruptError) else f"{name}: {error!r}"
                )
        for fault in faults:
            send(fault)


def points_to_a_freed_page(path):
    """Such a page is an outdated copy with sound checksums: damage that only `check` can see."""
    with (live(path) / "data.mdb").open("rb") as file:
        pages = Pages(file)
        problem, freed = pages.pointer_problem() or "", pages.free(pages.newest_root()) or ()
    return any(problem.startswith(f"page {number} is in the tree") for number in freed)


def verdict(path, queries, expected):
    news, crashed = ["open"], False
    with Child(judge, path, queries, expected) as child:
        try:
            news.extend(iter(child.receive, None))
        except DiedError:
            crashed = True
    if wrong := [item for item in news if ": " in item]:
        are_answers = not crashed and all(item.endswith("a wrong answer") for item in wrong)
        if are_answers and points_to_a_freed_page(path) and recovery.check(path):
            return "outdated until checked"
        return f"wrong: {wrong}"
    if crashed:  # only a transaction leaves the pointers and lengths to LMDB
        return "crashed a transaction" if news[-1] == TRANSACTION else f"wrong: {news[-1]} crashed"
    return "reported" if "damage" in news else "harmless"


@pytest.mark.parametrize("place", [anywhere, in_the_structure])
def test_a_flipped_bit_gives_the_right_answer_or_an_error(path, rounds, share, place):
    queries, counts, faults = build(path), Counter(), []
    expected, sound = answers(path, queries), (live(path) / "data.mdb").read_bytes()
    assert verdict(path, queries, expected) == "harmless" and kinds_of_records(path) >= EVERY_KIND
    for trial in share(range(rounds(15, 4000 if place is anywhere else 1000))):
        rng, data = random.Random(trial), bytearray(sound)
        at, bit = place(rng, data), rng.randrange(8)
        data[at] ^= 1 << bit
        (live(path) / "data.mdb").write_bytes(data)
        counts[(found := verdict(path, queries, expected)).partition(":")[0]] += 1
        if found.startswith("wrong"):
            faults.append(f"bit {bit} of {describe(sound, at)} is {found}")
    print(f"\n{counts.total()} flips {place.__name__} in {len(sound):,} bytes: {dict(counts)}")
    assert not faults, "\n".join(faults)


def test_a_node_offset_that_leads_to_another_node_hides_no_record(path):
    with lshdb.open(path, create=True) as db:
        db.put_many((key, [key], {"n": key}) for key in range(9))
    sound = (live(path) / "data.mdb").read_bytes()
    node = sound.rindex(b"\5\0\3\0\0\0\4") - 6  # of the metadata of set 4
    start = node // PAGE * PAGE
    count = (struct.unpack_from("<H", sound, start + 12)[0] - 16) // 2
    offsets = struct.unpack_from(f"<{count}H", sound, start + 16)
    for offset in offsets:
        data = bytearray(sound)
        struct.pack_into("<H", data, start + 16 + 2 * offsets.index(node - start), offset)
        (live(path) / "data.mdb").write_bytes(data)
        with suppress(lshdb.CorruptError), lshdb.open(path) as db:
            assert [db.meta(key) for key in range(9)] == [{"n": key} for key in range(9)]


def test_a_branch_that_counts_too_many_children_is_not_copied(path):
    build(path)
    with (live(path) / "data.mdb").open("r+b") as file:
        file.seek(at := Pages(file).newest_root().records * PAGE + 12)
        (lower,) = struct.unpack("<H", file.read(2))
        file.seek(at)
        file.write(struct.pack("<H", lower + 4))
    with lshdb.open(path) as db, pytest.raises(lshdb.CorruptError):
        db.backup(path.with_name("copy"))


def test_a_scan_that_ends_early_is_not_taken_for_the_whole(path, monkeypatch):
    """As when a flipped pointer leads to a sound page of another table."""
    build(path)
    monkeypatch.setattr(Sets, "page", lambda view, first, count: [])
    with lshdb.open(path) as db:
        for verb in (iter, lambda db: db.pairs(0.5), lambda db: db.duplicates(0.5)):
            with pytest.raises(lshdb.CorruptError, match="do not add up"):
                list(verb(db))


def describe(data, at):
    """Where in LMDB's pages the byte lies."""
    start = at // PAGE * PAGE
    kind, lower = struct.unpack_from("<HH", data, start + 10)
    where = f"byte {at - start} of page {at // PAGE} (kind {kind})"
    if kind in (1, 2) and at - start >= lower:
        nodes = struct.unpack_from(f"<{(lower - 16) // 2}H", data, start + 16)
        node = start + max((node for node in nodes if start + node <= at), default=0)
        where += f", byte {at - node} of the node with key {data[node + 8 : node + 13].hex()}"
    return where
