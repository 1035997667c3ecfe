"""The arguments that take either elements or text."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from lshdb.config import Config
from lshdb.errors import InvalidTypeError, InvalidValueError
from lshdb.kernels import values
from lshdb.kernels.values import Elements, ValueLike
from lshdb.store.tables.codecs import PackedSet, pack_set

Meta: TypeAlias = Mapping[Any, Any] | None
Items: TypeAlias = (
    Iterable[tuple[ValueLike, Elements] | tuple[ValueLike, Elements, Meta]] | Mapping[Any, Elements]
)


def one_set(config: Config, elements: Elements | None, text: str | None) -> Elements:
    """The elements, or else the text's."""
    if text is None and elements is not None:
        return elements
    if text is None or elements is not None:
        raise InvalidTypeError("pass either a collection of elements or text=, and not both")
    return config.tokenizer.tokens(text)


def many_sets(config: Config, queries: object, texts: object) -> Iterator[Elements]:
    """The queries, or else each text's elements."""
    if (queries is None) == (texts is None):
        raise InvalidTypeError("pass either queries or texts=, and not both")
    if texts is None:
        return iter(values.iterate(queries, "a collection of queries"))
    return map(config.tokenizer.tokens, values.iterate(texts, "a collection of texts"))


def packed_items(config: Config, items: Any, texts: Any) -> Iterator[PackedSet]:
    """What `put_many` was given, checked and ready to store."""
    if (items is None) == (texts is None):
        raise InvalidTypeError("pass either a collection of items or texts=, and not both")
    source = items if texts is None else texts
    if hasattr(type(source), "items"):
        source = source.items()
    for position, item in enumerate(values.iterate(source, "a collection of items")):
        try:
            if not isinstance(item, tuple | list) or not 2 <= len(item) <= 3:
                raise InvalidTypeError(
                    f"expected (key, elements) or (key, elements, meta), not {item!r:.60}"
                )
            elements = item[1] if texts is None else config.tokenizer.tokens(item[1])
            meta = item[2] if len(item) == 3 else None
            packed = pack_set(item[0], elements, meta, config.keep_elements)
        except (InvalidTypeError, InvalidValueError) as error:
            raise type(error)(f"item {position}: {error}") from None
        yield packed
