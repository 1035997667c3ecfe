"""The inner loops: the compiled core if it was built, else its NumPy reference.

`lshdb.kernels.reference` states each kernel's contract. LSHDB_KERNELS=numpy in the environment
picks the reference, and LSHDB_KERNELS=compiled makes a missing core an error.
"""

import os
import warnings
from importlib import import_module
from typing import TYPE_CHECKING

from lshdb.kernels import reference
from lshdb.kernels.reference import *  # noqa: F403

_wanted = os.environ.get("LSHDB_KERNELS")
if _wanted != "numpy" and not TYPE_CHECKING:
    try:
        _core = import_module("lshdb.kernels._core")
    except ImportError as error:
        if _wanted == "compiled":
            raise
        warnings.warn(
            f"lshdb's compiled core is missing ({error}), so the much slower NumPy kernels are in "
            "use. Reinstall with a C compiler, or set LSHDB_KERNELS=numpy to accept them.",
            RuntimeWarning,
            stacklevel=1,
        )
    else:
        globals().update({name: getattr(_core, name) for name in reference.__all__})
