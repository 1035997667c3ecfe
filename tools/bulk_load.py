#!/usr/bin/env python3
"""The same as `lshdb load`; see its --help."""

import sys

from lshdb.cli import main

if __name__ == "__main__":
    main(["load", *sys.argv[1:]])
