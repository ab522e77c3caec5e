"""A folder of Parquet files as a Dask DataFrame, with its cells read as `read_table` reads those of a single file."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask
import dask.dataframe as dd
import pandas as pd
import pyarrow as pa

from afa_hf.data.column_roles import join_ids
from afa_hf.data.reading.cells import is_text, with_plain_text
from afa_hf.data.reading.missing import codes_by_column
from afa_hf.data.reading.names import match_columns, names_an_id
from afa_hf.data.reading.numbers import NumberReader
from afa_hf.data.reading.table import serial_format
from afa_hf.data.reading.time_columns import JOINED_NAME, find_time_columns, join_time_columns
from afa_hf.data.text import TEXT
from afa_hf.distributed.cells import TimeFormat
from afa_hf.distributed.column_choice import sample_rows
from afa_hf.distributed.parquet_folders import ParquetFolder, Span, read_piece


@dataclass(frozen=True, kw_only=True)
class PieceReader:
    """What has been decided for the whole folder. Times are left for later, and so are the codes for missing."""

    schema: pa.Schema
    time_columns: Sequence[str] = ()
    ids: Sequence[str] = ()
    measured: Sequence[str] = ()  # the columns of numbers that are neither times nor labels
    missing_codes: Mapping[Hashable, list[str]] | None = None
    id_as_text: str | None = None  # one of the measured columns, which has turned out to be the id

    @property
    def time(self) -> str:
        return self.time_columns[0] if len(self.time_columns) == 1 else JOINED_NAME

    @property
    def id(self) -> str | None:
        return "/".join(self.ids) or None

    def __call__(self, spans: Sequence[Span], columns: Sequence[str] | None = None) -> pd.DataFrame:
        """Dask names the `columns` that it needs."""
        sources = {self.id: self.ids} | ({self.time: self.time_columns} if self.time_columns else {})
        wanted = self.schema.names if columns is None else [each for n in columns for each in sources.get(n, [n])]
        schema = pa.schema([field for field in self.schema if field.name in wanted])
        table = self.convert(read_piece(spans, schema).to_pandas(types_mapper={pa.large_string(): TEXT}.get))
        return table if columns is None else table[list(columns)]

    def convert(self, table: pd.DataFrame) -> pd.DataFrame:
        numbers, columns = NumberReader(table[[]]), {}
        for name, cells in table.items():
            codes = (self.missing_codes or {}).get(name, [])
            if name == self.id_as_text:
                labels, distinct = pd.factorize(cells)
                cells = pd.Series(pd.array([f"{id:.15g}" for id in distinct], TEXT).take(labels, allow_fill=True))
            elif name in self.measured:
                cells = numbers.read(cells.astype("float64"), codes)
            elif name != self.id and pa.types.is_integer(self.schema.field(name).type):
                cells = cells.astype("Int64")  # whether or not this piece has gaps
            elif is_text(cells):
                cells = with_plain_text(cells.mask(cells.isin(codes)) if codes else cells)
            columns[name] = cells
        table = pd.DataFrame(columns, copy=False)
        if len(self.time_columns) > 1 and set(self.time_columns) <= set(table):
            parts = table[list(self.time_columns)].dropna()
            times = join_time_columns(parts) if len(parts) else pd.Series(dtype=TEXT)
            table = table.drop(columns=self.time_columns).assign(**{JOINED_NAME: times.astype(TEXT)})
        if len(self.ids) > 1 and set(self.ids) <= set(table):
            join_ids(table, self.ids)
        return table


class FolderTable(NamedTuple):
    folder: ParquetFolder
    reader: PieceReader
    time_format: TimeFormat
    raw_sample: pd.DataFrame

    @property
    def sample(self) -> pd.DataFrame:
        """With its times parsed."""
        table = self.reader.convert(self.raw_sample)
        return table.assign(**{self.reader.time: self.time_format.read(table[self.reader.time])})

    def with_id(self, id: str | None) -> "FolderTable":
        """With the id that has been found, if none was named."""
        if id is None or self.reader.ids:
            return self
        if id not in self.reader.measured:
            return self._replace(reader=replace(self.reader, ids=[id]))
        measured = [name for name in self.reader.measured if name != id]
        return self._replace(reader=replace(self.reader, id_as_text=id, measured=measured))

    def to_dask(self) -> dd.DataFrame:
        return _as_frame(self.folder, self.reader)


def read_folder(
    folder: ParquetFolder,
    *,
    time: Sequence[str] | None,
    id: Sequence[str] | None,
    na_values: Sequence[str],
    ignore_absent: bool,
    time_format: TimeFormat,
) -> FolderTable:
    """Decides on a sample of the rows, which this process reads. The arguments are those of `read_table`."""
    header = pd.DataFrame(columns=folder.schema.names)
    ids = match_columns(header, id)
    # A key such as "batch=3" stays text, so that it is never taken for a measurement.
    whole = [key for key, values in folder.keys.items() if (key in ids or names_an_id(key)) and _are_whole(values)]
    schema = pa.schema([field.with_type(pa.int64()) if field.name in whole else field for field in folder.schema])
    if time_format.timezone:
        in_utc = dict.fromkeys(folder.utc_columns, pa.timestamp("us", "UTC"))
        schema = pa.schema([field.with_type(in_utc.get(field.name, field.type)) for field in schema])
    with dask.config.set(scheduler="synchronous"):
        sample = sample_rows(_as_frame(folder, PieceReader(schema=schema)))

    time_columns = match_columns(sample, time) or find_time_columns(sample)
    labels = [*ids, *(field.name for field in schema if names_an_id(field.name) and pa.types.is_integer(field.type))]
    missing = codes_by_column(sample, na_values, ignore_absent=ignore_absent)
    reader = PieceReader(
        schema=schema,
        time_columns=time_columns,
        ids=ids,
        measured=[each.name for each in schema if _is_number(each.type) and each.name not in (*time_columns, *labels)],
        missing_codes={name: codes for name, codes in missing.items() if name not in (*time_columns, *labels)},
    )
    times = reader.convert(sample)[reader.time].dropna()
    time_format = replace(time_format, time_format=time_format.time_format or serial_format(times))
    return FolderTable(folder, reader, time_format.settled(times), sample)


def _as_frame(folder: ParquetFolder, reader: PieceReader) -> dd.DataFrame:
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(_read, folder.pieces, reader=reader, meta=reader([]), enforce_metadata=False)


def _read(spans: Sequence[Span], reader: PieceReader, columns: Any = None) -> pd.DataFrame:
    return reader(spans, columns)


def _is_number(kind: pa.DataType) -> bool:
    return any(
        test(kind) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_null)
    )


def _are_whole(values: set[str | None]) -> bool:
    """Written as a program writes them: "007" is a label."""
    return all(re.fullmatch(r"0|-?[1-9]\d{0,17}", value or "") for value in values)
