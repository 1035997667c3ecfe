"""A format that is registered from outside is read, written and filtered with no other change."""

import gzip
import json

import pytest

import lshdb
from lshdb import files
from lshdb.files.batches import ObjectRows
from lshdb.files.formats import registry
from lshdb.files.formats.base import BinaryFormat, FoundTable, LineFormat
from lshdb.files.output import Outputs, write_table

MAGIC = b"TOY\x00"
RAIN, SNOW = "rain in the north all day long", "snow on the southern hills tonight"
ROWS = [{"id": "a", "text": RAIN}, {"id": "b", "text": RAIN}, {"id": "c", "text": SNOW}]
KEPT = [ROWS[0], ROWS[2]]


def encoded(rows):
    return MAGIC + json.dumps(rows).encode()


def decoded(source):
    return json.loads(b"".join(source.blocks()).removeprefix(MAGIC))


class ReadOnlyToy(BinaryFormat):
    name = "toy"
    suffixes = output_suffixes = (".toy",)

    def recognises(self, source, start):
        return start.startswith(MAGIC)

    def read(self, source):
        rows = decoded(source)
        batch = ObjectRows(rows, range(1, len(rows) + 1))
        yield FoundTable(files.Description(self.name), iter([batch]))


class Toy(ReadOnlyToy):
    def writes(self, suffix):
        return True

    def write(self, stream, table):
        rows = [
            dict(zip(table.names, row, strict=True)) for batch in table.batches for row in batch
        ]
        stream.write(encoded(rows))

    def copy_obstacle(self, source, description):
        return None

    def drop_rows(self, source, sink, dropped):
        rows = decoded(source)
        kept = [row for position, row in enumerate(rows) if position not in dropped.positions]
        sink.write(encoded(kept))
        return len(rows) - len(kept) == len(dropped.positions)


class MiscountingToy(Toy):
    def drop_rows(self, source, sink, dropped):
        return False


class Assignments(LineFormat):
    name = "assignments"

    def recognises(self, text):
        return text.head.startswith("!assignments")

    def read(self, file, description):
        lines = [line.strip() for _, block in file.text.lines() for line in block][1:]
        rows = [dict(zip(("id", "text"), line.split("="), strict=True)) for line in lines]
        return FoundTable(description, iter([ObjectRows(rows, range(2, len(rows) + 2))]))


@pytest.fixture
def register():
    added = []

    def add(format):
        registry.register(format)
        added.append(format)

    yield add
    for format in added:
        registry.unregister(format)


@pytest.fixture
def toy_file(tmp_path):
    path = tmp_path / "in.toy"
    path.write_bytes(encoded(ROWS))
    return path


def test_it_is_read_by_its_first_bytes_even_compressed(register, read):
    register(Toy())
    assert read("unnamed", gzip.compress(encoded(ROWS))) == {"a": RAIN, "b": RAIN, "c": SNOW}


def test_its_files_are_tables_in_a_folder(register, read):
    register(Toy())
    read.write("parts/1.toy", encoded(ROWS[:1]))
    read.write("parts/2.toy", encoded(ROWS[2:]))
    assert read.sets(read.folder / "parts") == {"a": RAIN, "c": SNOW}


def test_it_is_written_by_an_outputs_name(register, tmp_path):
    register(Toy())
    with Outputs() as outputs:
        write_table(outputs.table(tmp_path / "new.toy"), ["id", "text"], [("a", RAIN), ("c", SNOW)])
    assert (tmp_path / "new.toy").read_bytes() == encoded(KEPT)


def test_it_is_filtered_and_converted_both_ways(register, toy_file, tmp_path):
    register(Toy())
    lshdb.dedup(toy_file, output=tmp_path / "copy.toy")
    lshdb.dedup(toy_file, output=tmp_path / "rows.jsonl")
    lshdb.dedup(tmp_path / "rows.jsonl", output=tmp_path / "back.toy")
    assert list(map(json.loads, (tmp_path / "rows.jsonl").read_text().splitlines())) == KEPT
    assert (tmp_path / "copy.toy").read_bytes() == encoded(KEPT)
    assert (tmp_path / "back.toy").read_bytes() == encoded(KEPT)


def test_a_format_of_lines_needs_only_a_reader_to_be_filtered(register, tmp_path):
    register(Assignments())
    (tmp_path / "in").write_text(f"!assignments\na={RAIN}\nb={RAIN}\nc={SNOW}\n")
    lshdb.dedup(tmp_path / "in", output=tmp_path / "out")
    assert (tmp_path / "out").read_text() == f"!assignments\na={RAIN}\nc={SNOW}\n"


@pytest.mark.parametrize(
    ("format", "cause"),
    [(ReadOnlyToy(), "cannot be written back"), (MiscountingToy(), "were not where")],
)
def test_a_copy_that_is_not_vouched_for_is_refused(register, toy_file, tmp_path, format, cause):
    register(format)
    with pytest.raises(lshdb.InputError, match=cause):
        lshdb.dedup(toy_file, output=tmp_path / "copy.toy")
    assert list(tmp_path.iterdir()) == [toy_file]


def test_a_name_is_registered_once(register):
    register(Toy())
    with pytest.raises(ValueError, match="registered already"):
        register(Toy())
