"""From a Parquet file to a table."""

from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from afa_hf.data.reading import file_limits
from afa_hf.data.reading.names import with_joined_levels
from afa_hf.data.text import TEXT
from afa_hf.errors import InputError


def open_parquet(source: Any) -> pq.ParquetFile:
    # In nanoseconds, INT96 times beyond the years 1678 to 2261 would wrap around.
    return pq.ParquetFile(source, coerce_int96_timestamp_unit="us")


def int96_columns(file: pq.ParquetFile) -> set[str]:
    """The columns of times in the old type of Spark and Hive, which store them in UTC without saying so."""
    return {column.path for column in file.schema if column.physical_type == "INT96"}


def read_parquet(data: bytes) -> tuple[pd.DataFrame, set[str]]:
    """The table, and its `int96_columns`."""
    try:
        file = open_parquet(pa.BufferReader(data))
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
    return table.astype({name: TEXT for name, dtype in table.dtypes.items() if dtype.kind == "O"}), int96_columns(file)
