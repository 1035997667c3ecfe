"""The parts of the compiled core depend on each other one way, and as their files say.

Cython compiles the core as one unit, so that calls between its parts are inlined. The compiler
therefore lets any file use any name, and these tests stand in for its import checks.
"""

import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

CORE = Path(__file__).parents[2] / "index"

# A part may use itself and the parts of lower levels.
LEVELS = {"base": 0, "text": 1, "sketch": 1, "storage": 2, "query": 3, "join": 3}

PROSE = re.compile(r'""".*?"""|"[^"\n]*"|\'[^\'\n]*\'|#[^\n]*', re.DOTALL)
TYPE_DEFINITION = re.compile(r"\b(?:struct|class|fused) (\w+)")


def declared_names(line):
    """Returns the names in one declaration of a type, a function, or some variables."""
    if found := TYPE_DEFINITION.search(line) or re.match(r"[^=(]*?(\w+)\(", line):
        return [found[1]]
    without_brackets = re.sub(r"\[.*?\]|\(.*?\)", "", line)
    declarators = [declarator.split("=")[0] for declarator in without_brackets.split(",")]
    return [re.findall(r"\w+", declarator)[-1] for declarator in declarators]


def defined_names(code):
    """Returns the C-level names that a file adds to the core's namespace."""
    names, in_group = set(), False
    for line in filter(str.strip, code.splitlines()):
        if not line.startswith(" "):
            in_group = line.startswith(("cdef enum", "cdef extern"))
            if not in_group and line.startswith(("cdef ", "cpdef ", "ctypedef ")):
                names.update(declared_names(line))
        elif in_group and re.match(r" {4}\w", line):
            names.update(declared_names(line))
    return names


def used_names(code):
    """Returns the names in a file, but for attributes."""
    return set(re.findall(r"(?<![.\w])[A-Za-z_]\w*", code))


def stated_dependencies(source):
    """Returns the files that are listed in lines such as `# Uses base: bits, memory`."""
    lines = re.findall(r"^# Uses (\w+): (.*)$", source, re.MULTILINE)
    return {f"{part}/{name}" for part, names in lines for name in names.split(", ")}


def actual_dependencies(sources):
    """Returns, for each file, the other files whose C-level names or kernels it uses."""
    code = {file: PROSE.sub("", source) for file, source in sources.items()}
    defined = {file: defined_names(code[file]) for file in code}
    kernels = {file: set(re.findall(r"^def (\w+)", code[file], re.MULTILINE)) for file in code}
    dependencies = {}
    for file in code:
        used = used_names(code[file])
        called = set(re.findall(r"(?<![.\w])(\w+)\((?!self\b)", code[file]))
        dependencies[file] = {
            other
            for other in code.keys() - {file}
            if used & defined[other] or called & kernels[other]
        }
    return dependencies


def may_use(file, other):
    part, other_part = file.split("/")[0], other.split("/")[0]
    return part == other_part or LEVELS[other_part] < LEVELS[part]


def violations(sources):
    """Returns a sentence for each broken rule, given the source of each file."""
    found, dependencies = [], actual_dependencies(sources)
    for file, actual in dependencies.items():
        stated = stated_dependencies(sources[file])
        found += [f"{file} must not use {other}" for other in actual if not may_use(file, other)]
        found += [f"{file} does not say that it uses {other}" for other in actual - stated]
        found += [f"{file} does not use {other}" for other in stated - actual]
    try:
        TopologicalSorter(dependencies).prepare()
    except CycleError:
        found.append("the files form a cycle")
    return found


def read_core(pattern):
    return {
        path.relative_to(CORE).with_suffix("").as_posix(): path.read_text("utf-8")
        for path in CORE.rglob(pattern)
    }


def test_each_file_uses_what_it_says_and_nothing_above_or_beside_its_part():
    assert violations(read_core("*.pxi")) == []


def test_the_module_includes_every_file_once():
    included = re.findall(r'^include "(.*)\.pxi"', read_core("core.pyx")["core"], re.MULTILINE)
    assert sorted(included) == sorted(read_core("*.pxi"))


def test_c_headers_are_included_only_from_their_own_part_or_above():
    for file, source in [*read_core("*.h").items(), *read_core("*.pxi").items()]:
        for header in re.findall(r'(?:#include|extern from) "(.*)\.h"', source):
            assert header == "Python" or may_use(file, header), (file, header)


@pytest.mark.parametrize(
    ("file", "addition", "complaint"),
    [
        ("base/memory", "cdef Tree tree", "base/memory must not use storage/tree"),
        ("sketch/bands", "x = TEXT_HEADER", "sketch/bands must not use text/shingles"),
        ("join/partners", "x = idf(1, y)", "join/partners must not use query/weights"),
        ("base/scope", "x = load64(y)", "base/scope does not say that it uses base/bits"),
        ("base/scope", "loops.minima(y)", "base/scope does not say that it uses base/vector"),
        ("base/scope", "# Uses base: bits", "base/scope does not use base/bits"),
        ("base/memory", "cdef RaggedView sets", "the files form a cycle"),
    ],
)
def test_a_broken_rule_is_noticed(file, addition, complaint):
    sources = read_core("*.pxi")
    sources[file] += f"\n{addition}\n"
    assert complaint in violations(sources)
