"""Files and folders that are being written, out of sight."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import IO

from lshdb.errors import Error, InvalidValueError, StorageError

FilePath = str | os.PathLike[str]


@contextmanager
def writing(name: str) -> Iterator[None]:
    """Turns an `OSError` in the block into a `StorageError` that names the output."""
    try:
        yield
    except (Error, BrokenPipeError):
        raise
    except OSError as error:
        raise StorageError(f"cannot write {name}: {error.strerror or error}") from error


class Output:
    """A file that is not yet published.

    `name` is for messages, and tells the format. The bytes go to the hidden path `draft`.
    """

    def __init__(self, name: str, draft: Path, is_terminal: bool = False) -> None:
        self.name = name
        self.draft = draft
        self.is_terminal = is_terminal

    @property
    def scratch(self) -> Path:
        """A folder on the same disk for temporary files, which exists once the file is open."""
        return self.draft.parent

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Opens the hidden file, emptied, for writing bytes."""
        with writing(self.name):
            self.draft.parent.mkdir(parents=True, exist_ok=True)
            with self.draft.open("wb") as stream:
                yield stream


class Folder:
    """A folder that is not yet published. Its files are written under the hidden path `draft`."""

    def __init__(self, name: str, draft: Path) -> None:
        self.name = name
        self.draft = draft
        self._files: set[tuple[str, ...]] = set()
        self._folders: set[tuple[str, ...]] = set()

    def file(self, relative: FilePath) -> Output:
        """Claims a file in the folder, which appears only if it is written."""
        path, name = PurePath(relative).parts, str(Path(self.name, relative))
        parents = [path[:depth] for depth in range(len(path))]
        if path in self._files or path in self._folders or self._files.intersection(parents):
            raise InvalidValueError(f"two outputs would both be {name}; give each its own name")
        self._files.add(path)
        self._folders.update(parents)
        return Output(name, self.draft / relative)
