"""What a job tells its caller while it reads, and what it does about bad input."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple, TypeAlias

from lshdb.errors import InvalidValueError
from lshdb.files.description import File
from lshdb.keywords import option

_MAX_MESSAGES = 20


class InputError(InvalidValueError):
    """A file, or a line of it, cannot be read. Line 0 stands for the whole file."""

    def __init__(self, file: str, line: int, cause: str) -> None:
        super().__init__(file, line, cause)
        self.file, self.line, self.cause = file, line, cause

    def __str__(self) -> str:
        place = f"{self.file}, line {self.line}" if self.line else self.file
        return f"{place}: {self.cause}"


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
    """Receives one job's progress, notes and warnings, and decides what bad input does.

    Notes go to `progress`. Warnings are Python's, so that no caller misses them. Bad input raises,
    unless `skip_bad` is set: then it is counted in `bad_lines` and `lost_files`.
    """

    def __init__(self, skip_bad: bool = False, progress: OnProgress = None) -> None:
        self.bad_lines = 0
        self.lost_files: list[str] = []
        self._skip_bad = skip_bad
        self._progress = progress
        self._now = Progress("", 0, None)
        self._noted: set[str] = set()
        self._warned: set[str] = set()

    def stage(self, label: str, total: int | None = None, unit: str = "") -> None:
        """Begins a stage of the job, with `total` units of work if that is known."""
        self._now = Progress(label, 0, total, "", unit)
        self.advance(0)

    def reading(self, label: str, files: Sequence[File]) -> None:
        """Begins a stage that reads `files`. Their readers advance it by the bytes they take."""
        sizes = [file.size for file in files if file.size is not None]
        self.stage(label, sum(sizes) if len(sizes) == len(files) else None, "bytes")

    def advance(self, count: int) -> None:
        """Reports that `count` more units of the stage are done."""
        if self._progress:
            self._now = self._now._replace(done=self._now.done + count)
            self._progress(self._now)

    def say(self, message: str) -> None:
        """Passes a note to `progress`, however often it has been said."""
        if self._progress:
            self._progress(self._now._replace(note=message))

    def note(self, file: str, message: str) -> None:
        """Reports what was detected in a file, unless the same was said of an earlier one."""
        _tell(self._noted, self.say, "notes", file, message)

    def warn(self, file: str, message: str) -> None:
        """Warns of what the result lacks or may have wrong, once for each message."""
        _tell(self._warned, _warn, "warnings", file, message)

    def bad(self, error: InputError) -> None:
        """Raises the error of a bad line, or counts it. If this returns, the line is skipped."""
        self._unless_skipping(error)
        self.bad_lines += 1
        if self.bad_lines <= _MAX_MESSAGES:
            self.say(f"skipped {error}")

    @contextmanager
    def skipping(self, file: File) -> Iterator[None]:
        """Makes an `InputError` in the block lose only this file, if bad input is skipped."""
        try:
            yield
        except InputError as error:
            self._unless_skipping(error)
            self.lost_files.append(file.label)
            _warn(f"skipped the file {error}")

    def finish(self) -> None:
        """Warns of how many lines and files were skipped, if any."""
        if self.bad_lines:
            _warn(f"skipped {counted(self.bad_lines, 'bad line')}")
        if self.lost_files:
            _warn(f"skipped {counted(len(self.lost_files), 'whole file')}")

    def _unless_skipping(self, error: InputError) -> None:
        """Raises `error`, after a note on how to skip it, unless bad input is skipped."""
        if not self._skip_bad:
            self.note(
                "stopped", f"{option('skip_bad', True)} would go on, leaving the bad input out"
            )
            raise error from None


class SilentListener(Listener):
    """A silent listener that skips bad input, for reading files whose faults are told elsewhere."""

    def __init__(self) -> None:
        super().__init__(skip_bad=True)

    def warn(self, file: str, message: str) -> None:
        pass

    @contextmanager
    def skipping(self, file: File) -> Iterator[None]:
        with suppress(InputError):
            yield


def _tell(told: set[str], tell: Callable[[str], None], kind: str, file: str, message: str) -> None:
    """Passes a file's message to `tell`, unless it is in `told` or too many already are."""
    if message not in told and len(told) <= _MAX_MESSAGES:
        told.add(message)
        too_many = len(told) > _MAX_MESSAGES
        tell(f"further {kind} on the files are left out" if too_many else f"{file}: {message}")


def counted(count: int, noun: str) -> str:
    """Returns a count with its noun, such as `1 set` or `1,200 sets`."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
