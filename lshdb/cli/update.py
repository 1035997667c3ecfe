"""`lshdb add`, `discard`, `set-meta`, `delete` and `apply`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack

import click

import lshdb
from lshdb.cli import flags, output, reporting
from lshdb.cli import where as where_flags
from lshdb.cli.exits import Exit
from lshdb.files import InputError, Listener, Options, find_paths, opened
from lshdb.files.source import Source
from lshdb.files.typed_json import DECODER
from lshdb.files.updates import Update, read_updates

_BATCH_VALUES = 4_000_000  # A batch ends early at this many elements and keys, to bound memory.
_CHARACTERS_PER_VALUE = 3  # Estimates a text's elements without cutting it up.
_key = click.argument("key", type=flags.text_or_bytes)
_elements = click.argument(
    "elements", metavar="ELEMENT...", nargs=-1, required=True, type=flags.text_or_bytes
)


@click.command()
@flags.index
@_key
@_elements
@flags.timeout
def add(index: str, key: str | bytes, elements: tuple[str | bytes, ...], timeout: float) -> None:
    """Add elements to a set, making the set if need be.

    \b
    Example:
      lshdb add shop.lshdb alice tea lemons
    """
    with lshdb.open(index, timeout=timeout) as db:
        output.say(f"added {output.counted(db.add(key, elements), 'element')}")


@click.command()
@flags.index
@_key
@_elements
@flags.timeout
def discard(
    index: str, key: str | bytes, elements: tuple[str | bytes, ...], timeout: float
) -> None:
    """Remove elements from a set.

    \b
    Example:
      lshdb discard shop.lshdb alice lemons
    """
    with lshdb.open(index, timeout=timeout) as db, db.transaction() as tx:
        if key not in tx:
            raise lshdb.MissingKeyError(key)
        count = tx.discard(key, elements)
    output.say(f"discarded {output.counted(count, 'element')}")


@click.command("set-meta")
@flags.index
@_key
@click.argument("meta", metavar="JSON")
@flags.timeout
def set_meta(index: str, key: str | bytes, meta: str, timeout: float) -> None:
    """Replace a set's metadata by a JSON object, or remove it with null.

    The set's elements and text stay.

    \b
    Example:
      lshdb set-meta shop.lshdb alice '{"city": "Oslo", "age": 31}'
    """
    try:
        decoded = DECODER.decode(meta)
    except (ValueError, RecursionError) as error:
        raise click.BadParameter(
            f"""expected an object such as '{{"seen": true}}' ({error})""", param_hint="JSON"
        ) from None
    with lshdb.open(index, timeout=timeout) as db:
        db.set_meta(key, decoded)


@click.command()
@flags.index
@click.argument("keys", metavar="[KEY]...", nargs=-1, type=flags.text_or_bytes)
@where_flags.options
@flags.timeout
def delete(
    index: str,
    keys: tuple[str | bytes, ...],
    where: tuple[str, ...],
    where_any: tuple[str, ...],
    timeout: float,
) -> Exit:
    """Delete sets by key or by their metadata, in one transaction.

    Given both, it deletes those of the keys that pass. If a key is missing, the others are still
    deleted and the exit code is 1. `count` shows beforehand how many sets pass.

    \b
    Example:
      lshdb delete shop.lshdb alice bob
      lshdb delete posts.lshdb --where 'posted<2024-01-01'
    """
    if not (keys or where or where_any):
        raise click.UsageError("say what to delete: KEY..., --where or --where-any")
    with lshdb.open(index, timeout=timeout) as db, db.transaction() as tx:
        missing = [key for key in dict.fromkeys(keys) if key not in tx]
        conditions = where_flags.metadata_filter(tx, where, where_any)
        count = tx.delete_many(keys or None, where=conditions)
    for key in missing:
        output.say(str(lshdb.MissingKeyError(key)))
    output.say(f"deleted {output.counted(count, 'set')}")
    return Exit.MISSING_KEY if missing else Exit.OK


@click.command()
@flags.index
@click.argument(
    "path", metavar="[FILE]", default="-", type=click.Path(dir_okay=False, allow_dash=True)
)
@click.option(
    "--batch",
    type=click.IntRange(min=1),
    default=10_000,
    metavar="N",
    help="Commit every N updates; 1 suits a live stream.  [default: 10000]",
)
@click.option("--create", is_flag=True, help="Create INDEX if there is none.")
@flags.decoding
@flags.timeout
def apply(
    index: str,
    path: str,
    batch: int,
    create: bool,
    reading: Options,
    skip_bad: bool,
    timeout: float,
) -> None:
    """Apply a stream of updates from FILE or standard input.

    Each line is one update, as words or as JSON. Each batch is all or nothing.

    \b
      put KEY ELEMENT...          {"op": "put", "key": K, "elements": [...], "meta": {...}}
      add KEY ELEMENT...          {"op": "add", "key": K, "elements": [...]}
      discard KEY ELEMENT...      {"op": "discard", "key": K, "elements": [...]}
                                  {"op": "set_meta", "key": K, "meta": {...}}
      delete KEY                  {"op": "delete", "key": K}
      add_feature ELEMENT KEY...  {"op": "add_feature", "element": E, "keys": [...]}
      drop_features ELEMENT...    {"op": "drop_features", "elements": [...]}

    \b
    Example:
      echo "add alice tea" | lshdb apply shop.lshdb
    """
    applied, last = 0, ""
    with ExitStack() as stack:
        listener = Listener(skip_bad, stack.enter_context(reporting.progress_callback()))
        file, *others = find_paths([path], reading, listener)
        if others:
            raise InputError(path, 0, "holds several files, and updates come from one")
        db = stack.enter_context(lshdb.open(index, create=create, timeout=timeout))
        listener.reading("applying", [file])
        updates = read_updates(Source(stack.enter_context(opened(file)), file, reading, listener))
        try:
            # A batch is read before the transaction begins, so a slow stream blocks no writer.
            while pending := _next_batch(updates, batch):
                with db.transaction() as tx:
                    count = sum(1 for update in pending if _try_update(tx, update, listener))
                applied += count
                last = f", up to {pending[-1].file}, line {pending[-1].line}"
        except BaseException:
            output.say(f"committed {output.counted(applied, 'update')}{last}")
            raise
    listener.finish()
    output.say(f"applied {output.counted(applied, 'update')}")


def _next_batch(updates: Iterator[Update], count: int) -> list[Update]:
    """Returns the next `count` updates, or fewer if they are large; an empty list at the end."""
    taken, values = [], 0
    for update in updates:
        taken.append(update)
        values += sum(len(arg) for arg in update.args if isinstance(arg, list))
        if isinstance(text := update.keywords.get("text"), str):
            values += len(text) // _CHARACTERS_PER_VALUE
        if len(taken) == count or values >= _BATCH_VALUES:
            break
    return taken


def _try_update(tx: lshdb.Transaction, update: Update, listener: Listener) -> bool:
    """Applies one update, and returns whether the index accepted it.

    A refused update is reported to `listener` as a bad line, which raises unless those are skipped.
    """
    try:
        getattr(tx, update.op)(*update.args, **update.keywords)
    except (*reporting.REFUSALS, lshdb.MissingKeyError) as error:
        listener.bad(InputError(update.file, update.line, str(error)))
        return False
    return True
