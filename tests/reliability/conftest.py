import os
import shutil
import sys

import pytest

import lshdb

collect_ignore_glob = ["test_*.py"] if sys.platform == "win32" else []  # they fork

pytest.register_assert_rewrite("trials")


@pytest.fixture
def path(tmp_path):
    """Where an index may go. Unlike `tmp_path`, it and all beside it go when the test ends."""
    yield tmp_path / "index"
    shutil.rmtree(tmp_path)


@pytest.fixture
def db(path):
    with lshdb.open(path, create=True) as index:
        index.put("a", [1, 2, 3])
        yield index


@pytest.fixture
def share():
    """Picks this run's trials: with SHARE=2/5 in the environment, the second of each five."""
    part, parts = map(int, os.environ.get("SHARE", "1/1").split("/"))
    return lambda trials: trials[part - 1 :: parts]
