"""Which rows `dedup` drops, for lists and frames."""

import datetime
import functools
import random
import warnings
from decimal import Decimal

import pytest
from look_alikes import DIFFERENT

import lshdb
from lshdb.files import InputWarning
from lshdb.jobs.dedup import lcs, near_duplicates

pytestmark = pytest.mark.filterwarnings("ignore::lshdb.files.InputWarning")


def prose(seed, length=60):
    rng = random.Random(seed)
    return " ".join(f"w{rng.randrange(5000)}" for _ in range(length))


def edited(text, *places):
    return " ".join(f"x{i}" if i in places else word for i, word in enumerate(text.split()))


@functools.cache
def triples(text):
    words = text.split()
    return {tuple(words[i : i + 3]) for i in range(len(words) - 2)}


def jaccard(a, b):
    a, b = triples(a), triples(b)
    return len(a & b) / len(a | b)


def families(seed, count=150):
    rng, texts = random.Random(seed), []
    for i in range(count):
        if texts and rng.random() < 0.7:
            places = rng.sample(range(60), rng.randrange(3))
            texts.append(edited(rng.choice(texts), *places) + " more" * rng.randrange(2))
        else:
            texts.append(prose(f"{seed} {i}"))
    return texts


def drops(rows, **options):
    return {row["row"]: row["kept_row"] for row in lshdb.dedup(rows, **options).dropped}


@pytest.mark.parametrize("pair", DIFFERENT, ids=[pair[0] for pair in DIFFERENT])
def test_order_and_symbols_count(pair):
    assert lshdb.dedup([*pair, *pair]).kept == list(pair)


def test_case_spacing_and_sentence_punctuation_do_not():
    assert drops(["Hello, world: how are you?", "hello  WORLD how\nare you"]) == {1: 0}


@pytest.mark.parametrize("below", [100, 5, 2])
def test_tables_of_few_numbers_are_all_kept(below):
    rng = random.Random(below)
    tables = [" ".join(str(rng.randrange(below)) for _ in range(400)) for _ in range(50)]
    assert drops(["Markets rally", "Rain at last", *tables, tables[0], tables[49]]) == {
        52: 2,
        53: 51,
    }


def test_a_repetitive_row_still_meets_its_near_copy():
    rng = random.Random(0)
    table = " ".join(rng.choice("01") for _ in range(400))
    assert drops([table, table + " 1 1"]) == {1: 0}


def test_rows_that_all_differ_are_not_each_compared_with_each(monkeypatch):
    calls, confirm = [], near_duplicates.is_confirmed
    monkeypatch.setattr(near_duplicates, "is_confirmed", lambda *a: calls.append(1) or confirm(*a))
    rows = [{"context": prose(0, 200), "question": prose(i + 1, 6)} for i in range(300)]
    assert drops([*rows, rows[200]]) == {300: 200}
    assert len(calls) < 20 * len(rows)
    assert drops([rows[200]], against=rows) == {0: 200}


def test_symbols_alone_are_texts_and_empty_texts_are_kept(both_kernels):
    notes = []
    result = lshdb.dedup(["👍👍", "???", "", "👍👍", "???", " ", None], progress=notes.append)
    assert result.kept == ["👍👍", "???", "", " ", None]
    assert "kept 3 rows with no text to compare" in [progress.note for progress in notes]


@pytest.mark.parametrize("threshold", [0.5, 0.8, 1])
@pytest.mark.parametrize("keep", ["first", "last", "longest"])
def test_drops_equal_brute_force(keep, threshold):
    texts = families(7)
    key = {"first": lambda i: i, "last": lambda i: -i, "longest": lambda i: -len(texts[i])}[keep]
    kept, expected = [], {}
    for i in sorted(range(len(texts)), key=key):
        partners = [k for k in kept if jaccard(texts[k], texts[i]) >= threshold]
        if partners:
            expected[i] = partners[0], jaccard(texts[partners[0]], texts[i])
        else:
            kept.append(i)
    result = lshdb.dedup(texts, keep=keep, threshold=threshold)
    assert {r["row"]: (r["kept_row"], r["score"]) for r in result.dropped} == expected != {}
    assert result.kept == [texts[i] for i in sorted(kept)]
    assert result.counts["read"] - result.counts["dropped"] == result.counts["kept"] == len(kept)


@pytest.mark.parametrize(
    ("values", "most", "least"),
    [
        ([2, None, 10, 10, 1.5], 2, 4),
        (["9", "", "10", "n/a", "-1e3"], 2, 4),
        ([2**60, 2**60 + 1, Decimal(5), float("nan")], 1, 2),
        (["2024-03-05", "2024-05-03", None, "2023-12-31"], 1, 3),
        ([None, datetime.date(2024, 1, 2), datetime.date(2023, 5, 6)], 1, 2),
    ],
)
def test_a_field_chooses_the_survivor(values, most, least):
    rows = [{"name": "same", "stars": value} for value in values]
    assert set(drops(rows, keep="max:stars").values()) == {most}
    assert set(drops(rows, keep="min:stars").values()) == {least}


def test_a_cell_is_compared_with_its_own_column():
    rows = [{"from": "Oslo", "to": "Rome"}, {"from": "Rome", "to": "Oslo"}, {"to": "Oslo"}]
    assert drops([*rows, {"from": "Oslo"}, {"to": "rome", "from": "OSLO"}]) == {4: 0}


def test_a_title_is_compared_but_where_and_when_are_not():
    body = "The company has been dissolved."
    assert drops([{"title": name, "body": body} for name in ("Acme", "Bolt", "Acme")]) == {2: 0}
    pages = [
        {"text": body, "url": f"https://example.com/{i}", "timestamp": f"Mon Jan {i}, noon"}
        for i in range(2)
    ]
    with pytest.warns(InputWarning, match="not compared: 'url', 'timestamp'"):
        assert drops(pages) == {1: 0}
    assert drops(pages, on=["text", "url"]) == {}


def test_a_long_text_under_another_name_is_suggested_but_not_assumed():
    def suggests(rows):
        steps = []
        lshdb.dedup(rows, progress=steps.append)
        return any("on='review'" in (step.note or "") for step in steps)

    rows = [{"review": prose(1), "stars": stars} for stars in (3, 4)]
    assert suggests(rows) and drops(rows) == {} and drops(rows, on="review") == {1: 0}
    assert not suggests([{"review": prose(1)}])
    assert not suggests([{"review": "Good", "stars": 3}])
    assert not suggests([{"review": prose(1), "reply": prose(2)}])


def test_rows_with_no_text_are_not_dropped_for_their_titles():
    assert drops([{"title": "Untitled", "text": "", "url": url} for url in "ab"]) == {}


def test_a_field_that_only_late_rows_have_is_compared():
    rows = [{"question": f"question {i}"} for i in range(2500)]
    late = [{"question": "question 1", "answer": "yes"}, {"question": "question 2"}]
    assert drops(rows + late) == {2501: 2}


def test_a_shared_system_message_does_not_make_chats_copies():
    system = {"role": "system", "content": prose(1, 200)}
    asks = [
        "What is the capital of Peru?",
        "How tall is Everest?",
        "How tall is Everest?",
        "1",
        "2",
    ]
    chats = [{"messages": [system, {"role": "user", "content": ask}]} for ask in asks]
    assert drops(chats) == {2: 1}


def test_a_short_cell_that_differs_saves_the_row_unless_loose(both_kernels):
    long, same = prose(1, 200), {f"column {i}": "yes" for i in range(11)}
    for rows in (
        [{"context": long, "question": ask} for ask in ("Who won?", "Who lost?", "who won")],
        [{"title": name, "text": long} for name in ("Acme", "Bolt", "Acme")],
        [{"paid": amount, **same} for amount in (12.5, 125, 12.5)],
    ):
        assert drops(rows) == {2: 0}
        assert drops(rows, loose=True) == {1: 0, 2: 0}
    assert drops([{"abstract": text, "label": "a"} for text in (long, edited(long, 9))]) == {1: 0}


def test_records_of_few_values_bring_no_candidates(monkeypatch):
    monkeypatch.setattr(near_duplicates, "is_confirmed", None)
    rows = [{f"bit {bit}": number >> bit & 1 for bit in range(12)} for number in range(4096)]
    assert drops(rows) == {}


def test_the_elements_of_a_set_have_no_order():
    assert drops([{"elements": [1, 2, 3]}, {"elements": [3, 1, 2]}, {"elements": [1]}]) == {1: 0}


def test_a_row_is_never_dropped_for_one_that_is_dropped():
    first = prose(1)
    chain = [first, edited(first, 10, 20), edited(first, 10, 20, 30, 40)]
    assert drops(chain) == {1: 0}
    result = lshdb.dedup(chain[1:], against=chain[:1])
    assert result.kept == chain[2:]
    assert [(row["row"], row["reason"]) for row in result.dropped] == [(0, "against")]
    assert lshdb.dedup([first + " define entropy", first], containing=["Define entropy"]).kept == [
        first
    ]


def test_every_old_row_counts_even_one_that_copies_another():
    first = prose(1)
    old = [first, edited(first, 10, 20)]
    assert drops([edited(first, 10, 20, 30, 40)], against=old) == {0: 1}


def test_a_passage_must_be_there_in_its_order():
    question = "Who is the author of the original work?"
    licence = f"{prose(1)} Anyone who is named here is the author of the original work. {prose(2)}"
    wrapped = f"{prose(3)} Exercise 4. Define\n  entropy, and give its unit."
    documents = [licence, wrapped, "They redefine entropy.", f"Q: {question.upper()} A: Nobody."]
    result = lshdb.dedup(documents, containing=[question, "Define entropy", ""])
    assert [(row["row"], row["kept_row"]) for row in result.dropped] == [(1, 1), (3, 0)]


def test_a_long_passage_may_be_edited_but_not_scattered():
    passage, words = prose(1), prose(1).split()
    scattered = " ".join(f"{' '.join(words[i : i + 12])} {prose(i + 2)}" for i in range(0, 60, 10))
    result = lshdb.dedup([f"{prose(99)} {edited(passage, 30)}", scattered], containing=[passage])
    assert [(row["row"], row["score"]) for row in result.dropped] == [(0, 55 / 58)]


def test_the_answers_of_a_test_set_are_not_passages():
    tests = [{"question": "Is the sea salt?", "answer": "yes"}]
    documents = ["Yes, we have no bananas", "Children ask: is the sea salt?"]
    with pytest.warns(InputWarning, match="not looked for: 'answer'"):
        assert drops(documents, containing=tests) == {1: 0}
    assert drops(documents, containing=tests, containing_on="answer") == {0: 0}
    with pytest.raises(lshdb.InvalidValueError, match="containing_on="):
        lshdb.dedup(documents, containing=[{"a": "one two three", "b": "four five six"}])


def test_a_passage_that_drops_much_is_named():
    with pytest.warns(InputWarning, match="row 1: this passage alone drops 12 rows"):
        lshdb.dedup([f"thank you {i}" for i in range(12)], containing=["Why?", "Thank you"])


def test_drops_that_share_only_boilerplate_bring_a_warning():
    licence = prose(0, 200)
    stubs = [f"{licence} {prose(i + 1, 15)}" for i in range(20)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(drops(stubs, loose=True)) == 19
    with pytest.warns(InputWarning, match="about 19 drops: .* such as a licence"):
        lshdb.dedup(stubs + [f"{licence} {prose(i + 50, 300)}" for i in range(5)], loose=True)


@pytest.mark.parametrize("library", ["pandas", "polars", "pyarrow"])
def test_a_frame_gives_frames(library):
    module = pytest.importorskip(library)
    make = module.table if library == "pyarrow" else module.DataFrame
    frame = make({"id": [7, 8, 9], "text": ["one two", "three", "One two!"]})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = lshdb.dedup(frame, keep="longest")
    assert type(result.kept) is type(result.dropped) is type(frame)
    assert result.kept.equals(frame[1:])
    why = {"row": [0], "id": [7], "kept_row": [2], "kept_id": [9], "score": [1.0]}
    assert result.dropped.equals(make(why | {"reason": ["duplicate"]}))


def test_nothing_in_gives_nothing_out_and_an_iterator_a_list():
    assert lshdb.dedup([]).kept == lshdb.dedup([]).dropped == []
    assert lshdb.dedup(iter(["a b", "a b"])).kept == ["a b"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0}, "above 0"),
        ({"threshold": 80}, "threshold"),
        ({"loose": True, "strict": True}, "not both"),
        ({"aligned": True}, "two files or more"),
        ({"keep": "best"}, "first, last, longest"),
        ({"keep": "max:stars"}, "no field 'stars'"),
        ({"on": "body"}, "no field 'body'"),
        ({"on": 3}, "must name a field"),
        ({"add": True}, "against="),
        ({"containing_on": "text"}, "containing="),
        ({"treshold": 0.9}, "'treshold'; did you mean 'threshold'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(lshdb.Error, match=message):
        lshdb.dedup(["one", "two"], **options)


@pytest.mark.parametrize("strip", [3, 1 << 13])
def test_the_ordered_measure_equals_the_usual_table(monkeypatch, strip):
    monkeypatch.setattr(lcs, "_STRIP", strip)
    rng = random.Random(0)
    for _ in range(300):
        ours, theirs = (rng.choices("abc", k=rng.randrange(1, 15)) for _ in range(2))
        row = [0] * (len(theirs) + 1)
        for item in ours:
            above = row[:]
            for j, other in enumerate(theirs):
                row[j + 1] = above[j] + 1 if item == other else max(row[j], above[j + 1])
        expected = row[-1] / (len(ours) + len(theirs) - row[-1])
        assert lcs.lcs_similarity(ours, theirs) == expected
