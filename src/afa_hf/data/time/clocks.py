"""Clocks turn instants into the plain numbers that the model sees, and say which instants come next.

An array of *instants* holds either datetime64[us] (in UTC if the user's times have a zone) or the user's own numbers.
An array of *times* holds float64 in the clock's unit.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from afa_hf.data.time.durations import DAY, HOUR, MONTH, WEEK, YEAR, Duration, count_of, describe_seconds
from afa_hf.data.time.schedules import MONDAY, describe_schedule, seconds_since_monday
from afa_hf.errors import InputError

INSTANT = np.dtype("datetime64[us]")
EPOCH = np.datetime64(0, "us")
NO_TIME = np.timedelta64(0, "us")
ONE_SECOND = np.timedelta64(1, "s")


def to_wall(instants: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    """What a clock on the wall in `zone` shows at each instant."""
    if zone is None:
        return instants
    return pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()


def from_wall(wall: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    """The inverse of `to_wall`. A time that occurs twice is taken the first time, a skipped one when it is over."""
    if zone is None:
        return wall
    local = pd.DatetimeIndex(wall).tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
    return local.tz_convert(None).to_numpy()


def _steady_wall(instants: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    """`to_wall`, but at half speed through both passes of the hour that autumn repeats, so that it never turns back."""
    hour = np.timedelta64(3600, "s")
    padded = np.concatenate([instants[:1] - hour, instants, instants[-1:] + hour])
    wall = to_wall(padded, zone)
    if (wall - padded == wall[:1] - padded[:1]).all():
        return wall[1:-1]
    wall, (before, after) = wall[1:-1], np.split(to_wall(np.append(instants - hour, instants + hour), zone), 2)
    start = wall.astype("datetime64[h]")
    return np.where((before == wall) | (after == wall), start + (wall - start + hour * (before == wall)) / 2, wall)


def as_numbers(instants: np.ndarray) -> np.ndarray:
    return (instants - np.datetime64(0, "s")) / np.timedelta64(1, "s") if instants.dtype.kind == "M" else instants


def to_timestamps(instants: np.ndarray, zone: tzinfo | None) -> pd.Index:
    """Instants as the user would write them."""
    return pd.Index(instants) if zone is None else pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone)


@dataclass(frozen=True, kw_only=True)
class Clock(ABC):
    unit: ClassVar[str]
    zone: tzinfo | None = None

    @abstractmethod
    def read(self, instants: np.ndarray) -> np.ndarray:
        """The time on this clock at each instant."""

    @abstractmethod
    def following(self, last: np.ndarray, spacing: float, steps: int) -> np.ndarray:
        """The `steps` instants, `spacing` apart, after the one in `last` (1,)."""

    @abstractmethod
    def from_seconds(self, seconds: float) -> float:
        """A length of ordinary time in this clock's unit, on average."""

    @abstractmethod
    def describe(self, duration: float) -> str:
        """A length in this clock's unit, in words."""

    @cached_property
    def calendar(self) -> tuple[float, ...]:
        """The day, the week and the year, if this clock knows them."""
        return tuple(map(self.from_seconds, (DAY, WEEK, YEAR)))

    def measure(self, duration: Duration, spacing: float) -> float:
        """A user's duration in this clock's unit."""
        if duration.unit == "steps":
            return duration.amount * spacing
        if duration.unit == self.unit:
            return duration.amount
        seconds = {"seconds": 1.0, "months": MONTH, "business_days": WEEK / 5}[duration.unit]
        return self.from_seconds(duration.amount * seconds)


@dataclass(frozen=True, kw_only=True)
class NumberClock(Clock):
    """Times that are plain numbers, in a unit that only the user knows."""

    unit: ClassVar[str] = "number"
    calendar: ClassVar[tuple[float, ...]] = ()

    def read(self, instants: np.ndarray) -> np.ndarray:
        return instants.astype(np.float64)

    def following(self, last: np.ndarray, spacing: float, steps: int) -> np.ndarray:
        if last.dtype.kind == "i" and spacing.is_integer():
            return last + int(spacing) * np.arange(1, steps + 1)
        # Fifteen digits drop the binary noise of 0.1 + 0.2, so that the times join with the user's own.
        return np.array([float(f"{time:.15g}") for time in last + spacing * np.arange(1, steps + 1)])

    def from_seconds(self, seconds: float) -> float:
        raise InputError(
            "The times are plain numbers, so a duration in hours, days or months has no meaning for them. "
            "Give a number instead, or write the times as dates."
        )

    def describe(self, duration: float) -> str:
        return f"{duration:.6g}"


@dataclass(frozen=True, kw_only=True)
class SecondClock(Clock):
    """Ordinary time. Where the zone changes its clocks, the wall and UTC disagree, and each has its use."""

    unit: ClassVar[str] = "seconds"
    origin: np.datetime64 = EPOCH
    reads_wall: bool = False  # the pattern follows the local day
    steps_on_wall: bool = False  # the readings are taken at fixed local times

    def read(self, instants: np.ndarray) -> np.ndarray:
        is_local = self.reads_wall and self.zone is not None
        return ((_steady_wall(instants, self.zone) if is_local else instants) - self.origin) / ONE_SECOND

    def following(self, last: np.ndarray, spacing: float, steps: int) -> np.ndarray:
        zone = self.zone if self.steps_on_wall else None
        ahead = np.rint(np.arange(1, steps + 1) * spacing * 1e6).astype("timedelta64[us]")
        return from_wall(to_wall(last, zone) + ahead, zone)

    def from_seconds(self, seconds: float) -> float:
        return seconds

    def describe(self, duration: float) -> str:
        return describe_seconds(duration)


@dataclass(frozen=True, kw_only=True)
class ScheduleClock(SecondClock):
    """Ordinary time, with readings only at certain local times of the week. Closed hours are gaps to the model."""

    slots: tuple[int, ...]  # in seconds since Monday 00:00

    def following(self, last: np.ndarray, spacing: float, steps: int) -> np.ndarray:
        # A time that the clocks skip in spring falls on the next one, so spare ones are needed.
        spare = math.ceil(HOUR / spacing) + steps // 24
        ticks = self._next_tick(last, spacing) + np.arange(steps + spare)
        return np.unique(from_wall(self._wall(ticks), self.zone))[:steps]

    def steps_within(self, last: np.ndarray, spacing: float, seconds: float) -> int:
        """How many readings are due in `seconds` from the next one after `last` (1,)."""
        first = self._next_tick(last, spacing)
        end = first // len(self.slots) * WEEK + self.slots[first % len(self.slots)] + seconds
        return int(end // WEEK) * len(self.slots) + bisect_left(self.slots, end % WEEK) - first

    def describe_schedule(self, spacing: float) -> str:
        return describe_schedule(np.array(self.slots), spacing)

    def _next_tick(self, last: np.ndarray, spacing: float) -> int:
        weeks, seconds = divmod(seconds_since_monday(to_wall(last, self.zone), spacing).item(), round(WEEK))
        return weeks * len(self.slots) + bisect_right(self.slots, seconds)

    def _wall(self, ticks: np.ndarray) -> np.ndarray:
        weeks, slots = np.divmod(ticks, len(self.slots))
        return (MONDAY + (weeks * round(WEEK) + np.array(self.slots)[slots]) * ONE_SECOND).astype(INSTANT)


@dataclass(frozen=True, kw_only=True)
class CalendarClock(Clock):
    """A clock that ticks on certain local dates, however far apart they are, and runs evenly between ticks."""

    time_of_day: np.timedelta64 = NO_TIME

    @abstractmethod
    def _dates(self, ticks: np.ndarray) -> np.ndarray:
        """The date of each numbered tick."""

    @abstractmethod
    def _nearby_ticks(self, wall: np.ndarray) -> np.ndarray:
        """For each local time, the number of the tick just before it or just after it."""

    def _wall(self, ticks: np.ndarray) -> np.ndarray:
        return self._dates(ticks).astype(INSTANT) + self.time_of_day

    def read(self, instants: np.ndarray) -> np.ndarray:
        wall = to_wall(instants, self.zone)
        ticks = self._nearby_ticks(wall)
        if ((nearby := self._wall(ticks)) == wall).all():
            return ticks.astype(np.float64)
        ticks -= wall < nearby
        start = self._wall(ticks)
        return ticks + (wall - start) / (self._wall(ticks + 1) - start)

    def following(self, last: np.ndarray, spacing: float, steps: int) -> np.ndarray:
        ticks = np.floor(self.read(last)).astype(np.int64) + round(spacing) * np.arange(1, steps + 1)
        return from_wall(self._wall(ticks), self.zone)


@dataclass(frozen=True, kw_only=True)
class MonthClock(CalendarClock):
    """Months, quarters and years."""

    unit: ClassVar[str] = "months"
    day: int = 1  # a shorter month ticks on its last day, so 31 means month ends
    avoids_weekends: bool = False  # as "the last business day of the month" does

    def _dates(self, ticks: np.ndarray) -> np.ndarray:
        first, next_first = (months.astype("datetime64[M]").astype("datetime64[D]") for months in (ticks, ticks + 1))
        dates = np.minimum(first + self.day, next_first) - 1
        if self.avoids_weekends:
            return np.busday_offset(dates, 0, roll="modifiedfollowing")
        return dates

    def _nearby_ticks(self, wall: np.ndarray) -> np.ndarray:
        return wall.astype("datetime64[M]").astype(np.int64)

    def from_seconds(self, seconds: float) -> float:
        months = seconds / MONTH
        return float(round(months)) if abs(months - round(months)) < min(0.05, months) else months  # "365 days"

    def describe(self, duration: float) -> str:
        return count_of(duration / 12, "year") if duration % 12 == 0 else count_of(duration, "month")


@dataclass(frozen=True, kw_only=True)
class BusinessDayClock(CalendarClock):
    """Monday to Friday. A holiday is a missing reading."""

    unit: ClassVar[str] = "business_days"

    def _dates(self, ticks: np.ndarray) -> np.ndarray:
        weeks, weekdays = np.divmod(ticks, 5)
        return (7 * weeks + weekdays - 3).astype("datetime64[D]")  # tick 0 is the Monday 3 days before the epoch

    def _nearby_ticks(self, wall: np.ndarray) -> np.ndarray:
        weeks, weekdays = np.divmod(wall.astype("datetime64[D]").astype(np.int64) + 3, 7)
        return 5 * weeks + np.minimum(weekdays, 4)

    def from_seconds(self, seconds: float) -> float:
        return seconds / DAY if seconds < 6 * DAY else 5 * seconds / WEEK  # "2 days" are two, "2 weeks" are ten

    def describe(self, duration: float) -> str:
        return "1 year" if np.isclose(duration, self.from_seconds(YEAR)) else count_of(duration, "business day")
