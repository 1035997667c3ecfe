#!/bin/sh
# Runs the reliability tests on py-lmdb built as on an Apple processor: with POSIX semaphores for
# locks, and pages of 16 KiB. Arguments, if any, go to pytest instead.
#
# Needs Linux, a C compiler, patch, and a Python (PYTHON) with the dev extra.
set -eu
python=${PYTHON:-python3}
cd "$(dirname "$0")/../.."
version=$("$python" -c 'import lmdb; print(lmdb.__version__)')
built=${CACHE:-$PWD/build/systems}/lmdb-$version-semaphores

if [ ! -d "$built/lmdb" ]; then
    source=$(mktemp -d)
    trap 'rm -rf "$source"' EXIT
    "$python" -m pip download --quiet --no-deps --no-binary lmdb --dest "$source" "lmdb==$version"
    tar -xf "$source"/*.tar.gz -C "$source" --strip-components 1
    sed -i 's/sysconf(_SC_PAGE_SIZE)/16384/' "$source/lib/mdb.c"
    CFLAGS="-O1 -DMDB_USE_POSIX_SEM" "$python" -m pip install --quiet --target "$built" "$source"
fi

export PYTHONPATH="$built"
"$python" - <<'PYTHON'
import lmdb, pathlib, tempfile
with tempfile.TemporaryDirectory() as path, lmdb.open(path, lib_version=0) as environment:
    assert environment.stat()["psize"] == 16384
    assert b"/MDBw" in pathlib.Path(path, "lock.mdb").read_bytes()
PYTHON
[ $# -gt 0 ] || set -- tests/reliability tests/api/test_transactions.py tests/store/repair/test_check.py tests/kernels/test_tree.py
"$python" -m pytest -q "$@"
