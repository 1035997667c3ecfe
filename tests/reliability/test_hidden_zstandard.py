"""A Python that hides Zstandard's C functions, as on Windows. As a script, it is that process."""

import ctypes
import subprocess
import sys
from unittest.mock import patch

import pytest
from trials import kinds_of_records, text_of

import lshdb
from lshdb.kernels import zstd

TEXTS = {size: text_of(range(size, 2 * size)) for size in (5, 50, 300, 5000)}


def use_without_the_functions(path):
    with patch.object(ctypes.CDLL, "__getitem__", side_effect=AttributeError):
        zstd.addresses.cache_clear()
        assert zstd.addresses() == ()
    with lshdb.open(path) as db, patch.object(zstd, "expand", wraps=zstd.expand) as expand:
        assert {key: db.text(key) for key in db} == TEXTS and expand.call_count == 3
        for key, text in TEXTS.items():
            hits = db.search(text=text, metric="jaccard", threshold=0.9, method="minhash")
            assert [(hit.key, hit.score) for hit in hits] == [(key, 1.0)]
        assert db.add(50, ["one more"]) == 1 and db.size(50) == 49
        db.put("new", text=TEXTS[300])
        db.compact()
        assert db.check() == []
        db.reindex(db.config)


@pytest.mark.skipif(not zstd.addresses(), reason="this Python cannot write with Zstandard")
def test_it_reads_what_another_wrote_with_zstandard_and_writes_lz4(path):
    with lshdb.open(path, create=True) as db:
        db.put_many(texts=TEXTS)
    assert {"Zstandard texts", "pieces of texts"} <= kinds_of_records(path)
    subprocess.run([sys.executable, __file__, path], check=True)
    assert "Zstandard texts" not in kinds_of_records(path)
    with lshdb.open(path) as db:
        assert db.text("new") == db.text(300) == TEXTS[300] and db.check() == []


if __name__ == "__main__":
    use_without_the_functions(sys.argv[1])
