"""`lshdb.load`: files or frames into an index."""

import os
import statistics
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain, islice
from types import EllipsisType
from typing import Any, NamedTuple

from lshdb import arrays
from lshdb.config import Bands, Config
from lshdb.errors import InvalidValueError, NotFoundError
from lshdb.files import File, InputError, Listener, OnProgress, Options, SetBatch, find_files, read
from lshdb.files.formats.memory import indicator_rows
from lshdb.files.listener import counted
from lshdb.files.sniff.roles import count_words
from lshdb.index import Index
from lshdb.index import open as open_index
from lshdb.internal.notes import mark_tokenizer_guessed
from lshdb.jobs import settings as setting_names
from lshdb.jobs.load.batching import BatchLoader, tokenizer_of
from lshdb.jobs.load.key_origins import KeyOrigins
from lshdb.keywords import names_flags, option, suggests_keywords
from lshdb.limits import checked_int
from lshdb.snapshot import Snapshot
from lshdb.tokenizer import Tokenizer

REPEATS = ("stop", "first", "last", "merge")
_PREVIEW_SETS = 1000
_PREVIEW_WEIGHT = 200_000
_SETS_FOR_VECTORS = 20
_MOST_EMPTY_HELD = 1_000_000
# One changed word spoils three shingles: too many of a title or an address.
_SHORT_TEXT_WORDS = 40
_LONG_TEXT_WORDS = 2 * _SHORT_TEXT_WORDS
_WORDS = Tokenizer(unit="word", size=1)


class Loaded(NamedTuple):
    """What `lshdb.load` did.

    sets: how many were stored.
    replaced: how many of those had a key that the index already held.
    repeated: the rows whose key had come earlier in this load.
    bad_lines: the rows that `skip_bad` passed over.
    lost_files: the files that `skip_bad` gave up on.
    """

    sets: int
    replaced: int
    repeated: int
    bad_lines: int
    lost_files: list[str]


@suggests_keywords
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
    format: str | None = None,
    key_field: str | None = None,
    elements_field: str | Sequence[str] | None = None,
    text_field: str | Sequence[str] | None = None,
    meta_field: str | Sequence[str] | None = None,
    column: str | Sequence[str] | None = None,
    table: str | None = None,
    delimiter: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
    max_line: int | None = None,
    number_rows: bool = False,
    key_prefix: str | None = None,
    minhash: Bands | str | EllipsisType | None = ...,
    alsh: Bands | str | EllipsisType | None = ...,
    tokenizer: Tokenizer | str | None = None,
    postings: bool | str | None = None,
    padding: int | str | None = None,
    keep_elements: bool | str | None = None,
    seed: int | str | None = None,
    buffer_depth: int | str | None = None,
    buffer_from: int | str | None = None,
) -> Loaded:
    """Stores the sets or texts of `source` in an index, and returns what was done.

    `index` is an open index or a path, where one is made if need be. `source` is a path, a list of
    paths, a pandas, Polars or Arrow table or an iterable of them, a list of strings or of dicts,
    or a matrix. A row of a sparse matrix, or of a dense one of only 0 and 1, is the set of its
    non-zero columns. A set replaces any stored under its key. What was committed before an error
    stays, and the same load can be run again.

    repeats: what to do when a key comes again. "stop" makes it a bad row, "first" and "last" keep
        that one, and "merge" unites the sets.
    skip_bad: go on past bad rows and count them, instead of raising `InputError`.
    batch: commit at least every so many rows.
    compact: leave the index at its fastest, if the load wrote at least half of it.
    timeout: the seconds to wait for another writer before raising `BusyError`, if `index` is a
        path.
    progress: a function that is called with a `Progress` as the load goes on.

    These say how to read the source. Whatever is left out is detected.

    format: what makes a set: "rows", "columns", "pairs", "edges", "baskets", "libsvm", "bow",
        "lines" or "files".
    key_field: the field that holds the key.
    elements_field, text_field: the field or fields that hold the elements, or else the text.
    meta_field: the field or fields to keep as metadata.
    column: the only column or columns to make sets of, in the format "columns".
    table: the sheet of a workbook, or the table of a database.
    delimiter, separator: the character between cells, and that between the elements in a cell.
    header: the line of the header, or 0 if there is none.
    encoding: that of the text, such as "cp1251".
    max_line: refuse a line longer than so many MiB; by default 512.
    number_rows: key the rows FILE:NUMBER, in place of their ids.
    key_prefix: text to put before every key.

    `tokenizer`, `minhash`, `alsh`, `postings`, `padding`, `keep_elements`, `seed`, `buffer_depth`
    and `buffer_from` are the fields of `Config`, which explains them. They may also be spelt as for
    the command, such as "word:3", "4x32" or "off". A new or empty index takes those that are given,
    and without a tokenizer gets one that suits the length of the texts, with an `InputWarning` if
    that is not the default. Any other index must have them already, or `InvalidValueError` is
    raised.
    """
    if repeats not in REPEATS:
        raise InvalidValueError(f"repeats must be one of {', '.join(REPEATS)}, not {repeats!r}")
    settings = _given_settings(
        minhash=minhash,
        alsh=alsh,
        tokenizer=tokenizer,
        postings=postings,
        padding=padding,
        keep_elements=keep_elements,
        seed=seed,
        buffer_depth=buffer_depth,
        buffer_from=buffer_from,
    )
    reading = Options.of(
        format=format,
        key_field=key_field,
        elements_field=elements_field,
        text_field=text_field,
        meta_field=meta_field,
        column=column,
        table=table,
        delimiter=delimiter,
        separator=separator,
        header=header,
        encoding=encoding,
        max_line=max_line,
        number_rows=number_rows,
        key_prefix=key_prefix,
    )
    listener = Listener(skip_bad, progress)
    storing = BatchLoader(listener.bad, repeats, checked_int("batch", batch, 1))
    files = _inputs(source, reading, listener)
    with ExitStack() as stack:
        db = index if isinstance(index, Index) else _open_if_exists(index, timeout, stack)
        try:
            if db is not None and holds_texts(db):
                reading = replace(reading, whole_rows="text")
            listener.reading("loading", files)
            batches = stack.enter_context(closing(_not_all_empty(read(files, reading, listener))))
            # A file that is wrong from the start fails before an index is made.
            preview = _preview(batches)
            _warn_of_vectors(preview, listener)
            config, is_guess = _choose_config(db, settings, preview, listener)
            if db is None:
                assert not isinstance(index, Index)
                db = open_index(index, create=True, config=config, timeout=timeout)
                stack.enter_context(db)
            elif config != db.config:
                db.reindex(config)
            if is_guess is not None:
                mark_tokenizer_guessed(db, is_guess)
            before = len(db)
            origins = KeyOrigins(db, files, reading.key_prefix, listener)
            _write(db, chain(preview, batches), storing, origins, listener)
        except BaseException:
            listener.say(_committed_message(storing))
            raise
        replaced = max(storing.sets - (len(db) - before), 0)
        _report_totals(storing, repeats, replaced, listener)
        if compact:
            _finish(storing, db, listener)
    listener.finish()
    return Loaded(storing.sets, replaced, storing.repeated, listener.bad_lines, listener.lost_files)


def holds_texts(db: Index | Snapshot) -> bool | None:
    """Returns whether the index's first sets were made from texts, or None if nothing shows."""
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
    phrases = (element for element in elements if isinstance(element, str) and " " in element)
    shingles = [phrase for phrase in phrases if tokenizer.tokens(phrase) == [phrase]]
    return 10 * len(shingles) > 9 * len(elements) if elements else None


def _given_settings(**keywords: Any) -> dict[str, Any]:
    """Returns the fields of `Config` that the caller set, parsed if they were given as text."""
    settings = {}
    for name, value in keywords.items():
        # None turns a band table off, so there it cannot also mean that nothing was given.
        unset = ... if name in ("minhash", "alsh") else None
        if value is not unset:
            settings[name] = setting_names.parse_setting(name, value)
    return settings


def _inputs(source: Any, reading: Options, listener: Listener) -> list[File]:
    """Returns the files of `source`. A frame of only 0 and 1 is read as the matrix that it is.

    That is not so if the options name its fields or layout, or if its two columns may be pairs.
    """
    files = find_files(source, reading, listener)
    is_undescribed = reading == Options(key_prefix=reading.key_prefix)
    is_wide_frame = arrays.is_table(source) and len(getattr(source, "columns", ())) > 2
    if is_undescribed and is_wide_frame and arrays.is_binary_matrix(source):
        return [replace(files[0], data=indicator_rows(source))]
    return files


def _open_if_exists(path: str | os.PathLike[str], timeout: float, stack: ExitStack) -> Index | None:
    """Opens the index at `path` until `stack` closes, or returns None if there is none."""
    try:
        return stack.enter_context(open_index(path, timeout=timeout))
    except NotFoundError:
        return None


def _not_all_empty(batches: Iterator[SetBatch]) -> Generator[SetBatch, None, None]:
    """Yields the batches, but raises `InputError` at the end if every set was empty.

    That means that the wrong thing was read. So empty sets are held back until one that is not
    comes, or until there are a million.
    """
    held: list[SetBatch] = []
    count, file = 0, ""
    for batch in batches:
        held.append(batch)
        count, file = count + len(batch.keys), batch.file
        if any(batch.elements or ()) or any(text and text.strip() for text in batch.texts or ()):
            yield from _drained(held)
            yield from batches
            return
        if count > _MOST_EMPTY_HELD:
            yield from _drained(held)
    if count:
        cause = f"every set is empty ({count:,} of them); `lshdb peek` shows how a file is read"
        advice = f"{option('format')} or {option('text_field')} overrides that"
        raise InputError(file, 0, f"{cause}, and {advice}")


def _drained(batches: list[SetBatch]) -> Iterator[SetBatch]:
    """Yields the batches in order, taking each off the list so that its memory can be freed."""
    while batches:
        yield batches.pop(0)


def _preview(batches: Iterator[SetBatch]) -> list[SetBatch]:
    """Takes and returns the first batches, enough of them to choose a tokenizer by."""
    preview, count, weight = [], 0, 0
    for batch in batches:
        preview.append(batch)
        count += len(batch.keys)
        weight += _element_count(batch) + sum(map(len, _texts(batch))) // 3
        if count >= _PREVIEW_SETS or weight >= _PREVIEW_WEIGHT:
            break
    return preview


def _element_count(batch: SetBatch) -> int:
    """Returns how many elements the batch's sets list, without taking any out of buffers."""
    if isinstance(batch.elements, arrays.ListColumn):
        return int(batch.elements.starts[-1] - batch.elements.starts[0])
    return sum(map(len, batch.elements or ()))


def _warn_of_vectors(preview: list[SetBatch], listener: Listener) -> None:
    """Warns if most of the first sets look like vectors of flags or counts."""
    sets = chain.from_iterable(batch.elements or () for batch in preview)
    firsts = list(islice(sets, _SETS_FOR_VECTORS))
    if 2 * sum(map(arrays.looks_like_vector, firsts)) > len(firsts):
        listener.warn(
            preview[0].file,
            "the values in each row are its elements, but they look like a flag or a count for "
            "each feature. For sets of the non-zero positions, load `matrix != 0` from Python, or "
            "np.flatnonzero of each row",
        )


def _texts(batch: SetBatch) -> Iterator[str]:
    """Yields the batch's texts, without those that are missing or empty."""
    return filter(None, batch.texts or ())


def _choose_config(
    db: Index | None, settings: dict[str, Any], preview: list[SetBatch], listener: Listener
) -> tuple[Config, bool | None]:
    """Returns the config to load under, and whether its tokenizer is a guess.

    The second is None if this load does not decide that. A new or empty index takes `settings`. Any
    other must have them already, or `InvalidValueError` is raised.
    """
    config = replace(Config() if db is None else db.config, **settings)
    if db is not None and len(db):
        if differing := _differing_options(db.config, config):
            advice = "load into a new index, or see `lshdb reindex`"
            raise InvalidValueError(f"{db.path} was made with {differing}; {advice}")
        return config, None
    if "tokenizer" in settings or config.tokenizer != Config().tokenizer:
        return config, False if "tokenizer" in settings else None
    if exported := _exported_tokenizer(preview):
        return replace(config, tokenizer=exported), None
    guess = _suiting_tokenizer(preview, listener)
    return (replace(config, tokenizer=guess), True) if guess else (config, None)


def _differing_options(stored: Config, wanted: Config) -> str:
    """Spells the stored settings that differ from those wanted, as the caller would type them."""
    names = [name for name in setting_names.NAMES if getattr(stored, name) != getattr(wanted, name)]
    return " ".join(
        option(name, setting_names.format_setting(getattr(stored, name))) for name in names
    )


def _exported_tokenizer(preview: list[SetBatch]) -> Tokenizer | None:
    """Returns the tokenizer of the index that these sets were exported from, or None.

    An export has both texts and elements, and the longest text shows the tokenizer best.
    """
    longest, its_elements = "", None
    for batch in preview:
        if batch.texts and batch.elements:
            for text, elements in zip(batch.texts, batch.elements, strict=True):
                if text and len(text) > len(longest):
                    longest, its_elements = text, elements
    return tokenizer_of(longest, its_elements)


def _suiting_tokenizer(preview: list[SetBatch], listener: Listener) -> Tokenizer | None:
    """Chooses single words for short texts, or else the default tokenizer, and says which.

    Returns None if the preview has no texts.
    """
    lengths, weight = [], 0
    texts = chain.from_iterable(_texts(batch) for batch in preview if not batch.elements)
    for text in islice(texts, _PREVIEW_SETS):
        lengths.append(len(_WORDS.tokens(text[:2000].encode(errors="replace").decode())))
        if (weight := weight + len(text) // 3) >= _PREVIEW_WEIGHT:
            break
    if not lengths:
        return None
    if statistics.median(lengths) < _SHORT_TEXT_WORDS:
        choice = option("tokenizer", "word:1")
        listener.say(f"texts are short: comparing single words ({choice})")
        if not names_flags():  # A command shows every note, whereas Python may show none.
            listener.warn(
                preview[0].file,
                "its texts are short, so the index compares single words, and not runs of three "
                f"as `put_many` in a default index does. Pass {choice} or 'word:3' to choose",
            )
        return _WORDS
    usual = Config().tokenizer
    choice = option("tokenizer", setting_names.format_setting(usual))
    listener.say(f"comparing texts by runs of {usual.size} words ({choice})")
    return usual


def _write(
    db: Index,
    sets: Iterable[SetBatch],
    storing: BatchLoader,
    origins: KeyOrigins,
    listener: Listener,
) -> None:
    """Stores the sets under keys that overwrite no other source's, and records their source."""
    if (db.config.tokenizer.unit, db.config.tokenizer.size) == ("word", 1):
        sets = _warning_of_long_texts(sets, listener)
    try:
        storing.write(db, origins.named(sets))
    except InputError:
        if storing.commits:  # If the file is mended and loaded again, it must keep its name.
            origins.save()
        raise
    origins.save()


def _warning_of_long_texts(sets: Iterable[SetBatch], listener: Listener) -> Iterator[SetBatch]:
    """Yields the batches, and warns once if a text is too long to compare by single words."""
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


def _report_totals(storing: BatchLoader, repeats: str, replaced: int, listener: Listener) -> None:
    """Tells the listener of the repeated keys, the texts not kept and the sets replaced."""
    if storing.repeated:
        fate = "merged" if repeats == "merge" else f"kept the {repeats} of each"
        listener.say(f"{counted(storing.repeated, 'repeated key')}: {fate}")
    if storing.unkept_texts:
        texts = counted(storing.unkept_texts, "text")
        listener.warn("not kept", f"{texts} that came with elements other than their shingles")
    if replaced:
        listener.say(f"replaced {counted(replaced, 'set')} that the index already had")


def _finish(storing: BatchLoader, db: Index, listener: Listener) -> None:
    """Compacts after the load. If that fails, it says that no set was lost, and raises."""
    listener.stage("compacting")
    try:
        storing.finish(db)
    except BaseException:
        listener.say("every set was committed, but compacting failed; `lshdb compact` retries")
        raise


def _committed_message(storing: BatchLoader) -> str:
    """Returns what to tell the user about a load that failed: how far it had committed."""
    if not storing.sets:
        return "nothing was committed"
    sets = counted(storing.sets, "set")
    return f"committed {sets}, the last from {storing.last}; the same load can be run again"
