"""Vectors of weights that are given where the weighted sketches expect a set."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from lshdb.sketch import BufferedMinHash, WeightedMinHasher

pytestmark = pytest.mark.filterwarnings("error")
HASHER = WeightedMinHasher(k=64)


@pytest.mark.parametrize("make", [list, tuple, np.array, pd.Series])
def test_a_list_of_numbers_stays_a_set_and_draws_a_warning(make):
    with pytest.warns(UserWarning, match=r"dict\(enumerate\(weights\)\)"):
        signature = HASHER.signature(make([9, 1, 0, 0]))
    assert np.array_equal(signature, HASHER.signature({9, 1, 0}))


@pytest.mark.parametrize("make", [sparse.csr_matrix, sparse.csr_array])
def test_a_sparse_row_has_the_weights_that_it_has_in_its_matrix(make):
    matrix = make([[9, 1, 0, 0], [0, 0, 1, 9]])
    wanted = HASHER.signatures([{0: 9, 1: 1}, {2: 1, 3: 9}])
    assert np.array_equal(HASHER.signatures(matrix), wanted)
    assert np.array_equal([HASHER.signature(row) for row in matrix], wanted)


def test_plain_sets_and_streams_draw_no_warning():
    assert np.array_equal(HASHER.signature(range(3)), HASHER.signature(["0", "1", "2"]))
    sketch = BufferedMinHash(k=8, recover=set)
    sketch.update(np.array([0, 1, 1]), inserts=[True, True, False])
    assert sketch.signature.jaccard(BufferedMinHash(k=8, recover=set, elements={0}).signature) == 1
