"""`lshdb demo`."""

from pathlib import Path


def test_demo_shows_containment_beating_jaccard(sh):
    out = sh("demo").out
    assert "number 1 by containment" in out
    assert ", 1 by Jaccard" not in out
    assert "Cleaned a file" in out and "dropped, from" in out
    assert list(Path().iterdir()) == []
