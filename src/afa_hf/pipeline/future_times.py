"""The instants at which to forecast each group: its next steps, or those in a table.

If totals are wanted, these are cut into periods, of which the first starts with the forecast.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from afa_hf.data.limits import LAST_YEAR, MAX_FORECAST_ROWS, MAX_HORIZON, check_dates, check_limit
from afa_hf.data.notes import first_few, in_series, note, warn
from afa_hf.data.panel import AskedTimes
from afa_hf.data.profile import ShorterThanStep
from afa_hf.data.series import Group, horizon_steps
from afa_hf.data.time.clocks import ONE_SECOND, ScheduleClock, SecondClock, to_wall
from afa_hf.data.time.durations import DAY, HOUR, YEAR, Duration
from afa_hf.errors import InputError, NoResultError
from afa_hf.pipeline.closed_days import closed_days, local_dates

Futures = dict[Group, np.ndarray]  # sorted instants
# Three months are 89 to 92 days, and a horizon of "3 months" is to hold three periods of "1 month" whichever it is.
MONTH_SLACK = 0.1


def next_steps(
    groups: Sequence[Group], horizon: Duration, period: Duration | None, is_given: bool, holidays: str | None = None
) -> Futures:
    """With a `period`, only whole ones. That draws a warning if the user has given the horizon."""
    steps = {group: horizon_steps(group, horizon) for group in groups}
    _check_size(sum(steps.values()), groups)
    futures = {group: _after_last_reading(group, count, period) for group, count in steps.items()}
    for group, asked in steps.items():
        given = len(futures[group])
        if period and is_given and abs(asked - given) > 0.1 * period_length(group, period) / group.spacing:
            warn(f"Only whole periods are summed: the horizon is {given:,} steps, not {asked:,}{in_series(group.id)}.")
            break
    if holidays is None:
        return futures
    skipped = {group: _past_holidays(group, own, horizon, period, holidays) for group, own in futures.items()}
    if labels := [group.label for group, own in futures.items() if not np.array_equal(own, skipped[group])]:
        warn(
            f"Taken as closed on holidays, having had no readings on them, so those are left out: {first_few(labels)}."
        )
    return skipped


def _past_holidays(
    group: Group, instants: np.ndarray, horizon: Duration, period: Duration | None, code: str
) -> np.ndarray:
    """As on a schedule, steps count the open times, and a duration runs from the next open time."""
    if not len(closed := closed_days(code, group, instants)):
        return instants
    count = len(instants)
    while True:
        ahead = group.clock.following(group.last_instant, group.spacing, count := 2 * count)
        if (is_open := ~np.isin(local_dates(group, ahead), closed)).sum() >= len(instants):
            break
    if (period or horizon).unit == "steps":
        return ahead[is_open][: len(instants)]
    if first := is_open.argmax():
        last, steps = ahead[first - 1 : first], horizon_steps(group, horizon)
        instants = (
            whole_periods(group, last, steps, period) if period else group.clock.following(last, group.spacing, steps)
        )
    return instants[~np.isin(local_dates(group, instants), closed)]


def warn_about_closed_days(futures: Futures, code: str) -> None:
    """Times that were asked for are forecast all the same."""
    dated = ((group, own) for group, own in futures.items() if own.dtype.kind == "M")
    if labels := [one.label for one, own in dated if np.isin(local_dates(one, own), closed_days(code, one, own)).any()]:
        warn(
            "Some of the times asked for are on holidays that have had no readings, and are forecast as if open: "
            f"{first_few(labels)}. Leave those times out."
        )


def asked_futures(groups: Sequence[Group], asked: AskedTimes, horizon: Duration | None) -> Futures:
    """For the groups that the table names, and no further than any `horizon`."""
    used = [*groups[0].targets, *(one for one in groups[0].covariates if one.role == "known ahead")]
    names = {asked.id_column, asked.time_column, *asked.labels, *(asked.column(one.name) for one in used)}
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
        futures = {group: _first(own, horizon_steps(group, horizon), group) for group, own in futures.items()}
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
    return whole_periods(group, last, steps, period) if period else group.clock.following(last, group.spacing, steps)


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


def period_length(group: Group, period: Duration) -> float:
    """On the group's clock, and for months on average."""
    length = group.clock.measure(period, group.spacing)
    step = group.clock.describe(group.spacing)
    if length < 0.999 * group.spacing:
        raise ShorterThanStep(
            f"The period to sum over is shorter than one step ({step}){in_series(group.id)}. Give a longer one."
        )
    if period.unit in ("steps", "months") and not period.amount.is_integer():
        raise InputError(f"The period to sum over must be a whole number of {period.unit}, not {period.amount:g}.")
    return length


def number_periods(group: Group, instants: np.ndarray, period: Duration) -> np.ndarray:
    """The period, counted from 0, that each of the sorted future `instants` falls in."""
    length = period_length(group, period)
    if period.unit == "steps":
        return np.arange(len(instants)) // int(period.amount)
    if not isinstance(group.clock, SecondClock):
        elapsed = group.clock.read(instants) - group.clock.read(instants[:1])
        return (elapsed / length + 1e-9).astype(int)

    # Days and months are those of the local calendar.
    is_local = period.unit == "months" or length % DAY == 0
    times = np.maximum.accumulate(to_wall(instants, group.clock.zone if is_local else None))
    elapsed = (times - times[0]) / ONE_SECOND
    if period.unit != "months":
        return (elapsed / length + 1e-9).astype(int)
    months = int(period.amount) * np.arange(1, math.ceil(elapsed[-1] / length) + 2)
    starts = pd.DatetimeIndex([pd.Timestamp(times[0]) + pd.DateOffset(months=count) for count in months.tolist()])
    return np.searchsorted(starts.to_numpy(), times, side="right")


def whole_periods(group: Group, last: np.ndarray, steps: int, period: Duration) -> np.ndarray:
    """The instants of the whole periods in a horizon of `steps` after `last` (1,), and of one period at least."""
    length = period_length(group, period)
    longest = (1 + MONTH_SLACK) * length
    period_steps, slack = math.ceil(longest / group.spacing), 0
    if isinstance(group.clock, ScheduleClock):
        period_steps = group.clock.steps_within(last, group.spacing, longest)
    elif isinstance(group.clock, SecondClock) and period.unit == "months":
        slack = math.ceil(MONTH_SLACK * length / group.spacing)
    elif isinstance(group.clock, SecondClock) and group.clock.zone and length % DAY == 0 and group.spacing < DAY:
        slack = math.ceil(HOUR / group.spacing)  # a day may have 25 hours
    instants = group.clock.following(last, group.spacing, max(steps + slack, period_steps) + 1)
    numbers = number_periods(group, instants, period)
    return instants[numbers < max(1, numbers[steps + slack])]


def period_starts(group: Group, instants: np.ndarray, period: Duration) -> np.ndarray:
    """The index of the first of the `instants` in each period that has any."""
    return np.unique(number_periods(group, instants, period), return_index=True)[1]
