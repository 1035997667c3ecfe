"""The result of `dedup`, and the keywords that the function shows."""

import inspect
import pickle

import lshdb
from lshdb.files import Options
from lshdb.jobs.dedup import DedupResult

# As a release pickled `lshdb.dedup(db)`, for an index with one text under the keys a and b.
RELEASED_PICKLE = (
    b"ccopy_reg\n_reconstructor\np0\n(clshdb.jobs.dedup.job\nCleaned\np1\nc__builtin__\nobject\np2"
    b"\nNtp3\nRp4\n(dp5\nVkept\np6\n(lp7\nVa\np8\nasV_dropped\np9\ncfunctools\npartial\np10\n"
    b"(clshdb.files.writers.frames\ntable_like\np11\ntp12\nRp13\n(g11\n(N(Vid\np14\nVkept_id\np15\n"
    b"Vscore\np16\nVreason\np17\ntp18\n(lp19\n(Vb\np20\ng8\nF1.0\nVduplicate\np21\ntp22\natp23\n"
    b"(dp24\nNtp25\nbsVcounts\np26\n(dp27\nVread\np28\nI2\nsg6\nI1\nsVdropped\np29\nI1\nsg21\nI1\n"
    b"sVagainst\np30\nI0\nsVcontaining\np31\nI0\nssb."
)


def test_a_released_pickle_loads():
    result = pickle.loads(RELEASED_PICKLE)
    assert isinstance(result, DedupResult)
    assert result.kept == ["a"]
    assert result.dropped == [{"id": "b", "kept_id": "a", "score": 1.0, "reason": "duplicate"}]
    assert repr(result) == "<lshdb.dedup: kept 1 of 2 rows, dropped 1>"


def test_every_option_of_reading_is_a_keyword_and_every_keyword_is_explained():
    keywords = inspect.signature(lshdb.dedup).parameters
    assert Options().keywords().keys() <= keywords.keys()
    assert [name for name in keywords if f" {name}: " not in lshdb.dedup.__doc__] == []
