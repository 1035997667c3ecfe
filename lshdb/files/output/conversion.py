"""The rows of a filtered copy as a new table, in the format that the output's name asks for."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

from lshdb.files.description import Description, File
from lshdb.files.listener import InputError, Listener, SilentListener, counted
from lshdb.files.new_tables import write_table
from lshdb.files.opening import tables
from lshdb.files.options import Options
from lshdb.files.output.pending import Output


class Conversion:
    """Reads `files` again, and writes their rows to `output`. `listener` hears of any change."""

    def __init__(
        self, output: Output, files: Sequence[File], options: Options, listener: Listener
    ) -> None:
        self._output = output
        self._files = files
        self._options = replace(options, keeps_spacing=True)
        self._listener = listener

    def write(
        self,
        descriptions: Sequence[Description],
        names: Sequence[Any],
        kept: Any,
        added: Mapping[str, Any],
    ) -> None:
        """Writes the fields `names` of the rows where the mask `kept` is set, and `added` columns.

        `descriptions` are those of the tables. Raises `InputError` if there are bad lines, which
        no other format could hold, or if the rows are not those that were read before.
        """
        again = SilentListener()

        def rows() -> Iterator[Sequence[Any]]:
            """Yields the cells of each row that stays."""
            start = 0
            for table in tables(self._files, self._options, again):
                for batch in table.batches():
                    part = slice(start, start + len(batch))
                    columns = [batch.originals(name, self._listener) for name in names]
                    columns += [column[part].tolist() for column in added.values()]
                    yield from compress(zip(*columns, strict=False), kept[part])
                    start += len(batch)

        is_bare = bool(descriptions) and all(map(_lacks_header, descriptions))
        self._warn_of_new_names(descriptions)
        header = [*map(str, names), *added]
        written = write_table(self._output, header, rows(), True, self._listener, not is_bare)
        label = self._files[0].label
        if again.bad_lines:
            raise InputError(
                label,
                0,
                f"{counted(again.bad_lines, 'bad line')} cannot be carried into another format; "
                "mend them, or name an output in the input's format",
            )
        if written != kept.sum():
            raise InputError(label, 0, "gave other rows when it was read again")

    def _warn_of_new_names(self, descriptions: Sequence[Description]) -> None:
        """Warns of each column whose heading was empty or repeated, and so got another name."""
        for description in descriptions:
            for heading, name in zip(description.headings, description.names, strict=False):
                if heading != name:
                    message = f"the column headed {heading!r} is named {name!r}"
                    self._listener.warn(self._output.name, message)


def _lacks_header(description: Description) -> bool:
    """Tells whether a table's fields are only numbered, since its file gives them no names."""
    return not (description.typed or description.header) and description.names[:1] == ("1",)
