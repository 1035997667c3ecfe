"""A misspelt keyword of a settings class gets the nearest right one."""

import pytest

from lshdb import Bands, Config, InvalidTypeError, Tokenizer


@pytest.mark.parametrize(
    ("kind", "wrong", "right"),
    [
        (Config, "keep_element", "keep_elements"),
        (Tokenizer, "fold_accent", "fold_accents"),
        (Bands, "row", "rows"),
    ],
)
def test_a_misspelt_field_gets_the_nearest(kind, wrong, right):
    with pytest.raises(InvalidTypeError) as caught:
        kind(**{wrong: 1})
    assert (
        str(caught.value) == f"{kind.__name__}() has no option {wrong!r}; did you mean {right!r}?"
    )
