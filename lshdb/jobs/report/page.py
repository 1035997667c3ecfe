"""The parts of a report, as HTML. Every string that comes in is text, and is escaped here."""

import html
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from lshdb.jobs.report.marks import Span
from lshdb.jobs.report.style import STYLE

Cells = Mapping[str, Sequence[Span]]
# Control characters, the two that reverse text, and surrogates, which cannot be encoded.
_UNSHOWN = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202d\u202e\ud800-\udfff]")
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class Bar(NamedTuple):
    """One bar of a histogram. `tick` stands under its left edge, or its middle if it is apart."""

    size: int
    tick: str
    title: str
    style: str = ""
    anchor: str = ""


class Side(NamedTuple):
    """One record on a card."""

    role: str
    where: str
    cells: Cells
    style: str = ""


def document(title: str, parts: Iterable[str]) -> bytes:
    """A whole page, which has no script and may fetch nothing."""
    head = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{_escaped(title)}</title><style>{STYLE}</style>'
        f"</head><body><h1>{_escaped(title)}</h1>"
    )
    return "\n".join([head, *parts, "</body></html>\n"]).encode()


def summary(counts: Mapping[str, int], settings: Mapping[str, str], notes: Iterable[str]) -> str:
    """The counts as tiles, the settings in a line, and the warnings."""

    def listed(style: str, items: Mapping[str, str]) -> str:
        terms = (
            f"<div><dt>{_escaped(name)}</dt> <dd><bdi>{_escaped(str(value))}</bdi></dd></div>"
            for name, value in items.items()
        )
        return f'<dl class="{style}">{"".join(terms)}</dl>'

    tiles = listed("tiles", {name: f"{count:,}" for name, count in counts.items()})
    warnings = "".join(f'<p class="warning">{_escaped(note)}</p>' for note in notes)
    return tiles + listed("settings", settings) + warnings


def heading(title: str, explanation: str) -> str:
    """The start of a section."""
    return f"<h2>{_escaped(title)}</h2><p>{_escaped(explanation)}</p>"


def subheading(title: str, remark: str, anchor: str) -> str:
    """The start of a part of a section, to which a bar can link."""
    return f'<h3 id="{anchor}">{_escaped(title)} <small>{_escaped(remark)}</small></h3>'


def histogram(bars: Sequence[Bar], threshold: float | None = None) -> str:
    """Bars with their counts. A threshold is drawn as a share of the width."""
    tallest = max(max(bar.size for bar in bars), 1)
    drawn = []
    for size, tick, title, style, anchor in bars:
        link = f' href="#{anchor}"' if anchor and size else ""
        height = f"{max(100 * size / tallest, 1.5):.1f}%"
        bar = f'<i style="height:{height}"><b>{brief(size)}</b></i>' if size else ""
        drawn.append(
            f'<a class="{style}" title="{_escaped(title)}: {size:,}"{link}>'
            f"{bar}<span>{_escaped(tick)}</span></a>"
        )
    if threshold is not None:
        place = f"left:calc({100 * threshold:.1f}% - 1px)"
        drawn.append(f'<div class="limit" style="{place}">threshold {threshold:g}</div>')
    style = "bars" if threshold is None else "bars limited"
    return f'<div class="card chart"><div class="{style}">{"".join(drawn)}</div></div>'


def card(figure: str, sides: Sequence[Side], folded: Sequence[Side] = (), fold: str = "") -> str:
    """Records side by side after a figure, and others that show when `fold` is clicked."""
    heads, bodies = "".join(map(_head, sides)), "".join(map(_body, sides))
    table = (
        f'<table><tr><th class="score" rowspan="2">{_escaped(figure)}</th>{heads}</tr>'
        f"<tr>{bodies}</tr></table>"
    )
    if folded:
        rows = "".join(f"<tr>{_head(side)}</tr><tr>{_body(side)}</tr>" for side in folded)
        table += f"<details><summary>{_escaped(fold)}</summary><table>{rows}</table></details>"
    return f'<div class="card">{table}</div>'


def _head(side: Side) -> str:
    role = f"<b>{_escaped(side.role)}</b> " if side.role else ""
    return f"<th>{role}<bdi>{_escaped(side.where)}</bdi></th>"


def _body(side: Side) -> str:
    cells = []
    for name, spans in side.cells.items():
        label = f'<bdi class="name">{_escaped(name)}</bdi>' if len(side.cells) > 1 else ""
        text = "".join(map(_span, spans))
        cells.append(f'<div class="cell">{label}<div class="text" dir="auto">{text}</div></div>')
    return f'<td class="{side.style}">{"".join(cells)}</td>'


def _span(span: Span) -> str:
    text = _escaped(span.text)
    if span.kind == "note":
        return f'<span class="note" dir="ltr">… {text} …</span>'
    words = text.rstrip()
    return f"<mark>{words}</mark>{text[len(words) :]}" if span.kind == "marked" else text


def _escaped(text: str) -> str:
    return html.escape(_UNSHOWN.sub(lambda match: ascii(match[0])[1:-1], text))


def brief(count: int) -> str:
    """A count in six characters at most."""
    if count < 100_000:
        return f"{count:,}"
    return f"{count / 1e3:.0f}k" if count < 999_500 else f"{count / 1e6:.1f}M"
