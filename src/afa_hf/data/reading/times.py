"""Parsing a column of times."""

import pandas as pd


def parse_times(column: pd.Series, *, day_first: bool | None = None, timezone: str | None = None) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    times = pd.to_datetime(column, dayfirst=bool(day_first))
    if timezone:
        return times.dt.tz_convert(timezone) if times.dt.tz else times.dt.tz_localize(timezone, ambiguous="infer")
    return times
