"""What a Parquet file says beyond its Arrow schema, and how to write another that says the same."""

import inspect
import io
import json
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

# With `pre_buffer`, which newer pyarrow has by default, the whole file would be held in memory.
_STREAMING = {"buffer_size": 1 << 20, "pre_buffer": False}
_CODECS = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4", "UNKNOWN": "LZ4"}  # The last is Hadoop's LZ4.
_ARROW_SCHEMA = b"ARROW:schema"
_SPARK_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
# A group of a printed schema whose logical type is neither a list nor a map: its indent and type.
_ODD_GROUP = re.compile(r"^( +)\w+ group field_id=\S+ .* \((?!List\)|Map\))(\w+).*\) \{$", re.M)
_TOP_FIELD = re.compile(r"^  \w", re.M)
# These logical types say no more than the physical type does.
_IMPLIED = [{"Type": "Int", "bitWidth": bits, "isSigned": True} for bits in (32, 64)]


def open_file(source: IO[bytes]) -> Any:
    """Returns a `ParquetFile` that reads INT96 times in a unit that holds their years."""
    import pyarrow.parquet as pq

    # In nanoseconds, the year 9999 would wrap round.
    is_far = any(np.abs(times).max(initial=0) >= 2**63 // 1000 for _, times in _int96(source, "us"))
    unit = "us" if is_far else "ns"
    return pq.ParquetFile(source, coerce_int96_timestamp_unit=unit, **_STREAMING)


def new_writer(sink: IO[bytes], schema: Any, like: Any) -> Any:
    """Returns a `ParquetWriter` of `schema`, with the settings and footer of the file `like`."""
    import pyarrow.parquet as pq

    writer = pq.ParquetWriter(sink, schema, **_writer_settings(like))
    known = {_ARROW_SCHEMA, *(schema.metadata or ())}
    footer = like.metadata.metadata or {}
    if added := {key: value for key, value in footer.items() if key not in known}:
        writer.add_key_value_metadata(added)
    return writer


def obstacle(source: IO[bytes]) -> str | None:
    """Returns what in this file would not survive being written again, or None.

    A file without rows is written on trial, and each column must have its old types there.
    """
    import pyarrow as pa
    import pyarrow.parquet as pq

    file, trial = open_file(source), io.BytesIO()
    try:
        new_writer(trial, file.schema_arrow, file).close()
    except (pa.ArrowException, OSError, TypeError) as error:
        return f"pyarrow cannot write its schema or its compression ({error})"
    old, new = pq.ParquetFile(source), pq.ParquetFile(trial)
    for before, after in zip(old.schema_arrow, new.schema_arrow, strict=True):
        if before.type != after.type:
            return f"pyarrow would write its column {before.name!r} as {after.type}"
    for before, after in zip(_leaves(old), _leaves(new), strict=True):
        if _logical_type(before) != _logical_type(after):
            return f"its column {before.path!r} would lose the type {before.logical_type}"
    for name, kind in _odd_groups(old).items() - _odd_groups(new).items():
        return f"its column {name!r} would lose the type {kind}"
    for path in _cut_times(source, file):
        return f"its column {path!r} would lose nanoseconds, beside years that are too far for them"
    return None


def caveats(source: IO[bytes], file: Any) -> dict[str, str]:
    """Returns what each column of `file` loses by being read as Arrow, by the column's name."""
    lost = {name: f"loses its type, {kind}" for name, kind in _odd_groups(file).items()}
    for leaf in _leaves(file):
        kind, name = _logical_type(leaf), _top_name(file, leaf.path)
        if kind["Type"] in ("Interval", "Enum", "BSON"):
            lost[name] = f"loses its type, {kind['Type']}, and is written as bytes"
        elif _is_zoned_time(leaf):
            lost[name] = "has times in UTC, which are written without a zone"
    for name in _spark_intervals(file):
        lost[name] = "loses its type, Spark's interval, and is written in months or microseconds"
    for path in _cut_times(source, file):
        lost[_top_name(file, path)] = "loses its nanoseconds"
    return lost


def _spark_intervals(file: Any) -> list[str]:
    """Returns the columns that only Spark's own schema, in the footer, shows to be intervals."""
    try:
        fields = json.loads(file.metadata.metadata[_SPARK_SCHEMA])["fields"]
        return [field["name"] for field in fields if '"interval ' in json.dumps(field["type"])]
    except (KeyError, TypeError, ValueError):
        return []


def _leaves(file: Any) -> list[Any]:
    """Returns the schemas of a file's physical columns, nested ones too."""
    schema = file.schema
    return [schema.column(at) for at in range(len(schema))]


def _top_name(file: Any, path: str) -> str:
    """Returns the name of the top-level column that holds the physical column at `path`."""
    return path if "." not in path or path in file.schema_arrow.names else path.partition(".")[0]


def _logical_type(leaf: Any) -> dict[str, Any]:
    """Returns what a physical column's values mean, in a form that can be compared."""
    kind: dict[str, Any] = json.loads(leaf.logical_type.to_json())
    for detail in ("is_from_converted_type", "force_set_converted_type"):
        kind.pop(detail, None)
    return {"Type": "None"} if kind in _IMPLIED else kind


def _is_zoned_time(leaf: Any) -> bool:
    """Tells whether a physical column holds times of day in UTC, as SQL's `TIMETZ` does."""
    kind = _logical_type(leaf)
    return bool(kind["Type"] == "Time" and kind["isAdjustedToUTC"])


def _odd_groups(file: Any) -> dict[str, str]:
    """Returns the logical types of groups, such as Variant, by the name of their top-level column.

    pyarrow shows those only in the schema's text.
    """
    text = str(file.schema)
    return {
        file.schema_arrow.names[len(_TOP_FIELD.findall(text, 0, group.end())) - 1]: group[2]
        for group in _ODD_GROUP.finditer(text)
    }


def _writer_settings(file: Any) -> dict[str, Any]:
    """Returns the keywords that make `ParquetWriter` write as this file was written."""
    import pyarrow.parquet as pq

    leaves = _leaves(file)
    settings: dict[str, Any] = {
        "use_compliant_nested_type": False,  # Keeps the names that lists give their items.
        "use_deprecated_int96_timestamps": any(leaf.physical_type == "INT96" for leaf in leaves),
    }
    if any(leaf.converted_type == "DECIMAL" and "INT" in leaf.physical_type for leaf in leaves):
        settings["store_decimal_as_integer"] = True
    zoned = "write_time_adjusted_to_utc"  # Older releases of pyarrow lack it, and always do so.
    if any(map(_is_zoned_time, leaves)) and zoned in inspect.signature(pq.ParquetWriter).parameters:
        settings[zoned] = True
    if file.num_row_groups and leaves:
        groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
        codecs = {
            chunk.path_in_schema: _CODECS.get(chunk.compression, chunk.compression)
            for chunk in map(groups[0].column, range(len(leaves)))
        }
        is_one = len(set(codecs.values())) == 1
        settings["compression"] = next(iter(codecs.values())) if is_one else codecs
        if all(group.sorting_columns == groups[0].sorting_columns for group in groups):
            settings["sorting_columns"] = groups[0].sorting_columns or None
    return settings


def _int96(source: IO[bytes], unit: str) -> Iterator[tuple[str, Any]]:
    """Yields the path of each INT96 column with each batch of its times, as integers in `unit`."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    file = pq.ParquetFile(source, coerce_int96_timestamp_unit=unit, **_STREAMING)
    for path in (leaf.path for leaf in _leaves(file) if leaf.physical_type == "INT96"):
        for batch in file.iter_batches(columns=[path]):
            times = batch.column(0)
            while not pa.types.is_timestamp(times.type):
                is_struct = pa.types.is_struct(times.type)
                times = times.flatten()[-1] if is_struct else times.values
            yield path, times.drop_null().cast(pa.int64()).to_numpy()


def _cut_times(source: IO[bytes], file: Any) -> set[str]:
    """Returns the paths of the INT96 columns whose nanoseconds `file`, from `open_file`, cuts."""
    if not any("timestamp[us" in str(kind) for kind in file.schema_arrow.types):
        return set()
    both = zip(_int96(source, "us"), _int96(source, "ns"), strict=True)
    # Where the nanoseconds wrap round, so does this product.
    return {path for (path, coarse), (_, fine) in both if (coarse * 1000 != fine).any()}
