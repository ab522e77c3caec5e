"""Forecasting problems for a model that reads the whole history: every kind that the generator knows, mixed."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from afa_hf.training.synthetic import mechanisms
from afa_hf.training.synthetic.archetypes import draw_archetype, draw_economy
from afa_hf.training.synthetic.calendar_series import (
    DENSE_READINGS,
    YEAR,
    Calendar,
    draw_calendar,
    draw_calendar_signal,
)
from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.disturbances import Example, change_course
from afa_hf.training.synthetic.examples import draw_general, stated_season
from afa_hf.training.synthetic.schedule import Schedule, survivors
from afa_hf.training.synthetic.seasonal_patterns import draw_shape, repeat
from afa_hf.training.synthetic.sensor import read_signal

KINDS: dict[str | Callable[[Dice], tuple[Schedule, np.ndarray]], float] = {
    "calendar": 37,
    "general": 26,
    "archetype": 14,
    partial(draw_economy, period=1): 7,
    mechanisms.saturating_growth: 6,
    mechanisms.sparse_counts: 6,
    mechanisms.resets: 2,
    mechanisms.sparse_visits: 5,
}
# Of a long horizon, the start and a few later stretches of this many steps are queried, since each costs tokens.
STRETCH, LATER_STRETCHES = 24, 2
# Neighbouring targets teach much the same, so no more than these are kept.
MAX_QUERIES = 32


def draw_long_example(seed: Sequence[int], archetype: bool = False) -> Example:
    """As `draw_example`, and with three `cycle_lengths`, of which 0 is none, and any `month_starts`."""
    dice = Dice(np.random.PCG64([*seed, 1]))
    kind = "archetype" if archetype else dice.pick(KINDS)
    if kind == "calendar":
        calendar = draw_calendar(dice)
        return _read_calendar_signal(dice, calendar, *draw_calendar_signal(dice, calendar))
    if isinstance(kind, str):
        schedule, values = draw_archetype(dice) if kind == "archetype" else draw_general(dice)
    else:
        schedule, values = kind(dice)
    season = stated_season(dice, schedule.period)
    if season == 0 and dice.chance(0.15):
        season = dice.pick(
            {4.0: 1, 7.0: 1, 12.0: 1, 24.0: 1}
        )  # the calendar offers a season whether or not it is there
    if kind == "general" and not schedule.slow:
        values = change_course(dice, schedule.times - schedule.times[schedule.context - 1], values, schedule.period)
    past, future = np.split(np.arange(len(values)), [schedule.context])
    example = _example(dice, schedule.times, values, past, future, season)
    longer = YEAR if season == 7 else 0.0 if season in (4, 12, 52.18) and dice.chance(0.9) else 7 * season
    return example | {"cycle_lengths": np.array([longer, 0.0, 0.0]), "month_starts": np.empty(0)}


def calendar_example(
    dice: Dice, calendar: Calendar, values: np.ndarray, past: np.ndarray, season: float = 0.0
) -> Example:
    """Forecast `values` from their rows `past`, with the season that a user or a detector might give."""
    times, (day, week, year) = calendar.times, calendar.cycles
    future = np.flatnonzero(times > 0)
    others = {"none": 0.0, "wrong": dice.log_uniform(3, 400), "longer": week if day > 1 else year}
    choices = {"right": 88, "none": 2, "wrong": 2, "longer": 20 if day == 1 else 5}
    season = season or others.get(dice.pick(choices), calendar.season)
    # A model that is called directly, or fine-tuned, may be given no months.
    months = calendar.month_starts() if dice.chance(0.9) else np.empty(0)
    cycles = {"cycle_lengths": np.array(calendar.cycles), "month_starts": months}
    return _example(dice, times, values, past, future, season) | cycles


def _read_calendar_signal(dice: Dice, calendar: Calendar, signal: np.ndarray, is_activity: bool) -> Example:
    times, season = calendar.times, 0.0
    context = int(np.searchsorted(times, 0.5))
    if calendar.day >= 1 and not is_activity and dice.chance(0.04):
        season = dice.log_uniform(6, 200)  # a cycle that keeps to no calendar, as the tide does
        signal = signal + dice.log_uniform(0.7, 6) * signal.std() * repeat(draw_shape(dice, season), times / season)
    if not is_activity:
        values = read_signal(dice, 5 * signal, Schedule(calendar.day, False, times, context))
    elif dice.chance(0.25):
        values = dice.poisson(signal * dice.log_uniform(0.3, 100)).astype(float)
    elif dice.chance(0.4):
        values = np.round(signal * dice.log_uniform(3, 50))
    else:
        values = signal
    values = change_course(dice, times, values, calendar.day)

    kept = np.ones(context, bool)
    if dice.chance(0.2):
        recent = min(context, DENSE_READINGS)
        kept[-recent:] = survivors(dice, recent, calendar.day)
    if dice.chance(0.08):
        # The value is held until it has moved by enough, and half of such loggers write only the changes.
        resolution = dice.log_uniform(0.05, 0.7) * (values[:context].std() + 1e-9)
        values = np.round(values / resolution) * resolution
        if dice.chance(0.5):
            kept[1:-1] &= values[1 : context - 1] != values[: context - 2]
    return calendar_example(dice, calendar, values, np.flatnonzero(kept), season)


def _example(
    dice: Dice, times: np.ndarray, values: np.ndarray, past: np.ndarray, future: np.ndarray, season: float
) -> Example:
    """From the rows `past` and `future` of a series."""
    future = future[_choose_queries(dice, len(future))]
    return {
        "past_values": values[past, None],
        "past_times": times[past],
        "future_values": values[future, None],
        "future_times": times[future],
        "season_length": np.array(float(season)),
    }


def _choose_queries(dice: Dice, count: int) -> np.ndarray:
    rows = np.arange(count)
    if count >= STRETCH * (2 + LATER_STRETCHES):
        later = 1 + dice.choice(count // STRETCH - 1, LATER_STRETCHES, replace=False)
        rows = (STRETCH * np.sort(np.append(later, 0))[:, None] + np.arange(STRETCH)).ravel()
    return np.sort(dice.permutation(rows)[:MAX_QUERIES])
