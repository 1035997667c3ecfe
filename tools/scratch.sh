# Sourced by the scripts that build: it enters a temporary copy of the checkout, so that the
# checkout's own core stays as it is. Sets $python, $checkout, $copy, and $cache for downloads.
python=$("${PYTHON:-python3}" -c 'import sys; print(sys.executable)')
cd "$(git -C "$(dirname "$0")" rev-parse --show-toplevel)"
checkout=$PWD
cache=${CACHE:-$checkout/build/systems}
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
trap 'exit 130' INT TERM
git ls-files -z --cached --others --exclude-standard |
    tar --null --ignore-failed-read -T - -cf - | tar -xf - -C "$copy"
cd "$copy"
export LSHDB_REQUIRE_CORE=1 LSHDB_KERNELS=compiled PIP_DISABLE_PIP_VERSION_CHECK=1
