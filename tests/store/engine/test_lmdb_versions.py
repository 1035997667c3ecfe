"""lshdb parses LMDB's pages itself, so it refuses a file or a library with another layout."""

import shutil

import lmdb
import pytest

import lshdb
from lshdb import recovery
from lshdb.errors import CorruptError, FormatError, NotFoundError, StorageError

VERSION_OFFSET = 20  # in each of the first two pages, after the page's header and the magic


@pytest.fixture
def stored(tmp_path):
    path = tmp_path / "index"
    with lshdb.open(path, create=True) as db:
        db.put("key", {1, 2, 3})
    return path


def data_file(path):
    return next(path.glob("*/data.mdb"))


def set_data_version(path, version, pages):
    with lmdb.open(str(data_file(path).parent), lib_version=0, readonly=True) as environment:
        page_size = environment.stat()["psize"]
    with data_file(path).open("r+b") as file:
        for page in pages:
            file.seek(page * page_size + VERSION_OFFSET)
            file.write(version.to_bytes(4, "little"))


def assert_refused_unchanged(path, message):
    before = data_file(path).read_bytes()
    for readonly in True, False:
        with pytest.raises(FormatError, match=message):
            lshdb.open(path, readonly=readonly)
    [problem] = recovery.check(path)
    assert message in problem
    with pytest.raises(FormatError, match=message):
        list(recovery.salvage(path, print))
    assert data_file(path).read_bytes() == before


def test_an_unknown_data_version_is_refused(stored):
    set_data_version(stored, 2, pages=[0, 1])
    assert_refused_unchanged(stored, "LMDB data version 2")


def test_a_file_written_by_lmdb_1_is_refused(stored, tmp_path):
    with lmdb.open(str(tmp_path / "newer"), lib_version=1) as newer, newer.begin(write=True) as txn:
        txn.put(b"key", b"value")
    shutil.copyfile(tmp_path / "newer" / "data.mdb", data_file(stored))
    assert_refused_unchanged(stored, "LMDB data version 3")


@pytest.mark.parametrize("page", [0, 1])
def test_one_wrong_version_is_damage_and_can_be_salvaged(stored, page):
    set_data_version(stored, 2, pages=[page])
    with pytest.raises(CorruptError):
        lshdb.open(stored)
    assert list(recovery.salvage(stored, print)) == [("key", {1, 2, 3}, None)]


def another_series(lib_version):
    return 0, 10, 0


def without_the_engine(lib_version):
    raise lmdb.Error("no such engine")


def without_a_choice_of_engine():
    return 0, 9, 33


@pytest.mark.parametrize(
    "version", [another_series, without_the_engine, without_a_choice_of_engine]
)
def test_an_unknown_library_neither_opens_nor_creates(stored, tmp_path, monkeypatch, version):
    with monkeypatch.context() as patch:
        patch.setattr(lmdb, "version", version)
        for path in stored, tmp_path / "new":
            with pytest.raises(StorageError, match=r"page layout of LMDB 0\.9 only.*lmdb>=3,<4"):
                lshdb.open(path, create=True)
    with pytest.raises(NotFoundError):
        lshdb.open(tmp_path / "new")
    with lshdb.open(stored) as db:
        assert db.check() == [] and len(db) == 1
