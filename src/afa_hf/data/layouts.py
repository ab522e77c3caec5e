"""Turn the containers that users hold their series in into one flat table."""

import sys
from typing import Any

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns
from afa_hf.data.limits import MAX_ROWS, MAX_SERIES, check_limit
from afa_hf.data.notes import warn
from afa_hf.data.reading.date_columns import VALUE, unfold_dates
from afa_hf.data.reading.names import listed, match_columns, with_joined_levels
from afa_hf.data.rows import read_instants
from afa_hf.data.time.clocks import to_timestamps
from afa_hf.data.time.durations import DurationLike, parse_duration
from afa_hf.data.time.spacing import find_clock
from afa_hf.errors import InputError

TIME, TARGET, ID = "timestamp", "target", "item_id"


def is_dask(data: Any) -> bool:
    """Without importing Dask: whoever holds one of its frames has done so."""
    dask = sys.modules.get("dask.dataframe")
    return dask is not None and isinstance(data, dask.DataFrame | dask.Series | dask.Index)


def as_table(
    data: Any, id_column: Any = None, freq: DurationLike | None = None, target: Any = TARGET
) -> tuple[pd.DataFrame, Any]:
    """`data` with one row for each reading and no index that matters, and its id column or columns if that is known.

    Takes a DataFrame, a pandas Series, arrays, or a `datasets.Dataset`. A table may hold a whole series
    in each row, as lists beside a list of timestamps or a `start`, or under a column for each date, unless `target`
    names one of those columns.
    """
    if is_dask(data):
        raise InputError("Only predict_df and filter_df take a Dask DataFrame. Select some series and call .compute().")
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
    elif isinstance(data, list | tuple) or _is_array(data):
        data = _from_sequence(data)
        id_column = id_column or (ID if isinstance(data, pd.DataFrame) and ID in data else None)
    if isinstance(data, pd.Series):
        data = data.to_frame(TARGET if data.name is None else data.name)
        if data.index.names == [None]:
            data = data.reset_index(names=TIME)
    if not isinstance(data, pd.DataFrame):
        cure = " Pick one split, as in dataset['train']." if type(data).__name__ == "DatasetDict" else ""
        raise InputError(
            f"Expected a DataFrame, a Series, arrays or a datasets.Dataset, not {type(data).__name__}.{cure}"
        )
    if data.columns.has_duplicates:
        raise InputError(f"Column {data.columns[data.columns.duplicated()][0]!r} occurs twice. Rename or drop one.")

    table = _index_as_columns(with_joined_levels(data))
    objects = [name for name, dtype in table.dtypes.items() if dtype.kind == "O" and len(table)]
    nested = [name for name in objects if isinstance(table[name].iloc[0], list | np.ndarray)]
    if TARGET in nested or TIME in nested:
        return _unnest(table, nested, id_column, freq)
    is_value_wanted = isinstance(target, str) and target in (TARGET, VALUE) and target not in table
    return unfold_dates(table) if is_value_wanted else table, id_column


def as_table_of_times(times: Any, columns: Columns) -> pd.DataFrame | None:
    """`future_df` or `at` as a table in memory."""
    if is_dask(times):
        times = times.compute()
    if isinstance(times, pd.Index | pd.Series | np.ndarray | list):
        return pd.Series(times).reset_index(drop=True).to_frame(columns.time)
    return None if times is None else as_table(times, list(columns.id_parts) or columns.id)[0]


def _is_array(data: Any) -> bool:
    return isinstance(data, np.ndarray) or hasattr(data, "detach")  # or a tensor


def _from_sequence(data: Any) -> pd.Series | pd.DataFrame:
    """Numbers are one series. Otherwise each entry is one, as in a model's batch: (time,) or (time, channels)."""
    if _is_array(data) and (data.ndim == 0 or data.shape[1:] == (1,) or (data.ndim == 1 and data.dtype != object)):
        return pd.Series(_numbers(data).reshape(-1))
    if not any(map(pd.api.types.is_list_like, data)):
        return pd.Series(_numbers(data))
    check_limit(len(data), MAX_SERIES, "series", "Give fewer at a time.")
    tables = [_one_series(entry) for entry in data]
    if len({(tuple(own), own.dtypes.iloc[0].kind == "M") for own in tables}) > 1:
        raise InputError("The series in the list differ in their channels or in their kind of times. Make them alike.")
    if _is_array(data) and len(data) > 3 * len(tables[0]) < 50:
        warn(f"Read as {len(data):,} series of {len(tables[0])} readings. If time runs down the rows, transpose it.")
    return pd.concat([own.assign(**{ID: number}) for number, own in enumerate(tables)], ignore_index=True)


def _one_series(entry: Any) -> pd.DataFrame:
    if isinstance(entry, pd.Series):
        return pd.DataFrame({TIME: entry.index, TARGET: _numbers(entry)})
    if (values := _numbers(entry)).ndim not in (1, 2):
        raise InputError(f"A series in a batch has the shape (time,) or (time, channels), not {values.shape}.")
    channels = {TARGET: values} if values.ndim == 1 else {f"{TARGET}_{c}": own for c, own in enumerate(values.T)}
    return pd.DataFrame({TIME: np.arange(len(values)), **channels})


def _numbers(data: Any) -> np.ndarray:
    try:
        if isinstance(data, pd.DataFrame):
            raise TypeError("it holds a DataFrame")
        if isinstance(data, pd.Series) or (isinstance(data, list | tuple) and np.ndim(data) == 1):
            return pd.Series(data, dtype="Float64").to_numpy(np.float64, na_value=np.nan)
        return np.ma.filled(
            np.ma.asarray(data.detach().cpu().double() if hasattr(data, "detach") else data, float), np.nan
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"A list or an array must hold numbers ({error}). Put anything else in one table.") from None


def _index_as_columns(df: pd.DataFrame) -> pd.DataFrame:
    if df.index.names == [None] and isinstance(df.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        df = df.rename_axis(TIME)
    levels = [name for name in df.index.names if name is not None and name not in df.columns]
    return df.reset_index(levels) if levels else df


def _unnest(
    table: pd.DataFrame, nested: list[str], id_column: Any, freq: DurationLike | None
) -> tuple[pd.DataFrame, Any]:
    id_column = id_column or next((name for name in (ID, "id", "series_id", "unique_id") if name in table), ID)
    if isinstance(id_column, list | tuple) or id_column in table:
        ids = table[match_columns(table, id_column)]
    else:
        ids = pd.DataFrame({id_column: range(len(table))})
    if ids.duplicated().any():
        raise InputError(
            f"Each row holds a whole series, but the id {listed(ids[ids.duplicated()].iloc[0])} has several rows. "
            "Keep one row for each id, or name another id_column."
        )
    columns: dict[str, list[np.ndarray]] = {}
    for name in nested:
        cells = [np.empty(0) if cell is None else np.asarray(cell) for cell in table[name]]
        if len(cells[0]) and np.ndim(cells[0][0]):  # (channels, T)
            columns |= {f"{name}_{c}": [np.asarray(cell[c]) for cell in cells] for c in range(len(cells[0]))}
        else:
            columns[name] = cells

    main = TIME if TIME in columns else next(name for name in columns if name.startswith(TARGET))
    lengths = [len(cell) for cell in columns[main]]
    check_limit(sum(lengths), MAX_ROWS, "readings", "Select fewer series at a time.")
    if TARGET in columns and [len(cell) for cell in columns[TARGET]] != lengths:
        raise InputError(f"The lists in {TIME!r} and {TARGET!r} differ in length. Give each value its timestamp.")
    flat: dict[str, Any] = {name: own.repeat(lengths).array for name, own in ids.items()}
    for name, cells in columns.items():
        if [len(cell) for cell in cells] == lengths:  # other lists are static features
            flat[name] = np.concatenate([cell for cell in cells if len(cell)] or cells)
    if TIME not in flat:
        flat[TIME] = _times_from_starts(table, lengths, freq)
    return pd.DataFrame(flat), id_column


def _times_from_starts(table: pd.DataFrame, lengths: list[int], freq: DurationLike | None) -> pd.Index:
    if "start" in table and freq is None and isinstance(table["start"].dtype, pd.PeriodDtype):
        freq = table["start"].dtype.freq
    if "start" not in table or (freq is None and "freq" not in table):
        warn("Without both a 'start' column and a freq, such as freq='h', times are counted in steps from 0.")
        return pd.Index(np.concatenate([np.arange(length) for length in lengths]))
    starts, zone = read_instants(table["start"])
    freqs = table["freq"] if freq is None else [freq] * len(table)
    pieces = []
    for start, length, step in zip(starts[:, None], lengths, freqs, strict=True):
        clock, spacing = find_clock(start, zone, parse_duration(step, "freq"))
        pieces.append(np.concatenate([start, clock.following(start, spacing, length)])[:length])
    return to_timestamps(np.concatenate(pieces), zone)
