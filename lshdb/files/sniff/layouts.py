"""Chooses a table's layout: how its rows make sets. Warns of the fields that it leaves out."""

from collections import Counter
from typing import Any

from lshdb.files import fields
from lshdb.files.description import Description, File, Layout, spelt
from lshdb.files.listener import InputError, Listener
from lshdb.files.options import Options
from lshdb.files.sniff import names as known
from lshdb.files.sniff import separator
from lshdb.files.sniff.heading import is_number
from lshdb.files.sniff.roles import ColumnSamples, mean_words
from lshdb.keywords import option

_SENTENCE_WORDS = 4


class LayoutChooser:
    """Chooses a table's layout from a sample of its rows, and reports it to the listener."""

    def __init__(
        self,
        file: File,
        description: Description,
        sample: ColumnSamples,
        options: Options,
        listener: Listener,
    ) -> None:
        self._file = file.label
        self._description = description
        self._roles = roles = description.roles
        self._phrases, self._lists = set(roles.phrases), set(roles.lists)  # A table may be wide.
        self._sample = sample
        self._options = options
        self._listener = listener
        self._meta_fields = self._resolve(options.meta_fields) if description.names else ()
        # A column with neither name nor values comes from a delimiter that ends each line.
        self._names = [
            name
            for at, name in enumerate(description.names, 1)
            if name not in (*roles.counters, roles.row_name)
            and (name != str(at) or any(sample[name]))
        ]
        # Partition columns are in the file's path, not among its own fields.
        self._stored_names = [name for name in self._names if name not in dict(file.partition)]
        self._list_fields = {
            name
            for name in self._names
            if name in self._lists or (not description.typed and separator.are_lists(sample[name]))
        }

    def layout(self) -> Layout:
        """Returns the layout that the options give or the sample shows.

        Raises `InputError`, with the options that would settle it, if the table is ambiguous.
        """
        description, options = self._description, self._options
        if layout := description.traits.layout:
            note = description.traits.layout_note
            self._listener.note(self._file, note.format(spelt(description.delimiter or "")))
            return layout
        if options.format == "columns":
            if not description.names:
                self._listener.warn(self._file, "has no columns")
            layout = Layout("columns", cells=self._resolve(options.columns))
            self._listener.note(self._file, explain(layout))
            return layout
        if not any(self._sample.values()):
            self._listener.warn(self._file, "has no rows with fields")
            return Layout("rows", text=("text",))
        kind = options.format or description.hint or self._guess_kind()
        if kind == "numbers":
            raise self._error(
                f"has {len(description.names)} numbers a line. Pass {option('format', 'edges')} "
                "(an undirected graph), pairs (a key and an element a line, or a directed graph), "
                "baskets (a set a line) or columns"
            )
        layout = self._rows_layout() if kind == "rows" else self._pairs_layout(kind)
        self._report(layout)
        return layout

    def _guess_kind(self) -> str:
        """Returns "rows" if each row is a set, or "pairs" if each is a key and one element.

        Raises `InputError` if the names and values show neither.
        """
        roles, options, names = self._roles, self._options, self._stored_names
        if options.text_fields or roles.lists or not names:
            return "rows"
        first = roles.key or names[0]
        repeats = self._has_repeats(first) and not options.number_rows
        if self._list_fields and len(names) <= 2:
            return "rows"
        if options.elements_fields:
            return "pairs" if roles.key and repeats and len(roles.elements) == 1 else "rows"
        if roles.elements or roles.text or any(map(known.is_prose, self._prose_fields(names))):
            return "rows"
        ends = [fields.find(names, known.ORIGIN), fields.find(names, known.TARGET)]
        if all(ends) and not options.number_rows:
            return "rows" if any(map(self._holds_sentences, ends)) else "pairs"
        second = names[1] if len(names) > 1 and names[0] == first else None
        if fields.find(names[1:], known.ELEMENT) and (len(names) == 2 or repeats):
            return "rows" if options.number_rows else "pairs"
        if repeats and (len(names) == 2 or (known.is_id(first) and known.is_id(second))):
            if not self._prose_fields(names[:2]) and not self._is_measure(first):
                return "pairs"
        elif self._rows_are_records(repeats):
            return "rows"
        raise self._error(
            f"cannot tell what the sets are in a table of {fields.listed(names)}. Pass "
            f"{option('format', 'columns')} (a set a column), rows (a set a row), pairs (a key and "
            "an element a row) or baskets (a set a line, no header); "
            f"{option('number_rows', True)} for a set a row, whatever its key; or "
            f"{option('text_field')} or {option('elements_field')}, which compare only the fields "
            "that they name"
        )

    def _rows_are_records(self, repeats: bool) -> bool:
        """Returns whether each row evidently describes one thing, such as a person or a product.

        If not, the sets may as well be the columns. `repeats` says whether the key field, or else
        the first, has repeated values.
        """
        roles = self._roles
        if (roles.key and not repeats) or self._options.number_rows:
            return True
        if not roles.key and (self._description.typed or self._prose_fields(self._stored_names)):
            return True
        is_labelled = roles.counters or roles.row_name or fields.plain(roles.key) == "name"
        return bool(is_labelled) and any(name in self._phrases for name in self._stored_names)

    def _pairs_layout(self, kind: str) -> Layout:
        """Returns a "pairs" or "edges" layout, choosing the key's field and the element's."""
        names = self._names
        if len(names) < 2:
            names = list(self._description.names)
        if len(names) < 2:
            raise self._error(f"needs two fields a row, but has one; check {option('delimiter')}")
        key = None if self._options.key_field else fields.find(names, known.ORIGIN)
        key = key or self._roles.key or names[0]
        others = [name for name in names if name != key]
        if fields.plain(key) in known.ELEMENT and not self._options.key_field:
            advice = f"{option('key_field', others[0])} turns that round"
            self._listener.warn(self._file, f"{key!r} comes first, so it is the key ({advice})")
        chosen = self._roles.elements if self._options.elements_fields else None
        usual = fields.find(others, (*known.TARGET, *known.ELEMENT)) or others[0]
        return Layout(kind, key, cells=chosen or (usual,))

    def _rows_layout(self) -> Layout:
        """Returns a "rows" layout, choosing the key and the fields that make each row's set.

        Raises `InputError` if it is unclear which fields those are.
        """
        roles, options = self._roles, self._options
        layout = Layout("rows", roles.key, meta=roles.meta, meta_fields=self._meta_fields)
        taken = (roles.key, roles.meta, *self._meta_fields)
        rest = [name for name in self._names if name not in taken]
        text, elements = roles.text, roles.elements
        if text and elements and fields.plain(elements[0]) != "elements":
            both = zip(self._sample[text[0]], self._sample[elements[0]], strict=True)
            if any(None not in pair for pair in both):
                raise self._error(
                    f"has both {elements[0]!r} and {text[0]!r}; pass "
                    f"{option('elements_field', elements[0])} or {option('text_field', text[0])} "
                    "to compare only that one"
                )
        lists = [name for name in rest if name in self._list_fields]
        is_label_then_lists = bool(lists) and self._stored_names[1:] == lists
        if is_label_then_lists and not (self._description.typed or layout.key or text):
            layout = layout._replace(key=None if self._has_repeats(rest[0]) else rest[0])
            rest = rest[1:] if layout.key else rest
        others = (name for name in rest if name not in self._list_fields)
        is_text = not options.format and any(map(self._is_text, others))
        # In an untyped table, a printed list beside other fields is just one more cell.
        is_sole = self._description.typed or len(rest) == 1
        if len(elements) > 1:
            layout = layout._replace(cells=elements)
        elif elements or (not text and len(lists) == 1 and not is_text and is_sole):
            layout = self._with_elements_field(layout, elements[0] if elements else lists[0])
        elif text:
            layout = layout._replace(text=text)
        else:
            layout = self._with_all_fields(layout, rest, is_text)
        return layout._replace(key=None) if options.number_rows else layout

    def _with_elements_field(self, layout: Layout, name: Any) -> Layout:
        """Returns `layout` with its elements from the field `name`, and how to split its cells."""
        cells = self._sample.get(name, [])
        mark = self._options.separator or separator.detect(cells)
        is_listed = any(isinstance(cell, str) and separator.is_bracketed(cell) for cell in cells)
        is_plain = not self._description.typed or not self._description.traits.has_lists
        is_marked = name not in self._lists and (is_listed or mark not in (None, " "))
        splits = bool(self._options.separator) or is_plain or is_marked
        return layout._replace(elements=name, splits=splits, separator=mark if splits else None)

    def _with_all_fields(self, layout: Layout, rest: list[Any], is_text: bool) -> Layout:
        """Returns `layout` set to compare all the fields in `rest`, as one text or an element each.

        `is_text` says that some field holds prose. Raises `InputError` if the row's types suggest
        that just one of the fields is the set.
        """
        roles, options = self._roles, self._options
        is_name = fields.plain(roles.key) == "name" and not options.key_field
        if not options.format:
            is_text |= is_name and roles.key in self._phrases
            is_text = options.whole_rows == "text" if options.whole_rows else is_text
        if is_name and (is_text or options.number_rows):  # A name is data too: compare it.
            wanted = {roles.key, *rest}
            rest = [name for name in self._names if name in wanted]
            layout = layout._replace(key=None) if self._has_repeats(roles.key) else layout
        # Lists of words can join a text, whereas those of numbers are more likely the sets.
        items = (fields.flattened(self._sample[name]) for name in rest if name in self._lists)
        has_lists = any(
            not (is_text and fields.has_only(values, str, type(None))) for values in items
        )
        is_plain = not self._description.typed or options.format or options.whole_rows
        if not rest or has_lists or not (is_text or is_plain):
            raise self._error(
                f"cannot tell which of its fields ({fields.listed(self._names)}) holds the sets; "
                f"pass {option('elements_field')} or {option('text_field')} to compare only those "
                f"that they name, or {option('format', 'columns')} for a set a field"
            )
        layout = layout._replace(key=layout.key or roles.row_name, takes_all=True)
        return layout._replace(text=tuple(rest)) if is_text else layout._replace(cells=tuple(rest))

    def _report(self, layout: Layout) -> None:
        """Tells the listener the layout, the fields left out, and any risk of false equality."""
        self._listener.note(self._file, explain(layout))
        options, roles = self._options, self._roles
        kept = layout.meta_fields or (layout.meta,)
        used = {roles.key, layout.key, layout.elements, *layout.text, *layout.cells, *kept}
        if layout.kind == "rows":
            used |= {*roles.text, *roles.elements}  # Each stands in where a row lacks the other.
        roots = {name.partition(".")[0] if isinstance(name, str) else name for name in used}
        names = (roles.row_name, *self._names)
        unused = [
            name for name in names if name is not None and name not in used and name not in roots
        ]
        if unused and (options.text_fields or options.elements_fields):
            self._listener.note(self._file, f"not compared: {fields.listed(unused)}")
        elif unused:
            advice = (
                f"{option('text_field')} or {option('elements_field')}, repeated, "
                "names the fields to compare"
            )
            self._listener.warn(self._file, f"not compared: {fields.listed(unused)} ({advice})")
        if layout.takes_all and layout.cells and (shared := self._value_in_several(layout.cells)):
            self._listener.warn(
                self._file,
                f"which column a value is in is not compared, so {shared!r:.40} in one equals "
                f"{shared!r:.40} in another, and different rows can be equal sets",
            )

    def _value_in_several(self, names: tuple[Any, ...]) -> Any:
        """Returns a sampled value that occurs in more than one of these fields, or None."""
        columns = (dict.fromkeys(map(fields.scalar, self._sample[name])) for name in names)
        counts = Counter(fields.text(value) for column in columns for value in column)
        return next((value for value, count in counts.items() if value and count > 1), None)

    def _is_text(self, name: Any) -> bool:
        """Returns whether a field holds text, whose values rarely match unless cut into words."""
        strings = (value for value in self._sample[name] if isinstance(value, str))
        is_worded = known.is_prose(name) and any(value[:1].isalpha() for value in strings)
        objects = (fields.text(value) for value in self._sample[name] if isinstance(value, dict))
        return is_worded or name in self._phrases or mean_words(objects) >= _SENTENCE_WORDS

    def _is_measure(self, name: Any) -> bool:
        """Returns whether a field holds quantities, which repeat by chance and are not keys."""
        values = list(map(fields.text, self._sample[name]))
        if known.is_id(name) or name == self._roles.key or not all(map(is_number, values)):
            return False
        return bool(self._roles.counters) or not all(map(str.isdecimal, values))

    def _prose_fields(self, names: list[Any]) -> list[Any]:
        """Returns those of the fields that hold sentences, as opposed to names of things."""
        phrases = [name for name in names if name in self._phrases]
        return [name for name in phrases if known.is_prose(name) or self._holds_sentences(name)]

    def _holds_sentences(self, name: Any) -> bool:
        """Returns whether a field's values are sentences, by their length or capitals."""
        values = [value for value in self._sample[name] if isinstance(value, str) and value]
        if name not in self._phrases or mean_words(values) >= _SENTENCE_WORDS:
            return name in self._phrases
        # Names have capitals throughout, or none. `Fine film` is a sentence, however short.
        spoken = sum(value[0].isupper() and value[1:].islower() for value in values if " " in value)
        return name == self._stored_names[0] and 2 * spoken > len(values)

    def _has_repeats(self, name: Any) -> bool:
        """Returns whether some value occurs twice in a field's sample."""
        values = self._sample.get(name, [])
        return len(set(map(fields.text, values))) < len(values)

    def _resolve(self, wanted: tuple[str, ...]) -> tuple[Any, ...]:
        """Returns the fields that the user means by `wanted`, or raises `InputError`."""
        return tuple(fields.require(self._file, self._description.names, wanted, self._sample))

    def _error(self, cause: str) -> InputError:
        """Returns an error about the file as a whole."""
        return InputError(self._file, 0, cause)


def explain(layout: Layout) -> str:
    """Describes a layout in words, for a message to the user."""
    if layout.kind == "columns":
        return "a set a column, keyed FILE:COLUMN"
    cells = fields.listed(layout.cells)
    if layout.kind == "edges":
        return (
            f"undirected edges between {layout.key!r} and {cells}: a set of neighbours a node "
            f"({option('format', 'pairs')} follows one direction)"
        )
    if layout.kind == "pairs":
        return f"pairs: key from {layout.key!r}, one element a row from {cells}"
    parts = [f"key from {layout.key!r}" if layout.key else "keyed FILE:NUMBER"]
    if layout.text:
        parts.append(f"text from {fields.listed(layout.text)}")
    elif layout.cells:
        parts.append(f"an element a cell from {cells}")
    else:
        split = f", split at {spelt(layout.separator)}" if layout.separator else ""
        parts.append(f"elements from {layout.elements!r}{split}")
    if meta := layout.meta_fields or ([layout.meta] if layout.meta else []):
        parts.append(f"metadata from {fields.listed(meta)}")
    return "a set a row: " + "; ".join(parts)
