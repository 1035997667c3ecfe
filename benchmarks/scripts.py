"""What text beyond ASCII costs, for as many characters; docs/loading.md has the figures.

    python -m benchmarks.scripts write FILE FOLDER
    python -m benchmarks.scripts cost FOLDER

FILE is English, as JSON Lines with a `text`. `write` spells it in each script, and `cost` gives the
processor time of each verb as a multiple of that for ASCII. `benchmarks.dedup speed` sets the same
files beside the peers, which split at spaces and so need `chinese-spaced.jsonl` for the same work.
"""

import argparse
import json
import re
import resource
import tempfile
import zlib
from functools import cache, partial
from itertools import count
from pathlib import Path
from string import ascii_lowercase

import lshdb
from benchmarks import dedup, dedup_peers
from benchmarks.timing import print_table, take_turns

SCRIPTS = ("ascii", "accented", "greek", "cyrillic", "chinese")
STORED = 2000  # texts, for the verbs of an open index
ACCENTS = str.maketrans("aeiouc", "àéîöüç")
CURLY_QUOTES = str.maketrans("'\"", "’”")
CHINESE_PUNCTUATION = {".": "。", ",": "，", "?": "？", "!": "！"}


def alphabet(letters):
    return str.maketrans(ascii_lowercase + ascii_lowercase.upper(), letters + letters.upper())


GREEK = alphabet("αβψδεφγηιξκλμνοπώρστυωςχήζ")
CYRILLIC = alphabet("абцдефгхийклмнопярстувшжыз")


@cache
def accented_word(word):
    """One word in four gets accents, which is about as many letters as in French."""
    return word if zlib.crc32(word.encode()) % 4 else word.translate(ACCENTS)


def accented(text):
    return re.sub("[a-z]+", lambda word: accented_word(word[0]), text).translate(CURLY_QUOTES)


@cache
def chinese_word(word, turn):
    """One or two of 4,000 characters, of which the first are the most common."""
    if word in CHINESE_PUNCTUATION:
        return CHINESE_PUNCTUATION[word]
    number = zlib.crc32(f"{turn} {word}".encode())
    shares = (number & 0xFFFF) / 0x10000, (number >> 16) / 0x10000
    return "".join(chr(0x4E00 + int(4000 * share**3)) for share in shares[: 1 + (len(word) > 3)])


def chinese(text):
    """Chinese is terse, so the words are spelt anew until there are as many characters."""
    words, result = re.findall(r"\w+|[.,?!]", text.lower()) or ["."], ""
    for turn in count():
        if len(result) >= len(text):
            return result[: len(text)]
        result += "".join([chinese_word(word, turn) for word in words])


def read_texts(path):
    return [text for block in dedup_peers.blocks(str(path)) for text in dedup_peers.texts_of(block)]


def write(path, folder):
    english = [text.encode("ascii", "replace").decode() for text in read_texts(path)]
    in_chinese = list(map(chinese, english))
    versions = {
        "ascii": english,
        "accented": map(accented, english),
        "greek": (text.translate(GREEK) for text in english),
        "cyrillic": (text.translate(CYRILLIC) for text in english),
        "chinese": in_chinese,
        "chinese-spaced": map(" ".join, in_chinese),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, texts in versions.items():
        with (folder / f"{name}.jsonl").open("w", encoding="utf-8") as file:
            for number, text in enumerate(texts):
                print(json.dumps({"id": number, "text": text}, ensure_ascii=False), file=file)


def processor_time(function, *arguments, **keywords):
    """The seconds that a call takes on all threads, and in the processes that it starts."""

    def so_far():
        usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
        return sum(usage.ru_utime + usage.ru_stime for usage in usages)

    start = so_far()
    function(*arguments, **keywords)
    return so_far() - start


def times(path, texts):
    """The processor time of the commands `dedup` and `load`, of `put_many` and of `search`."""
    with tempfile.TemporaryDirectory() as folder:
        command = dedup.command("lshdb", path, folder)
        loading = [command[0], "load", Path(folder, "loaded"), path, "--tokenizer", "word:3"]
        with lshdb.open(Path(folder, "index"), create=True) as db:
            return (
                processor_time(dedup.run, command),
                processor_time(dedup.run, loading),
                processor_time(db.put_many, texts=enumerate(texts)),
                processor_time(lambda: [db.search(text=text, k=10) for text in texts]),
            )


def cost(folder, rounds):
    paths = [folder / f"{script}.jsonl" for script in SCRIPTS]
    samples = [read_texts(path)[:STORED] for path in paths]
    results = take_turns(list(map(partial(partial, times), paths, samples)), rounds)
    shingles = [sum(len(set(lshdb.Tokenizer().tokens(t))) for t in texts) for texts in samples]
    rows = [
        [script, *(f"{ratio:.2f}" for ratio in (*result / results[0], number / shingles[0]))]
        for script, result, number in zip(SCRIPTS, results, shingles, strict=True)
    ]
    rows.append(["ascii, seconds", *(f"{seconds:.2f}" for seconds in results[0]), ""])
    print_table(["÷ ASCII", "dedup", "load", "put_many", "search", "Shingles"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    writing, costing = commands.add_parser("write"), commands.add_parser("cost")
    writing.add_argument("file", type=Path)
    writing.add_argument("folder", type=Path)
    costing.add_argument("folder", type=Path)
    costing.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    if given.command == "write":
        write(given.file, given.folder)
    else:
        cost(given.folder, given.rounds)
