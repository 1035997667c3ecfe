"""Wrong drops and wrong keeps of `dedup`, on families of rows that are built from real sentences.

    python -m benchmarks.dedup_families FILE [--unspaced] [--half 1] [--by-kind]

FILE is JSON Lines with a `text`, in English or, with --unspaced, in Chinese. Its sentences are cut
into two halves: the rules were tuned on half 0, and docs/dedup.md reports half 1.
"""

import argparse
import json
import random
import re
import string
import warnings
from collections import Counter
from pathlib import Path

import lshdb
from benchmarks.timing import print_table

FAMILIES = {2: 100, 5: 40, 50: 6, 500: 2}  # of each kind, by their number of rows
SETTINGS = {"loose": {"loose": True}, "default": {}, "strict": {"strict": True}}


class English:
    """Makes parts of rows from the sentences of some texts."""

    space, stop, question_mark, per_word = " ", ".", "?", 1
    sentence = re.compile(r"(?<=[.?!] )[A-Z][a-z]*(?: [\w'-]+,?){5,28}[.?!]")
    bylines = (
        "By {name}, {month} {day}, {year}",
        "Posted by {name} on {year}-0{digit}-{day} at {digit}:{day}",
        "{name} | {day} {month} {year}",
        "Source: https://www.{site}.com/{year}/{number}",
    )
    salutation, amount = "Dear {name},", "${number}"

    def __init__(self, texts, half, rng):
        found = (one for text in texts for one in self.sentence.findall(self.unwrapped(text)))
        sentences = list(dict.fromkeys(found))
        middle = len(sentences) // 2
        self.sentences, self.rng = sentences[middle:] if half else sentences[:middle], rng
        self.vocabulary = [word for one in self.sentences[:3000] for word in self.words(one)]
        self.vocabulary = list(filter(str.isalpha, self.vocabulary))

    def unwrapped(self, text):
        return " ".join(text.split())

    def words(self, text):
        return text.split()

    def passage(self, length):
        """Returns the words of some consecutive sentences, about `length` English words long."""
        start, words = self.rng.randrange(len(self.sentences) - 200), []
        for sentence in self.sentences[start : start + 200]:
            if len(words) < length * self.per_word:
                words += self.words(sentence)
        return words

    def text(self, length):
        return self.space.join(self.passage(length))

    def phrase(self, least, most):
        """Returns the first words of a sentence."""
        words = self.words(self.rng.choice(self.sentences))[:-1]
        return self.space.join(words[: self.rng.randint(least, most) * self.per_word])

    def word(self):
        return self.rng.choice(self.vocabulary)

    def name(self):
        return f"{self.word().capitalize()} {self.word().capitalize()}"

    def filled(self, form):
        rng = self.rng
        return form.format(
            name=self.name(),
            month=rng.choice(["January", "March", "June", "August", "November"]),
            day=rng.randint(10, 28),
            year=rng.randint(2005, 2024),
            digit=rng.randint(1, 9),
            number=rng.randint(10, 99999),
            site="".join(rng.choices(string.ascii_lowercase, k=7)),
        )

    def mistyped(self, word):
        at, letter = self.rng.randrange(len(word)), self.rng.choice(string.ascii_lowercase)
        return word[:at] + self.rng.choice(["", letter, letter + word[at]]) + word[at + 1 :]


class Chinese(English):
    space, stop, question_mark, per_word = "", "。", "？", 2
    sentence = re.compile(r"[\u4e00-\u9fff][\u4e00-\u9fff，、；]{10,60}[。？！]")
    bylines = (
        "{year}年{digit}月{day}日 作者：{name}",
        "来源：{name}网 {year}-0{digit}-{day} {digit}:{day}",
        "（责任编辑：{name}）",
        "https://www.{site}.com/{year}/{number}",
    )
    salutation, amount = "尊敬的{name}：", "{number}元"

    def unwrapped(self, text):
        return "".join(text.split())

    def words(self, text):
        return list(text)

    def name(self):
        return "".join(self.word() for _ in range(self.rng.randint(2, 3)))

    def mistyped(self, word):
        return self.word()


# Each kind of family returns a function that makes one of its rows.
def licence_headers(make):
    header = make.text(make.rng.randint(200, 350))

    def row():
        name, other = (f"{make.word()}_{make.word()}" for _ in range(2))
        return f"/* {header} */\n#include <{name}.h>\nint {other}(void);\n"

    return row


def shared_contexts(make):
    context = make.text(make.rng.randint(150, 400))
    return lambda: f"{context}\n\n{make.phrase(4, 10)}{make.question_mark}"


def navigation(make):
    menu, footer = " | ".join(make.name() for _ in range(25)), make.text(150)
    return lambda: f"{menu}\n{make.phrase(5, 14)}{make.stop}\n{footer}"


def forms(make):
    """Letters with a name, an amount and a phrase in the body, or with some of these."""
    parts = [make.text(make.rng.randint(50, 80)) for _ in range(4)]
    fields = [make.name, lambda: make.filled(make.amount), lambda: make.phrase(2, 3)]
    fields = make.rng.sample(fields, make.rng.randint(1, 3))

    def row():
        body = [f"{part} {field()}" for part, field in zip(parts, fields, strict=False)]
        return "\n".join([make.filled(make.salutation), *body, *parts[len(body) :]])

    return row


def tables(make):
    """Tables in which a few figures change: the same few, or any."""
    rng, labels = make.rng, [make.name() for _ in range(30)]
    figures = [rng.randrange(1000) for _ in range(90)]
    changing = rng.choice([rng.sample(range(90), 3), None])

    def row():
        cells = list(figures)
        for place in changing or rng.sample(range(90), 3):
            cells[place] = rng.randrange(1000)
        lines = (" | ".join(map(str, [label, *cells[n::30]])) for n, label in enumerate(labels))
        return "\n".join(lines)

    return row


def reposts(make):
    text = make.text(make.rng.randint(120, 400))

    def row():
        byline = make.filled(make.rng.choice(make.bylines))
        return make.rng.choice([f"{byline}\n{text}", f"{text}\n{byline}"])

    return row


def _edited(make, edit):
    """Returns a maker of rows in which `edit` replaces up to one word in a hundred."""
    words = make.passage(make.rng.randint(120, 400))

    def row():
        copy = list(words)
        for place in make.rng.sample(range(len(words)), make.rng.randint(1, len(words) // 100)):
            copy[place] = edit(copy[place])
        return make.space.join(copy)

    return row


def typos(make):
    return _edited(make, make.mistyped)


def random_edits(make):
    def edit(word):
        return make.rng.choice(["", make.word(), make.word(), word + make.space + make.word()])

    return _edited(make, edit)


def cut_ends(make):
    text, rng = make.text(make.rng.randint(120, 400)), make.rng
    most = len(text) // 14
    return lambda: text[rng.choice([0, rng.randrange(most)]) : -rng.randrange(1, most)]


TEMPLATES = licence_headers, shared_contexts, navigation, forms, tables
COPIES = reposts, typos, random_edits, cut_ends


def errors(make, kind, size):
    """Returns by setting how many rows go wrong, and of how many: all but each family's first."""
    wrong, total = Counter(), 0
    for _ in range(FAMILIES[size]):
        row = kind(make)
        rows = list(dict.fromkeys(row() for _ in range(size)))
        total += len(rows) - 1
        for name, options in SETTINGS.items():
            dropped = lshdb.dedup(rows, **options).counts["dropped"]
            wrong[name] += dropped if kind in TEMPLATES else len(rows) - 1 - dropped
    return wrong, total


def main(make, by_kind):
    found = {(k, size): errors(make, k, size) for k in TEMPLATES + COPIES for size in FAMILIES}

    def percent(kinds, size, setting):
        parts = [found[kind, size] for kind in kinds]
        return f"{100 * sum(w[setting] for w, _ in parts) / sum(total for _, total in parts):.1f}"

    sizes = [f"{size} rows" for size in FAMILIES]
    rows = [
        [name, *(f"{percent(TEMPLATES, n, name)}, {percent(COPIES, n, name)}" for n in FAMILIES)]
        for name in SETTINGS
    ]
    print_table(["Wrong drops, wrong keeps, %", *sizes], rows)
    if by_kind:
        rows = [
            [
                kind.__name__,
                *(" / ".join(percent([kind], n, s) for s in SETTINGS) for n in FAMILIES),
            ]
            for kind in TEMPLATES + COPIES
        ]
        print_table([f"Wrong, %: {' / '.join(SETTINGS)}", *sizes], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--unspaced", action="store_true")
    parser.add_argument("--half", type=int, choices=[0, 1], default=1)
    parser.add_argument("--by-kind", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", lshdb.InputWarning)
    with Path(given.file).open(encoding="utf-8") as lines:
        texts = [json.loads(line)["text"] for line in lines]
    language = Chinese if given.unspaced else English
    main(language(texts, given.half, random.Random(given.half)), given.by_kind)
