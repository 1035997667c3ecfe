"""The template guard: which similar rows stay, by each setting and from each kind of source."""

import random
import string

import pytest

import lshdb
from lshdb.files import InputWarning
from lshdb.jobs.dedup.guard import differences

pytestmark = pytest.mark.filterwarnings("ignore::lshdb.files.InputWarning")


def prose(seed, length):
    rng = random.Random(seed)
    return " ".join("".join(rng.choices(string.ascii_lowercase, k=7)) for _ in range(length))


def chinese(seed, length):
    rng = random.Random(seed)
    return "".join(chr(rng.randrange(0x4E00, 0x5E00)) for _ in range(length))


def name(seed):
    return prose(seed, 2).title()


HEAD, TAIL = prose("head", 80), prose("tail", 80)
TEXT, HAN = f"{HEAD} {TAIL}", chinese("text", 300)


def edited(seed):
    words = TEXT.split()
    for place in random.Random(seed).sample(range(35, 145), 2):
        words[place] = prose(f"{seed} {place}", 1)
    return " ".join(words)


TEMPLATES = {
    "a word in the body": lambda n: f"{HEAD} {prose(n, 1)} {TAIL}",
    "a name in the body": lambda n: f"{HEAD} {name(n)} {TAIL}",
    "a phrase at the start": lambda n: f"{prose(n, 4)} {TEXT}",
    "a code at the end": lambda n: f"{TEXT} imx{n}q",
    "a greeting": lambda n: f"Dear {name(n)},\n{TEXT}",
    "Chinese": lambda n: f"{HAN}。{chinese(n, 9)}。",
}
COPIES = {
    "bylines": lambda n: f"Posted by {name(n)} on {n} May 2021 at 9:{n:02}\n{TEXT}",
    "addresses": lambda n: f"{TEXT}\nSource: https://site{n}.example.org/a_{n}",
    "edits": edited,
    "cut ends": lambda n: TEXT[n * 7 % 50 : -1 - n * 13 % 50],
    "Chinese bylines": lambda n: f"2021年5月{n}日 作者：{chinese(n, 3)}\n{HAN}",
    "Chinese edits": lambda n: HAN[: 70 + 3 * n] + chinese(n, 1) + HAN[71 + 3 * n :],
}


def dropped(rows, **options):
    return [row["row"] for row in lshdb.dedup(rows, **options).dropped]


@pytest.mark.parametrize("size", [3, 5, 50])
@pytest.mark.parametrize("row", TEMPLATES.values(), ids=TEMPLATES)
def test_a_templates_rows_stay_and_their_copies_go(row, size):
    rows = [*map(row, range(size)), row(size - 1).replace(HEAD[240:247], HEAD[240:246])]
    assert dropped(rows) == dropped(rows, strict=True) == [size]
    assert dropped(rows, loose=True) == list(range(1, size + 1))


@pytest.mark.parametrize("size", [2, 5, 50])
@pytest.mark.parametrize("row", COPIES.values(), ids=COPIES)
def test_copies_go(row, size):
    assert dropped(list(map(row, range(size)))) == list(range(1, size))


@pytest.mark.parametrize(
    ("ours", "theirs", "default", "strict"),
    [
        ("a receive b", "a recieve b", True, True),
        ("an e-mail, in Open Windows.", "An email in OpenWindows!", True, True),
        (f"{prose(1, 8)} {prose(2, 9)}", f"{prose(2, 9)} {prose(1, 8)}", True, True),
        ("is allowed", "is not allowed", True, False),
        ("ask Mark", "ask Mary", True, False),
        ("on 3 May 2021", "on 4 May 2021", True, False),
        ("it was 40 outside", "it was -40 outside", False, False),
        ("rows 1 23", "rows 12 3", False, False),
        ("pay $50", "pay $500", False, False),
        ("call max_size", "call min_size", False, False),
        ("Who won the cup?", "When was the final?", False, False),
        (prose(1, 7), prose(2, 7), False, False),
        ("", prose(1, 22), False, False),
    ],
)
def test_what_a_difference_in_the_body_of_a_pair_means(ours, theirs, default, strict):
    rows = [f"{HEAD} {words} {TAIL}" for words in (ours, theirs)]
    assert dropped(rows, loose=True) == [1]
    assert (dropped(rows) == [1], dropped(rows, strict=True) == [1]) == (default, strict)


def test_long_prose_that_differs_in_many_places_was_revised_unless_an_amount_changed():
    parts = [prose(n, 100) for n in range(12)]
    first, second = (f" {prose(seed, 6)} ".join(parts[:2]) for seed in "ab")
    old, new = " ".join([first, *parts[2:]]), " also ".join([second, *parts[2:]])
    assert dropped([old, old.replace(first, second)]) == []
    assert dropped([old, new]) == [1]
    assert dropped([f"{old} $5 {HEAD}", f"{new} $6 {HEAD}"]) == []


def test_two_files_under_one_licence_stay():
    assert dropped([f"/* {TEXT} */\nint {name}(void);" for name in ("get_size", "set_mode")]) == []


def test_every_word_of_code_counts():
    code = "".join(f"    total_{n} = step(total_{n}, width);\n" for n in range(30))
    assert dropped([f"{code}return {word};\n{code[:400]}" for word in ("left", "right")]) == []


def test_a_few_rows_with_words_of_their_own_do_not_save_the_reposts():
    reposts = [f"{TEXT} {name(n)}" for n in range(20)]
    assert dropped([*reposts, *(f"{TEXT} {prose(n, 8)}" for n in range(50, 53))])[:19] == list(
        range(1, 20)
    )


def test_a_template_is_found_from_its_fringe():
    rows = [f"{HEAD} {prose(n, 1)} {TAIL}" for n in range(6)]
    rows[1] = f"{prose('more', 12)} {rows[1]}"
    rows[0] = f"{prose('yet more', 22)} {prose('more', 12)} {rows[0]}"
    assert dropped(rows, loose=True) == [1, 3, 4, 5]
    assert dropped(rows) == []


@pytest.mark.parametrize("options", [{}, {"strict": True}, {"loose": True}], ids=str)
def test_an_index_and_older_data_follow_the_same_rules(options, tmp_path):
    filled = TEMPLATES["a word in the body"]
    article = prose("article", 160)
    old = [*map(filled, range(5)), article]
    new = [filled(9), f"By Ann Lee {filled(3)}", article.replace(article[400:407], "other")]
    expected = [row - len(old) for row in dropped(old + new, **options) if row >= len(old)]
    assert expected == {"strict": [1], "loose": [0, 1, 2], None: [1, 2]}[next(iter(options), None)]
    assert dropped(new, against=old, **options) == expected
    with lshdb.open(tmp_path / "db", create=True) as db:
        db.put_many(texts=dict(enumerate(old)))
        assert dropped(new, against=db, **options) == expected
        db.put_many(texts=dict(enumerate(new, len(old))))
        gone = sorted(row["id"] for row in lshdb.dedup(db, **options).dropped)
    assert gone == dropped(old + new, **options)


def test_a_large_template_is_not_compared_row_with_row(monkeypatch):
    calls, compare = [], differences._cell_differences
    monkeypatch.setattr(differences, "_cell_differences", lambda *a: calls.append(1) or compare(*a))
    rows = list(map(TEMPLATES["a word in the body"], range(300)))
    assert dropped([*rows, f"{rows[250]} Ann Lee"]) == [300]
    assert len(calls) < 2 * len(rows)


def test_a_large_group_that_differs_only_in_names_brings_a_warning():
    with pytest.warns(InputWarning, match="29 drops: .* letters to many people"):
        lshdb.dedup([f"{name(n)}\n{TEXT}" for n in range(30)])
