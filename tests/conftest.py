import pytest


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="run the seeded tests at full length")


@pytest.fixture
def rounds(request):
    """Picks the quick count, or with --long the long one."""
    return lambda quick, long: long if request.config.getoption("--long") else quick
