"""Cut the times of a forecast into the periods whose totals are wanted. The first period starts with the forecast."""

import math

import numpy as np
import pandas as pd

from afa_hf.data.notes import in_series
from afa_hf.data.profile import ShorterThanStep
from afa_hf.data.series import Group
from afa_hf.data.time.clocks import ONE_SECOND, ScheduleClock, SecondClock, to_wall
from afa_hf.data.time.durations import DAY, HOUR, Duration
from afa_hf.errors import InputError

# Three months are 89 to 92 days, and a horizon of "3 months" is to hold three periods of "1 month" whichever it is.
MONTH_SLACK = 0.1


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


def whole_periods(group: Group, steps: int, period: Duration) -> np.ndarray:
    """The instants of the whole periods in a horizon of `steps`, and of one period at least."""
    length = period_length(group, period)
    longest = (1 + MONTH_SLACK) * length
    period_steps, slack = math.ceil(longest / group.spacing), 0
    if isinstance(group.clock, ScheduleClock):
        period_steps = group.clock.steps_within(group.last_instant, group.spacing, longest)
    elif isinstance(group.clock, SecondClock) and period.unit == "months":
        slack = math.ceil(MONTH_SLACK * length / group.spacing)
    elif isinstance(group.clock, SecondClock) and group.clock.zone and length % DAY == 0 and group.spacing < DAY:
        slack = math.ceil(HOUR / group.spacing)  # a day may have 25 hours
    instants = group.clock.following(group.last_instant, group.spacing, max(steps + slack, period_steps) + 1)
    numbers = number_periods(group, instants, period)
    return instants[numbers < max(1, numbers[steps + slack])]


def period_starts(group: Group, instants: np.ndarray, period: Duration) -> np.ndarray:
    """The index of the first of the `instants` in each period that has any."""
    return np.unique(number_periods(group, instants, period), return_index=True)[1]
