"""The compiled encoder, which goes by clusters, gives what preparing the whole text gives."""

import random
import sys
import unicodedata
from functools import cache
from itertools import product

import pytest

from lshdb import Tokenizer, kernels
from lshdb.kernels import reference, sources
from lshdb.tokenizer import _preparation, prepare_text, text_source, text_sources

pytestmark = pytest.mark.skipif(kernels.NAME == "numpy", reason="needs the compiled core")

TOKENIZERS = [
    Tokenizer(unit, 2, keep_symbols=symbols, fold_accents=fold)
    for unit, symbols, fold in product(("word", "char"), (False, True), (False, True))
]
ALPHABETS = [
    "aeAEIsS<=> .,!'\n\0",
    "éÉßẞİıŉǰΐæøΣςσᾳᾼЙйё’“—…\xa0\xad\u200b\u200d\ufe0f\ufeff",
    "\u0301\u0308\u0323\u0327\u0338\u0344\u0345\u0307\u034f\u05b0\u0653\u0f73\u0f71\u0f72",
    "가각힣ㄱㅏㄳ㈜\u1100\u1161\u11a8\uffc2 ",
    "ｶかは\u3099\uff9e゛中。ﷺ㌀ﬃ",
    "\u0b47\u0b3e\u0b57\u0dd9\u0dcf\u0dcaक\u093c\u094dก\u0e33\u0e48\U00016d63\U00016d67",
    "⁺⁻⁰¹²³⁹ⁿ₂½−×",
    "\ud800\udbff\udc00😀𝐀\U0001d15e\U0001d165\U0010ffff\ue000",
]


@cache
def assigned():
    every = map(chr, range(sys.maxunicode + 1))
    return [one for one in every if unicodedata.category(one) not in ("Cn", "Co")]


def assert_prepared_as_a_whole(tokenizer, texts):
    for text, source in zip(texts, text_sources(tokenizer, texts), strict=True):
        data = text.encode("utf-8", "surrogatepass")
        form = data if text.isascii() else prepare_text(tokenizer, text).encode()
        flags = text_source(tokenizer, "")[1] | (sources.PREPARED if form != data else 0)
        header = sources.TEXT_HEADER.pack(sources.TEXT, flags, 1, len(data))
        assert source == header + data + (form if form != data else b""), ascii(text)


@pytest.mark.parametrize("tokenizer", TOKENIZERS, ids=repr)
def test_random_mixtures(tokenizer):
    rng = random.Random(repr(tokenizer))
    texts = []
    for _ in range(3000):
        letters = "".join(rng.sample(ALPHABETS, rng.randint(1, 3)) + rng.sample(assigned(), 2))
        texts.append("".join(rng.choices(letters, k=rng.randint(1, 12))))
    assert_prepared_as_a_whole(tokenizer, texts)


@pytest.mark.parametrize("keep_text", [True, False])
def test_the_reference_agrees_and_the_text_is_not_needed_for_the_shingles(keep_text):
    tokenizer, texts = Tokenizer(keep_symbols=True), [*ALPHABETS, "", "…", "\xad"]
    encoder = reference.TextEncoder(sources.SYMBOLS, _preparation(True, True, False))
    found = text_sources(tokenizer, texts, keep_text)
    assert found == [encoder.source(text, 3, keep_text) for text in texts]
    assert list(map(kernels.shingles, found)) == list(map(tokenizer.tokens, texts))


def test_every_character_that_normalising_or_folding_touches():
    """Each is given as it is, taken apart, in upper case, and between marks that it might join."""
    touched = [
        one
        for one in assigned()
        if unicodedata.normalize("NFKD", one).casefold() != one or unicodedata.combining(one)
    ]
    parts = {part for one in touched for part in unicodedata.normalize("NFD", one)}
    apart = [unicodedata.normalize("NFD", one) for one in touched]
    around = [f"e\u0345{one}\u0323\u1100{one}{one}" for one in sorted({*touched, *parts})]
    texts = ["".join(touched), "".join(apart), "".join(apart).upper(), "".join(around)]
    assert_prepared_as_a_whole(Tokenizer(size=2, keep_symbols=True), texts)


def test_the_limits_of_stretches_and_of_what_is_remembered():
    texts = [f"ABÉ{'X' * gap}\u0301YZ" for gap in range(38, 44)]
    texts += ["ÉXY" * runs for runs in (1000, 1001, 1002, 2003)]
    texts += ["É" * length + "\u0323" for length in range(4094, 4099)]
    texts += ["a" + "\u0301\u0323" * 50]
    texts += ["".join(chr(0x4E00 + i // 99) + chr(0x300 + i % 99) for i in range(70_000))]
    assert_prepared_as_a_whole(Tokenizer(size=2), texts)
