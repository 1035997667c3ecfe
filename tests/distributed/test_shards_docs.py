import re
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "scaling.md"


def test_the_examples_run(nodes):
    examples = re.findall(r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.M | re.S)
    assert examples
    exec(compile("\n".join(examples), str(PAGE), "exec"), {})
