"""The tokenizer, and `text=`."""

import pytest
from model import METHODS, keys_of

import lshdb
from lshdb import Tokenizer

WORDS = Tokenizer(size=1)


@pytest.mark.parametrize(
    ("tokenizer", "text", "tokens"),
    [
        (WORDS, "To be, or\tnot\r\nto be?", ["to", "be", "or", "not", "to", "be"]),
        (Tokenizer(), "one two  three four", ["one two three", "two three four"]),
        (Tokenizer(), "Too short", ["too short"]),
        (Tokenizer(), " ?! ", []),
        (Tokenizer("char", 3), " Ab, cd ", ["ab ", "b c", " cd"]),
        (Tokenizer("char", 5), "ab", ["ab"]),
        (Tokenizer("char", 2), "", []),
        (Tokenizer("char", 2), "東京都𠮷", ["東京", "京都", "都𠮷"]),
        (Tokenizer(size=2), "我爱北京。", ["我 爱", "爱 北", "北 京"]),
        (WORDS, "東京でPython3を使う", ["東", "京", "で", "python3", "を", "使", "う"]),
        (WORDS, "서울 특별시", ["서울", "특별시"]),
        (WORDS, "हिन्दी भाषा", ["हिन्दी", "भाषा"]),
        (WORDS, "a\ud800b\0c", ["a", "b", "c"]),
    ],
)
def test_tokens(both_kernels, tokenizer, text, tokens):
    assert tokenizer.tokens(text) == tokens


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("caf\u00e9", "CAFE\u0301"),
        ("Straße", "STRASSE"),
        ("ΟΔΟΣ", "οδος"),
        ("ﬁnal", "final"),
        ("ＡＢＣ１２３", "abc123"),
        ("ｶﾞｲﾄﾞ", "ガイド"),
        ("か\u3099", "が"),
        ("hy\u00adphen", "\ufeffhyphen"),
        ("no\u00a0break\u3000here", "no break here"),
        ("it’s “so”", 'it\'s "so"'),
    ],
)
def test_spellings_that_count_as_one(one, other):
    for tokenizer in (WORDS, Tokenizer("char", 2)):
        assert tokenizer.tokens(one) == tokenizer.tokens(other) != []


def test_spellings_that_stay_apart():
    assert len({*WORDS.tokens("résumé resume か が 1 2")}) == 6


DOCUMENTS = {
    "english": "The harbour froze in January, and the ferries waited until the thaw.",
    "chinese": "今天早上下了大雪，所有的渡轮都停在港口里等待天气转好。",
    "japanese": "今朝は大雪が降ったので、フェリーはすべて港で待っています。",
}
PASSAGES = {
    "english": "FROZE in january -- and the ferries",
    "chinese": "所有的渡轮都停在港口",
    "japanese": "ﾌｪﾘｰはすべて港で",
}


@pytest.mark.parametrize("settings", [{}, {"tokenizer": Tokenizer("char", 4)}])
def test_a_passage_finds_its_document_after_reopening(both_kernels, make_index, settings):
    db = make_index(**settings)
    with db.transaction() as tx:
        for key, text in DOCUMENTS.items():
            tx.put(key, text=text, meta={"language": key})
    db.close()
    with lshdb.open(db.path) as db:
        for key, passage in PASSAGES.items():
            assert db.get(key) == set(db.config.tokenizer.tokens(DOCUMENTS[key]))
            assert [hit[:2] for hit in db.search(text=passage)] == [(key, 1.0)]
            assert db.explain(text=passage).method == "exact"
        for method in METHODS:
            found = db.search_many(texts=DOCUMENTS.values(), method=method)
            assert list(map(keys_of, found)) == [[key] for key in DOCUMENTS]
        assert db.search(text="") == []


def test_put_many_takes_texts(db):
    texts = {"a": "One two three four", "b": "two, three, FOUR"}
    assert db.put_many(texts=texts) == 2
    assert db.get("a") == {"one two three", "two three four"}
    assert (db.size("a"), db.size("b")) == (2, 1)
    with pytest.raises(lshdb.InvalidTypeError, match="item 1: text must be a str"):
        db.put_many(texts=[("c", "fine"), ("d", ["not", "a", "text"])])
    assert list(db) == ["a", "b"]
