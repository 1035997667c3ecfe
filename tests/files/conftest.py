import warnings

import pytest

from lshdb import files


class Reading:
    """Writes a file, reads it, and keeps what the readers reported."""

    def __init__(self, folder):
        self.folder = folder
        self.notes = []
        self.warnings = []
        self.skipped = []

    def records(self, *paths, skip_bad=False, **options):
        listener = files.Listener(skip_bad, self._hear)
        options = files.Options(**options)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = files.find_paths([str(path) for path in paths], options, listener)
                batches = files.read(found, options, listener)
                return [record for batch in batches for record in batch.records()]
            finally:
                self.warnings += [str(warning.message) for warning in caught]

    def _hear(self, progress):
        if progress.note:
            (self.skipped if progress.note.startswith("skipped") else self.notes).append(
                progress.note
            )

    def write(self, name, content):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def sets(self, *paths, **options):
        records = self.records(*paths, **options)
        assert len({r.key for r in records}) == len(records)
        return {r.key: set(r.elements) if r.text is None else r.text for r in records}

    def __call__(self, name, content, **options):
        return self.sets(self.write(name, content), **options)


@pytest.fixture
def read(tmp_path):
    return Reading(tmp_path)
