"""Each program in examples/ runs as a user would run it, and prints what it should."""

import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"
PRINTED = {
    "clean_and_match.py": ["Steel kettle, 1.7 litres is K-40", "Oak chopping board is B-12"],
    "move_between_baskets.py": ["jam was with ann", "jam is with bob"],
    "suggest_friends.py": ["ann and dee have 2 in common", "ann and eli have 1 in common"],
    "trace_a_passage.py": [
        "minutes has 60% of the passage: "
        "The committee met on Monday. It approved the new budget, and then went home."
    ],
}
PROGRAMS = sorted({*EXAMPLES.glob("*.py")} - {EXAMPLES / "reject_reposts.py"})  # see test_service


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: path.stem)
def test_an_example_prints_its_result(program, tmp_path):
    run = subprocess.run([sys.executable, program], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout.splitlines() == PRINTED[program.name]
