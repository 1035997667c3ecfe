"""The HTML reports: what they count and mark, and that users' text stays text."""

import random
import re
from html.parser import HTMLParser

import numpy as np
import pytest

from lshdb.files.output import Outputs
from lshdb.jobs.report import (
    ReportGroup,
    ReportPair,
    ReportRow,
    highlights,
    write_dedup_report,
    write_match_report,
)

MARKUP = "</td></title><script>x</script><img src=\"a.png\" onerror='x'> &amp; <!--"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.marked, self.text = [], [], [], ""
        self.feed(path.read_text(encoding="utf-8"))
        titles = [value for name, value in self.attributes if name == "title"]
        self.bars = dict(title.split(": ") for title in titles if not title.endswith(": 0"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes
        self.marked += [""] * (tag == "mark")
        self.in_mark = tag == "mark"

    def handle_endtag(self, tag):
        self.in_mark = False

    def handle_data(self, data):
        self.text += data
        if getattr(self, "in_mark", False):
            self.marked[-1] += data


@pytest.fixture
def report(tmp_path):
    def report(write, **given):
        usual = {"source": "a.csv", "counts": {"Rows": 1234}, "settings": {}, "threshold": 0.8}
        usual |= {"groups": [], "scores": []}
        usual |= {"pairs": []} if write is write_dedup_report else {"pair_at": None}
        with Outputs() as outputs:
            write(outputs.file(tmp_path / "r.html"), **usual | given)
        return Page(tmp_path / "r.html")

    return report


def pair(left, right, score=0.9):
    return ReportPair(
        ReportRow("line 1", {"text": left}), ReportRow("line 2", {"text": right}), score
    )


@pytest.mark.parametrize("write", [write_dedup_report, write_match_report])
def test_users_text_stays_text_wherever_it_goes(report, write):
    def page(text):
        row = ReportRow(text, {text: text, "other": [text]})
        both = ReportPair(row, row, 0.9)
        own = {"pairs": [both], "passages": [both], "spared": [both]}
        own = own if write is write_dedup_report else {"pair_at": lambda position: both}
        return report(
            write, source=text, counts={text: 1}, settings={text: text}, notes=[text],
            scores=[0.9], groups=[ReportGroup(9, [row, row], [1])], **own,
        )  # fmt: skip

    tame, wild = page("word"), page(MARKUP + "\0\ud800\u202e")
    assert [tag for tag in wild.tags if tag != "mark"] == [t for t in tame.tags if t != "mark"]
    assert wild.attributes == tame.attributes
    assert wild.text.count(MARKUP + r"\x00\ud800\u202e") >= 15
    links = [value for name, value in wild.attributes if name in ("href", "src")]
    assert all(link.startswith(("#", "data:")) for link in links) and "script" not in wild.tags
    assert not re.search(r"url\(|@import|https?:", wild.text)


def test_the_histogram_counts_each_drop_once(report):
    scores = np.array([0.8, 0.85, 17 / 20, 0.9999, 1, 1], np.float32)
    page = report(write_dedup_report, scores=scores)
    assert page.bars == {
        "0.8 to 0.81": "1",
        "0.85 to 0.86": "2",
        "0.99 to 1": "1",
        "exactly 1": "2",
    }
    assert "1,234" in page.text
    for threshold in (0, 0.33, 1):
        page = report(write_dedup_report, scores=[threshold, 1], threshold=threshold)
        assert sum(map(int, page.bars.values())) == 2


def test_reports_of_nothing_say_so(report):
    assert "No duplicates" in report(write_dedup_report).text
    assert "No pairs" in report(write_match_report).text


def test_the_least_similar_drop_comes_first_with_its_differences(report):
    pairs = [
        pair("東京は晴れです", "東京は雨です", 0.9),
        pair("Pay 5 kg now", "PAY 7  kg now!", 0.8),
    ]
    page = report(write_dedup_report, scores=[0.9, 0.8], pairs=pairs)
    assert page.marked == ["5", "7", "!", "晴れ", "雨"]


def test_a_group_shows_how_its_rows_differ(report):
    rows = [
        ReportRow(f"line {n}", {"text": f"Dear {name},\nhello"}) for n, name in enumerate("ABA")
    ]
    page = report(write_dedup_report, scores=[0.9, 1], groups=[ReportGroup(3, rows, [0.912, 1])])
    assert page.marked == ["A", "B"] and ",\nhello" in page.text and "pre-wrap" in page.text
    assert "0.912" in page.text and "An exact copy: line 2" in page.text


def test_lines_are_cut_and_marked_whole(report):
    lines = [f"#define OPTION{number}={number}\n" for number in range(100)]
    shorter = "".join(lines[:50] + lines[51:])
    page = report(write_dedup_report, scores=[0.9], pairs=[pair("".join(lines), shorter, 0.9)])
    assert page.marked == ["#define OPTION50=50"]
    assert f"\n{lines[47]}" in page.text and "OPTION46" not in page.text


@pytest.mark.parametrize("exact", [8, 9])
def test_many_exact_copies_do_not_flatten_the_histogram(report, exact):
    page = report(write_dedup_report, scores=[0.9] * 2 + [1] * exact)
    assert (("class", "apart broken") in page.attributes) == (exact > 8)
    assert ("style", "height:50.0%" if exact > 8 else "height:25.0%") in page.attributes


def test_a_passage_is_shown_where_it_stands(report):
    text = "filler define " * 9000 + "so: DEFINE\nentropy. " + "more " * 9000
    page = report(write_dedup_report, passages=[pair("Define entropy?", text, 1)])
    assert page.marked == ["DEFINE\nentropy"] and page.text.count("filler") < 20


def test_each_tenth_has_samples_and_says_what_a_threshold_keeps(report):
    scores, asked = np.linspace(0.005, 0.995, 100), []

    def pair_at(position):
        asked.append(position)
        return pair("Sony TV, black", "sony radio,", scores[position])

    page = report(write_match_report, scores=scores, pair_at=pair_at, threshold=0.3)
    assert [position // 10 for position in asked] == sorted(list(range(10)) * 4, reverse=True)
    assert "A threshold of 0.3 keeps 70 of 100 (70%)" in page.text
    assert "need not be a match" in page.text and page.text.count("Under the threshold") == 12
    assert set(page.marked) == {"Sony", "sony"} and set(page.bars.values()) == {"5"}


@pytest.mark.parametrize("seed", range(40))
def test_what_is_not_marked_is_the_same_on_both_sides(seed):
    rng = random.Random(seed)
    left = rng.choices("abcdefgh"[: rng.randint(1, 8)], k=rng.randint(0, 60))
    right = [rng.choice([word] * 9 + ["x", "", f"{word} y"]) for word in left]
    texts = " ".join(left), " ".join(right)
    sides = highlights.differences(*texts)
    assert ["".join(span.text for span in side).split() for side in sides] == [
        text.split() for text in texts
    ]
    ours, theirs = ("".join(s.text for s in side if s.kind == "plain").split() for side in sides)
    assert ours == theirs


@pytest.mark.parametrize("words", [3000, 100_000])
def test_a_long_text_is_shortened_around_its_differences(words):
    left = [f"w{number}" for number in range(words)]
    right = [*left[:-2000], "added", *left[-2000:-900], "changed", *left[-899:]]
    sides = highlights.differences(" ".join(left), " ".join(right))
    marked = [[span.text.strip() for span in side if span.kind == "marked"] for side in sides]
    assert marked == [[left[-900]], ["added", "changed"]]
    assert all(sum(len(span.text) for span in side) < 1000 for side in sides)
