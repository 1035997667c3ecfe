"""The tokenizer, and `text=`."""

import json
import unicodedata
from dataclasses import replace

import pytest
from model import METHODS, keys_of

import lshdb
from lshdb import Tokenizer, recovery
from lshdb.cli.app import run
from lshdb.jobs import excerpts
from lshdb.tokenizer import parse, spelling

WORDS = Tokenizer(size=1)
SYMBOLS = Tokenizer(size=1, keep_symbols=True)
FOLDED = Tokenizer(size=1, fold_accents=True)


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
        (WORDS, "a_b+c≠d👍" + "x" * 50 + "e\u0301", ["a", "b", "c", "d", "x" * 50 + "é"]),
        (SYMBOLS, "Yes, x_1+=-1.5; C#.", ["yes", "x_1", "+", "=", "-", "1", ".", "5", "c", "#"]),
        (SYMBOLS, "“Wait...” it's 5€👍🏽!", ["wait", "it", "s", "5", "€", "👍", "🏽"]),
        (SYMBOLS, "???", ["?", "?", "?"]),
        (SYMBOLS, "¿。", ["¿", "。"]),
        (SYMBOLS, " \n", []),
        (FOLDED, "Ærø Łódź Việt Ёлка йод", ["aero", "lodz", "viet", "елка", "йод"]),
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


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Solve x + 3 = 7", "Solve x - 3 = 7"),
        ("Intro to C++", "Intro to C#"),
        ("Service was 👍", "Service was 👎"),
        ("if a < b: return a", "if a > b: return a"),
        ("if a != b", "if a = b"),
        ("if (!ready)", "if (ready)"),
        ("a ≠ b", "a = b"),
        ("(a + b) * c", "a + b * c"),
        ("Find f'(x)", "Find f''(x)"),
        ("It is -5", "It is 5"),
        ("It is .5", "It is 5"),
        ("Pay $5", "Pay £5"),
        ("Take 10²", "Take 102"),
        ("???", "!!!"),
    ],
)
def test_symbols_tell_texts_apart(one, other):
    for cutter in (SYMBOLS, Tokenizer("char", 3, keep_symbols=True, fold_accents=True)):
        assert cutter.tokens(one) != cutter.tokens(other)


@pytest.mark.parametrize(
    ("cutter", "one", "other"),
    [
        (SYMBOLS, "x+3=7", "X + 3  =\n7."),
        (SYMBOLS, "Well, well!! Is it 'so'?", "well well — is it “so”"),
        (SYMBOLS, "x − 3", "x - 3"),
        (SYMBOLS, "I ❤️ you", "i❤you"),
        (FOLDED, "José Núñez", "Jose Nunez"),
        (FOLDED, "İSTANBUL Diyarbakır", "istanbul DIYARBAKIR"),
        (FOLDED, "مُحَمَّد أحمـــد", "محمد احمد"),
        (FOLDED, "שָׁלוֹם", "שלום"),
        (FOLDED, "Αθήνα", "ΑΘΗΝΑ"),
        (FOLDED, "서울 특별시 강남구", "서울특별시 강남 구"),
    ],
)
def test_what_the_options_leave_out(cutter, one, other):
    for each in (cutter, replace(cutter, unit="char", size=3)):
        assert each.tokens(one) == each.tokens(other) != []


@pytest.mark.parametrize("pair", ["कल काल", "कुल कूल", "ไม่ ไม้", "มา ม้า", "か が", "감 강"])
def test_marks_that_are_letters_are_not_folded(pair):
    one, other = pair.split()
    assert FOLDED.tokens(one) != FOLDED.tokens(other)


def test_the_options_are_checked_and_spelt():
    with pytest.raises(lshdb.InvalidTypeError, match="keep_symbols"):
        Tokenizer(keep_symbols="yes")
    for cutter in (WORDS, SYMBOLS, replace(SYMBOLS, unit="char", fold_accents=True)):
        assert parse(spelling(cutter)) == cutter
    with pytest.raises(lshdb.InvalidValueError, match="expected word:N"):
        parse("word:3+emoji")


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


TEXTS = ["", " ?! ", "Plain text.\r\n", "Ｓtraße \0 \ud800 東京", "again and " * 9000]


def test_a_text_comes_back_as_given_until_its_set_is_edited(both_kernels, db):
    db.put_many(texts=enumerate(TEXTS))
    db.put("elements", ["plain text"])
    db.compact()
    assert [db.text(key) for key in db] == [*TEXTS, None]
    assert [found[3] for found in recovery.salvage_with_texts(db.path, print)] == [*TEXTS, None]
    assert (db.add(2, ["plain text"]), db.discard(2, ["absent"]), db.text(2)) == (0, 0, TEXTS[2])
    assert (db.add(2, [7]), db.text(2), db.get(2)) == (1, None, {"plain text", 7})
    with pytest.raises(lshdb.MissingKeyError):
        db.text("absent")


def test_an_index_of_hashes_keeps_no_text(make_index):
    db = make_index(keep_elements=False)
    db.put("a", text="a secret of three words")
    assert (db.text("a"), db.size("a")) == (None, 3)
    assert all(b"secret" not in file.read_bytes() for file in db.path.glob("*/data.mdb"))


def test_a_stored_text_outlives_a_change_of_unicode(db, monkeypatch):
    db.put_many(texts={"gone": "Ünï çödé", "stays": "ﬁne Çafé"})
    monkeypatch.setattr(unicodedata, "normalize", lambda form, text: "ü" * len(text))
    for remembered in ("_encoder", "_preparation"):
        function = getattr(lshdb.tokenizer, remembered)
        monkeypatch.setattr(lshdb.tokenizer, remembered, function.__wrapped__)
    assert db.config.tokenizer.tokens("Ünï çödé") != ["ünï çödé"]
    db.delete("gone")
    db.reindex(replace(db.config, seed=1))
    assert (db.get("stays"), db.check()) == ({"fine çafé"}, [])
    assert db.stats().tables["postings"].entries == 1


def test_reindex_changes_the_tokenizer_only_if_every_set_has_its_text(db):
    db.put_many(texts=[("a", "Intro to C++", {"n": 1}), ("b", "Intro to C#")])
    db.reindex(replace(db.config, tokenizer=SYMBOLS))
    assert (db.text("a"), db.meta("a")) == ("Intro to C++", {"n": 1})
    assert (db.get("b"), keys_of(db.search(text="#"))) == ({"intro", "to", "c", "#"}, ["b"])
    db.add("b", ["edited"])
    with pytest.raises(lshdb.InvalidValueError, match="'b' has none"):
        db.reindex(replace(db.config, tokenizer=WORDS))
    assert db.config.tokenizer == SYMBOLS


STORY = "The end came first.  Then, the HARBOUR froze;\nin January the café closed. The end?"


@pytest.mark.parametrize(
    ("cutter", "text", "query", "expected"),
    [
        (Tokenizer(), STORY, "the harbour froze in january", "the HARBOUR froze;\nin January"),
        (Tokenizer(size=2), STORY, "the harbour x in january", "the HARBOUR froze;\nin January"),
        (WORDS, STORY, "café January", "January the café"),
        (Tokenizer("char", 4), STORY, "arbour froze in janvary", "HARBOUR froze;\nin January"),
        (Tokenizer(keep_symbols=True), "so ? x+3 = 7 it is", "x + 3=7", "x+3 = 7"),
        (Tokenizer(), DOCUMENTS["chinese"], PASSAGES["chinese"], PASSAGES["chinese"]),
        (Tokenizer("char", 2), DOCUMENTS["japanese"], "港で待って", "港で待って"),
        (Tokenizer(), "Too short!", "too short", "Too short!"),
        (Tokenizer(), STORY, "nothing of the kind", ""),
    ],
)
def test_the_passage_that_matched(cutter, text, query, expected):
    assert excerpts.passage(cutter, text, set(cutter.tokens(query))) == expected


def test_the_commands_give_texts_back(db, tmp_path, capsys):
    def printed(*arguments, code=0):
        assert run(list(map(str, arguments))) == code
        return capsys.readouterr().out

    db.put_many(texts=[("story", STORY, {"n": 1}), *enumerate(TEXTS)])
    db.reindex(replace(db.config, tokenizer=Tokenizer(size=2, keep_symbols=True)))
    db.put("plain", ["harbour froze"])
    assert printed("get", db.path, "story", "--text") == STORY + "\n"
    assert printed("get", db.path, "story", "plain", "--text", code=2) == ""
    assert json.loads(printed("get", db.path, "story", "--json"))["text"] == STORY
    found = printed("search", db.path, "--text", "the harbour froze", "--show", "--json")
    shown = [json.loads(hit)["passage"] for hit in found.splitlines()]
    assert shown == ["the HARBOUR froze;", None]

    exported = printed("export", db.path)
    assert printed("export", db.path, "--salvage") == exported
    (tmp_path / "sets.jsonl").write_text(exported, "utf-8")
    printed("load", tmp_path / "again", tmp_path / "sets.jsonl", "--tokenizer", "word:2+symbols")
    assert printed("export", tmp_path / "again") == exported
