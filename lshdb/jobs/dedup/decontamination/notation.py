"""Spells a text without its markdown, and its formulas in one way, whether LaTeX or plain.

`$\\frac{x^{2}}{3} \\le 4$` and `*x*²/3 <= 4` get the same words. A product is spelt as its factors
side by side, so an asterisk need not be told from emphasis.
"""

import re
import unicodedata

from lshdb.jobs.dedup.shingles import WORDS

_OPERATORS = frozenset("+-×/^=<>%±().")  # A full stop is a word only as a decimal point.
_OPENING, _CLOSING = "([{", ")]}"

# The plain spelling of LaTeX's commands. Any other is spelt as its name.
_COMMANDS = {
    **dict.fromkeys(("left", "right", "big", "Big", "bigl", "bigr", "Bigl", "Bigr", "!"), ""),
    **dict.fromkeys(("displaystyle", "textstyle", "limits", "quad", "qquad", *"()[]"), " "),
    **dict.fromkeys(("dots", "ldots", "cdots"), " "),
    **dict.fromkeys(("times", "cdot", "ast"), "×"),
    **dict.fromkeys(("le", "leq", "leqslant"), "<="),
    **dict.fromkeys(("ge", "geq", "geqslant"), ">="),
    **dict.fromkeys(("ne", "neq"), "!="),
    **dict.fromkeys(("div", "over"), "/"),
    **dict.fromkeys(("mid", "vert", "lvert", "rvert"), "|"),
    **dict.fromkeys(("to", "rightarrow"), "→"),
    "lt": "<",
    "gt": ">",
    "pm": "±",
    "approx": "≈",
    "equiv": "≡",
    "infty": "∞",
    "in": "∈",
    "cup": "∪",
    "cap": "∩",
    "sum": "∑",
    "int": "∫",
    "angle": "∠",
    "triangle": "△",
    "degree": "°",
    "varphi": " phi ",
    "varepsilon": " epsilon ",
}
_SIGNS = {
    **dict.fromkeys("*$`~_×·⋅∗", " "),
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "÷": "/",
    "⁄": "/",
    "√": " sqrt ",
    "ⁿ": "^n",
    **{sign: f" {unicodedata.normalize('NFKC', sign).replace('⁄', '/')} " for sign in "½⅓⅔¼¾⅕⅙⅛"},
}

# Braces with up to two more levels inside them.
_BRACED = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]{0,200}\}){0,200}\}){0,200}\}"
_ARGUMENT = rf"\s*({_BRACED}|\\[A-Za-z]+|\w)"
_FRACTION = re.compile(rf"\\[cdt]?frac{_ARGUMENT}{_ARGUMENT}")
_STYLED = re.compile(
    rf"\\(?:text[a-z]*|math[a-z]+|operatorname|boxed|mbox|emph|boldsymbol)\s*({_BRACED})"
)
_DEEPEST = 4  # fractions or styles within one another
_ENVIRONMENT = re.compile(r"\\(?:begin|end)\{[a-z]+\*?\}")
_DEGREES = re.compile(r"\^\s*(?:\\circ|\{\\circ\})")
_COMMAND = re.compile(r"\\([A-Za-z]+|.)", re.DOTALL)
_GREEK_LETTER = re.compile(r"[Α-Ρα-ωΣ-Ω](?<![Ͱ-Ͽἀ-῿].)(?![Ͱ-Ͽἀ-῿])")  # alone, so not in a word

# Each pattern begins with a character to match, which lets `re` skip quickly to it.
_REWRITES = [
    # The marks of a quotation, a heading or a list's item. A sign before a term is left.
    (re.compile(r"\n[ \t]*(?:>[ \t]*|#{1,6} |[-+] (?=[*_`[]*[^\W\d]{2}))+"), "\n"),
    (re.compile(r"\]\((?:https?:|[/#])[^()\s]*\)"), "]"),  # the target of a link
    (re.compile(r"<sup>([^<]*)</sup>"), r"^{\1}"),
    (re.compile(r"<sub>([^<]*)</sub>"), r"_{\1}"),
    (re.compile(r"</?(?:b|i|em|strong|code|br ?/?)>"), " "),
    (re.compile(r"\*\*(?:(?<=[\w)]..)(?=[\d(])|(?<=[\w)] ..)(?= [\d(]))"), "^"),  # as in Python
    # A negative factor is bracketed, since its sign of multiplication is about to go.
    (re.compile(r"[*×·⋅](?:(?<=[\d)].)|(?<=[\w)] .)) *([-−]\w+)"), r"(\1)"),
    (re.compile(r"_(?:(\d)|\{(\d+)\})"), r"\1\2"),  # a subscript, which Unicode's form joins too
    (re.compile(r"[0-9](?=[A-Za-z]{1,3}\b)"), r"\g<0> "),  # a coefficient, or a unit
]


def searchable(text: str) -> str:
    """Returns the text respelt and without any bracket: the form by which candidates are found."""
    text = _respelt(text)
    for bracket in _OPENING + _CLOSING:
        text = text.replace(bracket, " ")
    return text


def plain_words(text: str) -> list[str]:
    """Returns the words, numbers and signs of the respelt text.

    Brackets are left out, but for a pair around a sum or difference, which becomes `(` and `)`.
    A negative factor gets a `×`, which sets it apart from a subtraction.
    """
    words = list[str]()
    open_groups = list[int]()  # where each begins in `words`
    sums = set[int]()  # those of them that hold a sum
    for word in WORDS.tokens(_respelt(text)):
        if word in _OPENING:
            open_groups.append(len(words))
        elif word not in _CLOSING:
            if word in "+-" and open_groups and _follows_a_term(words, open_groups[-1]):
                sums.add(open_groups[-1])
            elif word == "-" and open_groups[-1:] == [len(words)] and _follows_a_term(words, 0):
                words.append("×")
            words.append(word)
        elif open_groups and (start := open_groups.pop()) in sums:
            sums.remove(start)
            words[start] = f"( {words[start]}"  # To insert a word would move all that follow.
            words.append(")")
    return " ".join(words).split(" ") if words else []


def is_number(word: str) -> bool:
    """Returns whether one of the `plain_words` is a number."""
    return word.isdecimal()


def is_operator(words: list[str], at: int) -> bool:
    """Returns whether `words[at]` is an operator beside a number or variable, and so no hyphen."""
    return words[at] in _OPERATORS and any(map(_is_term, words[max(at - 1, 0) : at + 2]))


def _is_term(word: str) -> bool:
    """Returns whether a word is a number or a variable."""
    return is_number(word) or (len(word) == 1 and word.isascii() and word.isalpha())


def _follows_a_term(words: list[str], start: int) -> bool:
    """Returns whether the words from `start` end in something that can be added to."""
    return len(words) > start and (_is_term(words[-1]) or words[-1] == ")")


def _respelt(text: str) -> str:
    """Returns the text without markdown, and with its formulas in plain signs."""
    text = "\n" + (_without_latex(text) if "\\" in text else text).replace("{,}", ",")
    if not text.isascii():
        text = _GREEK_LETTER.sub(_letter_name, text)
    for pattern, replacement in _REWRITES:
        text = pattern.sub(replacement, text)
    for sign, replacement in _SIGNS.items():
        text = text.replace(sign, replacement)
    return text


def _without_latex(text: str) -> str:
    """Returns the text with each of LaTeX's commands in its plain spelling."""
    text = _DEGREES.sub("°", _ENVIRONMENT.sub(" ", text))
    for _ in range(_DEEPEST):
        before = text
        text = _STYLED.sub(lambda styled: f" {styled[1][1:-1]} ", text)
        if (text := _FRACTION.sub(r" \1/\2 ", text)) == before:
            break
    return _COMMAND.sub(_command_spelling, text)


def _command_spelling(command: re.Match[str]) -> str:
    """Returns the plain spelling of a command, or the character that a backslash escapes."""
    name = command[1]
    if name in _COMMANDS or not name.isalpha():
        return _COMMANDS.get(name, " " if name in ",;:\\" else name)
    has_subscript = command.string.startswith("_", command.end())
    return f" {name}" if has_subscript else f" {name} "


def _letter_name(letter: re.Match[str]) -> str:
    """Returns the name of a Greek letter, as LaTeX has it."""
    *_, name = unicodedata.name(letter[0]).split()
    return f" {name.replace('LAMDA', 'LAMBDA')} "
