"""Checking the arguments that give a set or a query, either as elements or as a text."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

from lshdb import arrays, kernels, limits, tokenizer
from lshdb.config import Config
from lshdb.errors import InvalidTypeError, InvalidValueError, is_within_job, warn_caller
from lshdb.kernels import values
from lshdb.kernels.layout import Hashes
from lshdb.kernels.values import Elements, ValueLike
from lshdb.store.engine.scheme import IndexScheme
from lshdb.store.tables import packing
from lshdb.store.tables.codecs import pack_key, pack_keys, pack_meta
from lshdb.store.tables.packing import CheckedSet, PackedSets

Meta: TypeAlias = Mapping[Any, Any] | None
Items: TypeAlias = (
    Iterable[tuple[ValueLike, Elements] | tuple[ValueLike, Elements, Meta]] | Mapping[Any, Elements]
)


_ONE_OF_TWO = "pass either a collection of elements or text=, and not both"


def one_set(config: Config, elements: Elements | None, text: str | None) -> Elements:
    """Returns the elements, or else the shingles of the text. Exactly one must be given."""
    if text is None and elements is not None:
        return elements
    if text is None or elements is not None:
        raise InvalidTypeError(_ONE_OF_TWO)
    return config.tokenizer.tokens(text)


def many_sets(config: Config, queries: object, texts: object) -> Iterator[Elements]:
    """Yields each query's elements, or else each text's shingles. Exactly one must be given."""
    if (queries is None) == (texts is None):
        raise InvalidTypeError("pass either queries or texts=, and not both")
    if arrays.is_binary_matrix(queries):
        return iter(arrays.nonzero_columns(queries))
    if texts is None:
        return iter(values.iterate(queries, "a collection of queries"))
    return map(config.tokenizer.tokens, values.iterate_texts(texts))


def one_query(config: Config, elements: Elements | None, text: str | None) -> Hashes:
    """Returns the sorted hashes of the elements, or else of the text's shingles.

    Exactly one must be given. The shingles are hashed without ever becoming strings.
    """
    if text is None and elements is not None:
        return kernels.hash_set(elements)
    if elements is None and text is not None:
        return kernels.hash_source(tokenizer.text_source(config.tokenizer, text))
    raise InvalidTypeError(_ONE_OF_TWO)


def many_queries(config: Config, queries: object, texts: object) -> Iterator[Hashes]:
    """Yields the sorted hashes of each query, or else of each text's shingles."""
    if queries is None and texts is not None:
        given = values.iterate_texts(texts)
        return map(
            kernels.hash_source, map(partial(tokenizer.text_source, config.tokenizer), given)
        )
    return map(kernels.hash_set, many_sets(config, queries, texts))


def warn_of_short_texts(config: Config, texts: Iterable[Any]) -> None:
    """Warns if one of these queries, which found nothing, is shorter than a shingle."""
    if any(_is_short(config.tokenizer, text) for text in texts) and not is_within_job():
        size = config.tokenizer.size
        shingle = f"{size} {'words' if config.tokenizer.unit == 'word' else 'characters'}"
        warn_caller(
            f"the text is shorter than a shingle of this index ({shingle}), so it can match only "
            "a stored text that is just the same. Search for a longer one, or reindex with a "
            "smaller Tokenizer(size=)"
        )


def _is_short(cutter: tokenizer.Tokenizer, text: Any) -> bool:
    """Tells whether a text has some words or characters, but too few for a whole shingle."""
    text, size = values.unwrap_scalar(text), cutter.size
    # Most texts are plainly long enough, and are not cut up again.
    if (
        len(text) > 50 * size
        or text.count(" ") > 2 * size
        or len(found := cutter.tokens(text)) != 1
    ):
        return False
    return len(found[0].split(" ") if cutter.unit == "word" else found[0]) < size


def checked_set(
    config: Config, key: object, elements: Any, text: str | None, meta: object
) -> CheckedSet:
    """Checks the arguments of `put`, and returns the set encoded for the store."""
    if (elements is None) == (text is None):
        raise InvalidTypeError(_ONE_OF_TWO)
    record = pack_key(key)
    if text is None:
        source = kernels.element_source(elements)
    else:
        source = tokenizer.text_source(config.tokenizer, text)
    if 2 * len(source) > limits.MAX_SET_ELEMENTS:  # a shorter source cannot hold too many
        limits.check_set_size(len(kernels.hash_source(source)))
    return record, source, pack_meta(meta)


def checked_columns(
    config: Config,
    keys: list[Any],
    elements: Sequence[Any] | None,
    texts: list[Any] | None,
    metas: list[Any] | None,
) -> Iterator[CheckedSet]:
    """Checks and encodes many sets, given as a list for each argument of `put`.

    It is faster than `checked_set` for each row, but an error does not say which row is bad.
    """
    if isinstance(elements, arrays.ListColumn):
        sources = kernels.column_sources(elements)
    elif texts is None:
        sources = list(map(kernels.element_source, elements or ()))
    else:
        sources = tokenizer.text_sources(config.tokenizer, texts)
    records = map(pack_meta, metas) if metas else [None] * len(keys)
    return zip(pack_keys(keys), sources, records, strict=True)


def packed_items(scheme: IndexScheme, items: Any, texts: Any) -> Iterator[PackedSets]:
    """Checks the arguments of `put_many`, and yields the sets in batches, ready to store."""
    return packing.pack_all(scheme, checked_sets(scheme.config, items, texts))


def checked_sets(config: Config, items: Any, texts: Any) -> Iterator[CheckedSet]:
    """Checks the arguments of `put_many`, and yields each set encoded for the store.

    An error names the position of the bad item.
    """
    if (items is None) == (texts is None):
        raise InvalidTypeError("pass either a collection of items or texts=, and not both")
    given = items if texts is None else texts
    if arrays.is_table(given) or hasattr(type(given), "collect_schema"):  # or a lazy Polars frame
        raise InvalidTypeError(
            f"expected pairs of a key and a set, not a whole {type(given).__name__}. "
            "lshdb.load(index, table) stores a set for each row, or for each column with "
            "format='columns'; or pass zip(keys, sets)"
        )
    if hasattr(type(given), "items"):
        given = given.items()
    source: Callable[[Any], bytes] = (
        kernels.element_source
        if texts is None
        else partial(tokenizer.text_source, config.tokenizer)
    )
    for position, item in enumerate(values.iterate(given, "a collection of items")):
        try:
            if not isinstance(item, tuple | list) or not 2 <= len(item) <= 3:
                raise InvalidTypeError(
                    f"expected (key, elements) or (key, elements, meta), not {item!r:.60}"
                )
            if len(item) == 2:
                (key, content), meta = item, None
            else:
                key, content, meta = item
            checked = pack_key(key), source(content), None if meta is None else pack_meta(meta)
        except (InvalidTypeError, InvalidValueError) as error:
            raise type(error)(f"item {position}: {error}") from None
        yield checked
