#!/bin/sh
# Runs the tests, and the long fuzzes of the kernels, on a core built with AddressSanitizer and
# UBSan.
#
# Needs Linux, GCC, and a Python (PYTHON, default python3) with the dev extra.
# Arguments go to pytest for the first of the two runs.
set -eu

. "$(dirname "$0")/scratch.sh"

flags="-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer"
CC=gcc CFLAGS="$flags" LDFLAGS="$flags" "$python" setup.py --quiet build_ext --inplace

# Python's own allocator would hide overruns of small objects, and it frees little at exit.
# Reports go to files, so that one from a subprocess counts even if its test passes.
sanitized() {
    LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
        ASAN_OPTIONS="detect_leaks=0:allocator_may_return_null=1:log_path=$copy/report" \
        UBSAN_OPTIONS="print_stacktrace=1:log_path=$copy/report" \
        PYTHONMALLOC=malloc PYTHONPATH="$copy" "$python" "$@"
}

core=$(sanitized -c 'from lshdb.kernels import _core; print(_core.__file__)')
if ! grep -q __asan_report "$core" || ! grep -q __ubsan_handle "$core"; then
    echo "$core is not the sanitized core" >&2
    exit 1
fi

status=0
sanitized -m pytest -q -n 2 --basetemp "$copy/tmp" "$@" || status=1
sanitized -m pytest -q -n 2 --basetemp "$copy/tmp" --long tests/kernels/test_*kernels.py || status=1
if grep -s '' "$copy"/report.*; then
    status=1
else
    echo "no report from AddressSanitizer or UBSan"
fi
exit $status
