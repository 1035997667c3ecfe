#!/bin/sh
# Builds the core with clang, as on macOS. It must pick the widest loops that the processor has,
# clang must have vectorised them, and the kernel tests must pass. Arguments go to pytest.
#
# Needs Linux on x86-64, clang, objdump, and a Python (PYTHON) with the dev extra.
set -eu
. "$(dirname "$0")/../scratch.sh"

CC=clang LDSHARED="clang -shared" "$python" setup.py --quiet build_ext --inplace >log 2>&1 ||
    { cat log; exit 1; }
core=$(ls lshdb/kernels/_core.*.so)
grep -q "clang version" "$core"

widest=portable
grep -qw avx2 /proc/cpuinfo && widest=avx2
grep -qw avx512bw /proc/cpuinfo && widest=avx512
picked=$("$python" -c 'from lshdb import kernels; print(kernels.NAME)')
echo "kernels: $picked"
[ "$picked" = "compiled ($widest)" ]

# For each loop of each instruction set, how many instructions use a wide register, or call
# another such loop.
objdump -d --no-show-raw-insn "$core" | awk '
    /^[0-9a-f]+ </ { loop = $2 ~ /_avx(2|512)>:$/ ? $2 : ""; if (loop) wide[loop] = 0 }
    loop && /%[yz]mm|call.*_avx(2|512)>$/ { wide[loop]++ }
    END { for (loop in wide) { print loop, wide[loop]; found = 1; if (!wide[loop]) scalar = 1 }
          exit scalar || !found }'

"$python" -m pytest -q tests/kernels/test_kernels.py "$@"
