"""`lshdb.load`: files or frames into an index."""

import os
import statistics
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

from lshdb.config import Config
from lshdb.errors import InvalidValueError, NotFoundError
from lshdb.files import InputError, Listener, OnProgress, Options, SetBatch, find_files, read
from lshdb.files.listener import counted
from lshdb.files.sniff.roles import count_words
from lshdb.index import Index
from lshdb.index import open as open_index
from lshdb.jobs import settings as spelling
from lshdb.jobs.load.batching import Storing, mark_guessed, tokenizer_of
from lshdb.jobs.load.key_origins import Origins
from lshdb.limits import whole
from lshdb.reader import Reader
from lshdb.tokenizer import Tokenizer

REPEATS = ("stop", "first", "last", "merge")
_PREVIEW_SETS = 1000
_PREVIEW_WEIGHT = 200_000
_MOST_EMPTY_HELD = 1_000_000
# One changed word spoils three shingles: too many of a title or an address.
_SHORT_TEXT_WORDS = 40
_LONG_TEXT_WORDS = 2 * _SHORT_TEXT_WORDS
_WORDS = Tokenizer(unit="word", size=1)


class Loaded(NamedTuple):
    """What a load did. `replaced` counts the sets whose keys the index already had."""

    sets: int
    replaced: int
    repeated: int
    bad_lines: int
    lost_files: list[str]


def load(
    index: str | os.PathLike[str] | Index,
    source: Any,
    *,
    repeats: str = "stop",
    skip_bad: bool = False,
    batch: int = 100_000,
    compact: bool = True,
    timeout: float = 60.0,
    progress: OnProgress = None,
    **options: Any,
) -> Loaded:
    """Store the sets or texts of `source` in an index, creating it if need be.

    `source` is a path, a list of paths, a pandas, Polars or Arrow table, or a list of strings or
    of dicts. `options` are named as the command's flags: those that say how to read, such as
    `text_field`, and for a new or empty index the fields of `Config`. A set replaces any stored
    under its key, so a load that was interrupted can be run again.
    """
    if repeats not in REPEATS:
        raise InvalidValueError(f"repeats must be one of {', '.join(REPEATS)}, not {repeats!r}")
    settings = {n: spelling.parsed(n, options.pop(n)) for n in spelling.NAMES if n in options}
    reading = Options.of(**options)
    listener = Listener(skip_bad, progress)
    storing = Storing(listener.bad, repeats, whole("batch", batch, 1))
    files = find_files(source, reading, listener)
    with ExitStack() as stack:
        db = index if isinstance(index, Index) else _existing(index, timeout, stack)
        try:
            if db is not None and holds_texts(db):
                reading = replace(reading, whole_rows="text")
            listener.reading("loading", files)
            batches = stack.enter_context(closing(_not_all_empty(read(files, reading, listener))))
            # A file that is wrong from the start fails before an index is made.
            preview = _preview(batches)
            config, is_guess = _config(db, settings, preview, listener)
            if db is None:
                assert not isinstance(index, Index)
                db = open_index(index, create=True, config=config, timeout=timeout)
                stack.enter_context(db)
            elif config != db.config:
                db.reindex(config)
            if is_guess is not None:
                mark_guessed(db, is_guess)
            before = len(db)
            origins = Origins(db, files, reading.key_prefix, listener)
            _write(db, chain(preview, batches), storing, origins, listener)
        except BaseException:
            listener.say(_committed(storing))
            raise
        replaced = max(storing.sets - (len(db) - before), 0)
        _sum_up(storing, repeats, replaced, listener)
        if compact:
            _finish(storing, db, listener)
    listener.finish()
    return Loaded(storing.sets, replaced, storing.repeated, listener.bad_lines, listener.lost_files)


def holds_texts(db: Reader) -> bool | None:
    """Whether the first sets were made from texts; None if there is no telling."""
    tokenizer = db.config.tokenizer
    if len(db) and tokenizer != Config().tokenizer:
        return True
    keys = list(islice(db, 5))
    if not keys or not db.config.keep_elements:
        return None
    if any(db.text(key) is not None for key in keys):
        return True
    sets = map(db.get, keys)  # In format 1 only their shingles show that they were texts.
    elements = [element for one in sets for element in islice(one, 20)]
    shingles = (isinstance(e, str) and " " in e and tokenizer.tokens(e) == [e] for e in elements)
    return 10 * sum(shingles) > 9 * len(elements) if elements else None


def _existing(path: str | os.PathLike[str], timeout: float, stack: ExitStack) -> Index | None:
    try:
        return stack.enter_context(open_index(path, timeout=timeout))
    except NotFoundError:
        return None


def _not_all_empty(batches: Iterator[SetBatch]) -> Generator[SetBatch, None, None]:
    """Raises at the end if every set was empty, which means that the wrong thing was read."""
    held: list[SetBatch] = []
    count, file = 0, ""
    for batch in batches:
        held.append(batch)
        count, file = count + len(batch.keys), batch.file
        if any(batch.elements or ()) or any(text and text.strip() for text in batch.texts or ()):
            yield from (held.pop(0) for _ in range(len(held)))
            yield from batches
            return
        if count > _MOST_EMPTY_HELD:
            yield from (held.pop(0) for _ in range(len(held)))
    if count:
        cause = f"every set is empty ({count:,} of them); `lshdb peek` shows how a file is read"
        raise InputError(file, 0, f"{cause}, and --format or --text-field overrides that")


def _preview(batches: Iterator[SetBatch]) -> list[SetBatch]:
    preview, count, weight = [], 0, 0
    for batch in batches:
        preview.append(batch)
        count += len(batch.keys)
        weight += sum(map(len, batch.elements or ())) + sum(map(len, _texts(batch))) // 3
        if count >= _PREVIEW_SETS or weight >= _PREVIEW_WEIGHT:
            break
    return preview


def _texts(batch: SetBatch) -> Iterator[str]:
    return filter(None, batch.texts or ())


def _config(
    db: Index | None, settings: dict[str, Any], preview: list[SetBatch], listener: Listener
) -> tuple[Config, bool | None]:
    """The config to load under, and whether its tokenizer is a guess, if that is now decided.

    A new or empty index takes `settings`. Any other must have them.
    """
    config = replace(Config() if db is None else db.config, **settings)
    if db is not None and len(db):
        if differing := spelling.as_flags(db.config, config):
            advice = "load into a new index, or see `lshdb reindex`"
            raise InvalidValueError(f"{db.path} was made with {differing}; {advice}")
        return config, None
    if "tokenizer" in settings or config.tokenizer != Config().tokenizer:
        return config, False if "tokenizer" in settings else None
    if exported := _exported_tokenizer(preview):
        return replace(config, tokenizer=exported), None
    guess = _suiting_tokenizer(preview, listener)
    return (replace(config, tokenizer=guess), True) if guess else (config, None)


def _exported_tokenizer(preview: list[SetBatch]) -> Tokenizer | None:
    """The tokenizer of the index that these sets came out of, as the longest text shows it."""
    both = (zip(b.texts, b.elements, strict=True) for b in preview if b.texts and b.elements)
    pairs = [pair for pair in chain.from_iterable(both) if pair[0]]
    return tokenizer_of(*max(pairs, key=lambda pair: len(pair[0]))) if pairs else None


def _suiting_tokenizer(preview: list[SetBatch], listener: Listener) -> Tokenizer | None:
    lengths, weight = [], 0
    texts = chain.from_iterable(_texts(batch) for batch in preview if not batch.elements)
    for text in islice(texts, _PREVIEW_SETS):
        lengths.append(len(_WORDS.tokens(text[:2000].encode(errors="replace").decode())))
        if (weight := weight + len(text) // 3) >= _PREVIEW_WEIGHT:
            break
    if not lengths:
        return None
    if statistics.median(lengths) < _SHORT_TEXT_WORDS:
        listener.say("texts are short: comparing single words (--tokenizer word:1)")
        return _WORDS
    usual = Config().tokenizer
    listener.say(
        f"comparing texts by runs of {usual.size} words (--tokenizer {spelling.spelt(usual)})"
    )
    return usual


def _write(
    db: Index, sets: Iterable[SetBatch], storing: Storing, origins: Origins, listener: Listener
) -> None:
    if (db.config.tokenizer.unit, db.config.tokenizer.size) == ("word", 1):
        sets = _warning_of_long_texts(sets, listener)
    try:
        storing.write(db, origins.named(sets))
    except InputError:
        if storing.commits:  # The file may be mended, and must then be known for the same.
            origins.save()
        raise
    origins.save()


def _warning_of_long_texts(sets: Iterable[SetBatch], listener: Listener) -> Iterator[SetBatch]:
    batches = iter(sets)
    for batch in batches:
        yield batch
        candidates = (text for text in _texts(batch) if len(text) >= 2 * _LONG_TEXT_WORDS)
        if any(count_words(text[:4000]) >= _LONG_TEXT_WORDS for text in candidates):
            listener.warn(
                batch.file,
                "long texts are going into an index of single words, where different texts on "
                "one subject look alike; `lshdb reindex INDEX --tokenizer word:3` compares runs",
            )
            yield from batches


def _sum_up(storing: Storing, repeats: str, replaced: int, listener: Listener) -> None:
    if storing.repeated:
        fate = "merged" if repeats == "merge" else f"kept the {repeats} of each"
        listener.say(f"{counted(storing.repeated, 'repeated key')}: {fate}")
    if storing.unkept_texts:
        texts = counted(storing.unkept_texts, "text")
        listener.warn("not kept", f"{texts} that came with elements other than their shingles")
    if replaced:
        listener.say(f"replaced {counted(replaced, 'set')} that the index already had")


def _finish(storing: Storing, db: Index, listener: Listener) -> None:
    listener.stage("compacting")
    try:
        storing.finish(db)
    except BaseException:
        listener.say("every set was committed, but compacting failed; `lshdb compact` retries")
        raise


def _committed(storing: Storing) -> str:
    if not storing.sets:
        return "nothing was committed"
    sets = counted(storing.sets, "set")
    return f"committed {sets}, the last from {storing.last}; the same load can be run again"
