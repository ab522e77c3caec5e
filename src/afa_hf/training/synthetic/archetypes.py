"""Three kinds of series that users often bring, each built from its own mechanism.

The general generator draws its parts independently, so it rarely makes these, where the parts go together.
"""

import math

import numpy as np
from scipy.signal import lfilter

from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.schedule import MAX_READINGS, Schedule, survivors, thin_queries, uneven_times
from afa_hf.training.synthetic.seasonal_patterns import by_cycle, draw_shape, peak, repeat, stock_shape


def draw_archetype(dice: Dice) -> tuple[Schedule, np.ndarray]:
    """A schedule, and the readings at its times."""
    return dice.pick({draw_economy: 70, _reservoir: 15, _road: 15})(dice)


def draw_economy(dice: Dice, period: int | None = None) -> tuple[Schedule, np.ndarray]:
    """Sales or visitors: growth that slows, booms that end, crises that pass, and a season in proportion."""
    period = period or dice.pick({1: 1, 4: 4, 12: 4})
    context = round(period * dice.log_uniform(*{1: (10, 45), 4: (4, 30), 12: (3.5, 28)}[period]))
    count = context + max(8, 2 * period)
    years = np.arange(count) / period

    # All sizes are relative, and rates are per year.
    volatility = dice.log_uniform(0.015, 0.18)
    unrest = np.exp(dice.uniform(0.1, 0.7) * dice.wander(count, period * dice.log_uniform(1, 6)))
    growth = dice.normal(0.035, 0.03) + volatility * dice.normal(0.1, 0.25)
    growth += dice.log_uniform(0.008, 0.05) * dice.wander(count, period * dice.log_uniform(1.5, 15))
    if dice.chance(0.3):
        growth += dice.log_uniform(0.04, 0.35) * np.exp(-years / dice.log_uniform(2, 12))
    for _ in range(dice.poisson(years[-1] / 30)):
        # A turning point: growth so far says less about what follows.
        turn = dice.integers(count)
        growth[turn:] += dice.normal(0.02, 0.03) + volatility * dice.normal(0, 0.5) - growth[turn] * dice.random()
    shocks = volatility * dice.uniform(0.2, 1) * unrest * dice.shocks(count, 0.6)
    level = np.cumsum(growth / period + shocks / math.sqrt(period))
    if dice.chance(0.6):
        booms = _drain(
            dice.wander(count, period * dice.log_uniform(0.4, 2.5), 0.5), period * dice.log_uniform(0.2, 1.5)
        )
        level += volatility * dice.log_uniform(0.5, 2.5) * booms
    if dice.chance(0.45):
        sizes = dice.exponential(dice.log_uniform(0.5, 3) * volatility, count) * np.where(
            dice.random(count) < 0.75, -1, 1
        )
        crises = sizes * (dice.random(count) < dice.log_uniform(0.04, 0.3) / period)
        level += lfilter([1], [1, -math.exp(-1 / (period * dice.log_uniform(0.08, 0.8)))], crises).clip(-1.2, 0.7)

    noise = volatility * dice.log_uniform(0.05, 1.5) * period**0.2
    season = np.zeros(count)
    if period > 1 and dice.chance(0.75):
        size = dice.log_uniform(0.03, 0.6) if dice.chance(0.7) else dice.log_uniform(0.005, 0.1)
        noise = math.hypot(noise, size * dice.log_uniform(0.02, 0.3))
        season = size * _steady_season(dice, years, draw_shape(dice, period).clip(-3, 3), period)
    if dice.chance(0.4):
        noise *= np.exp(-0.3 * (level - level.mean()).clip(-2, 2))  # what has grown large is steadier
    level -= level[0]
    # Between exponential and linear growth: a Box-Cox curve above the starting level.
    power = dice.uniform(0.05, 1)
    trend = np.where(level > 0, (1 + power * np.abs(level)) ** (1 / power), np.exp(np.minimum(level, 0)))
    values = trend * np.exp((season + noise * unrest**0.5 * dice.shocks(count, 0.5)).clip(-3, 3))
    return Schedule(period, True, np.arange(count, dtype=float), context), values


def _reservoir(dice: Dice) -> tuple[Schedule, np.ndarray]:
    """A well or a lake: the same smooth season every year, and rain that drains away."""
    period = dice.pick({12: 1, 24.35: 4, 26.09: 1, 52.18: 2, dice.log_uniform(10, 120): 2})
    times = _field_times(dice, period * dice.log_uniform(5, 40))
    count = int(times[-1]) + 2
    years = np.arange(count) / period

    wetness = dice.log_uniform(0.3, 8)
    rain = (dice.gamma(wetness, 1, count) - wetness) * np.exp(dice.uniform(0, 0.6) * _wave(dice, years))
    stored = _drain(rain, period * dice.log_uniform(0.08, 1.2))
    if dice.chance(0.6):
        stored = _drain(stored, period * dice.log_uniform(0.01, 0.12))
    level = stored / stored.std() + dice.log_uniform(0.3, 4) * (
        _wave(dice, years) + dice.uniform(0, 0.4) * _wave(dice, 2 * years)
    )
    if dice.chance(0.5):
        level += dice.log_uniform(0.1, 1) * dice.wander(count, period * dice.log_uniform(1, 15))
    values = np.interp(times, np.arange(count), level) + dice.log_uniform(0.02, 0.4) * dice.shocks(len(times))
    return _record(dice, times, values, period, horizon=1.5 * period)


def _road(dice: Dice) -> tuple[Schedule, np.ndarray]:
    """A noisy sensor of daily activity, which reports less often when little happens, and sees the odd jam."""
    period = dice.pick({48: 1, 96: 2, 144: 2, 288: 3})
    times = _field_times(dice, period * dice.uniform(4, 16 * (288 / period) ** 0.5))
    days = times / period + dice.random()

    daytime = 0.5 + 0.5 * np.tanh(dice.log_uniform(1, 5) * (dice.uniform(0, 0.7) - np.cos(2 * np.pi * days)))
    rush = daytime * sum(dice.random() * peak(dice, days, 0.02, 0.08) for _ in range(dice.integers(1, 4)))
    weekend = (days.astype(int) + dice.integers(7)) % 7 >= 5
    calm = 1 - dice.uniform(0, 1) * weekend
    activity = (daytime * calm**0.4 + dice.log_uniform(0.3, 3) * rush * calm) * np.exp(
        dice.log_uniform(0.02, 0.2) * by_cycle(dice, days, dice.log_uniform(0.3, 3))
    )

    count = len(times)
    noise = dice.shocks(count) + dice.log_uniform(0.1, 1) * dice.wander(count, dice.log_uniform(1, period / 8))
    if dice.chance(0.5):
        values = (activity + dice.log_uniform(0.03, 0.5)) * np.exp(dice.log_uniform(0.08, 0.6) * noise.clip(-5, 4))
    else:
        values = dice.normal(0, 1.5) * activity + noise * np.exp(dice.normal(-0.3, 0.4) * activity)
    if dice.chance(0.6):
        onsets = dice.random(count) < dice.log_uniform(0.1, 2) / period * (0.3 + 4 * rush * calm)
        jams = lfilter([1], [1, -math.exp(-1 / dice.log_uniform(1, period / 12))], onsets * dice.exponential(1, count))
        values += (
            dice.pick({1: 1, -1: 1}) * dice.log_uniform(1, 8) * values.std() * _drain(jams, dice.log_uniform(0.3, 3))
        )

    reported = dice.random(count) < dice.uniform(0.6, 1.2) * (1 - dice.pick({0: 2, 0.6: 1, 0.95: 1}) * (1 - daytime))
    reported[[0, 1, -1]] = True
    return _record(dice, times[reported], values[reported], period, horizon=period)


def _field_times(dice: Dice, length: float) -> np.ndarray:
    count = min(round(length), MAX_READINGS)
    return uneven_times(dice, count) if dice.chance(0.5) else np.arange(count, dtype=float)


def _record(
    dice: Dice, times: np.ndarray, values: np.ndarray, period: float, horizon: float
) -> tuple[Schedule, np.ndarray]:
    """Make the last `horizon` the future, and perhaps lose some of the past."""
    context = max(2, int(np.searchsorted(times, times[-1] - horizon)))
    past = np.flatnonzero(survivors(dice, context, period)) if dice.chance(0.4) else np.arange(context)
    kept = np.concatenate([past, thin_queries(dice, np.arange(context, len(times)))])
    return Schedule(period, False, times[kept], len(past)), values[kept]


def _steady_season(dice: Dice, cycles: np.ndarray, shape: np.ndarray, period: float) -> np.ndarray:
    season = repeat(shape, cycles) * np.exp(
        dice.log_uniform(0.03, 0.3) * by_cycle(dice, cycles, dice.log_uniform(3, 40))
    )
    drift, memory = dice.log_uniform(0.04, 0.4), dice.log_uniform(3, 40)
    return season + drift * sum(
        by_cycle(dice, cycles, memory) * repeat(stock_shape(dice, period), cycles) for _ in range(3)
    )


def _wave(dice: Dice, cycles: np.ndarray) -> np.ndarray:
    return np.sin(2 * np.pi * (cycles + dice.random()))


def _drain(inflow: np.ndarray, memory: float) -> np.ndarray:
    kept = math.exp(-1 / memory)
    return lfilter([1 - kept], [1, -kept], inflow)
