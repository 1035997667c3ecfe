"""The duplicates among an index's own sets."""

from __future__ import annotations

from functools import lru_cache
from typing import TYPE_CHECKING

from lshdb.files import Listener
from lshdb.jobs.dedup.compared import WORDS
from lshdb.jobs.dedup.ordered import ordered_similarity
from lshdb.search.prefixes import Progress

if TYPE_CHECKING:  # Most runs need no index, and start sooner without its code.
    from lshdb.search.joins import Pair
    from lshdb.search.request import Method
    from lshdb.snapshot import Snapshot

_SHORT = 20  # words, among which a symbol that the index leaves out may be what matters
_UNCONFIRMED = (
    "compares single words and has no texts to confirm drops with, so texts that differ in order "
    "or in symbols may be dropped; run dedup on the files instead"
)


def stages(listener: Listener) -> Progress:
    """Passes a join's progress on."""
    now = "", 0

    def tell(stage: str, done: int, total: int) -> None:
        nonlocal now
        if stage != now[0]:
            listener.stage(stage, total)
        listener.advance(done - now[1] * (stage == now[0]))
        now = stage, done

    return tell


def duplicates(
    label: str, reader: Snapshot, threshold: float, method: Method, listener: Listener
) -> list[Pair]:
    """`Index.duplicates`; but where `load` chose the tokenizer, the texts must agree too."""
    with reader._view() as view:
        tokenizer, is_guess = view.scheme.config.tokenizer, view.guessed_tokenizer

    @lru_cache(maxsize=256)
    def words(id: int) -> list[str] | None:
        with reader._view() as view:
            return None if (text := view.text(id)) is None else WORDS.tokens(text)

    def confirm(kept: int, other: int) -> bool:
        ours, theirs = words(kept), words(other)
        if ours is None or theirs is None:
            if is_unordered:
                listener.warn(label, _UNCONFIRMED)
            return True
        is_doubtful = is_guess and (is_unordered or min(len(ours), len(theirs)) < _SHORT)
        return not is_doubtful or ordered_similarity(ours, theirs) >= threshold

    is_unordered = (tokenizer.unit, tokenizer.size) == ("word", 1)
    doubt = confirm if is_guess or is_unordered else None
    tell = stages(listener)
    return list(reader._join(lambda j: j.duplicates(doubt), threshold, "jaccard", method, tell))
