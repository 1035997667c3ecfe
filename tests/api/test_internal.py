"""The door through which jobs reach an index."""

import subprocess
import sys

import lshdb
from lshdb.internal import notes, self_join
from lshdb.internal.stored_sets import stored_sets


def test_the_prefix_join_does_not_load_the_store():
    code = "import sys, lshdb.internal.prefix_join; print('lshdb.store' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_vetoed_set_gets_its_own_turn_to_be_kept(tmp_path):
    with lshdb.open(tmp_path / "index", create=True) as db:
        db.put_many((key, [1, 2, 3]) for key in "abc")
        with stored_sets(db) as sets:
            protective = sets.id("a")
        stages = []
        found = self_join.duplicates(
            db,
            0.9,
            progress=lambda stage, done, total: stages.append(stage),
            confirm=lambda kept, other: kept != protective,
        )
        assert list(found) == [("c", "b", 1.0)]
        assert "comparing" in stages


def test_a_note_outlasts_a_compaction_until_it_is_removed(tmp_path):
    with lshdb.open(tmp_path / "index", create=True) as db:
        notes.write_note(db, "job", b"left")
        db.compact()
        assert notes.read_note(db, "job") == b"left"
        notes.write_note(db, "job", None)
        assert notes.read_note(db, "job") is None
