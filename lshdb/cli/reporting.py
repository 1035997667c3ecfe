"""Shows a job's notes and progress on standard error."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import lshdb
from lshdb.cli import output
from lshdb.files import Progress

REFUSALS = (lshdb.InvalidValueError, lshdb.InvalidTypeError)
"""What the library raises for a key, an element or metadata that it does not take."""


@contextmanager
def progress_callback() -> Iterator[Callable[[Progress], None]]:
    """Yields a callback to pass to a job as `progress`, which reports on standard error.

    It prints the job's notes. On a terminal it also draws a bar for each stage that has a name.
    """
    with ExitStack() as bars:
        last = Progress("", 0, None)
        advance: Callable[[int], None] = lambda count: None  # noqa: E731

        def show(now: Progress) -> None:
            """Advances the bar, or starts another if the stage has changed, and prints any note."""
            nonlocal last, advance
            if (now.stage, now.total) != (last.stage, last.total):
                bars.close()
                advance = bars.enter_context(output.progress(now.stage, now.total, now.unit))
                last = now._replace(done=0)
            advance(now.done - last.done)
            last = now
            if now.note:
                output.say(now.note)

        yield show
