"""Series that the other generators make too seldom for a forecaster to learn them, each on a calendar."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import expit

from afa_hf.training.synthetic.calendar_series import Calendar, business, draw_calendar, timetable
from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.long_examples import Example, calendar_example

Drill = Callable[[Dice, Calendar, np.ndarray], np.ndarray]  # from the days since the first reading


def draw_drill(seed: Sequence[int]) -> Example:
    """In the form of `draw_long_example`."""
    dice = Dice(np.random.PCG64([*seed, 4]))
    drill, suits = dice.pick(DRILLS)
    while not ((calendar := draw_calendar(dice)).week and suits(calendar.day, -calendar.times[0])):
        pass
    values = drill(dice, calendar, (calendar.times - calendar.times[0]) * 7 / calendar.week)
    return calendar_example(dice, calendar, values, np.flatnonzero(calendar.times <= 0))


def _s_curve(dice: Dice, calendar: Calendar, days: np.ndarray) -> np.ndarray:
    """A rise that will not come again a year later."""
    ago = calendar.times / -calendar.times[0]
    curve = expit((ago + dice.uniform(-0.1, 0.7)) / dice.log_uniform(0.04, 0.25))
    return dice.pick({1: 4, -1: 1}) * curve + dice.log_uniform(0.002, 0.04) * dice.shocks(len(days))


def _rare_counts(dice: Dice, calendar: Calendar, days: np.ndarray) -> np.ndarray:
    change = dice.log_uniform(0.02, 0.4) * calendar.wander(dice, len(days) * dice.log_uniform(0.1, 2))
    counts = dice.poisson(dice.log_uniform(0.05, 1) * np.exp(change.clip(-3, 3))).astype(float)
    counts[dice.integers(np.count_nonzero(calendar.times <= 0))] += 1  # a history of zeros has no scale
    return counts


# Each drill, the readings a day and the steps of history that suit it, and its weight.
DRILLS: dict[tuple[Drill, Callable[[float, float], bool]], float] = {
    (business, lambda rate, length: rate == 1 and length > 150): 4,
    (timetable, lambda rate, length: rate >= 24): 2,
    (timetable, lambda rate, length: rate == 1 and length > 380): 2,
    (_s_curve, lambda rate, length: rate <= 1 and length < 500 * rate**0.5): 2,
    (_rare_counts, lambda rate, length: rate <= 1 and length > 40): 2,
}
