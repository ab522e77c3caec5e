"""Formats that name their own columns: Parquet, JSON and JSON Lines."""

import json
import re
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from afa_hf.data.reading import file_limits
from afa_hf.data.reading.names import with_joined_levels
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError

_COMMENT = rb"[ \t]*(?:#|//|```).*"


def is_json(text: bytes) -> bool:
    return bool(re.match(rb'(?:\s|%s\n)*+(?:\{\s*["}]|\[\s*[\[{\]])' % _COMMENT, text))


def read_parquet(data: bytes) -> pd.DataFrame:
    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        file_limits.check_shape(file.metadata.num_rows, file.metadata.num_columns)
        batches, size = [], 0
        for batch in file.iter_batches():  # A small file can decode to any size, so measure along the way.
            size += batch.nbytes
            file_limits.check_bytes(size, 2 * file_limits.MAX_BYTES)
            batches.append(batch)
        table = pa.Table.from_batches(batches, file.schema_arrow).to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The Parquet file cannot be read ({error}). Fetch or export it again.") from error
    index_is_data = any(name and name not in table for name in table.index.names) or table.index.dtype.kind not in "iu"
    table = with_joined_levels(table).reset_index(drop=not index_is_data).rename(columns=str)
    table.index += 1
    for name, dtype in table.dtypes.items():
        # pandas 2 uses pytz, whose zones know no summer time after 2037 and crash Python on the date 0001-01-01.
        if key := getattr(getattr(dtype, "tz", None), "zone", None):
            table[name] = table[name].dt.tz_convert(ZoneInfo(key))
    # Categories, decimals and date objects are parsed like the cells of a text file.
    return table.astype({name: TEXT for name, dtype in table.dtypes.items() if dtype.kind == "O"})


def read_json(text: bytes) -> pd.DataFrame:
    """Read a record a line, a list of records or a list for each column. Nested names become "outer.inner"."""
    file_limits.check_bytes(len(text), file_limits.MAX_OBJECT_BYTES)
    text = re.sub(rb"(?m)^" + _COMMENT, b"", text)
    # Numbers stay as they were written, so that long ids keep all their digits.
    decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode
    lines = {number: line for number, line in enumerate(text.decode().split("\n"), start=1) if line.strip()}
    first_line = next(iter(lines.values())).strip()
    number = 1
    try:
        if len(lines) > 1 and first_line.startswith("{") and first_line.endswith("}"):
            records, index = [], pd.Index(lines, name="line")
            for number in lines:
                records.append(decode(lines[number]))
        else:
            records = _records_in(decode(text.decode()))
            index = pd.RangeIndex(1, len(records) + 1)
    except json.JSONDecodeError as error:
        raise InputError(f"Line {number + error.lineno - 1} is not valid JSON ({error.msg}). Repair it.") from None
    except RecursionError:
        raise InputError("The JSON is nested too deeply to be a table. Write one flat record a line.") from None
    if not all(isinstance(record, dict) for record in records):
        raise InputError('The JSON is not a table. Write records such as {"timestamp": "2024-01-31", "value": 1.5}.')
    file_limits.check_shape(len(records), len(set().union(*records)), file_limits.MAX_OBJECT_CELLS)
    table = pd.json_normalize(records).set_axis(index).astype(TEXT)
    return table.apply(lambda column: column.str.strip().replace("", np.nan))


def _records_in(document: Any) -> list[Any]:
    if not isinstance(document, dict):
        return document
    # pandas writes each column as an object keyed by the index.
    columns = list(document.values())
    if columns and all(isinstance(column, dict) and column.keys() == columns[0].keys() for column in columns):
        return [{"index": row} | {name: column[row] for name, column in document.items()} for row in columns[0]]
    lists = {name: value for name, value in document.items() if isinstance(value, list) and value}
    tables = [value for value in lists.values() if isinstance(value[0], dict)]
    if len(tables) == 1:
        return tables[0]
    if len(lists) > 1 and len({len(value) for value in lists.values()}) == 1:
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    return [document]
