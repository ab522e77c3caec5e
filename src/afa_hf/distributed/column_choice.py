"""Choose the roles of a Dask DataFrame's columns, reading as little of it as possible."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.utils import meta_nonempty

from afa_hf.data.aggregation import AS_READINGS, Aggregation
from afa_hf.data.column_roles import choose_columns
from afa_hf.data.columns import Columns
from afa_hf.data.layouts import TARGET, TIME
from afa_hf.data.notes import collect_notes, note, say
from afa_hf.data.reading.names import names_a_series
from afa_hf.errors import InputError

SAMPLED_PARTITIONS, ROWS_AT_EACH_END = 3, 50_000


class Choice(NamedTuple):
    columns: Columns
    sample: pd.DataFrame  # some of the table's rows, or stand-ins if none were needed
    is_id_named: bool
    rival_ids: tuple[str, ...]  # unused columns that might turn out to tell series apart


def choose_for_frame(frame: dd.DataFrame, names: Mapping[str, Any]) -> Choice:
    """`names` are the arguments of `choose_columns`. Nothing is computed if the names and types leave no doubt."""
    stand_in = stand_in_rows(frame)
    with suppress(InputError), collect_notes():
        columns = choose_columns(stand_in, **names)
        if _is_beyond_doubt(stand_in, columns, names):
            return Choice(columns, stand_in, names["id"] is not None, ())
    return choose_for_sample(sample_rows(frame), names)


def choose_for_sample(sample: pd.DataFrame, names: Mapping[str, Any]) -> Choice:
    if any(name in sample and isinstance(sample[name].iloc[0], list | np.ndarray) for name in (TIME, TARGET)):
        raise InputError(
            "Each row of this Dask DataFrame holds a whole series. Give each reading its own row with .explode(), or "
            "pass one partition at a time with .map_partitions(pipeline.predict_df)."
        )
    # A column that is empty here may have readings elsewhere.
    filled = sample.fillna(
        {name: 0.5 for name, cells in sample.items() if cells.dtype.kind == "f" and not cells.count()}
    )
    with collect_notes():
        columns = choose_columns(filled, **names)
    # With the id known, the notes say nothing that holds only for the sample. The groups will give the warnings.
    with collect_notes() as messages:
        choose_columns(filled, **{**names, "id": columns.id if names["id"] is None else names["id"]})
    for level, text in messages:
        if level == logging.INFO:
            note(text)
    are_events = columns.aggregation or columns.amounts
    rivals = [name for name in _unused(sample, columns) if _may_be_labels(sample[name]) and not are_events]
    return Choice(columns, sample, names["id"] is not None, tuple(rivals) if names["id"] is None else ())


def confirm_id(group: pd.DataFrame, columns: Columns) -> None:
    """Look in a group of whole series for an id that the sample did not show."""
    with collect_notes() as messages:
        named: dict[str, Any] = {"target": columns.targets, "covariates": columns.covariates, "errors": columns.errors}
        as_readings = Aggregation(AS_READINGS)  # the sample has settled that
        found = choose_columns(group, time=columns.time, id=columns.id, aggregation=as_readings, **named).id
    if found != columns.id:
        raise InputError(
            f"Column {found!r} tells several series apart, which a sample of the rows did not show. "
            "Name it with --id, or as id_column."
        )
    for level, text in messages:
        if level > logging.INFO and columns.id is not None:  # it takes a second id, which in memory is an error too
            raise InputError(text)
        if level > logging.INFO:
            say(level, text)


def stand_in_rows(frame: dd.DataFrame) -> pd.DataFrame:
    return meta_nonempty(frame._meta).iloc[[0, 0]].reset_index(drop=True)


def sample_rows(frame: dd.DataFrame) -> pd.DataFrame:
    """Both ends of the first, the middle and the last partition, and of others in place of any that are empty."""
    parts = frame.to_delayed()
    found: dict[int, pd.DataFrame] = {}
    unread = list(range(len(parts)))
    while unread and len(found) < SAMPLED_PARTITIONS:
        spread = {unread[int(at)] for at in np.linspace(0, len(unread) - 1, SAMPLED_PARTITIONS)}
        (read,) = dask.compute({number: dask.delayed(_ends)(parts[number]) for number in spread})
        found |= {number: ends for number, ends in read.items() if len(ends)}
        unread = [number for number in unread if number not in spread]
    if not found:
        raise InputError("The table has no rows. Check how it was read or selected.")
    return pd.concat([found[number] for number in sorted(found)], ignore_index=True)


def _ends(part: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([part.iloc[:ROWS_AT_EACH_END], part.iloc[ROWS_AT_EACH_END:].tail(ROWS_AT_EACH_END)])


def _is_beyond_doubt(table: pd.DataFrame, columns: Columns, names: Mapping[str, Any]) -> bool:
    """Whether any other rows would have given the same `columns`, and none is needed to tell how text is written."""
    used = (columns.time, *columns.targets, *columns.covariates, *columns.errors)
    if any(table[name].dtype.kind == "O" and table[name].dtype != "category" for name in used):
        return False
    dated = list(table.select_dtypes(["datetime", "datetimetz"]))
    if table[columns.time].dtype.kind == "O" or (names["time"] is None and dated != [columns.time]):
        return False
    are_targets_named = names["target"] is not None
    if names["id"] is not None and are_targets_named:
        return True
    is_id_plain = names["id"] is not None or columns.id is None or names_a_series(columns.id)
    return is_id_plain and not _unused(table, columns) and (are_targets_named or len(columns.targets) == 1)


def _unused(table: pd.DataFrame, columns: Columns) -> list[str]:
    used = (columns.time, columns.id, *columns.labels, *columns.targets, *columns.covariates, *columns.errors)
    return [name for name in table if name not in used]


def _may_be_labels(column: pd.Series) -> bool:
    return column.dtype.kind in "iuO" or (column.dtype.kind == "f" and bool((column % 1 == 0).all()))
