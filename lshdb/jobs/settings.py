"""Converts an index's settings to and from the text that their flags take, such as `4x32`."""

import re
from dataclasses import fields
from typing import Any

from lshdb import tokenizer
from lshdb.config import Bands, Config
from lshdb.errors import InvalidValueError
from lshdb.keywords import option

NAMES = tuple(field.name for field in fields(Config))


def parse_bands(text: str) -> Bands | None:
    """Returns the bands for KxL, such as `4x32` for 32 bands of 4 rows; or None for `off`."""
    if text.lower() == "off":
        return None
    if not (match := re.fullmatch(r"(\d+)[xX,](\d+)", text)):
        raise InvalidValueError(f"expected KxL, such as 4x32, or off; got {text!r}")
    return Bands(rows=int(match[1]), count=int(match[2]))


def parse_setting(name: str, value: Any) -> Any:
    """Returns the value for the field `name` of `Config`, parsing it if it is a string.

    A string is read as the field's flag takes it, or raises `InvalidValueError`. Any other value is
    returned as it is, for `Config` to check.
    """
    if not isinstance(value, str):
        return value
    if name == "tokenizer":
        return tokenizer.parse(value)
    if name in ("minhash", "alsh"):
        return parse_bands(value)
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


def format_setting(setting: Any) -> str:
    """Returns the value of a field of `Config` as the text that `parsed` reads back."""
    if isinstance(setting, Bands):
        return f"{setting.rows}x{setting.count}"
    if isinstance(setting, tokenizer.Tokenizer):
        return tokenizer.spelling(setting)
    if setting is None or isinstance(setting, bool):
        return "on" if setting else "off"
    return str(setting)


def differing_options(config: Config, base: Config) -> str:
    """Returns the options, as one string, for the settings in which `config` differs from `base`.

    They are spelt as flags in the command, and as keywords in Python.
    """
    changed = [name for name in NAMES if getattr(config, name) != getattr(base, name)]
    return " ".join(option(name, format_setting(getattr(config, name))) for name in changed)
