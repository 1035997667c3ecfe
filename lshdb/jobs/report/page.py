"""The parts of a report, as HTML. Every string that comes in is text, and is escaped here."""

import html
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from lshdb.jobs.report.highlights import TextSpan
from lshdb.jobs.report.style import STYLE

# Control characters, the two that reverse text, and surrogates, which cannot be encoded.
_UNSHOWN = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202d\u202e\ud800-\udfff]")
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
_BROKEN_RATIO = 4  # of a bar that stands apart to the tallest of the others


class HistogramBar(NamedTuple):
    """One bar of a histogram, which counts `size` scores.

    `tick` stands under its left edge, or under its middle if its CSS class `style` is `apart`.
    `title` shows under the pointer, and `anchor` is the subheading that the bar links to.
    """

    size: int
    tick: str
    title: str
    style: str = ""
    anchor: str = ""


class CardRecord(NamedTuple):
    """One record on a card: its role such as `Kept`, its location, its cells, and a CSS class."""

    role: str
    where: str
    cells: Mapping[str, Sequence[TextSpan]]
    style: str = ""


def document(title: str, parts: Iterable[str]) -> bytes:
    """Returns a page of these HTML parts, in UTF-8. It has no script and may fetch nothing."""
    head = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{_escaped(title)}</title><style>{STYLE}</style>'
        f"</head><body><h1>{_escaped(title)}</h1>"
    )
    return "\n".join([head, *parts, "</body></html>\n"]).encode()


def summary(counts: Mapping[str, int], settings: Mapping[str, str], notes: Iterable[str]) -> str:
    """Returns the top of a report: the counts as tiles, the settings, and the notes as warnings."""

    def listed(style: str, items: Mapping[str, str]) -> str:
        """Returns the names and values as a definition list of the CSS class `style`."""
        terms = (
            f"<div><dt>{_escaped(name)}</dt> <dd><bdi>{_escaped(str(value))}</bdi></dd></div>"
            for name, value in items.items()
        )
        return f'<dl class="{style}">{"".join(terms)}</dl>'

    tiles = listed("tiles", {name: f"{count:,}" for name, count in counts.items()})
    warnings = "".join(f'<p class="warning">{_escaped(note)}</p>' for note in notes)
    return tiles + listed("settings", settings) + warnings


def heading(title: str, explanation: str) -> str:
    """Returns the heading of a section, with a paragraph that explains it."""
    return f'<h2 id="{_anchor(title)}">{_escaped(title)}</h2><p>{_escaped(explanation)}</p>'


def contents(titles: Iterable[str]) -> str:
    """Returns a line of links to the headings with these titles."""
    links = (f'<a href="#{_anchor(title)}">{_escaped(title)}</a>' for title in titles)
    return f"<nav>{' '.join(links)}</nav>"


def _anchor(title: str) -> str:
    """Returns the name by which a heading is linked to."""
    return re.sub(r"\W+", "-", title.lower())


def subheading(title: str, remark: str, anchor: str) -> str:
    """Returns a heading within a section, with a small remark. A bar can link to its `anchor`."""
    return f'<h3 id="{anchor}">{_escaped(title)} <small>{_escaped(remark)}</small></h3>'


def histogram(bars: Sequence[HistogramBar], threshold: float | None = None) -> str:
    """Returns a chart of the bars. A `threshold` is drawn as a line at that share of its width.

    A bar that stands apart is drawn broken if it is so tall that it would flatten the others.
    """
    tallest_other = max((bar.size for bar in bars if bar.style != "apart"), default=0)
    tallest = max(1, *(bar.size for bar in bars))
    if tallest > _BROKEN_RATIO * tallest_other > 0:
        tallest = 2 * tallest_other
    drawn = []
    for size, tick, title, style, anchor in bars:
        link = f' href="#{anchor}"' if anchor and size else ""
        height = f"{min(max(100 * size / tallest, 1.5), 100):.1f}%"
        classes = f"{style} broken" if size > tallest else style
        bar = f'<i style="height:{height}"><b>{short_count(size)}</b></i>' if size else ""
        drawn.append(
            f'<a class="{classes}" title="{_escaped(title)}: {size:,}"{link}>'
            f"{bar}<span>{_escaped(tick)}</span></a>"
        )
    if threshold is not None:
        place = f"left:calc({100 * threshold:.1f}% - 1px)"
        drawn.append(f'<div class="limit" style="{place}">threshold {threshold:g}</div>')
    style = "bars" if threshold is None else "bars limited"
    return f'<div class="card chart"><div class="{style}">{"".join(drawn)}</div></div>'


def card(
    figure: str,
    records: Sequence[CardRecord],
    folded: Sequence[CardRecord] = (),
    fold_label: str = "",
) -> str:
    """Returns a card with a `figure`, such as a score, and then the `records` side by side.

    The `folded` records show below them when `fold_label` is clicked.
    """
    heads, bodies = "".join(map(_head, records)), "".join(map(_body, records))
    table = (
        f'<table><tr><th class="score" rowspan="2">{_escaped(figure)}</th>{heads}</tr>'
        f"<tr>{bodies}</tr></table>"
    )
    if folded:
        rows = "".join(f"<tr>{_head(record)}</tr><tr>{_body(record)}</tr>" for record in folded)
        table += (
            f"<details><summary>{_escaped(fold_label)}</summary><table>{rows}</table></details>"
        )
    return f'<div class="card">{table}</div>'


def group(first: str, remarks: Sequence[str], others: Sequence[str]) -> str:
    """Returns the card `first`, and set in below it the remarks and the cards `others`."""
    lines = "<br>".join(map(_escaped, remarks))
    return f'{first}<div class="others"><p>{lines}</p>{"".join(others)}</div>'


def _head(record: CardRecord) -> str:
    """Returns the table heading with a record's role and location."""
    role = f"<b>{_escaped(record.role)}</b> " if record.role else ""
    return f"<th>{role}<bdi>{_escaped(record.where)}</bdi></th>"


def _body(record: CardRecord) -> str:
    """Returns the table cell with a record's texts, and their fields' names if it has several."""
    cells = []
    for name, spans in record.cells.items():
        label = f'<bdi class="name">{_escaped(name)}</bdi>' if len(record.cells) > 1 else ""
        text = "".join(map(_span, spans))
        cells.append(f'<div class="cell">{label}<div class="text" dir="auto">{text}</div></div>')
    return f'<td class="{record.style}">{"".join(cells)}</td>'


def _span(span: TextSpan) -> str:
    """Returns the HTML of a span. The space at the end of a marked one stays outside the mark."""
    text = _escaped(span.text)
    if span.kind == "note":
        return f'<span class="note" dir="ltr">… {text} …</span>'
    if span.kind == "differing":
        return f'<mark class="differs">{text}</mark>'
    words = text.rstrip()
    return f"<mark>{words}</mark>{text[len(words) :]}" if span.kind == "marked" else text


def _escaped(text: str) -> str:
    """Returns text that is safe in HTML, with backslash escapes for what cannot be shown."""
    return html.escape(_UNSHOWN.sub(lambda match: ascii(match.group()).strip("'"), text))


def short_count(count: int) -> str:
    """Spells a count in six characters at most: `99,999`, `250k`, `1.2M`."""
    if count < 100_000:
        return f"{count:,}"
    return f"{count / 1e3:.0f}k" if count < 999_500 else f"{count / 1e6:.1f}M"
