"""Judging a branch's leaves together finds what judging each alone does."""

import io
import random
from collections import Counter

import lshdb
from lshdb.store.engine.pages import Pages


class OneByOne(Pages):
    def _plain_leaves(self, children):
        return [False] * len(children)


def test_leaves_get_the_same_verdict_together_as_alone(tmp_path):
    path = tmp_path / "index"
    with lshdb.open(path, create=True) as db:
        for commit in range(3):
            db.put_many((f"{commit} {key}", range(key, key + 20)) for key in range(100))
    whole = next(path.glob("*/data.mdb")).read_bytes()
    pages = Pages(io.BytesIO(whole))
    children = pages.children(pages.newest_root().records, b"", b"\xff")
    assert any(pages._plain_leaves(children)) and pages.pointer_problem() is None

    rng, verdicts = random.Random(0), Counter()
    for _ in range(1000):
        data, number = bytearray(whole), rng.choice([*children, [pages.newest_root().records]])[0]
        page = whole[number * pages.size : (number + 1) * pages.size]
        slots = range(16, int.from_bytes(page[12:14], "little"), 2)
        slot = rng.choice([slots[0], slots[-1], rng.choice(slots)])
        node = int.from_bytes(page[slot : slot + 2], "little")
        at = rng.choice([rng.randrange(16), slot + rng.randrange(2), node + rng.randrange(10)])
        data[number * pages.size + at] = rng.choice([0, 1, 15, 16, 255, rng.randrange(256)])
        together, alone = (kind(io.BytesIO(data)).pointer_problem() for kind in (Pages, OneByOne))
        assert (together is None) == (alone is None), (number, at)
        verdicts[alone is None] += 1
    assert min(verdicts[True], verdicts[False]) > 100
