"""Owners and permissions: obeyed, and carried over to new files."""

import os
import shutil
import stat
import struct
import tempfile
import time
from pathlib import Path

import pytest
from trials import (
    START,
    Child,
    checked_contents,
    churn,
    command,
    contents,
    forked,
    live,
    mount_small_disk,
    remount_read_only,
)

import lshdb
from lshdb.store.tables import rewrite

OWNER, GROUP, OTHER = 65534, 65533, 65532


def reads_and_refuses_writes(path):
    for readonly in (False, True):
        with lshdb.open(path, readonly=readonly) as db:
            assert contents(db) == START and db.search([1])[0].key == "a" and db.check() == []
            for write in lambda: db.put("b", [1]), db.compact:
                with pytest.raises(lshdb.Error, match=r"(?i)read-only|permission denied"):
                    write()
    assert command("export", path, "--salvage").code == 0


def test_a_read_only_file_system(db, path):
    def trial():
        (disk := path.with_name("disk")).mkdir()
        mount_small_disk(disk, 1 << 24)
        db.backup(disk / "db")
        remount_read_only(disk)
        reads_and_refuses_writes(disk / "db")

    forked(trial)


@pytest.fixture
def public_path():
    """An index that another user can reach, as none under `tmp_path` is."""
    folder = Path(tempfile.mkdtemp())
    with lshdb.open(folder / "db", create=True) as db:
        db.put("a", [1, 2, 3])
    assert command("export", db.path, "--salvage").code == 0  # imports what the other user may not
    for entry in folder, *folder.rglob("*"):
        entry.chmod(0o755)
    yield folder / "db"
    for entry in folder.rglob("*"):
        entry.chmod(0o755)
    shutil.rmtree(folder)


def give_up_root(user=OWNER, *groups):
    try:
        os.setgroups(groups)
        os.setgid(user)
        os.setuid(user)
    except OSError:
        pytest.skip("cannot become another user")


def test_a_directory_without_write_permission(public_path):
    for entry in public_path, *public_path.rglob("*"):
        entry.chmod(0o555)
    forked(lambda: (os.getuid() or give_up_root(), reads_and_refuses_writes(public_path)))


def test_a_reader_without_write_permission_notices_when_it_is_overtaken(public_path):
    def read(send):
        give_up_root()
        with lshdb.open(public_path) as db, db.snapshot() as snapshot:
            send(contents(snapshot))
            while not done.exists():
                time.sleep(0.01)
            with pytest.raises(lshdb.StorageError, match="changed during the read"):
                snapshot.get("a")
            return contents(db)

    done = public_path.with_name("done")
    with Child(read) as reader, lshdb.open(public_path) as db:
        assert reader.receive() == START
        churn(db)
        done.touch()
        assert reader.receive() == contents(db)


def restrict(path, folders, files, *owner):
    for entry in path, *path.rglob("*"):
        try:
            owner and os.chown(entry, *owner)
        except OSError:
            pytest.skip("cannot give files away")
        entry.chmod(folders if entry.is_dir() else files)


def access_of(path):
    """The owners, groups and modes that occur among the folders and among the files."""
    found = [entry.stat() for entry in (path, *path.rglob("*"))]
    return {(stat.S_ISDIR(s.st_mode), s.st_uid, s.st_gid, stat.S_IMODE(s.st_mode)) for s in found}


REWRITES = {"compact": lshdb.Index.compact, "reindex": lambda db: db.reindex(lshdb.Config(seed=1))}


@pytest.mark.parametrize("verb", REWRITES)
@pytest.mark.parametrize("modes", [(0o700, 0o600), (0o2770, 0o660), (0o777, 0o666)])
def test_a_rewrite_by_root_keeps_owner_group_and_modes(public_path, monkeypatch, verb, modes):
    def watched(source, path, compact=rewrite.compact, **options):
        compact(source, path, **options)
        assert access_of(public_path) == before, "while it was being built"

    restrict(public_path, *modes, OWNER, GROUP)
    before = access_of(public_path)
    (public_path / "LOCK").unlink(), (live(public_path) / "lock.mdb").unlink()
    monkeypatch.setattr(rewrite, "compact", watched)
    with lshdb.open(public_path) as db:
        REWRITES[verb](db)
    assert access_of(public_path) == before
    forked(lambda: (give_up_root(), lshdb.open(public_path).put("b", [1])))


def test_a_rewrite_by_a_member_of_the_group_keeps_the_group(public_path):
    restrict(public_path, 0o770, 0o660, OWNER, GROUP)
    forked(lambda: (give_up_root(OTHER, GROUP), lshdb.open(public_path).compact()))
    assert access_of(live(public_path)) == {
        (True, OTHER, GROUP, 0o770),
        (False, OTHER, GROUP, 0o660),
    }
    forked(lambda: (give_up_root(OWNER, GROUP), lshdb.open(public_path).put("b", [1])))


def test_a_group_that_cannot_be_kept_passes_its_rights_to_no_other(public_path):
    restrict(public_path, 0o770, 0o660, OWNER, GROUP)
    forked(lambda: (give_up_root(), lshdb.open(public_path).compact()))
    assert access_of(live(public_path)) == {
        (True, OWNER, OWNER, 0o700),
        (False, OWNER, OWNER, 0o600),
    }


def test_a_rewrite_keeps_an_access_list(db, path):
    anyone = 2**32 - 1
    rules = [(1, 6, anyone), (2, 6, OTHER), (4, 0, anyone), (16, 6, anyone), (32, 0, anyone)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *rule) for rule in rules)
    try:
        os.setxattr(live(path) / "data.mdb", "system.posix_acl_access", acl)
    except (AttributeError, OSError):
        pytest.skip("no access lists here")
    db.compact()
    assert os.getxattr(live(path) / "data.mdb", "system.posix_acl_access") == acl


@pytest.mark.parametrize(
    ("index", "umask", "backup"),
    [
        ((0o700, 0o600), 0o022, (0o700, 0o600)),
        ((0o750, 0o640), 0o000, (0o750, 0o640)),
        ((0o755, 0o644), 0o077, (0o700, 0o600)),
        ((0o555, 0o444), 0o022, (0o755, 0o644)),
    ],
)
def test_a_backup_is_no_more_open_than_its_index_or_the_umask(public_path, index, umask, backup):
    copy = public_path.with_name("copy")
    restrict(public_path, *index, OWNER, GROUP)
    forked(lambda: (os.umask(umask), lshdb.open(public_path).backup(copy)))
    assert access_of(copy) == {(True, OWNER, GROUP, backup[0]), (False, OWNER, GROUP, backup[1])}
    assert checked_contents(copy) == START


def test_a_backup_into_an_open_folder_hides_what_the_index_folder_hid(db, path):
    path.chmod(0o700)
    (copy := path.with_name("copy")).mkdir()
    copy.chmod(0o755)
    db.backup(copy)
    assert stat.S_IMODE(live(copy).stat().st_mode) == 0o700
