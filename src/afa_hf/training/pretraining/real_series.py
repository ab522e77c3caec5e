"""Forecasting problems cut from real, evenly spaced series, to mix into pretraining."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from afa_hf.errors import InputError
from afa_hf.training.pretraining.real_tables import TRAINING_SHARE, read_series
from afa_hf.training.synthetic.calendar_series import DENSE_READINGS, YEAR, Calendar, draw_horizon, thinned_times
from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.disturbances import change_course
from afa_hf.training.synthetic.long_examples import Example, calendar_example

MONTHLY, QUARTERLY, YEARLY = (count / YEAR for count in (12, 4, 1))
# The rates, in readings a day, to which a series may be averaged.
COARSER_RATES = (288, 144, 96, 48, 24, 8, 4, 1, 1 / 7, MONTHLY, QUARTERLY, YEARLY)
SLOW_HORIZONS = {1: 28, 1 / 7: 13, MONTHLY: 12, QUARTERLY: 8, YEARLY: 6}
# The dense part of a long history. The analogs of a fine series reach further back than the windows do.
LONG_DENSE_READINGS = 4200
MAX_TRIES = 1000


class EvenSeries(NamedTuple):
    values: np.ndarray  # NaN in the gaps
    rate: float  # readings a day
    first_day: float  # the first reading's time, in days since 1970
    training_length: int

    def calendar(self, origin: int, length: int, horizon: int, dense: int) -> Calendar:
        stretches = thinned_times(min(origin + 1, length), horizon, self.rate, dense)
        return Calendar(self.rate, 7 * self.rate, stretches, self.first_day + origin / self.rate)

    def read(self, origin: int, times: np.ndarray, end: int) -> np.ndarray:
        """The values at `times` since the `origin`; NaN before the start, and from row `end` on."""
        rows = origin + times.astype(int)
        return np.where((rows >= 0) & (rows < end), self.values.take(rows, mode="clip"), np.nan)


class RealSeries:
    """The tables `names` in `folder`. Each series is held at its own rate, and then at coarser ones."""

    def __init__(self, folder: Path, names: Iterable[str]) -> None:
        self.sets = {name: [_at_each_rate(series) for series in read_series(folder, name)] for name in names}

    def draw(self, seed: Sequence[int], weights: Mapping[str, float]) -> Example:
        """The same `seed` always gives the same example, in the form of `draw_long_example`."""
        dice = Dice(np.random.PCG64([*seed, 2]))
        name = dice.pick(weights)
        for _ in range(MAX_TRIES):
            series = self._pick(dice, name)
            end, day = series.training_length, series.rate
            horizon = draw_horizon(dice, day) if day > MONTHLY else round(SLOW_HORIZONS[day] * dice.uniform(1, 2))
            horizon = min(horizon, end // 3)
            origin = int(dice.integers(end // 4, end - horizon))
            shortest = 30 + 4 * day if day >= MONTHLY else 12
            length = round(dice.log_uniform(shortest, 100 * shortest + 800 * day))
            calendar = series.calendar(origin, length, horizon, dice.pick({DENSE_READINGS: 2, LONG_DENSE_READINGS: 1}))
            values = series.read(origin, calendar.times, end)
            if _is_usable(calendar, values):
                if day >= 1:
                    values = change_course(dice, calendar.times, self._vary(dice, calendar, values, weights), day)
                return calendar_example(dice, calendar, values, _past(calendar, values))
        raise InputError(f"The series of {name!r} are too flat or too sparse to learn from. Leave that table out.")

    def draw_held_out(self, dice: Dice, name: str, count: int) -> list[Example]:
        """Up to `count` problems whose future no training example holds: a day ahead, or `SLOW_HORIZONS`."""
        examples: list[Example] = []
        for _ in range(10 * count):
            series = self.sets[name][dice.integers(len(self.sets[name]))][0]
            origin, day = int(dice.integers(series.training_length - 1, len(series.values) - 1)), series.rate
            calendar = series.calendar(origin, origin + 1, SLOW_HORIZONS.get(day, round(day) + 1), LONG_DENSE_READINGS)
            values = series.read(origin, calendar.times, len(series.values))
            if len(examples) < count and _is_usable(calendar, values):
                examples.append(calendar_example(dice, calendar, values, _past(calendar, values), calendar.season))
        return examples

    def _pick(self, dice: Dice, name: str) -> EvenSeries:
        by_rate = self.sets[name][dice.integers(len(self.sets[name]))]
        return by_rate[0 if dice.chance(0.7) else dice.integers(len(by_rate))]

    def _vary(self, dice: Dice, calendar: Calendar, values: np.ndarray, weights: Mapping[str, float]) -> np.ndarray:
        """There are few sources, so some series are bent, blended with another, or turned over."""
        past = calendar.times <= 0
        if dice.chance(0.15) and np.nanmin(values[past]) >= 0:
            values = np.abs(values) ** dice.log_uniform(0.5, 1.7)
        for _ in range(3 if dice.chance(0.25) else 0):
            rivals = self.sets[dice.pick(weights)]
            for other in (one for one in rivals[dice.integers(len(rivals))] if one.rate == calendar.day):
                origin = int(dice.integers(other.training_length // 2, other.training_length))
                added = other.read(origin, calendar.times, other.training_length)
                if _is_usable(calendar, values + added):
                    size = dice.log_uniform(0.15, 1) * np.nanstd(values[past]) / (np.nanstd(added[past]) or 1)
                    return values + size * added
        return dice.pick({1: 7, -1: 1}) * values


def _past(calendar: Calendar, values: np.ndarray) -> np.ndarray:
    return np.flatnonzero((calendar.times <= 0) & ~np.isnan(values))


def _is_usable(calendar: Calendar, values: np.ndarray) -> bool:
    latest = values[_past(calendar, values)[-1000:]]
    return len(latest) > 4 and np.ptp(latest) > 0 and not np.isnan(values[calendar.times > 0]).all()


def _at_each_rate(series: pd.Series) -> list[EvenSeries]:
    days = ((series.index.tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(days=1)).to_numpy()
    rate = 1 / np.median(np.diff(days))
    rate = next((known for known in COARSER_RATES if abs(rate / known - 1) < 0.04), float(f"{rate:.6g}"))
    places = np.rint((days - days[0]) * rate).astype(int)
    values = np.full(places[-1] + 1, np.nan)
    values[places] = series
    found = [EvenSeries(values, rate, days[0], int(TRAINING_SHARE * len(values)))]
    for coarser in COARSER_RATES:
        factor = rate / coarser
        count = int(found[0].training_length / factor + 1e-6)
        is_whole = np.isclose(factor, round(factor)) or factor > 28
        if factor > 1.5 and is_whole and count >= (60 if coarser > MONTHLY else 30 if coarser > YEARLY else 16):
            edges = np.rint(factor * np.arange(count + 1)).astype(int)
            part = values[: edges[-1]]
            totals, readings = (np.add.reduceat(x, edges[:-1]) for x in (np.nan_to_num(part), 1.0 * ~np.isnan(part)))
            means = np.where(readings > 0.9 * np.diff(edges), totals / np.maximum(readings, 1), np.nan)
            found.append(EvenSeries(means, coarser, days[0], count))
    return found
