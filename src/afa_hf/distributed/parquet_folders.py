"""Find the Parquet files of a folder, check that they form one table, and read that table a piece at a time."""

import math
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from afa_hf.data.notes import first_few, warn
from afa_hf.data.reading.names import listed
from afa_hf.data.reading.parquet import int96_columns, open_parquet
from afa_hf.errors import InputError

PIECE_ROWS, PIECE_CELLS = 1_000_000, 8_000_000  # about the most in one piece

_SUFFIXES = (".parquet", ".parq", ".pq")
_VERSIONED_TABLES = {"a Delta": "_delta_log", "a Hudi": ".hoodie", "an Iceberg": "metadata/*.metadata.json*"}
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
_ROW_NUMBERS = r"__index_level_\d+__|__null_dask_index__"


class Span(NamedTuple):
    """Consecutive rows of one file."""

    path: str
    keys: Mapping[str, str | None]  # the columns that the names of its folders give, as in "store=7"
    start: int
    stop: int


class ParquetFolder(NamedTuple):
    pieces: list[list[Span]]  # in the order of the files' names
    schema: pa.Schema  # that every piece is read with; keys are text
    keys: dict[str, set[str | None]]  # the values of each
    rows: int
    utc_columns: set[str]  # see `int96_columns`


def open_folder(name: str) -> ParquetFolder:
    """Reads only the files' footers. A single file counts as a folder of one."""
    root = Path(name).expanduser().absolute()
    spans, schema, first, in_utc = [], None, "", set()
    for path in _find_files(root, name):
        with _reading(path), open_parquet(path) as file:
            own, rows = _plain_schema(file.schema_arrow), file.metadata.num_rows
            in_utc |= int96_columns(file)
        if not rows:
            continue
        folders = path.relative_to(root).parts[:-1]
        keys = dict(_key(folder) for folder in folders if "=" in folder)
        keys = {key: value for key, value in keys.items() if key not in own.names}
        own = pa.schema([*own, *(pa.field(key, pa.large_string()) for key in keys)])
        schema, first = (own, str(path)) if schema is None else (_common_schema(schema, first, own, str(path)), first)
        spans.append(Span(str(path), keys, 0, rows))
    if schema is None:
        raise InputError(f"The Parquet files in {name} have no rows. Export them again.")
    values = {key: {span.keys[key] for span in spans if key in span.keys} for key in spans[0].keys}
    size = max(1, min(PIECE_ROWS, PIECE_CELLS // len(schema)))
    return ParquetFolder(_pieces(spans, size), schema, values, sum(span.stop for span in spans), in_utc)


def read_piece(spans: Sequence[Span], schema: pa.Schema) -> pa.Table:
    """The columns of `schema`, with its types."""
    tables = [schema.empty_table()]
    for span in spans:
        with _reading(span.path), open_parquet(span.path) as file:
            table = _read_rows(file, [name for name in schema.names if name not in span.keys], span.start, span.stop)
            columns = [
                pa.repeat(pa.scalar(span.keys[name], pa.large_string()), span.stop - span.start)
                if name in span.keys
                else table[name]
                for name in schema.names
            ]
            tables.append(pa.table(columns, schema.names).cast(schema, safe=False))
    return pa.concat_tables(tables)


def _read_rows(file: pq.ParquetFile, names: list[str], start: int, stop: int) -> pa.Table:
    """In batches, since one row group may be larger than a worker's memory."""
    batches, position = [], 0
    for group in range(file.num_row_groups):
        end = position + file.metadata.row_group(group).num_rows
        for batch in file.iter_batches(row_groups=[group], columns=names) if names and end > start else ():
            if position + len(batch) > start:
                batches.append(batch.slice(max(0, start - position), stop - max(start, position)))
            if (position := position + len(batch)) >= stop:
                return pa.Table.from_batches(batches)
        position = end
    if names:
        raise pa.ArrowInvalid("it has fewer rows than it had at first")
    return pa.table({})


@contextmanager
def _reading(path: str | Path) -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} is not there. Every worker must see the folder, under the same path.") from None
    except (pa.ArrowException, OSError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"{path} cannot be read as Parquet ({reason}). Export it again, or move it away.") from None


def _find_files(root: Path, name: str) -> list[Path]:
    if not root.exists():
        raise InputError(f"There is no file or folder {name}. Check the name and the current folder.")
    for parent in root.resolve().parents if root.is_dir() else ():
        _refuse_versioned_table(parent)
    paths, seen = [root] if root.is_file() else [], set()
    for folder, folders, files in os.walk(root, onerror=_raise, followlinks=True) if root.is_dir() else ():
        if (real := os.path.realpath(folder)) in seen:
            folders.clear()
            continue
        seen.add(real)
        _refuse_versioned_table(Path(folder))
        # Spark, Hive and Dask keep their own records under such names.
        folders[:] = [each for each in folders if "=" in each or not each.startswith(("_", "."))]
        paths += [Path(folder, each) for each in files if not each.startswith(("_", "."))]
    found = {path for path in paths if _is_parquet(path)}
    if not found and root.is_file():
        raise InputError(
            f"--scheduler is for Parquet files, and {name} is not one. Drop the flag, or convert the file."
        )
    if not found:
        raise InputError(f"The folder {name} holds no Parquet files. Name one that does, or a single file of any kind.")
    if others := [str(path.relative_to(root)) for path in sorted(paths) if path not in found]:
        warn(f"Only the Parquet files of a folder are read, which leaves out {first_few(others)}.")
    # So that part.10 comes after part.9.
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)) + str(path))


def _refuse_versioned_table(folder: Path) -> None:
    for kind, pattern in _VERSIONED_TABLES.items():
        if any(folder.glob(pattern)):
            raise InputError(
                f"{folder} is {kind} table, whose files may hold deleted or replaced rows. Export it as plain Parquet."
            )


def _raise(error: OSError) -> None:
    raise error


def _is_parquet(path: Path) -> bool:
    if path.suffix.lower() in _SUFFIXES:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _key(folder: str) -> tuple[str, str | None]:
    key, _, value = folder.partition("=")
    return unquote(key), None if value == _NO_KEY else unquote(value)


def _plain_schema(schema: pa.Schema) -> pa.Schema:
    """Without the columns that cannot be used, and with one type for what writers spell in several ways."""
    fields = []
    for name, kind in zip(schema.names, schema.types, strict=True):
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        if pa.types.is_string(kind) or pa.types.is_string_view(kind) or pa.types.is_time(kind):
            kind = pa.large_string()
        elif pa.types.is_decimal(kind):
            kind = pa.float64()
        elif pa.types.is_date(kind):
            kind = pa.timestamp("us")
        if not pa.types.is_nested(kind) and not (re.fullmatch(_ROW_NUMBERS, name) and pa.types.is_integer(kind)):
            fields.append(pa.field(name, kind))
    return pa.schema(fields)


def _common_schema(schema: pa.Schema, first: str, other: pa.Schema, path: str) -> pa.Schema:
    cure = "Rewrite the files with the same columns and types, or keep them in separate folders."
    if set(other.names) != set(schema.names):
        raise InputError(
            f"{path} has the columns {listed(other.names)}, but {first} has {listed(schema.names)}. {cure}"
        )
    fields = []
    for field in schema:
        pair = [pa.schema([each]) for each in (field, other.field(field.name))]
        try:  # whole numbers may meet fractions, and seconds microseconds
            fields += pa.unify_schemas(pair, promote_options="permissive")
        except pa.ArrowException:
            found = pair[1].types[0]
            raise InputError(
                f"Column {field.name!r} holds {found} in {path}, but {field.type} in the files before it. {cure}"
            ) from None
    return pa.schema(fields)


def _pieces(files: Sequence[Span], size: int) -> list[list[Span]]:
    """Large files are cut, and small ones go together."""
    pieces: list[list[Span]] = []
    room = 0
    for file in files:
        step = math.ceil(file.stop / math.ceil(file.stop / (1.5 * size)))
        for start in range(0, file.stop, step):
            span = file._replace(start=start, stop=min(start + step, file.stop))
            if span.stop - span.start > room:
                pieces.append([])
                room = size
            pieces[-1].append(span)
            room -= span.stop - span.start
    return pieces
