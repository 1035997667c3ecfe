"""What `containing` takes for a passage, and which spellings of it count."""

import random

import pytest

import lshdb

pytestmark = pytest.mark.filterwarnings("ignore::lshdb.files.InputWarning")

TASK = (
    "Read what follows with care, and then reply to it in no more than a few plain English words."
)


def contaminated(texts, tests, **options):
    result = lshdb.dedup(texts, containing=tests, **options)
    return {row["row"]: row["kept_row"] for row in result.dropped if row["reason"] == "containing"}


@pytest.mark.parametrize(
    "spellings",
    [
        [r"$\frac{y}{5} - 2 = 7$", r"\(\dfrac y5-2=7\)", "*y*/5 − 2 = 7", "`y / 5 - 2 = 7`"],
        [r"$$\frac{a+1}{2}$$", "(a + 1) / 2", r"\[\left(a+1\right) \div 2\]"],
        ["$t^{3}$", "t³", "t**3", "t<sup>3</sup>", "_t_^3"],
        [r"$3 \times 4k \leq \sqrt{2}$", "3*4*k <= sqrt(2)", "3 · 4 k ≤ √2"],
        [r"$a_{1} \ne \frac12 \pi$", "a₁ ≠ ½π", "a_1 != 1/2 pi"],
        [r"$\boxed{\frac{\frac{1}{2}}{n^{-1}}} \text{ km}$", "(1/2)/n⁻¹ km"],
        [r"$7 \cdot (-3)$", "7 * -3", "7(−3)"],
        [r"$60^\circ$", "60°", r"**60**\degree"],
        ["this:\n- red fox\n- [hen](https://example.org/)", "this:\n> * red fox\n> * __hen__"],
        ["this:\n## Red fox", "this: red fox"],
    ],
    ids=lambda spellings: spellings[0],
)
def test_markdown_and_the_spelling_of_a_formula_do_not_count(spellings):
    rows = [f"Sheet {n}. Consider {one} now. Good luck." for n, one in enumerate(spellings)]
    for one in spellings:
        assert len(contaminated(rows, [f"Consider {one} now."])) == len(rows)


@pytest.mark.parametrize(
    "formulas",
    [
        ["x + 4", "x + 5", "x - 4", "x * 4", "x / 4", "x^4", "x + 4.5", "x + 4 + 1", "x + -4"],
        ["2(x + 3)", "2x + 3"],
        ["7 - 3", "7 * -3", "7 * 3"],
        ["x < 1", r"x \le 1", "x > 1"],
    ],
    ids=lambda formulas: formulas[0],
)
@pytest.mark.parametrize("frame", ["Take ${}$ here.", f"{TASK} Take ${{}}$ here. {TASK[::-1]}"])
def test_numbers_and_operators_count_in_short_and_long_passages(formulas, frame):
    rows = list(map(frame.format, formulas))
    for number, row in enumerate(rows):
        assert contaminated(rows, [row]) == {number: 0}


def test_a_long_problem_may_differ_in_words_but_not_in_its_last_figure():
    problem = f"12. {TASK} A well-fed cat has 9 lives. What is the value of $x^2$?"
    same = [
        problem.replace("12.", "Exercise 3."),
        problem.replace("well-fed", "well fed"),
        problem.replace("plain", "simple"),
        problem.replace("care,", "care[1],"),
    ]
    other = [problem.replace("^2", "^3"), problem.replace("^2", ""), problem.replace("9", "8")]
    assert list(contaminated([*same, *other], [problem])) == [0, 1, 2, 3]


def test_a_document_is_found_though_a_figure_in_it_has_changed():
    words = " ".join(f"w{number}" for number in random.Random(0).sample(range(999), 200))
    assert contaminated([f"In 1990 {words}"], [f"In 1991 {words}"]) == {0: 0}


def test_a_list_in_a_passage_is_found_with_its_lines_run_together():
    assert contaminated(["Pick: - red - green, please"], ["Pick:\n- red\n- green"]) == {0: 0}


def test_each_item_of_a_list_is_a_passage_unless_it_is_a_mere_phrase():
    tests = [{"turns": ["Name a bird that cannot fly.", "Go on.", "Now name one that can."]}]
    tests += [{"turns": ["Define", "entropy"]}]
    rows = ["Q: Now name one that can. A: Owl", "Go on.", "Define it", "We define entropy so"]
    assert contaminated(rows, tests) == {0: 0, 3: 1}


def test_of_a_chat_only_what_the_user_says_is_a_passage():
    said = {"system": "You are a kind tutor.", "user": "Why is the sky blue?"}
    said["assistant"] = "I do not know that."
    chat = [{"role": role, "content": content} for role, content in said.items()]
    assert contaminated(list(said.values()), [{"messages": chat}]) == {1: 0}


@pytest.mark.parametrize(
    "layout",
    [
        lambda question: {"instruction": TASK, "input": question, "output": "It is not known"},
        lambda question: {"prompt": TASK, "question": question},
        lambda question: {"prompt": f"{TASK} {TASK[::-1]}\nQuestion: {question}\nAnswer:"},
        lambda question: {"turns": [TASK, question]},
    ],
)
def test_what_every_test_row_says_is_no_passage(layout):
    tests = list(map(layout, ["Who built the old bridge?", "How deep is the lake?"]))
    rows = [f"{TASK} {TASK[::-1]} Question: Is it day? Answer:", "So how deep is the lake?"]
    assert contaminated([*rows, "It is not known"], tests) == {1: 1}


def test_each_of_several_instructions_is_no_passage():
    tests = [
        {"instruction": instruction, "input": f"The item has number {number}."}
        for number, instruction in enumerate([TASK, TASK, "Put it in French.", "Put it in French."])
    ]
    tests.append({"instruction": "Give three tips for sleep.", "input": ""})
    rows = [TASK, "Put it in French.", "The item has number 3.", "Give three tips for sleep."]
    assert contaminated(rows, tests) == {2: 3, 3: 4}


def test_a_short_input_counts_only_with_its_instruction():
    tests = [{"instruction": TASK, "input": word} for word in ("Cat", "Dog")]
    assert contaminated(["My dog barks", f"{TASK} Hen", f"{TASK} Dog"], tests) == {2: 1}


def test_a_question_that_is_merely_repeated_or_begins_like_the_others_is_a_passage():
    assert contaminated(["So, define entropy."], ["Define entropy."] * 3) == {0: 0}
    tests = [f"What is the capital of {land}?" for land in ("Peru", "Chad")]
    assert contaminated(["Peru is high", "Quiz: what is the capital of Chad?"], tests) == {1: 1}
