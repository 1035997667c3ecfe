"""Prints what lshdb needs at run time, for an install on behalf of another machine."""

import re
from pathlib import Path

listed = Path("pyproject.toml").read_text().partition("\ndependencies = [")[2].partition("\n]")[0]
print(*re.findall(r'^ +"([^";]+)', listed, re.MULTILINE))
