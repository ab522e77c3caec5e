"""The instants at which to forecast each group: its next steps, or those in a table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from afa_hf.data.asked_times import AskedTimes
from afa_hf.data.limits import LAST_YEAR, MAX_FORECAST_ROWS, MAX_HORIZON, check_dates, check_limit
from afa_hf.data.notes import first_few, in_series, note, warn
from afa_hf.data.series import Group, count_steps
from afa_hf.data.time.durations import YEAR, Duration
from afa_hf.errors import InputError, NoResultError
from afa_hf.pipeline.periods import period_length, whole_periods

Futures = dict[Group, np.ndarray]  # sorted instants


def next_steps(groups: Sequence[Group], horizon: Duration, period: Duration | None, is_given: bool) -> Futures:
    """With a `period`, only whole ones. That draws a warning if the user has given the horizon."""
    steps = {group: count_steps(group, horizon) for group in groups}
    _check_size(sum(steps.values()), groups)
    futures = {group: _after_last_reading(group, count, period) for group, count in steps.items()}
    for group, asked in steps.items():
        given = len(futures[group])
        if period and is_given and abs(asked - given) > 0.1 * period_length(group, period) / group.spacing:
            warn(f"Only whole periods are summed: the horizon is {given:,} steps, not {asked:,}{in_series(group.id)}.")
            break
    return futures


def asked_futures(groups: Sequence[Group], asked: AskedTimes, horizon: Duration | None) -> Futures:
    """For the groups that the table names, and no further than any `horizon`."""
    used = [*groups[0].targets, *(one for one in groups[0].covariates if one.role == "known ahead")]
    names = {asked.id_column, asked.time_column, *(asked.column(one.name) for one in used)}
    if unused := [repr(name) for name in asked.table.columns if name not in names]:
        note(f"The forecast has no use for the future values of {first_few(unused)}.")

    futures, warnings = {group: own for group in groups if len(own := asked.instants_of(group.id))}, []
    if strangers := asked.other_ids(group.id for group in futures):
        warnings.append(f"No history, and so no forecast, for series {first_few(strangers)}.")
    if left_out := [repr(group.id) for group in groups if group not in futures]:
        warnings.append(f"No future times, and so no forecast, for series {first_few(left_out)}.")
    if not futures:
        raise NoResultError(
            f"No series with observations has any of the future times' ids: {first_few(list(asked.rows))}."
            if asked.rows
            else "The table of future times has none. Give it a row for each time to forecast.",
            " ".join(warnings),
        )
    for warning in warnings:
        warn(warning)
    if horizon is not None:
        futures = {group: _first(own, count_steps(group, horizon), group) for group, own in futures.items()}
    _check_size(sum(map(len, futures.values())), groups)
    for group, instants in futures.items():
        check_dates(instants[-1:], in_series(group.id))
        reach = np.diff(group.clock.read(np.append(group.last_instant, instants[-1:]))).item() / group.spacing
        check_limit(reach - 1, MAX_HORIZON, "steps of horizon", f"Check the last future time{in_series(group.id)}.")
    return futures


def _after_last_reading(group: Group, steps: int, period: Duration | None) -> np.ndarray:
    last = group.last_instant
    if last.dtype.kind == "M":
        year = pd.Timestamp(last[0]).year + steps * group.spacing / group.clock.from_seconds(YEAR)
        if year >= LAST_YEAR - 1:
            raise InputError(f"The horizon reaches the year {year:.0f}{in_series(group.id)}. Ask for a shorter one.")
    return whole_periods(group, steps, period) if period else group.clock.following(last, group.spacing, steps)


def _first(instants: np.ndarray, steps: int, group: Group) -> np.ndarray:
    if steps > len(instants):
        raise InputError(
            f"The horizon is {steps:,} steps, but only {len(instants):,} future times are given"
            f"{in_series(group.id)}. Leave the horizon out to forecast just those."
        )
    return instants[:steps]


def _check_size(times: int, groups: Sequence[Group]) -> None:
    cure = "Ask for a shorter horizon, or for fewer series at a time."
    check_limit(times * len(groups[0].targets), MAX_FORECAST_ROWS, "rows of forecast", cure)
