"""An even grid of instants across a record."""

import math
from dataclasses import replace
from datetime import tzinfo

import numpy as np

from afa_hf.data.limits import MAX_ROWS, check_limit
from afa_hf.data.time.clocks import INSTANT, NO_TIME, CalendarClock, from_wall, to_wall
from afa_hf.data.time.durations import DAY, Duration
from afa_hf.data.time.spacing import NEARLY_ALL, find_clock
from afa_hf.errors import InputError

MICROSECOND = np.timedelta64(1, "us")


def regular_instants(instants: np.ndarray, zone: tzinfo | None, freq: Duration) -> np.ndarray:
    """The points `freq` apart between the first and the last of sorted `instants`.

    Instants that already keep to such a grid keep it. Otherwise it falls on round times, counted from the first day's
    midnight, from January, or from 0.
    """
    clock, step = find_clock(instants, zone, freq)
    if isinstance(clock, CalendarClock):
        if np.mean(clock.read(instants) % 1 == 0) < NEARLY_ALL:
            clock = replace(clock, time_of_day=NO_TIME)
        ticks = clock.read(instants)
        every = clock.following(instants[:1] - MICROSECOND, 1, _checked(ticks[-1] - ticks[0] + 1))
        phase = _phase(ticks, step, default=step - 1 if freq.at_month_end else 0)
        grid = every[(clock.read(every) - phase) % step == 0]
    elif instants.dtype.kind == "M":
        # Days are as long as the wall clock makes them, while hours keep their length.
        on_wall = zone if step % DAY == 0 else None
        midnight = to_wall(instants[:1], zone).astype("datetime64[D]").astype(INSTANT)
        origin = midnight if on_wall else from_wall(midnight, zone)
        if (microseconds := round(step * 1e6)) < 1:
            raise InputError("freq is shorter than a microsecond, which is the finest that dates are kept to.")
        elapsed = (to_wall(instants, on_wall) - origin) // MICROSECOND
        grid = from_wall(origin + _multiples(elapsed, microseconds) * MICROSECOND, on_wall)
    elif instants.dtype.kind == "i" and step.is_integer():
        grid = _multiples(instants, int(step))
    else:
        grid = _snap(_multiples(instants, step), instants, 1e-6 * step)
    return grid[(grid >= instants[0]) & (grid <= instants[-1])]


def _checked(count: float) -> int:
    check_limit(count, MAX_ROWS, "rows of the grid", "Choose a longer freq.")
    return math.ceil(count)


def _phase(positions: np.ndarray, step: float, default: float = 0) -> float:
    """Where nearly all the positions fall within a step, if they agree."""
    offsets = positions % step
    usual = np.sort(offsets)[len(offsets) // 2]
    return usual if np.mean(np.abs(offsets - usual) <= 1e-9 * step) >= NEARLY_ALL else default


def _multiples(positions: np.ndarray, step: float) -> np.ndarray:
    """Points `step` apart, from just before the first position to just after the last."""
    phase = _phase(positions, step)
    count = _checked((positions[-1] - positions[0]) / step + 2)
    return phase + ((positions[0] - phase) // step + np.arange(count)) * step


def _snap(grid: np.ndarray, instants: np.ndarray, tolerance: float) -> np.ndarray:
    """Three steps of 0.1 must find the reading at 0.3."""
    grid = grid.round(3 - math.floor(math.log10(tolerance)))
    nearest = instants[instants.searchsorted(grid - tolerance).clip(max=len(instants) - 1)]
    return np.where(np.abs(nearest - grid) <= tolerance, nearest, grid)
