"""The arguments that take either elements or text."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, TypeAlias

from lshdb import kernels, limits, tokenizer
from lshdb.config import Config
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels import values
from lshdb.kernels.layout import Hashes
from lshdb.kernels.values import Elements, ValueLike
from lshdb.store.engine.scheme import Scheme
from lshdb.store.tables import packing
from lshdb.store.tables.codecs import pack_key, pack_keys, pack_meta
from lshdb.store.tables.packing import CheckedSet, PackedSets

Meta: TypeAlias = Mapping[Any, Any] | None
Items: TypeAlias = (
    Iterable[tuple[ValueLike, Elements] | tuple[ValueLike, Elements, Meta]] | Mapping[Any, Elements]
)


_ONE_OF_TWO = "pass either a collection of elements or text=, and not both"


def one_set(config: Config, elements: Elements | None, text: str | None) -> Elements:
    """The elements, or else the text's."""
    if text is None and elements is not None:
        return elements
    if text is None or elements is not None:
        raise InvalidTypeError(_ONE_OF_TWO)
    return config.tokenizer.tokens(text)


def many_sets(config: Config, queries: object, texts: object) -> Iterator[Elements]:
    """The queries, or else each text's elements."""
    if (queries is None) == (texts is None):
        raise InvalidTypeError("pass either queries or texts=, and not both")
    if texts is None:
        return iter(values.iterate(queries, "a collection of queries"))
    return map(config.tokenizer.tokens, values.texts(texts))


def one_query(config: Config, elements: Elements | None, text: str | None) -> Hashes:
    """The sorted hashes of `one_set`. A text's shingles never become strings."""
    if text is None and elements is not None:
        return kernels.hash_set(elements)
    if elements is None and text is not None:
        return kernels.hash_source(tokenizer.source(config.tokenizer, text))
    raise InvalidTypeError(_ONE_OF_TWO)


def many_queries(config: Config, queries: object, texts: object) -> Iterator[Hashes]:
    """Likewise for `many_sets`."""
    if queries is None and texts is not None:
        given = values.texts(texts)
        return map(kernels.hash_source, map(partial(tokenizer.source, config.tokenizer), given))
    return map(kernels.hash_set, many_sets(config, queries, texts))


def checked_set(
    config: Config, key: object, elements: Any, text: str | None, meta: object
) -> CheckedSet:
    """What `put` was given, checked."""
    if (elements is None) == (text is None):
        raise InvalidTypeError(_ONE_OF_TWO)
    record = pack_key(key)
    if text is None:
        source = kernels.element_source(elements)
    else:
        source = tokenizer.source(config.tokenizer, text)
    if 2 * len(source) > limits.SET_ELEMENTS:  # any less cannot give too many
        limits.check_set_size(len(kernels.hash_source(source)))
    return record, source, pack_meta(meta)


def checked_columns(
    config: Config,
    keys: list[Any],
    elements: list[Any] | None,
    texts: list[Any] | None,
    metas: list[Any] | None,
) -> Iterator[CheckedSet]:
    """`draft` for each row, faster. An error does not say which row it is of."""
    if texts is None:
        sources = list(map(kernels.element_source, elements or ()))
    else:
        sources = tokenizer.sources_of(config.tokenizer, texts)
    records = map(pack_meta, metas) if metas else [None] * len(keys)
    return zip(pack_keys(keys), sources, records, strict=True)


def packed_items(scheme: Scheme, items: Any, texts: Any) -> Iterator[PackedSets]:
    """What `put_many` was given, ready to store."""
    return packing.pack_all(scheme, checked_sets(scheme.config, items, texts))


def checked_sets(config: Config, items: Any, texts: Any) -> Iterator[CheckedSet]:
    """What `put_many` was given, checked."""
    if (items is None) == (texts is None):
        raise InvalidTypeError("pass either a collection of items or texts=, and not both")
    given = items if texts is None else texts
    if hasattr(type(given), "items"):
        given = given.items()
    source: Callable[[Any], bytes] = (
        kernels.element_source if texts is None else partial(tokenizer.source, config.tokenizer)
    )
    for position, item in enumerate(values.iterate(given, "a collection of items")):
        try:
            if not isinstance(item, tuple | list) or not 2 <= len(item) <= 3:
                raise InvalidTypeError(
                    f"expected (key, elements) or (key, elements, meta), not {item!r:.60}"
                )
            made = pack_key(item[0]), source(item[1]), pack_meta(item[2]) if item[2:] else None
        except (InvalidTypeError, InvalidValueError) as error:
            raise type(error)(f"item {position}: {error}") from None
        yield made
