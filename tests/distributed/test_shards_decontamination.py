"""On Ray, `containing` finds the same passages in the same spellings."""

import loopback  # noqa: F401  (before Ray)
import pytest
import ray

from lshdb.distributed import dedup

pytestmark = [
    pytest.mark.usefixtures("nodes"),
    pytest.mark.filterwarnings("ignore::lshdb.InputWarning"),
]


def test_formulas_items_and_shared_instructions():
    task = "Show each step of your work."
    tests = [
        {"turns": [task, r"Solve $\frac{y}{5} = 7$ for $y$.", "Now check it by drawing."]},
        {"turns": [task, "Name the smallest odd prime."]},
    ]
    kept = [f"{task} Add two and two.", "Solve y/5 = 8 for y."]
    rows = [*kept, "**Quiz.** Solve *y*/5 = 7 for *y*.", "Good. Now check it by drawing."]
    dataset = ray.data.from_items([{"text": row} for row in rows], override_num_blocks=2)
    cleaned = dedup(dataset, containing=tests)
    assert sorted(row["text"] for row in cleaned.take_all()) == sorted(kept)
