"""The indexes in tests/fixtures. Run as a program, it writes the one for a new format."""

import pprint
import tempfile
import zipfile
from contextlib import ExitStack
from datetime import date, datetime, timedelta, timezone
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch
from zoneinfo import ZoneInfo

from model import METHODS, METRICS
from xxhash import xxh64_hexdigest

import lshdb
from lshdb.internal.notes import mark_tokenizer_guessed
from lshdb.kernels import layout
from lshdb.kernels.reference.blocks import Block
from lshdb.search.bounded import BoundedSearch
from lshdb.store.engine.header import VERSION
from lshdb.store.engine.keyspace import POSTINGS, RUN
from lshdb.store.tables import log, runs

FIXTURES = Path(__file__).parents[1] / "fixtures"
CONFIGS = {
    "default": lshdb.Config(),
    "unusual": lshdb.Config(
        seed=2**64 - 1,
        minhash=lshdb.Bands(2, 3),
        alsh=lshdb.Bands(1, 5),
        padding=12,
        keep_elements=False,
        tokenizer=lshdb.Tokenizer("char", 4),
        buffer_depth=2,
        buffer_from=5,
    ),
}
# What format 2 added.
TEXT_CONFIG = lshdb.Config(
    minhash=lshdb.Bands(2, 3),
    alsh=lshdb.Bands(1, 5),
    tokenizer=lshdb.Tokenizer(size=2, keep_symbols=True, fold_accents=True),
)
TEXTS = {
    "empty": "",
    "punctuation": "?!",
    "code": "if (!x_1 && f'(y) != .5) { return 1.5; } // Done.",
    "plain": "Ends in ж",
    "prepared": "José’s ＣＡＦÉ \ud800 東京 👍",
    "long": "".join(f"Line {n} goes on and on. " for n in range(400)),
}
FIELDS = [None, True, -2, 10**30, 0.5, float("inf"), "é", b"\xff"]
# What format 3 added.
UPDATED_CONFIGS = {
    "updated": lshdb.Config(minhash=lshdb.Bands(2, 2), alsh=lshdb.Bands(1, 2)),
    "no postings": lshdb.Config(minhash=lshdb.Bands(2, 2), alsh=lshdb.Bands(1, 2), postings=False),
    "many": lshdb.Config(minhash=None, alsh=None),
}
# Each list ascends.
ORDERED = {
    "number": [-float("inf"), -(10**400), -(2**63) - 1, -2, False, 0.5, True, 2**53 + 1, 10**400],
    "string": ["", "a", "abcde", "abcdef", "x" * 70, "x" * 70 + "y", "é"],
    "time": [
        datetime(1969, 12, 31, 23, 59, 59, 999999),
        date(2024, 2, 29),
        datetime(2024, 2, 29, 12, tzinfo=timezone(timedelta(hours=5, minutes=30))),
        datetime(2024, 2, 29, 12, tzinfo=ZoneInfo("Europe/Oslo")),
        datetime(2024, 2, 29, 12),
    ],
}
UNORDERED = [None, b"\xff", float("nan"), {"a": 1}, ["tea", 7, None], list(range(300))]
UPDATED_TEXTS = {
    "short": "Too short for Zstandard",
    "pieces": " ".join(xxh64_hexdigest(b"%d" % n)[:7] for n in range(700)),
}
QUERIES = [range(8), range(3, 40), ["é", b"\xff\0", 7, "unknown"], range(2000, 7000), ["common", 3]]


def history(db, name):
    """Leaves long keys, metadata, buffers, several chunks, blocks and runs, and the id lists that
    add and remove as arrays and as bitmaps. `db` is an index or a model."""
    # Past the size for buffers in the one, and past a block of sizes in the other.
    count, large = (40, 4200) if name == "default" else (1100, 400)
    meta = {"text": "é", 1: [None, True, 1.5, b"\0", -(10**30)], "nested": {"a": {}}}
    db.put_many(
        [
            ("every kind", ["", "é", b"\xff\0", -1, 7, 10**30, "x" * 3000], meta),
            (b"\xff", range(6)),
            ("long " * 100, range(5)),
            ("empty", []),
            ("large", range(large)),
            *((i, ["common", "dropped", *range(i % 30, i % 30 + i % 9)]) for i in range(count)),
        ]
    )
    db.drop_features(["dropped"])
    db.put_many([(3, [1, 2, 3], {"replaced": True}), ("copy", range(6))])
    db.delete(4)
    db.discard("large", range(200, 230))
    db.add_feature("é", [1, 2, "new"])


def text_history(db):
    """Leaves texts, fields, a note, and a merge of the postings that stopped halfway."""
    db.put_many(texts=TEXTS)
    db.put_many(texts=[(n, f"Line {n}", {"field": value, 1: n}) for n, value in enumerate(FIELDS)])
    db.put("edited", text="Once a text")
    db.add("edited", [7])
    mark_tokenizer_guessed(db, True)
    with db.transaction() as tx:
        tx._write(runs.merge_step, POSTINGS, 2000)


def updated_history(db, name):
    """Leaves each kind of chunk, ordered fields, tombstones, the log, and an empty block of sizes.

    The index "many" has pages instead, which a writer uses only when ids span over 16 bits.
    """
    if name == "many":
        db.put_many((n, [] if n % 300 else ["sparse"]) for n in range(66_001))
        db.delete_many([n for n in range(66_001) if n % 300])
        return
    count = 3100 if name == "updated" else 1100  # enough to delete a block of ids unpurged
    db.put_many((n, [n % 7, n] if n < 300 else [n % 7]) for n in range(count))
    db.put_many(texts=UPDATED_TEXTS)
    db.put("prefixed", [f"https://example.org/{n}" for n in range(200)])
    db.put("bytes", [bytes([n]) for n in range(256)])
    for field, values in {**ORDERED, "other": UNORDERED}.items():
        db.put_many((f"{field} {n}", ["tagged"], {field: value}) for n, value in enumerate(values))
    db.delete_many(range(1000, 2000))
    db.put("logged", [1, 2, "tagged"], meta={"other": ["tea"]})
    db.discard(8, [1])


def updated_answers(db):
    """Those of the band tables, and a digest of all that is stored."""
    contents = [(key, sorted(map(ascii, db.get(key))), db.meta(key), db.text(key)) for key in db]
    queries = [[1, 2, "tagged"], [3, 10], *(db.get(key) for key in UPDATED_TEXTS)]
    return {
        "contents": xxh64_hexdigest(ascii(contents).encode()),
        "hits": [
            [tuple(hit) for hit in db.search(query, 3, method=method, candidates=9999)]
            for query in queries
            for method in ("minhash", "alsh")
        ],
    }


def text_answers(db):
    return {
        "sets": xxh64_hexdigest(ascii([sorted(map(str, db.get(key))) for key in db]).encode()),
        "code": sorted(db.get("code")),
        "hits": [
            [tuple(hit) for hit in db.search(text=text, method=method, candidates=200)]
            for text in [*TEXTS.values(), "line 3 goes"]
            for method in METHODS
        ],
    }


def answers(db):
    """Those that no model can give: they depend on the hash functions and the tokenizer."""
    return {
        "signatures": xxh64_hexdigest(b"".join(db.signature(key).tobytes() for key in db)),
        "tokens": db.config.tokenizer.tokens("Straße, ＣＡＦÉ: 東京 co\xadop"),
        "hits": [
            [
                tuple(hit)
                for hit in db.search(query, 5, metric=metric, method=method, candidates=9999)
            ]
            for query in QUERIES
            for metric in METRICS
            for method in METHODS
        ],
    }


def tags_of_lists(view):
    """Returns the tags of the lists in the postings' blocks, and 0 for a list without one."""
    stored = view.scan(bytes([POSTINGS]))
    blocks = [Block(value) for key, value in stored if len(key) > RUN.size]
    return {
        block.lists[start % layout.TAGGED] if mark >= layout.TAGGED else 0
        for block in blocks
        for start, mark in pairwise([0, *block.marks])
    }


def fill(db, name):
    """Writes the history of the index with this name, and returns the answers to keep beside it."""
    if name in UPDATED_CONFIGS:
        updated_history(db, name)
        return {} if name == "many" else updated_answers(db)
    if name == "texts":
        text_history(db)
        return text_answers(db)
    history(db, name)
    return answers(db)


def write():
    target = FIXTURES / f"format-{VERSION}.zip"
    with zipfile.ZipFile(target, "x", zipfile.ZIP_LZMA) as archive:
        for name, config in {**CONFIGS, "texts": TEXT_CONFIG, **UPDATED_CONFIGS}.items():
            with tempfile.TemporaryDirectory() as folder, ExitStack() as patches:
                # A search that keeps a recall would hide which bands collide.
                patches.enter_context(patch.object(BoundedSearch, "by_bands", return_value=False))
                patches.enter_context(patch.object(runs, "BLOCK_BYTES", 4000))  # for several blocks
                if name != "updated":  # These are about runs, which the log would replace.
                    patches.enter_context(patch.object(log, "has_room", return_value=False))
                path = Path(folder, "copy")
                with lshdb.open(Path(folder, "new"), create=True, config=config) as db:
                    archive.writestr(f"{name}.answers", pprint.pformat(fill(db, name)))
                    db.backup(path)  # which leaves out the free pages
                for file in (path / "CURRENT", *path.glob("*/data.mdb")):
                    archive.write(file, Path(name, file.relative_to(path)))


if __name__ == "__main__":
    write()
