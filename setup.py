"""Builds the compiled core. Everything else is declared in pyproject.toml."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

# Python's own flags include -fwrapv, which stops the signature loop from being vectorised.
FLAGS = ["/O2"] if sys.platform == "win32" else ["-O3", "-g0", "-fno-wrapv", "-ffp-contract=off"]

core = Extension(
    "lshdb.kernels._core",
    ["index/core.pyx"],
    include_dirs=["index"],
    depends=sorted(map(str, Path("index").rglob("*.h"))),
    extra_compile_args=FLAGS,
)
extensions = cythonize([core], build_dir="build")
for extension in extensions:
    # Without a compiler the install goes on, and the NumPy kernels take over.
    extension.optional = not os.environ.get("LSHDB_REQUIRE_CORE")

setup(ext_modules=extensions)
