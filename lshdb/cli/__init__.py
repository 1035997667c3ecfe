"""The `lshdb` command. Results go to standard output, and all else to standard error.

To keep `--help` quick, no module here loads NumPy, rich or the index's classes on import.
"""

import sys
from collections.abc import Sequence
from typing import NoReturn

__all__ = ["main"]


def main(args: Sequence[str] | None = None) -> NoReturn:
    """Run the command with `args`, or with the process's arguments, and exit."""
    try:
        from lshdb.cli.app import run

        sys.exit(run(args))
    except KeyboardInterrupt:
        sys.exit(130)
