"""What a job tells its caller while it reads, and what it does about bad input."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple, TypeAlias

from lshdb.errors import InvalidValueError
from lshdb.files.description import File

_MAX_MESSAGES = 20


class InputError(InvalidValueError):
    """A file, or a line of it, cannot be read. Line 0 stands for the whole file."""

    def __init__(self, file: str, line: int, cause: str) -> None:
        super().__init__(file, line, cause)
        self.file, self.line, self.cause = file, line, cause

    def __str__(self) -> str:
        return f"{self.file}{f', line {self.line}' if self.line else ''}: {self.cause}"


class InputWarning(UserWarning):
    """Part of the input was skipped, changed or left out of the comparison."""


class Progress(NamedTuple):
    """How far a job is. `note` says what it found or chose, and is empty for a mere advance."""

    stage: str
    done: int
    total: int | None
    note: str = ""
    unit: str = ""


OnProgress: TypeAlias = Callable[[Progress], object] | None


class Listener:
    """One for each job. Notes go to `progress`; warnings are Python's, so no caller misses them."""

    def __init__(self, skip_bad: bool = False, progress: OnProgress = None) -> None:
        self.bad_lines = 0
        self.lost_files: list[str] = []
        self._skip_bad = skip_bad
        self._progress = progress
        self._now = Progress("", 0, None)
        self._noted: set[str] = set()
        self._warned: set[str] = set()

    def stage(self, label: str, total: int | None = None, unit: str = "") -> None:
        """Begin a stage of the job."""
        self._now = Progress(label, 0, total, "", unit)
        self.advance(0)

    def reading(self, label: str, files: Sequence[File]) -> None:
        """Begin a stage that reads `files`, whose readers advance it."""
        sizes = [file.size for file in files if file.size is not None]
        self.stage(label, sum(sizes) if len(sizes) == len(files) else None, "bytes")

    def advance(self, count: int) -> None:
        """Count work as done."""
        if self._progress:
            self._now = self._now._replace(done=self._now.done + count)
            self._progress(self._now)

    def say(self, message: str) -> None:
        """Pass a note on."""
        if self._progress:
            self._progress(self._now._replace(note=message))

    def note(self, file: str, message: str) -> None:
        """Report what was detected, for the first file of which it holds."""
        _tell(self._noted, self.say, "notes", file, message)

    def warn(self, file: str, message: str) -> None:
        """Report what the result lacks or may have wrong."""
        _tell(self._warned, _warn, "warnings", file, message)

    def bad(self, error: InputError) -> None:
        """Raise the error of a bad line, or count it. If this returns, the line is skipped."""
        self._unless_skipping(error)
        self.bad_lines += 1
        if self.bad_lines <= _MAX_MESSAGES:
            self.say(f"skipped {error}")

    @contextmanager
    def skipping(self, file: File) -> Iterator[None]:
        """When bad input is skipped, an `InputError` in the block loses only this file."""
        try:
            yield
        except InputError as error:
            self._unless_skipping(error)
            self.lost_files.append(file.label)
            _warn(f"skipped the file {error}")

    def finish(self) -> None:
        """Warn of all that was skipped."""
        if self.bad_lines:
            _warn(f"skipped {counted(self.bad_lines, 'bad line')}")
        if self.lost_files:
            _warn(f"skipped {counted(len(self.lost_files), 'whole file')}")

    def _unless_skipping(self, error: InputError) -> None:
        if not self._skip_bad:
            self.note("stopped", "--skip-bad would go on, leaving the bad input out")
            raise error from None


class Unheard(Listener):
    """For a second reading of files, whose notes and faults the first has told."""

    def __init__(self) -> None:
        super().__init__(skip_bad=True)

    def warn(self, file: str, message: str) -> None:
        pass

    @contextmanager
    def skipping(self, file: File) -> Iterator[None]:
        with suppress(InputError):
            yield


def _tell(told: set[str], tell: Callable[[str], None], kind: str, file: str, message: str) -> None:
    """Tell each message once, and only the first few."""
    if message not in told and len(told) <= _MAX_MESSAGES:
        told.add(message)
        too_many = len(told) > _MAX_MESSAGES
        tell(f"further {kind} on the files are left out" if too_many else f"{file}: {message}")


def counted(count: int, noun: str) -> str:
    """`1 set`, `1,200 sets`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
