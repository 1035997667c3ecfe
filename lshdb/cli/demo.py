"""`lshdb demo`: traces a snippet through the standard library of the running Python."""

from __future__ import annotations

import statistics
import sysconfig
import tempfile
import textwrap
import time
from collections.abc import Iterator
from pathlib import Path

import click

import lshdb
from lshdb.cli import output

_LEFT_OUT = {"site-packages", "dist-packages", "test", "tests", "idle_test"}
_SNIPPET_LINES = 8
_REPEATS = 200


@click.command()
def demo() -> None:
    """Find where a snippet comes from, in Python's own library.

    Needs no download, and leaves nothing behind.

    \b
    Example:
      lshdb demo
    """
    root = Path(sysconfig.get_path("stdlib"))
    sources = dict(_sources(root))
    if not sources:
        raise lshdb.StateError(f"the demo needs Python's .py files, and {root} has none")
    with (
        tempfile.TemporaryDirectory(prefix="lshdb-demo-") as folder,
        lshdb.open(Path(folder, "stdlib.lshdb"), create=True) as db,
    ):
        started = time.perf_counter()
        with db.transaction() as tx:
            for name, text in sources.items():
                tx.put(name, text=text)
        seconds, stats = time.perf_counter() - started, db.stats()
        print(
            f"Indexed {stats.sets:,} files of the standard library in {seconds:.1f} s: "
            f"{stats.elements:,} runs of three words, {output.in_bytes(stats.file_bytes)}."
        )
        origin = "argparse.py" if "argparse.py" in sources else next(iter(sources))
        _trace(db, origin, _snippet(sources[origin]))
    print("\nOn your own files:\n\n    lshdb load my.lshdb FOLDER")
    print('    lshdb search my.lshdb --text "..."')


def _sources(root: Path) -> Iterator[tuple[str, str]]:
    for top in sorted(root.iterdir()):
        if top.name not in _LEFT_OUT:
            for path in sorted(top.rglob("*.py")) if top.is_dir() else [top]:
                name = path.relative_to(root)
                if path.suffix == ".py" and path.is_file() and _LEFT_OUT.isdisjoint(name.parts):
                    yield name.as_posix(), path.read_text("utf-8", "replace")


def _snippet(source: str) -> str:
    """A few lines with idioms in them that many small files share."""
    lines = source[max(source.find("    class _Section"), 0) :].splitlines()
    return textwrap.dedent("\n".join(lines[:_SNIPPET_LINES])).strip()


def _trace(db: lshdb.Index, origin: str, snippet: str) -> None:
    print(f"\nWhich file was this pasted from?\n\n{textwrap.indent(snippet, '    ')}")
    print("\nBy containment, the share of the snippet that a file has:\n")
    output.emit(lshdb.Hit._fields, db.search(text=snippet, k=3), None)
    print("\nBy Jaccard similarity, which counts a file's other lines against it:\n")
    by_jaccard = db.search(text=snippet, metric="jaccard", threshold=0)
    output.emit(lshdb.Hit._fields, by_jaccard[:3], None)
    ranks = [
        [hit.key for hit in hits].index(origin) + 1
        for hits in (db.search(text=snippet, threshold=0), by_jaccard)
    ]
    print(f"\nIt is from {origin}: number {ranks[0]} by containment, {ranks[1]} by Jaccard.")
    seconds = []
    for _ in range(_REPEATS):
        started = time.perf_counter()
        db.search(text=snippet)
        seconds.append(time.perf_counter() - started)
    print(f"A search takes {1000 * statistics.median(seconds):.2f} ms (median of {_REPEATS}).")
