"""Find the clock that a series was recorded on, and the spacing of its readings."""

from dataclasses import replace
from datetime import tzinfo

import numpy as np

from afa_hf.data.time.clocks import (
    NO_TIME,
    ONE_SECOND,
    BusinessDayClock,
    CalendarClock,
    Clock,
    MonthClock,
    NumberClock,
    ScheduleClock,
    SecondClock,
    to_wall,
)
from afa_hf.data.time.durations import DAY, HOUR, WEEK, Duration
from afa_hf.data.time.schedules import RECENT, find_schedule
from afa_hf.errors import InputError

# A forecast continues the way that the series is sampled now, not the way it once was.
RECENT_READINGS = 1000
# The share of readings that must keep to a grid or a calendar for it to count as theirs.
NEARLY_ALL = 0.9


def typical_step(times: np.ndarray) -> float:
    """The step of the grid that sorted `times` lie on, gaps or not; else their median step; 1 if they have none."""
    steps = times[1:] - times[:-1]
    steps = steps[steps > 0]
    steps.sort()
    if not len(steps):
        return 1.0
    median, short = steps[(len(steps) - 1) // 2], steps[len(steps) // 10]
    if short < 0.75 * median:
        multiples = steps / short
        on_grid = np.mean(np.abs(multiples - np.rint(multiples)) < 1e-3) >= NEARLY_ALL
        # Lost readings leave the grid's own step about the commonest. A few extra readings do not.
        if on_grid and 2 * np.isclose(multiples, 1, 1e-3).sum() >= np.isclose(steps / median, 1, 1e-3).sum():
            median = short
    return float(f"{median:.10g}")


def find_clock(instants: np.ndarray, zone: tzinfo | None, freq: Duration | None) -> tuple[Clock, float]:
    """The clock of sorted `instants`, and their spacing on it. `freq` overrules what they suggest."""
    recent = instants[-RECENT_READINGS:]
    if instants.dtype.kind != "M":
        clock = NumberClock()
        return clock, clock.measure(freq, 1.0) if freq else typical_step(recent)
    if freq and freq.unit == "steps":
        raise InputError(f"The times are dates, so freq needs a unit: '{freq.amount:g}min' or '{freq.amount:g}D', say.")
    if freq and freq.unit != "seconds" and not freq.amount.is_integer():
        raise InputError(f"freq must be a whole number of {freq.unit.replace('_', ' ')}, not {freq.amount:g}.")

    wall = to_wall(recent, zone)
    step = typical_step((wall - wall[0]) / ONE_SECOND) if len(wall) and wall[0] != wall[-1] else DAY
    if freq is None:
        calendar = _find_calendar(recent, wall, zone, step)
        slots = _find_slots(instants, zone, step)
        if slots and not (calendar and len(slots) >= 5):  # Monday to Friday has a calendar of its own
            return ScheduleClock(zone=zone, slots=slots), step
        if calendar:
            return calendar, float(max(1, round(typical_step(calendar.read(recent)))))
    elif freq.unit == "months":
        return _month_clock(recent, wall, zone) or MonthClock(
            zone=zone, day=31 if freq.at_month_end else 1
        ), freq.amount
    elif freq.unit == "business_days":
        return BusinessDayClock(zone=zone, time_of_day=_time_of_day(wall)), freq.amount
    else:
        step = freq.amount
    return _second_clock(recent, wall, zone, step)


def _find_calendar(instants: np.ndarray, wall: np.ndarray, zone: tzinfo | None, step: float) -> CalendarClock | None:
    if step >= 28 * DAY:
        return _month_clock(instants, wall, zone)
    if step == DAY and len(wall) > 5:
        dates = wall.astype("datetime64[D]")
        # In a short, gappy record the weekends may be missing by chance.
        is_telling = len(dates) >= min(20, NEARLY_ALL * (np.busday_count(dates[0], dates[-1]) + 1))
        if is_telling and dates[-1] - dates[0] > 5 and np.is_busday(dates).all():
            clock = BusinessDayClock(zone=zone, time_of_day=_time_of_day(wall))
            return clock if _share_on_ticks(clock, instants) >= NEARLY_ALL else None
    return None


def _find_slots(instants: np.ndarray, zone: tzinfo | None, step: float) -> tuple[int, ...] | None:
    if not 1 <= step < WEEK or len(instants) < 6:
        return None
    if (instants[-1] - instants[0]).item().total_seconds() == step * (len(instants) - 1):
        return None  # most series have no gaps, and are let through cheaply
    recent = instants[instants.searchsorted(instants[-1] - RECENT) :]
    return find_schedule(to_wall(recent, zone), step) if len(recent) >= 6 else None


def _month_clock(instants: np.ndarray, wall: np.ndarray, zone: tzinfo | None) -> MonthClock | None:
    if not len(wall):
        return None
    days = (wall.astype("datetime64[D]") - wall.astype("datetime64[M]")).astype(np.int64) + 1
    best, best_share = None, NEARLY_ALL - 1e-9
    for avoids_weekends in (False, True):
        for day in (1, 31, int(np.bincount(days).argmax())):
            clock = MonthClock(zone=zone, time_of_day=_time_of_day(wall), day=day, avoids_weekends=avoids_weekends)
            share = _share_on_ticks(clock, instants)
            if share == 1:
                return clock
            if share > best_share:
                best, best_share = clock, share
    return best


def _second_clock(instants: np.ndarray, wall: np.ndarray, zone: tzinfo | None, step: float) -> tuple[Clock, float]:
    clock = SecondClock(zone=zone)
    if step < 1 and len(instants):  # seconds since 1970 would round away the microseconds
        clock = replace(clock, origin=instants[-1])
    if zone is not None and step > HOUR:
        on_wall, in_utc = (np.count_nonzero(np.diff(times) / ONE_SECOND == step) for times in (wall, instants))
        if on_wall > in_utc or (on_wall == in_utc and step >= DAY):
            clock = replace(clock, reads_wall=True, steps_on_wall=True)
    return clock, step


def _time_of_day(wall: np.ndarray) -> np.timedelta64:
    return np.sort(wall - wall.astype("datetime64[D]"))[len(wall) // 2] if len(wall) else NO_TIME


def _share_on_ticks(clock: CalendarClock, instants: np.ndarray) -> float:
    return float(np.mean(clock.read(instants) % 1 == 0))
