#!/bin/sh
# Builds a manylinux wheel without a container. The core needs so little of glibc that this
# machine's compiler will do, which auditwheel confirms. Then it installs the wheel and binary
# dependencies in a Debian tree that has Python and no compiler, and runs the demo there.
#
# Needs Debian 12 on x86-64, root, mmdebstrap, and a Python 3.11 (PYTHON) with the dev extra.
set -eu
. "$(dirname "$0")/../scratch.sh"
tools=$cache/wheel-tools
root=$cache/bare

[ -d "$tools" ] || "$python" -m pip install --quiet --target "$tools" auditwheel patchelf
if [ ! -d "$root" ]; then
    mmdebstrap --quiet --variant=extract --include=python3.11,python3-pip-whl,libstdc++6 \
        bookworm "$root"
fi

# Python's own link flags would bring the paths of the machine that built it.
LDSHARED="cc -shared" "$python" -m build --no-isolation . >log 2>&1 || { cat log; exit 1; }
PATH="$tools/bin:$PATH" PYTHONPATH="$tools" "$python" -m auditwheel repair \
    --plat manylinux_2_17_x86_64 --wheel-dir wheels dist/*.whl
ls wheels

rm -rf "$root/trial"
"$python" -m pip download --quiet --only-binary :all: --dest "$root/trial/wheels" wheels/*.whl
unshare --mount --fork sh -ec '
    mkdir -p "$0/tmp" "$0/dev"
    mount -t tmpfs tmpfs "$0/tmp"
    mount --rbind /dev "$0/dev"
    ! ls "$0/usr/bin" | grep -E "^(cc|gcc|clang)" || exit 1
    inside() { chroot "$0" /usr/bin/python3.11 "$@"; }
    export PYTHONPATH=/trial/packages
    inside "$(cd "$0"; ls usr/share/python-wheels/pip-*.whl)/pip" --isolated install --quiet \
        --no-index --find-links /trial/wheels --target /trial/packages lshdb
    inside -m lshdb demo
    inside -c "from lshdb import kernels; print(kernels.NAME, kernels.__file__)"
' "$root"
