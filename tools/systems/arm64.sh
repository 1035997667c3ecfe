#!/bin/sh
# Cross-compiles the core for arm64, and under qemu runs the kernel, tree and model tests, and reads
# an index written here. Arguments, if any, go to pytest instead.
#
# Needs Debian 12, root, its packages gcc-aarch64-linux-gnu, libc6-dev-arm64-cross, qemu-user and
# mmdebstrap, and a Python (PYTHON) with the dev extra.
set -eu
. "$(dirname "$0")/../scratch.sh"
root=$cache/arm64

if [ ! -d "$root/packages" ]; then
    rm -rf "$root"
    mkdir -p "$cache"
    mmdebstrap --quiet --arch=arm64 --variant=extract \
        --include=python3.11,libpython3.11-dev,libstdc++6 bookworm "$root"
    "$python" -m pip install --quiet --target "$root/packages" --python-version 3.11 \
        --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64 --only-binary :all: \
        $("$python" tools/systems/requirements.py) hypothesis pytest
fi

core=$root/core-$(cat index/*.pyx index/*/* | cksum | cut -d " " -f 1).so
if [ ! -f "$core" ]; then
    "$python" -m cython index/core.pyx --module-name lshdb.kernels._core -o core.c
    aarch64-linux-gnu-gcc -shared -fPIC -DNDEBUG -O3 -fno-wrapv -ffp-contract=off -Iindex \
        -I"$root/usr/include/python3.11" -idirafter "$root/usr/include" core.c -o "$core"
fi
cp "$core" lshdb/kernels/_core.so

arm64() {
    PYTHONHOME="$root/usr" PYTHONPATH="$copy:$copy/tests/support:$root/packages" \
        qemu-aarch64 -L "$root" "$root/usr/bin/python3.11" "$@"
}
native() { PYTHONPATH="$checkout:$copy/tests/support" "$python" "$@"; }

if [ $# -eq 0 ]; then
    native tools/systems/exchange.py write "$copy/x86-64"
    arm64 tools/systems/exchange.py read "$copy/x86-64"
    arm64 tools/systems/exchange.py write "$copy/arm64"
    native tools/systems/exchange.py read "$copy/arm64"
    set -- tests/kernels/test_kernels.py tests/kernels/test_tree.py tests/api/test_model.py
fi
arm64 -m pytest -q "$@"
