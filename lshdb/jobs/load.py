"""`lshdb.load`: files or frames into an index."""

import os
import statistics
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

from lshdb.config import Config
from lshdb.errors import InvalidValueError, NotFoundError, StateError
from lshdb.files import InputError, Listener, OnProgress, Options, SetBatch, find_files, read
from lshdb.files.listener import counted
from lshdb.files.sniff.roles import count_words
from lshdb.index import Index
from lshdb.index import open as open_index
from lshdb.jobs import settings as spelling
from lshdb.jobs.storing import Storing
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
            if db is None:
                assert not isinstance(index, Index)
                config = _configured(Config(), settings, preview, listener)
                db = stack.enter_context(
                    open_index(index, create=True, config=config, timeout=timeout)
                )
            else:
                _reconfigure(db, settings, preview, listener)
            before = len(db)
            sets: Iterable[SetBatch] = chain(preview, batches)
            if (db.config.tokenizer.unit, db.config.tokenizer.size) == ("word", 1):
                sets = _warning_of_long_texts(sets, listener)
            storing.write(db, sets)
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
    try:
        sets = [db.get(key) for key in islice(db, 5)]
    except StateError:
        return None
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


def _reconfigure(
    db: Index, settings: dict[str, Any], preview: list[SetBatch], listener: Listener
) -> None:
    """An empty index takes `settings`; any other must have them."""
    if len(db) == 0:
        if (config := _configured(db.config, settings, preview, listener)) != db.config:
            db.reindex(config)
    elif differing := spelling.as_flags(db.config, replace(db.config, **settings)):
        raise InvalidValueError(
            f"{db.path} was made with {differing}; load into a new index, or see `lshdb reindex`"
        )


def _configured(
    base: Config, settings: dict[str, Any], preview: list[SetBatch], listener: Listener
) -> Config:
    """`base` with `settings`, and with the tokenizer that suits the texts if none is named."""
    lengths, weight = [], 0
    if "tokenizer" not in settings and base.tokenizer == Config().tokenizer:
        for text in islice(chain.from_iterable(map(_texts, preview)), _PREVIEW_SETS):
            lengths.append(len(_WORDS.tokens(text[:2000].encode(errors="replace").decode())))
            if (weight := weight + len(text) // 3) >= _PREVIEW_WEIGHT:
                break
    if lengths and statistics.median(lengths) < _SHORT_TEXT_WORDS:
        base = replace(base, tokenizer=_WORDS)
        listener.say("texts are short: comparing single words (--tokenizer word:1)")
    elif lengths:
        flag = spelling.spelt(base.tokenizer)
        listener.say(f"comparing texts by runs of {base.tokenizer.size} words (--tokenizer {flag})")
    return replace(base, **settings)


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
