"""Objects that a release pickled load, and still work."""

import pickle
import zipfile

import pickled
import pytest

import lshdb


@pytest.fixture(params=sorted(pickled.FIXTURES.glob("pickles-*.zip")), ids=lambda file: file.stem)
def old(request):
    with zipfile.ZipFile(request.param) as archive:
        return {name: pickle.loads(archive.read(name)) for name in archive.namelist()}


def test_settings_and_results_equal_new_ones(old):
    for name, new in pickled.values().items():
        assert (type(old[name]), old[name]) == (type(new), new)
    assert (old["loaded"].sets, old["loaded"].lost_files) == (60, [])
    assert old["tuned"].trials[0].method == "exact"


def test_sketches_equal_new_ones(old):
    new = pickled.sketches()
    for sketches in (old, new):
        sketches["buffered"].insert("later")
    for name in new:
        assert (type(old[name]), old[name].to_bytes()) == (type(new[name]), new[name].to_bytes())
    assert old["minhasher"].signature(pickled.WORDS).jaccard(old["signature"]) == 1


def test_errors_keep_their_classes(old):
    for name in [*pickled.ERRORS, "InputError"]:
        assert type(old[name]) is getattr(lshdb, name) and "why" in str(old[name])


def test_a_config_and_a_filter_serve_an_index(old, tmp_path):
    with lshdb.open(tmp_path / "db", create=True, config=old["config"]) as db:
        db.put_many(texts=[(n, "some text", {"n": n}) for n in range(3)])
        assert [hit.key for hit in db.search(text="some", where={"n": old["any of"]})] == [1]
