import random

import pytest
from loopback import two_nodes

import lshdb


@pytest.fixture(scope="session")
def nodes():
    with two_nodes() as running:
        yield running


@pytest.fixture(scope="session")
def sets():
    """Families of copies, subsets and near-duplicates over a small universe, and empty sets."""
    rng, made = random.Random(0), [set(), set(), set()]
    for _ in range(60):
        base = rng.sample(range(600), rng.choice([1, 3, 10, 30, 60]))
        for _ in range(rng.randint(1, 7)):
            made.append(
                {*base[rng.choice([0, 0, 1, 4]) :], *rng.sample(range(600), rng.choice([0, 0, 2]))}
            )
    rng.shuffle(made)
    kinds = (int, "key {}".format, b"\xff%d".__mod__)
    return [(kinds[i % 3](i), members, {"part": i % 5}) for i, members in enumerate(made)]


@pytest.fixture(scope="session")
def single_like(tmp_path_factory):
    """Makes the single index that a sharded one must equal: the same sets, in its order."""

    def reference(sharded, items):
        by_key = {item[0]: item for item in items}
        assert sorted(map(repr, sharded)) == sorted(map(repr, by_key))
        single = lshdb.open(tmp_path_factory.mktemp("single"), create=True, config=sharded.config)
        single.put_many(by_key[key] for key in sharded)
        return single

    return reference
