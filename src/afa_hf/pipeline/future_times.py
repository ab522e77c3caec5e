"""The times to forecast in each series: its next steps, or those in a table. Shapes: H horizon, K covariates."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pandas as pd

from afa_hf.data.columns import Columns, find_time_column, match_column
from afa_hf.data.limits import LAST_YEAR
from afa_hf.data.notes import first_few, in_series, note, warn
from afa_hf.data.rows import group_rows, read_instants, read_numbers
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import from_wall
from afa_hf.data.time.durations import YEAR, Duration
from afa_hf.errors import InputError
from afa_hf.pipeline.periods import whole_periods


@dataclass(frozen=True, eq=False)
class Future:
    instants: np.ndarray  # (H,), sorted
    covariates: np.ndarray  # (H, K)


def future_after(series: Series, steps: int, num_known: int, period: Duration | None) -> Future:
    last = series.last_instant
    if last.dtype.kind == "M":
        year = pd.Timestamp(last[0]).year + steps * series.spacing / series.clock.from_seconds(YEAR)
        if year >= LAST_YEAR - 1:
            raise InputError(f"The horizon reaches the year {year:.0f}{in_series(series.id)}. Ask for a shorter one.")
    instants = whole_periods(series, steps, period) if period else series.clock.following(last, series.spacing, steps)
    return Future(instants, np.full((len(instants), num_known), np.nan))


def first_rows(future: Future, steps: int | None, id: Hashable) -> Future:
    if steps is not None and steps > len(future.instants):
        raise InputError(
            f"The horizon is {steps:,} steps, but only {len(future.instants):,} future times are given"
            f"{in_series(id)}. Leave the horizon out to forecast just those."
        )
    return Future(future.instants[:steps], future.covariates[:steps])


def _find_column(df: pd.DataFrame, name: str | None) -> str | None:
    try:
        return None if name is None else match_column(df, name)
    except InputError:
        return None


def read_futures(
    future_df: pd.DataFrame, columns: Columns, found: list[Series], known: Sequence[str]
) -> dict[Hashable, Future]:
    """The future of each series that `future_df` names. If it has no id column, all series share its rows."""
    id_column = _find_column(future_df, columns.id)
    time_column = _find_column(future_df, columns.time) or find_time_column(future_df, None)
    instants = _in_zone_of_history(*read_instants(future_df[time_column]), found[0])
    order, groups = group_rows(None if id_column is None else future_df[id_column], instants)
    if not len(order):
        raise InputError("The table of future times has none. Give it a row for each time to forecast.")
    covariates = np.full((len(order), len(known)), np.nan)
    for position, name in enumerate(known):
        if column := _find_column(future_df, name):
            covariates[:, position] = read_numbers(future_df, [column])[order, 0]
    used = {id_column, time_column, *(_find_column(future_df, name) for name in (*known, *columns.targets))}
    if unused := [repr(name) for name in future_df.columns if name not in used]:
        note(f"The model has no use for the future values of {first_few(unused)}.")

    # Ids are compared as text, because one file may hold 7 where the other holds "7".
    given = {
        str(id): Future(instants[order[rows]], covariates[rows]) for id, rows in groups.items() if len(order[rows])
    }
    if id_column is None:
        return {series.id: given["None"] for series in found}
    futures = {series.id: given.pop(str(series.id)) for series in found if str(series.id) in given}
    if not futures:
        raise InputError(f"No series with observations has any of the future times' ids: {first_few(list(given))}.")
    if given:
        warn(f"No history, and so no forecast, for series {first_few(list(given))}.")
    if len(futures) < len(found):
        left_out = [repr(series.id) for series in found if series.id not in futures]
        warn(f"No future times, and so no forecast, for series {first_few(left_out)}.")
    return futures


def _in_zone_of_history(instants: np.ndarray, zone: tzinfo | None, series: Series) -> np.ndarray:
    if (instants.dtype.kind == "M") != (series.instants.dtype.kind == "M"):
        raise InputError("The history's times and the future times must both be dates, or both be plain numbers.")
    if zone is not None and series.clock.zone is None:
        raise InputError("The future times have a time zone but the history has none. Give it one with --timezone.")
    return from_wall(instants, series.clock.zone) if zone is None else instants
