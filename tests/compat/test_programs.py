"""Programs written for a release still print what that release printed. Never edit either."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

OUTPUTS = sorted(Path(__file__).with_name("programs").glob("*.out"))


@pytest.mark.parametrize("output", OUTPUTS, ids=lambda output: output.stem)
def test_a_released_program_prints_the_same(output, tmp_path):
    program = output.with_suffix("")
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    run = subprocess.run(
        [sys.executable if program.suffix == ".py" else "bash", program],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
    )
    assert run.stdout.splitlines() == output.read_text("utf-8").splitlines(), run.stderr
    assert run.returncode == 0, run.stderr
