"""Decide how to read the two tables of a run: the readings, and the further times that may be asked for."""

from collections.abc import Sequence
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd

from afa_hf.data.columns import Columns, find_time_column
from afa_hf.data.ids import has_parts, with_joined_id
from afa_hf.data.layouts import as_table, as_table_of_times, is_dask
from afa_hf.data.reading import parse_times
from afa_hf.data.reading.missing import placeholder_words
from afa_hf.data.reading.names import similar_columns
from afa_hf.data.rows import holds_categories
from afa_hf.data.text import TEXT
from afa_hf.distributed.cells import TimeFormat
from afa_hf.distributed.column_choice import Choice, sample_rows, stand_in_rows
from afa_hf.distributed.regrouping import TableLayout
from afa_hf.errors import InputError


def flatten(data: dd.DataFrame | dd.Series) -> dd.DataFrame:
    """`as_table` for Dask. A frame that is already flat is left alone, so that Dask can still skip unused columns."""
    meta = _flat(data._meta)
    if isinstance(data, dd.DataFrame) and meta.columns.equals(data.columns):
        return data
    with dask.config.set({"dataframe.convert-string": False}):
        return data.map_partitions(_flat, meta=meta, enforce_metadata=False, clear_divisions=True)


def _flat(part: pd.DataFrame | pd.Series) -> pd.DataFrame:
    return as_table(part)[0]


def with_id(frame: dd.DataFrame, columns: Columns) -> dd.DataFrame:
    """With the joined id, if the frame has its parts in its place."""
    if not columns.id_parts or columns.id in frame.columns or not has_parts(frame._meta, columns.id_parts):
        return frame
    parts = frame[[similar_columns(frame._meta, part)[0] for part in columns.id_parts]]
    meta = with_joined_id(parts._meta, columns.id, columns.id_parts)
    joined = parts.map_partitions(with_joined_id, columns.id, columns.id_parts, meta=meta)
    return frame.assign(**{str(columns.id): joined[columns.id]})


def history_layout(choice: Choice, measurements: Sequence[Sequence[str]]) -> TableLayout:
    columns, sample = choice.columns, choice.sample
    categories = [name for name in columns.covariates if holds_categories(sample[name])]
    read = [name for names in measurements for name in names]
    judged = [
        [name for name in names if name not in categories and sample[name].dtype.kind != "b"] for names in measurements
    ]
    text = [name for name in read if name not in categories and sample[name].dtype.kind == "O"]
    ids = [] if columns.id is None else [columns.id, *columns.labels]
    return TableLayout(
        carried=list(dict.fromkeys([columns.time, *ids, *read, *choice.rival_ids])),
        time=columns.time,
        id=columns.id,
        is_history=True,
        time_format=_time_format(sample[columns.time]),
        judged=judged,
        words={name: placeholder_words(sample[name].astype(TEXT).str.strip()) for name in text},
        categories=categories,
    )


def asked_times(
    times: Any, columns: Columns, time_format: TimeFormat | None = None
) -> tuple[dd.DataFrame, TableLayout]:
    """`future_df` or `at` in any form, as a Dask DataFrame whose times have the history's name.

    A `time_format` is that of a Dask DataFrame whose times have that name already.
    """
    if is_dask(times):
        frame = flatten(times) if times.ndim == 2 else times.to_frame(name=columns.time)
        named = similar_columns(frame._meta, columns.time)
        is_clear = time_format or (named and frame.dtypes[named[0]].kind != "O")
        sample = stand_in_rows(frame) if is_clear else sample_rows(frame)
        time = next(iter(named), None) or find_time_column(sample)
        time_format = time_format or _time_format(sample[time])
    else:
        sample = as_table_of_times(times, columns).reset_index(drop=True)  # type: ignore[union-attr]
        if sample.empty:
            raise InputError("The table of further times has none. Give it a row for each time, or leave it out.")
        time, time_format = next(iter(similar_columns(sample, columns.time)), None) or find_time_column(sample), None
        if _needs_parsing(sample[time]):
            sample[time] = parse_times(sample[time].astype(object).infer_objects())
        with dask.config.set({"dataframe.convert-string": False}):
            frame = dd.from_pandas(sample.infer_objects(), npartitions=1)
    if time != columns.time:
        frame = frame.rename(columns={time: columns.time})
    frame = with_id(frame, columns)
    ids = [] if columns.id is None else similar_columns(frame._meta, columns.id)
    known = [found for name in columns.covariates for found in similar_columns(sample, name)]
    layout = TableLayout(
        carried=list(frame.columns),
        time=columns.time,
        id=ids[0] if ids else None,
        is_history=False,
        time_format=time_format,
        judged=[[name] for name in known if sample[name].dtype.kind in "iuf"],
    )
    return frame, layout


def _time_format(times: pd.Series) -> TimeFormat | None:
    return TimeFormat().settled(times) if _needs_parsing(times) else None


def _needs_parsing(times: pd.Series) -> bool:
    return times.dtype.kind not in "Mmiuf" and not isinstance(times.dtype, pd.PeriodDtype)
