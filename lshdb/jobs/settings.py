"""An index's settings as their flags spell them."""

import re
from dataclasses import fields
from typing import Any

from lshdb import tokenizer
from lshdb.config import Bands, Config
from lshdb.errors import InvalidValueError

NAMES = tuple(field.name for field in fields(Config))


def bands(text: str) -> Bands | None:
    """`4x32` or `off`."""
    if text.lower() == "off":
        return None
    if not (match := re.fullmatch(r"(\d+)[xX,](\d+)", text)):
        raise InvalidValueError(f"expected KxL, such as 4x32, or off; got {text!r}")
    return Bands(rows=int(match[1]), count=int(match[2]))


def parsed(name: str, value: Any) -> Any:
    """The value of a field of `Config`, which may be given as its flag takes it."""
    if not isinstance(value, str):
        return value
    if name == "tokenizer":
        return tokenizer.parse(value)
    if name in ("minhash", "alsh"):
        return bands(value)
    if name in ("postings", "keep_elements"):
        if value not in ("on", "off"):
            raise InvalidValueError(f"expected on or off; got {value!r}")
        return value == "on"
    if name == "padding" and value == "classes":
        return value
    try:
        return int(value)
    except ValueError:
        expected = "classes or a number" if name == "padding" else "a number"
        raise InvalidValueError(f"expected {expected}; got {value!r}") from None


def spelt(setting: Any) -> str:
    """The inverse of `parsed`."""
    if isinstance(setting, Bands):
        return f"{setting.rows}x{setting.count}"
    if isinstance(setting, tokenizer.Tokenizer):
        return tokenizer.spelling(setting)
    if setting is None or isinstance(setting, bool):
        return "on" if setting else "off"
    return str(setting)


def as_flags(config: Config, base: Config) -> str:
    """The flags that turn `base` into `config`."""
    changed = [name for name in NAMES if getattr(config, name) != getattr(base, name)]
    return " ".join(f"--{n.replace('_', '-')} {spelt(getattr(config, n))}" for n in changed)
