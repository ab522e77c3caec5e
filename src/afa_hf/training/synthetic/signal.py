"""The quantity being measured: a sum of parts, each present at random and with a log-uniform size."""

import numpy as np
from scipy.signal import lfilter

from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.schedule import Schedule
from afa_hf.training.synthetic.seasonal_patterns import draw_season, recurring_spikes, repeat, stock_shape


def draw_signal(dice: Dice, schedule: Schedule) -> np.ndarray:
    """The signal at the schedule's times, where the short-lived noise has a size of about 1."""
    times, period = schedule.times, schedule.period
    grid = np.arange(int(times[-1]) + 2)
    level = _trending_level(dice, len(grid), period) if schedule.slow else _reverting_level(dice, len(grid), period)
    signal = np.interp(times, grid, level + _cycle(dice, len(grid), period) + _shifts(dice, len(grid)))

    noise = dice.shocks(len(times)) * (1 if dice.chance(0.6) else dice.log_uniform(0.03, 1))
    if dice.chance(0.35 if schedule.slow else 0.7):
        memory = dice.log_uniform(0.5, 4 if schedule.slow else 3 + period / 3)
        noise += dice.log_uniform(0.4, 4) * np.interp(times, grid, dice.wander(len(grid), memory, heavy_tails=0.3))
    if dice.chance(0.25):
        noise *= np.exp(
            dice.uniform(0.1, 0.6) * np.interp(times, grid, dice.wander(len(grid), dice.log_uniform(5, 300)))
        )
    if period == 1:
        return signal + noise

    cycles = times / period
    season = np.zeros_like(times)
    if dice.chance(0.72 if schedule.slow else 0.93):
        size = dice.log_uniform(0.3, 20 if schedule.slow else dice.pick({40: 3, 3: 1}))
        season = size * draw_season(dice, cycles, period, weekly=not schedule.slow and period > 12 and dice.chance(0.5))
        if schedule.slow and dice.chance(0.25):
            growth = np.exp(dice.normal(0.4, 0.6) * times / times[-1])
            season, noise = season * growth, noise * growth ** dice.random()
    if not schedule.slow and dice.chance(0.12):
        season += dice.pick({1: 3, -1: 1}) * dice.log_uniform(4, 60) * recurring_spikes(dice, cycles, period)
    if not schedule.slow and dice.chance(0.3):
        noise *= np.exp(dice.uniform(0.1, 0.7) * repeat(stock_shape(dice, period), cycles).clip(-2, 2))
    if dice.chance(0.05):
        # A new regime: from some time on, the season and the noise have other sizes.
        after = times > dice.random() * times[-1]
        season, noise = (part * np.where(after, dice.log_uniform(0.3, 3), 1) for part in (season, noise))
    return signal + season + noise


def _trending_level(dice: Dice, count: int, period: float) -> np.ndarray:
    """Like an economic series: a random walk whose slope has a lasting part and a part that comes and goes."""
    pace = dice.log_uniform(0.15, 8) / min(period, 52) ** 0.55
    steps = pace * dice.shocks(count, heavy_tails=0.4) * (1 if dice.chance(0.85) else 0.1)
    slope = pace / min(period, 52) ** 0.4
    if dice.chance(0.75):
        steps += slope * dice.log_uniform(0.25, 2.5) * dice.pick({1: 4, -1: 1})
    if dice.chance(0.65):
        steps += slope * dice.log_uniform(0.2, 1.8) * dice.wander(count, dice.log_uniform(0.7, 12) * period**0.7)
    return np.cumsum(steps)


def _reverting_level(dice: Dice, count: int, period: float) -> np.ndarray:
    """Like a physical quantity: weather that passes, on top of a level that may wander."""
    cycle = period if period > 1 else dice.log_uniform(4, 100)
    level = np.zeros(count)
    if dice.chance(0.7):
        weather = dice.wander(count, cycle * dice.log_uniform(0.2, 6), heavy_tails=0.2)
        if dice.chance(0.4):
            kept = np.exp(-1 / (cycle * dice.log_uniform(0.03, 0.5)))
            weather = lfilter([1 - kept], [1, -kept], weather - weather[0]) + weather[0]
        level += dice.log_uniform(0.3, 12) * weather
    if dice.chance(0.5):
        level += dice.log_uniform(0.1, 4) / cycle**0.5 * np.cumsum(dice.shocks(count))
    if dice.chance(0.2):
        level += (
            dice.log_uniform(0.03, 2)
            / cycle
            * np.cumsum(dice.normal() + dice.wander(count, cycle * dice.log_uniform(3, 50)))
        )
    if dice.chance(0.12):
        # Events that come suddenly and drain away, such as floods or traffic jams.
        events = (dice.random(count) < dice.log_uniform(0.05, 2) / cycle) * dice.exponential(
            dice.log_uniform(5, 60), count
        )
        level += dice.pick({1: 2, -1: 1}) * lfilter([1], [1, -np.exp(-1 / dice.log_uniform(1, 1 + cycle / 2))], events)
    return level


def _cycle(dice: Dice, count: int, period: float) -> np.ndarray:
    """An oscillation that is not the season and slowly loses its phase."""
    if not dice.chance(0.15):
        return np.zeros(count)
    length = dice.log_uniform(2.5, 30) * max(period, 2) if dice.chance(0.7) else dice.log_uniform(4, 60)
    cycles = np.cumsum(1 + dice.log_uniform(0.005, 0.4) * dice.wander(count, length / 2)) / length
    return dice.log_uniform(0.5, 10) * np.sin(2 * np.pi * (cycles + dice.random()))


def _shifts(dice: Dice, count: int) -> np.ndarray:
    if not dice.chance(0.15):
        return np.zeros(count)
    return np.cumsum(
        (dice.random(count) < dice.log_uniform(0.7, 5) / count) * dice.normal(0, dice.log_uniform(2, 15), count)
    )
