"""Tells the user what the readers find, and decides what a bad line does."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import lshdb
from lshdb.cli import output
from lshdb.files import File, InputError, Listener

REFUSALS = (lshdb.InvalidValueError, lshdb.InvalidTypeError)
"""What the library raises for a key, an element or metadata that it does not take."""

_MAX_MESSAGES = 20


class Intake:
    """Reports each distinct finding once. A bad line stops the command unless `skip_bad`."""

    def __init__(self, skip_bad: bool) -> None:
        self.listener = Listener(self._note, self._advance, self.bad)
        self._skip_bad = skip_bad
        self._skipped = 0
        self._noted: set[str] = set()
        self._bar: Callable[[int], None] = lambda count: None

    def bad(self, error: InputError) -> None:
        """Raise `error`, or count it."""
        if not self._skip_bad:
            self._note("stopped", "--skip-bad would go on past bad input")
            raise error from None
        self._skipped += 1
        if self._skipped <= _MAX_MESSAGES:
            output.say(f"skipped {error}")

    def report_skipped(self) -> None:
        """Say how many lines were bad, if any were."""
        if self._skipped:
            output.say(f"skipped {output.counted(self._skipped, 'bad line')}")

    @contextmanager
    def progress(self, label: str, files: Sequence[File]) -> Iterator[None]:
        """Show how much of `files` has been read."""
        sizes = [file.size for file in files if file.size is not None]
        with output.progress(label, sum(sizes) if len(sizes) == len(files) else None) as self._bar:
            yield

    def _advance(self, count: int) -> None:
        self._bar(count)

    def _note(self, file: str, message: str) -> None:
        if message not in self._noted:
            self._noted.add(message)
            if len(self._noted) <= _MAX_MESSAGES:
                output.say(f"{file}: {message}")
            elif len(self._noted) == _MAX_MESSAGES + 1:
                output.say("further notes on how files were read are left out")
