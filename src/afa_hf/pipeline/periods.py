"""Cut the times of a forecast into the periods whose totals are wanted. The first period starts with the forecast."""

import math

import numpy as np
import pandas as pd

from afa_hf.data.notes import in_series
from afa_hf.data.series import Series, ShorterThanStep
from afa_hf.data.time.clocks import ONE_SECOND, ScheduleClock, SecondClock, to_wall
from afa_hf.data.time.durations import DAY, HOUR, Duration
from afa_hf.errors import InputError

# Three months are 89 to 92 days, and a horizon of "3 months" is to hold three periods of "1 month" whichever it is.
MONTH_SLACK = 0.1


def period_length(series: Series, period: Duration) -> float:
    """On the series' clock, and for months on average."""
    length = series.clock.measure(period, series.spacing)
    step = series.clock.describe(series.spacing)
    if length < 0.999 * series.spacing:
        raise ShorterThanStep(
            f"The period to sum over is shorter than one step ({step}){in_series(series.id)}. Give a longer one."
        )
    if period.unit in ("steps", "months") and not period.amount.is_integer():
        raise InputError(f"The period to sum over must be a whole number of {period.unit}, not {period.amount:g}.")
    return length


def number_periods(series: Series, instants: np.ndarray, period: Duration) -> np.ndarray:
    """The period, counted from 0, that each of the sorted future `instants` falls in."""
    length = period_length(series, period)
    if period.unit == "steps":
        return np.arange(len(instants)) // int(period.amount)
    if not isinstance(series.clock, SecondClock):
        elapsed = series.clock.read(instants) - series.clock.read(instants[:1])
        return (elapsed / length + 1e-9).astype(int)

    # Days and months are those of the local calendar.
    is_local = period.unit == "months" or length % DAY == 0
    times = np.maximum.accumulate(to_wall(instants, series.clock.zone if is_local else None))
    elapsed = (times - times[0]) / ONE_SECOND
    if period.unit != "months":
        return (elapsed / length + 1e-9).astype(int)
    months = int(period.amount) * np.arange(1, math.ceil(elapsed[-1] / length) + 2)
    starts = pd.DatetimeIndex([pd.Timestamp(times[0]) + pd.DateOffset(months=count) for count in months.tolist()])
    return np.searchsorted(starts.to_numpy(), times, side="right")


def whole_periods(series: Series, steps: int, period: Duration) -> np.ndarray:
    """The instants of the whole periods in a horizon of `steps`, and of one period at least."""
    length = period_length(series, period)
    longest = (1 + MONTH_SLACK) * length
    period_steps, slack = math.ceil(longest / series.spacing), 0
    if isinstance(series.clock, ScheduleClock):
        period_steps = series.clock.steps_within(series.last_instant, series.spacing, longest)
    elif isinstance(series.clock, SecondClock) and period.unit == "months":
        slack = math.ceil(MONTH_SLACK * length / series.spacing)
    elif isinstance(series.clock, SecondClock) and series.clock.zone and length % DAY == 0 and series.spacing < DAY:
        slack = math.ceil(HOUR / series.spacing)  # a day may have 25 hours
    instants = series.clock.following(series.last_instant, series.spacing, max(steps + slack, period_steps) + 1)
    numbers = number_periods(series, instants, period)
    return instants[numbers < max(1, numbers[steps + slack])]


def period_starts(series: Series, instants: np.ndarray, period: Duration) -> np.ndarray:
    """The index of the first of the `instants` in each period that has any."""
    return np.unique(number_periods(series, instants, period), return_index=True)[1]
