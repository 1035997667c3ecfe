import pytest

import lshdb
from lshdb import kernels
from lshdb.kernels import _core, reference  # a compiled core that did not build fails every test


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the seeded tests at full length")


@pytest.fixture
def rounds(request):
    """Picks the quick count, or with --long the long one."""
    return lambda quick, long: long if request.config.getoption("--long") else quick


@pytest.fixture(params=[_core, reference], ids=["compiled", "numpy"])
def both_kernels(request, monkeypatch):
    """Runs the test on the compiled kernels, and again on their NumPy references."""
    for name in reference.__all__:
        monkeypatch.setattr(kernels, name, getattr(request.param, name))


@pytest.fixture
def make_index(tmp_path):
    """Creates indexes from Config fields. Each must pass check() when the test ends."""
    made = []

    def make(**settings):
        path = tmp_path / f"{len(made)}.lshdb"
        made.append(lshdb.open(path, create=True, config=lshdb.Config(**settings)))
        return made[-1]

    yield make
    for index in made:
        index.close()
        with lshdb.open(index.path) as reopened:
            assert reopened.check() == []


@pytest.fixture
def db(make_index):
    return make_index()
