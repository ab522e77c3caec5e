"""Reading a table."""

import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from afa_hf.data.columns import find_time_column
from afa_hf.data.reading.times import parse_times


def read_table(
    source: str | Path,
    *,
    time: str | Sequence[str] | None = None,
    na_values: Sequence[str] = (),
    day_first: bool | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    if str(source).endswith(".parquet"):
        table = pd.read_parquet(source).reset_index()
    else:
        table = pd.read_csv(sys.stdin if source == "-" else source, na_values=list(na_values))
    name = find_time_column(table, time if time is None or isinstance(time, str) else time[0])
    table[name] = parse_times(table[name], day_first=day_first, timezone=timezone)
    return table
