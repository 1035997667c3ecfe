"""`lshdb demo`: a search and a dedup, on the standard library of the running Python."""

from __future__ import annotations

import json
import re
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

_SKIPPED_FOLDERS = {"site-packages", "dist-packages", "test", "tests", "idle_test"}
_SNIPPET_LINES = 8
_REPEATS = 200
_DOCSTRING = re.compile(r':\n +"""([^"]{100,})"""')


@click.command()
def demo() -> None:
    """Trace a snippet through Python's own library, and clean a file.

    Needs no download, and leaves nothing behind.

    \b
    Example:
      lshdb demo
    """
    root = Path(sysconfig.get_path("stdlib"))
    sources = dict(_read_sources(root))
    if not sources:
        raise lshdb.StateError(f"the demo needs Python's .py files, and {root} has none")
    with (
        tempfile.TemporaryDirectory(prefix="lshdb-demo-") as folder,
        lshdb.open(Path(folder, "stdlib.lshdb"), create=True) as db,
    ):
        started = time.perf_counter()
        db.put_many(texts=sources)
        seconds, stats = time.perf_counter() - started, db.stats()
        print(
            f"Indexed {stats.sets:,} files of the standard library in {seconds:.1f} s: "
            f"{stats.elements:,} runs of three words, {output.in_bytes(stats.file_bytes)}."
        )
        origin = "argparse.py" if "argparse.py" in sources else next(iter(sources))
        _show_search(db, origin, _snippet(sources[origin]))
        _show_dedup(Path(folder), sources)
    print("\nOn your own files:\n\n    lshdb load my.lshdb FOLDER")
    print('    lshdb search my.lshdb --text "..."')
    print("    lshdb dedup docs.jsonl -o clean.jsonl --report report.html")


def _read_sources(root: Path) -> Iterator[tuple[str, str]]:
    """Yields the relative path and the text of each Python file, except tests and packages."""
    for top in sorted(root.iterdir()):
        if top.name not in _SKIPPED_FOLDERS:
            for path in sorted(top.rglob("*.py")) if top.is_dir() else [top]:
                name = path.relative_to(root)
                if (
                    path.suffix == ".py"
                    and path.is_file()
                    and _SKIPPED_FOLDERS.isdisjoint(name.parts)
                ):
                    yield name.as_posix(), path.read_text("utf-8", "replace")


def _snippet(source: str) -> str:
    """Returns a few lines of a file's text, to search for.

    From argparse.py it takes lines whose idioms many small files share, which misleads Jaccard
    similarity. From any other file it takes the first lines.
    """
    lines = source[max(source.find("    class _Section"), 0) :].splitlines()
    return textwrap.dedent("\n".join(lines[:_SNIPPET_LINES])).strip()


def _show_search(db: lshdb.Index, origin: str, snippet: str) -> None:
    """Prints the snippet's best hits by containment and by Jaccard, and the time of a search.

    `origin` is the key of the file from which the snippet was taken.
    """
    print(f"\nWhich file was this pasted from?\n\n{textwrap.indent(snippet, '    ')}")
    print("\nBy containment, the share of the snippet that a file has:\n")
    output.emit(lshdb.Hit._fields, db.search(text=snippet, k=3), None)
    print("\nBy Jaccard similarity, which counts a file's other lines against it:\n")
    by_jaccard = db.search(text=snippet, metric="jaccard", threshold=0)
    output.emit(lshdb.Hit._fields, by_jaccard[:3], None)
    containment_rank, jaccard_rank = (
        [hit.key for hit in hits].index(origin) + 1
        for hits in (db.search(text=snippet, threshold=0), by_jaccard)
    )
    print(
        f"\nIt is from {origin}: number {containment_rank} by containment, "
        f"{jaccard_rank} by Jaccard."
    )
    seconds = []
    for _ in range(_REPEATS):
        started = time.perf_counter()
        db.search(text=snippet)
        seconds.append(time.perf_counter() - started)
    print(f"A search takes {1000 * statistics.median(seconds):.2f} ms (median of {_REPEATS}).")


def _show_dedup(folder: Path, sources: dict[str, str]) -> None:
    """Deduplicates the sources' longer docstrings in `folder`, and prints what was dropped.

    `sources` maps file names to their texts. The shortest inexact copy is shown beside its
    original.
    """
    rows = [
        {"id": name, "text": " ".join(docstring.split())}
        for name, source in sources.items()
        for docstring in _DOCSTRING.findall(source)
    ]
    file = folder / "docstrings.jsonl"
    file.write_text("".join(json.dumps(row) + "\n" for row in rows))
    started = time.perf_counter()
    cleaned = lshdb.dedup(file, folder / "clean.jsonl")
    print(
        f"\nCleaned a file of the library's {len(rows):,} longer docstrings in "
        f"{time.perf_counter() - started:.2f} s: dropped {cleaned.counts['dropped']:,} copies."
    )
    if inexact := [drop for drop in cleaned.dropped if drop["score"] < 1]:
        drop = min(inexact, key=lambda drop: len(rows[drop["line"] - 1]["text"]))
        print(
            f"\nA score knows nothing of meaning, so --report shows the close calls, like this one"
            f"\nat {drop['score']:.2f}. A higher --threshold keeps both."
        )
        for fate, line in (("kept", drop["kept_line"]), ("dropped", drop["line"])):
            row = rows[line - 1]
            print(f"\n    {fate}, from {row['id']}:")
            print(textwrap.indent(textwrap.fill(row["text"]), "        "))
