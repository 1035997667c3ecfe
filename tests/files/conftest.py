import pytest

from lshdb import files


class Reading:
    """Writes a file, reads it, and keeps what the readers reported."""

    def __init__(self, folder):
        self.folder = folder
        self.notes = []
        self.skipped = []

    def records(self, *paths, skip_bad=False, **options):
        hooks = {"bad": lambda error: self.skipped.append(str(error))} if skip_bad else {}
        listener = files.Listener(note=lambda file, text: self.notes.append(text), **hooks)
        options = files.Options(**options)
        found = files.find_files([str(path) for path in paths], options, listener)
        return list(files.read(found, options, listener))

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
