"""The fields that older data has in common with the source, where the two have not the same."""

from dataclasses import dataclass, field

from lshdb.files import InputError, Listener, fields
from lshdb.jobs.dedup.reading.batches import ComparedBatch
from lshdb.jobs.dedup.reading.cells import MAIN, CellsByField
from lshdb.keywords import option


@dataclass
class SeenFields:
    """The fields that were compared in some batches, which `label` names in messages.

    `names` has each field's name by that of its column, which is `MAIN` for the main one.
    """

    label: str
    names: dict[str, str] = field(default_factory=dict)
    has_text: bool = False  # whether the main field is a text

    def add(self, batch: ComparedBatch) -> None:
        """Notes the fields of another batch."""
        self.names = dict(zip(batch.columns, batch.cells, strict=True)) | self.names
        self.has_text |= batch.needs_main

    def update(self, other: "SeenFields") -> None:
        """Notes the fields that were seen in other batches."""
        self.names = other.names | self.names
        self.has_text |= other.has_text

    def has_true_main(self) -> bool:
        """Returns whether the main field can stand for another table's, whatever their names."""
        return MAIN in self.names and (self.has_text or len(self.names) == 1)


def shared_columns(new: SeenFields, old: SeenFields, listener: Listener) -> dict[str, str] | None:
    """Returns for each of the source's columns that the old data has too, its column there.

    It returns None if the two have the same, and otherwise warns which are shared. Raises
    `InputError` if they share none, or not the source's text.
    """
    by_name = {name.casefold(): column for column, name in old.names.items()}
    shared = {
        column: by_name[name.casefold()]
        for column, name in new.names.items()
        if name.casefold() in by_name
    }
    if new.has_true_main() and old.has_true_main() and MAIN not in {*shared, *shared.values()}:
        shared[MAIN] = MAIN
    if not shared or (new.has_text and MAIN not in shared):
        raise InputError(
            old.label,
            0,
            f"has {'not the text of' if shared else 'no field in common with'} {new.label}: it has "
            f"{_listed(old)}, and that {_listed(new)}; give them the same name, and pass it to "
            f"{option('on')}",
        )
    is_same = all(ours.casefold() == theirs.casefold() for ours, theirs in shared.items())
    if is_same and len(shared) == len(new.names) == len(old.names):
        return None
    names = fields.listed([new.names[column] for column in shared])
    listener.warn(old.label, f"compared with {new.label} by the fields that both have: {names}")
    return shared


def only(batch: ComparedBatch, wanted: dict[str, str]) -> CellsByField:
    """Returns some of a batch's columns under new names. `wanted` gives the old name for each.

    If none is wanted, the rows are empty.
    """
    columns, empty = batch.columns, [""] * len(batch.rows)
    return {name: columns.get(column, empty) for name, column in wanted.items()} or {MAIN: empty}


def _listed(seen: SeenFields) -> str:
    """Returns the names of the fields, for a message."""
    return fields.listed(list(seen.names.values()))
