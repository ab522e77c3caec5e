"""Long records with nested cycles: a day within a week within a year, with holidays and fixed-date events."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import lfilter

from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.seasonal_patterns import by_cycle, draw_season, draw_shape, peak, repeat

YEAR = 365.2425
# Readings a day, weighted. 0 is a machine's cycle of any length, with no calendar.
RATES = {1 / 7: 9, 1: 25, 4: 1, 8: 1, 12: 1, 24: 20, 48: 3, 96: 5, 144: 3, 288: 11, 1440: 5, 2880: 1.5, 8640: 3, 0: 7}
# The latest readings are all there. Older ones are thinned, as far as the profile of each cycle can bear.
DENSE_READINGS = 1600
MAX_HORIZON = 1500
MONTHS_BACK = 24
EPOCH = np.datetime64("1970-01-01")


@dataclass(frozen=True)
class Calendar:
    """Times count steps, and 0 is the last of the past."""

    day: float  # in steps; a machine's cycle stands in for the day
    week: float  # 0 for a machine
    stretches: list[np.ndarray]  # evenly spaced times, oldest first
    date: float = 0.0  # of time 0, in days since 1970; for business days it counts those

    @cached_property
    def times(self) -> np.ndarray:
        return np.concatenate(self.stretches)

    @property
    def season(self) -> float:
        """The shortest cycle of more than one step, or else the year."""
        _, week, year = self.cycles
        return self.day if self.day > 1 else week if week > 1.01 else year

    def month_starts(self, back: int = MONTHS_BACK) -> np.ndarray:
        """The times at which months begin, from at most `back` months ago to beyond the horizon."""
        if not self.week or self.day < 1:
            return np.empty(0)
        days = np.floor(self.date + np.array([self.times[0], 0, self.times[-1]]) / self.day).astype(int)
        dates = np.busday_offset(EPOCH, days) if self.week == 5 else EPOCH + days
        first, now, last = dates.astype("datetime64[M]")
        starts = np.arange(max(first, now - back), last + 2).astype("datetime64[D]")
        counts = np.busday_count(EPOCH, starts) if self.week == 5 else starts.astype(int)
        return (counts - self.date) * self.day

    @property
    def cycles(self) -> tuple[float, float, float]:
        return (self.day, self.week, self.week * YEAR / 7) if self.week else (0.0, 7 * self.day, 0.0)

    def wander(self, dice: Dice, memory: float, heavy_tails: float = 0.2) -> np.ndarray:
        """`Dice.wander` at these times, with `memory` in steps."""
        shocks, parts, level = dice.shocks(sum(map(len, self.stretches)), heavy_tails), [], dice.normal()
        for stretch in self.stretches:
            kept = math.exp(-(stretch[1] - stretch[0]) / memory)
            part, shocks = shocks[: len(stretch)], shocks[len(stretch) :]
            parts.append(lfilter([math.sqrt(1 - kept**2)], [1.0, -kept], part, zi=[kept * level])[0])
            level = parts[-1][-1]
        return np.concatenate(parts)


def draw_calendar(dice: Dice) -> Calendar:
    day = dice.pick(RATES)
    week = 5.0 if day == 1 and dice.chance(0.15) else 7.0 * day  # five steps a week are business days
    if not day:
        day = dice.pick({round(dice.log_uniform(12, 700)): 2, dice.log_uniform(12, 700): 1, 60: 1, 360: 1})
        length, horizon = day * dice.log_uniform(2.5, 30), day * dice.log_uniform(0.15, 3)
    elif day < 1:
        length, horizon = dice.log_uniform(60, 1500), draw_horizon(dice, day)
    elif day == 1:
        length = dice.log_uniform(*dice.pick({(20, 365): 3, (365, 730): 3, (730, 3000): 4}))
        horizon = draw_horizon(dice, day)
    else:
        days = dice.log_uniform(380, 1200) if day <= 96 and dice.chance(0.22) else dice.log_uniform(12, 200)
        length = day * (dice.log_uniform(0.5, 12) if dice.chance(0.13) else days)
        horizon = draw_horizon(dice, day)
    stretches = thinned_times(max(round(length), 8), round(max(horizon, 8)), day)
    steps_a_day = max(round(day), 1)
    return Calendar(day, week, stretches, dice.integers(10_000, 20_000) + dice.integers(steps_a_day) / steps_a_day)


def draw_horizon(dice: Dice, day: float) -> int:
    """In steps, for `day` readings a day. A day or two is what most users of a fine series ask for."""
    if day <= 1:
        return round(dice.log_uniform(8, 60) if day < 1 else dice.log_uniform(14, 120 if dice.chance(0.85) else 400))
    if dice.chance(0.55):
        return round(max(day * dice.log_uniform(1, 2), 32))
    return round(dice.log_uniform(max(32, min(day / 8, 60)), min(32 * day, max(MAX_HORIZON, 3 * day))))


def thinned_times(length: int, horizon: int, day: float, dense: int = DENSE_READINGS) -> list[np.ndarray]:
    """`length` steps of past and `horizon` of future, in stretches that are sparser the further out they are."""
    stretches = [np.arange(1.0 - min(length, dense), min(horizon, MAX_HORIZON) + 1)]
    stride = max(2, round(day / 720))
    if horizon > MAX_HORIZON + 2 * stride:
        stretches.append(np.arange(MAX_HORIZON + stride, horizon, stride, dtype=float))
    for days, readings_a_day in ((6, 365), (84, 52), (math.inf, 2.2)):
        stride = max(1, math.ceil(day / readings_a_day))
        while math.gcd(stride, max(1, round(day))) > 1:  # so that the readings visit every time of day
            stride += 1
        stretch = np.arange(stretches[0][0] - stride, -min(length, days * day), -stride)[::-1]
        if len(stretch) > 1:
            stretches.insert(0, stretch)
    return stretches


def draw_calendar_signal(dice: Dice, calendar: Calendar) -> tuple[np.ndarray, bool]:
    """The signal at the calendar's times, and whether it is an activity: zero at rest, and never negative."""
    times, day = calendar.times, calendar.week / 7 or calendar.day
    days = (times - times[0]) / day
    if calendar.week and dice.chance(0.16):
        return timetable(dice, calendar, days), False
    if calendar.week and 1 <= calendar.day <= 48 and dice.chance(0.2 if calendar.day == 1 else 0.03):
        return business(dice, calendar, days), True
    pattern, is_rest_day = _weekly_pattern(dice, calendar, days)
    yearly = np.zeros_like(days)
    if calendar.week and dice.chance(0.65):
        yearly = _yearly_pattern(dice, days, calendar.day)
    if calendar.week and calendar.day >= 1 and dice.chance(0.3):
        holidays = _holidays(dice, days)
        pattern += dice.uniform(0.5, 1) * holidays * ~is_rest_day * (pattern.min() * dice.uniform(0.5, 1.2) - pattern)

    cycle = max(day, 3.0)
    weather = calendar.wander(dice, cycle * dice.log_uniform(0.1, 5))
    if dice.chance(0.35):
        kept = math.exp(-1 / (cycle * dice.log_uniform(0.02, 0.4)))
        weather = lfilter([1 - kept], [1, -kept], weather - weather[0]) + weather[0]
    drift = calendar.wander(dice, cycle * dice.log_uniform(8, 600))
    if dice.chance(0.25 if calendar.day <= 1 else 0.1):
        drift = drift + dice.normal(1.5, 2) * (times / (times[-1] - times[0]))
    noise = dice.shocks(len(times))
    if dice.chance(0.6):
        noise = noise * dice.log_uniform(0.05, 1) + calendar.wander(dice, dice.log_uniform(0.7, 3 + cycle / 6), 0.4)
    noise *= _noise_regimes(dice, calendar)

    noise_size = dice.log_uniform(0.004 if day > 12 else 0.03, 0.5 if dice.chance(0.75) else 2.5)
    if dice.chance(0.4):
        floor = (
            np.quantile(pattern[-2000:], dice.uniform(0.05, 0.45))
            if dice.chance(0.5)
            else pattern.min() - dice.log_uniform(0.1, 3)
        )
        gain = dice.log_uniform(0.03, 0.7) * weather + dice.log_uniform(0.02, 0.4) * drift + 0.3 * yearly.clip(-3, 4)
        activity = np.maximum(pattern - floor, 0) if pattern.any() else np.ones_like(pattern)
        activity = activity * np.exp((gain + 0.3 * _events(dice, times, cycle)).clip(-4, 2.5))
        return np.maximum(activity + noise_size * noise * activity ** dice.uniform(0.3, 1) * 0.7, 0), True
    if dice.chance(0.4):
        pattern = pattern * np.exp(
            dice.normal(0, 0.2) * yearly.clip(-3, 3) + dice.normal(0, 0.15) * weather.clip(-3, 3)
        )
    drift_size = dice.log_uniform(0.03, 1.5) if dice.chance(0.7) else dice.log_uniform(1, 15)
    level = dice.log_uniform(0.02, 1.5) * weather + drift_size * drift
    return pattern + yearly + level + _events(dice, times, cycle) + noise_size * noise, False


def timetable(dice: Dice, calendar: Calendar, days: np.ndarray) -> np.ndarray:
    """What keeps strictly to the calendar, as a plant on a timer does. Only the sensor's noise varies."""
    signal = np.zeros_like(days)
    if calendar.day >= 1:
        by_weekday = np.where(np.arange(7) < dice.pick({5: 3, 6: 1}), 1, dice.uniform(0, 0.7))
        by_weekday = by_weekday + (dice.log_uniform(0.05, 0.5) if dice.chance(0.5) else 0) * dice.standard_normal(7)
        shape = draw_shape(dice, calendar.day) if calendar.day > 1 else np.ones(1)
        shifted = days + dice.integers(max(round(calendar.week), 1)) / calendar.day
        floor = shape.min() if calendar.day > 1 else 0
        signal = (repeat(shape, shifted) - floor) * by_weekday[(shifted + 1e-9).astype(int) % 7]
    if calendar.day >= 24 and dice.chance(0.25):
        # A store that is topped up or cleared on a timer, and perhaps never quite back to where it was.
        turns = days * dice.pick({1: 3, 2: 1, 4: 2, 6: 1, min(24, calendar.day // 6): 1}) + dice.random()
        signal = dice.log_uniform(0.01, 1) * signal + dice.pick({3: 1, -3: 1}) * (turns % 1)
        signal = signal + dice.chance(0.6) * dice.normal(0, dice.log_uniform(0.1, 1.5)) * days
    if calendar.day <= 1 or dice.chance(0.3):
        signal = signal + dice.log_uniform(0.2, 1) * _yearly_pattern(
            dice, days, calendar.day, dice.log_uniform(0.01, 0.3)
        )
    return signal + dice.log_uniform(0.01, 0.4) * dice.shocks(len(days))


def business(dice: Dice, calendar: Calendar, days: np.ndarray) -> np.ndarray:
    """Calls, payments or sales: a week's pattern, with peaks on some days of the month and perhaps of the year."""
    starts = calendar.month_starts(back=len(days))
    month = starts.searchsorted(calendar.times + 1e-6)
    since, until = (np.floor((calendar.times - starts[month - side]) / calendar.day + 1e-6) for side in (1, 0))
    effect, length = np.zeros_like(days), round(30 * calendar.week / 7 / calendar.day)
    for _ in range(dice.integers(1, 4)):
        day = dice.pick({0: 4, -1: 3, length // 2 - 1: 1, int(dice.integers(-5, length - 2)): 3})
        distance = np.minimum(abs(since - day), abs(until - day))
        effect += dice.pick({1: 6, -1: 1}) * dice.log_uniform(0.08, 1.1) * dice.uniform(0, 0.6) ** distance
    effect = effect * np.exp(dice.log_uniform(0.01, 0.3) * dice.standard_normal(len(starts) + 1))[month]
    pattern = dice.log_uniform(0.05, 0.45) * _weekly_pattern(dice, calendar, days)[0].clip(-3, 3)
    if dice.chance(0.5):
        pattern += dice.log_uniform(0.02, 0.15) * _yearly_pattern(dice, days, calendar.day).clip(-8, 8)
    level = dice.log_uniform(0.005, 0.2) * calendar.wander(dice, calendar.day * dice.log_uniform(3, 500))
    usual = np.exp(pattern + level) * np.exp(effect) if dice.chance(0.7) else np.exp(pattern + level) + np.expm1(effect)
    return np.maximum(usual * (1 + dice.log_uniform(0.015, 0.25) * dice.shocks(len(days))), 0)


def _weekly_pattern(dice: Dice, calendar: Calendar, days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What repeats daily and weekly, of about unit size, and which times fall on a day of rest."""
    is_rest_day = np.zeros(len(days), bool)
    pattern = np.zeros_like(days)
    if calendar.day < 1 or dice.chance(0.08 if calendar.day > 1 else 0.25):
        return pattern, is_rest_day
    if calendar.day > 1:
        pattern = draw_season(dice, days, calendar.day, weekly=bool(calendar.week) and dice.chance(0.55))
        if not calendar.week or dice.chance(0.62):
            return pattern, is_rest_day

    weeks = days / 7 + dice.integers(7) / 7
    phase = (weeks + 1e-9) % 1
    match dice.pick({"workdays": 4, "free": 4, "fills and resets": 1.2 if calendar.day > 1 else 0.2}):
        case "workdays":
            is_rest_day = phase >= dice.pick({5: 3, 6: 1}) / 7
            by_day = 1 + dice.log_uniform(0.02, 0.4) * dice.standard_normal(7)
            weekly = 2.2 * np.where(is_rest_day, dice.uniform(0, 0.4), 1) * by_day[(7 * phase).astype(int)] - 1.6
            if calendar.day > 1 and dice.chance(0.6):
                kept = math.exp(-1 / (calendar.day * dice.log_uniform(0.05, 0.6)))  # a backlog builds up and drains
                weekly = lfilter([1 - kept], [1, -kept], weekly)
        case "free":
            weekly = repeat(draw_shape(dice, min(calendar.week, 56)), weeks)
        case _:
            weekly = 3 * ((phase - dice.uniform(0, 0.3)).clip(0) * 1.2) ** dice.log_uniform(0.3, 1.5) - 1.5
    weekly = weekly * np.exp(dice.log_uniform(0.02, 0.3) * by_cycle(dice, weeks, dice.log_uniform(0.5, 30)))
    if calendar.day == 1 and dice.chance(0.4):
        weekly += dice.log_uniform(0.1, 0.7) * by_cycle(dice, weeks, 40) * repeat(dice.standard_normal(7), weeks)
    shaped = pattern * np.where(is_rest_day, dice.uniform(0, 0.8), 1)
    return weekly + dice.log_uniform(0.05, 2) * shaped, is_rest_day


def _yearly_pattern(dice: Dice, days: np.ndarray, readings_a_day: float, variation: float = 1.0) -> np.ndarray:
    """The climate's wave, and events on fixed dates. `variation` scales how much the years differ."""
    # Weekly figures are often kept in years of 52 weeks, and shops' events keep to their weekday.
    years = days / (364 if readings_a_day <= 1 and dice.chance(0.15) else YEAR)
    phase = np.arange(365) / 365
    shape = np.zeros(365) + dice.log_uniform(0.1, 3) * sum(
        dice.normal(0, order**-1.6) * np.sin(2 * np.pi * (order * phase + dice.random())) for order in range(1, 5)
    )
    if dice.chance(0.55 if readings_a_day <= 1 else 0.25):
        narrowest = max(0.6, 0.5 / readings_a_day) / 365
        for _ in range(dice.integers(1, 6)):
            shape = shape + dice.pick({1: 2, -1: 1}) * dice.log_uniform(0.5, 9) * peak(dice, phase, narrowest, 0.04)
    if readings_a_day <= 1 and dice.chance(0.15):
        shape = shape + dice.log_uniform(0.2, 2) * repeat(draw_shape(dice, 30), 12 * phase)  # paydays and month ends
    return repeat(shape, years) * np.exp(
        variation * dice.log_uniform(0.03, 0.35) * by_cycle(dice, years, dice.log_uniform(0.5, 10))
    )


def _holidays(dice: Dice, days: np.ndarray) -> np.ndarray:
    """1 on days off: some keep their date, and some move."""
    whole = days.astype(int)
    is_off = dice.random(whole[-1] + 1) < dice.uniform(0, 5) / 365
    dates = (dice.random(366) < dice.uniform(2, 9) / 365) | (
        abs(np.arange(366) - dice.integers(366)) < dice.integers(6)
    )
    return (is_off | dates[(np.arange(len(is_off)) % YEAR).astype(int)])[whole].astype(float)


def _noise_regimes(dice: Dice, calendar: Calendar) -> np.ndarray | float:
    """A factor for the noise: constant, drifting, or switching between calm and rough spells."""
    if dice.chance(0.6):
        return 1.0
    unrest = calendar.wander(dice, dice.log_uniform(10, 1500), 0)
    return (
        np.exp(dice.uniform(0.2, 0.8) * unrest)
        if dice.chance(0.6)
        else np.where(unrest > 0.6, dice.log_uniform(2, 8), 1)
    )


def _events(dice: Dice, times: np.ndarray, cycle: float) -> np.ndarray:
    """Shifts of the level, the latest often recent, some of which pass; and bursts that drain away."""
    events = np.zeros_like(times)
    if dice.chance(0.25):
        size, ages = dice.log_uniform(0.5, 12), dice.uniform(-times[-1], -times[0], dice.integers(1, 4))
        if dice.chance(0.55):
            ages[0] = dice.log_uniform(1, 20 * cycle)
        for age in ages:
            lasts = dice.log_uniform(1, 6 * cycle) if dice.chance(0.25) else np.inf
            events += size * dice.normal() * ((times > -age) & (times <= lasts - age))
    if dice.chance(0.2):
        onsets = dice.random(len(times)) < dice.log_uniform(0.02, 1) / cycle
        kept = math.exp(-1 / dice.log_uniform(0.5, 1 + cycle / 2))
        bursts = onsets * dice.exponential(dice.log_uniform(0.5, 5), len(times))
        events += dice.pick({1: 3, -1: 1}) * lfilter([1], [1, -kept], bursts)
    return events
