"""The duplicates among an index's own sets."""

from collections.abc import Iterator

import numpy as np

from lshdb import kernels
from lshdb.files import Listener
from lshdb.internal import notes, self_join
from lshdb.internal.queries import Method, Request, Where
from lshdb.internal.self_join import KeyPair
from lshdb.internal.stored_sets import StoredSets, stored_sets
from lshdb.jobs.dedup import doubts
from lshdb.jobs.dedup.indexes import encode_stored_texts, join_progress
from lshdb.jobs.dedup.lcs import lcs_similarity
from lshdb.jobs.dedup.near_duplicates import DedupRules, count_spared, find_copies
from lshdb.jobs.dedup.shingles import WORDS, EncodedRows, ShingleStore, shingle_batches
from lshdb.kernels.layout import U64, Flags
from lshdb.kernels.sources import HASHES, I64, Ragged
from lshdb.snapshot import Snapshot
from lshdb.tokenizer import Tokenizer

_BATCH_ROWS = 1000


def own_duplicates(
    label: str,
    snapshot: Snapshot,
    rules: DedupRules,
    method: Method,
    listener: Listener,
    where: Where | None = None,
) -> list[KeyPair]:
    """Returns the key of each set to drop from an index, the key kept in its place, and the score.

    The texts that it stores are compared as a file's rows are. Its other sets are compared as by
    `Index.duplicates`, with this `method`. With `where`, only the sets that pass it take part.
    `label` names the index in messages.
    """
    is_guessed = notes.is_tokenizer_guessed(snapshot)
    with stored_sets(snapshot) as stored:
        tokenizer = stored.config.tokenizer
        passing = np.flatnonzero(~stored.left_out(Request(where=where)))
        ids = [id for id in passing.tolist() if stored.size(id)]
        has_text = np.zeros(stored.id_limit, bool)
        is_named = not is_guessed and tokenizer != Tokenizer()
        found = _text_duplicates(stored, ids, has_text, is_named, rules, listener)
        dropped = {stored.id(key) for key, _, _ in found}
        settled = dropped | {stored.id(kept_key) for _, kept_key, _ in found}
    is_unordered = (tokenizer.unit, tokenizer.size) == ("word", 1)
    drops_shortened = is_guessed and is_unordered and not rules.strict
    if has_text[ids].all() and not drops_shortened:
        return found

    def confirm(kept: int, other: int) -> bool:
        """Returns whether a set may go that reaches the threshold by the index's own measure."""
        if has_text[kept] and has_text[other]:
            if not drops_shortened or kept in dropped or other in settled:
                return False
            with stored_sets(snapshot) as stored:
                return _is_shortened(stored.text(kept) or "", stored.text(other) or "", rules)
        if has_text[kept] or has_text[other]:
            return False
        if is_unordered:
            listener.warn(
                label,
                "compares single words and has no texts to confirm drops with, so texts that "
                "differ in order or in symbols may be dropped; run dedup on the files instead",
            )
        return True

    progress = join_progress(listener)
    found += self_join.duplicates(
        snapshot, rules.threshold, method=method, where=where, progress=progress, confirm=confirm
    )
    return found


def _is_shortened(kept: str, text: str, rules: DedupRules) -> bool:
    """Returns whether a text is the kept one less a few plain words; if loose, with any changed.

    `load` chooses single words for texts that are too short to spare a run of three.
    """
    ours, theirs = WORDS.tokens(kept), WORDS.tokens(text)
    if lcs_similarity(ours, theirs) < rules.threshold:
        return False
    gaps = kernels.align(kernels.hash_elements(ours), kernels.hash_elements(theirs))
    return rules.loose or all(
        their_start == their_stop and "".join(ours[start:stop]).isalpha()
        for start, stop, their_start, their_stop in gaps
    )


def _text_duplicates(
    stored: StoredSets,
    ids: list[int],
    has_text: Flags,
    is_named: bool,
    rules: DedupRules,
    listener: Listener,
) -> list[KeyPair]:
    """Returns the duplicates among those of the sets that have a text, and flags these sets.

    If the user named the tokenizer, the stored sets take the place of the texts' shingles.
    """

    def batches() -> Iterator[EncodedRows]:
        for start in range(0, len(ids), _BATCH_ROWS):
            batch = ids[start : start + _BATCH_ROWS]
            texts = {id: text for id in batch if (text := stored.text(id)) is not None}
            has_text[list(texts)] = True
            listener.advance(len(batch))
            if texts:
                rows = encode_stored_texts(list(texts.values()), rules)
                yield _with_stored_sets(rows, stored, list(texts)) if is_named else rows

    listener.stage("reading", len(ids))
    shingles = ShingleStore()
    shingles.extend(shingle_batches(batches()))
    id_of = np.flatnonzero(has_text).item
    verdicts = list(find_copies(shingles, rules, progress=join_progress(listener)))
    for note in doubts.notes(count_spared(verdicts), 0, ()):
        listener.say(note)
    found: list[KeyPair] = []
    for row, other, score, is_copy in sorted(verdicts, key=lambda verdict: verdict.other):
        if is_copy:
            pair = id_of(row), id_of(other)
            key, kept_key = stored.keys(pair)
            # The index's own score is the one that its `pairs` and its searches give.
            own_score = doubts.jaccard(*map(stored.hashes, pair))
            found.append((key, kept_key, own_score if own_score >= rules.threshold else score))
    return found


def _with_stored_sets(rows: EncodedRows, stored: StoredSets, ids: list[int]) -> EncodedRows:
    """Returns the rows with their texts, but each as one cell that holds the set stored for it."""
    sources = [bytes([HASHES]) + stored.hashes(id).tobytes() for id in ids]
    salts = Ragged(np.zeros(len(ids), U64), np.arange(len(ids) + 1, dtype=I64))
    return rows._replace(sources=sources, salts=salts)
