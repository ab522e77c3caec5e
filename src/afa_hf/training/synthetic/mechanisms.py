"""Short series from mechanisms that sums of cycles and noise do not make. Each gives a schedule and its readings."""

import math

import numpy as np
from scipy.signal import lfilter
from scipy.special import expit

from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.schedule import Schedule, thin_queries, uneven_times
from afa_hf.training.synthetic.seasonal_patterns import draw_shape, repeat, stock_shape


def saturating_growth(dice: Dice) -> tuple[Schedule, np.ndarray]:
    """Adoption or an outbreak: one S-curve or a few, seen as a level with noise or as a running count."""
    period = dice.pick({1: 3, 7: 4, 12: 1, 52.18: 2})
    context = round(dice.log_uniform(20, 300))
    count = context + round(dice.uniform(0.1, 0.6) * context) + 4
    steps = np.arange(count) / context
    curve = np.zeros(count)
    for wave in range(dice.pick({1: 3, 2: 2, 3: 1})):
        rise = (steps - dice.uniform(0.25, 1.35 if wave else 1.1)) / dice.log_uniform(0.03, 0.25)
        skew = dice.log_uniform(0.6, 6) if dice.chance(0.5) else 1.0
        curve += dice.log_uniform(0.15, 1.5) * expit(rise + math.log(skew)) ** skew
    if dice.chance(0.5):
        values = curve + dice.log_uniform(0.002, 0.05) * dice.shocks(count)
        values += dice.log_uniform(0.001, 0.02) * dice.wander(count, dice.log_uniform(2, 30))
        return _even(dice, period, context, dice.pick({1: 5, -1: 1}) * values)
    rate = np.diff(curve, prepend=curve[0]) + dice.log_uniform(0.002, 0.5) * curve / context
    rate *= np.exp(dice.log_uniform(0.1, 0.6) * dice.wander(count, dice.log_uniform(3, 60)))
    if period == 7:
        rate *= np.exp(dice.log_uniform(0.03, 0.4) * repeat(stock_shape(dice, 7), np.arange(count) / 7))
    return _even(dice, period, context, np.cumsum(_counts(dice, dice.log_uniform(10, 1e5) * rate)))


def sparse_counts(dice: Dice) -> tuple[Schedule, np.ndarray]:
    """Demand or cases: counts at a drifting rate, often mostly zero, in lumps, or with a start and an end."""
    period = dice.pick({12: 6, 7: 3, 52.18: 1, 24: 1, 1: 1})
    context = round(dice.log_uniform(18, 150) if period in (1, 12) else dice.log_uniform(40, 700))
    count = context + round(dice.uniform(10, 18 if period == 12 else 50))
    log_rate = dice.log_uniform(0.04, 0.9) * dice.wander(count, context * dice.log_uniform(0.05, 2))
    log_rate += dice.normal(0, dice.log_uniform(0.05, 1)) * np.arange(count) / context
    if period > 1 and dice.chance(0.55):
        log_rate += dice.log_uniform(0.03, 0.5) * repeat(stock_shape(dice, period), np.arange(count) / period)
    is_sparse = dice.chance(0.55)
    rate = (
        dice.log_uniform(0.08, 3) * np.exp(log_rate) if is_sparse else dice.log_uniform(5, 1000) * np.exp(log_rate / 3)
    )
    if is_sparse and dice.chance(0.3):
        rate *= (np.arange(count) < dice.integers(count)) ^ dice.chance(0.5)
    values = _counts(dice, rate, (0.7, 30) if is_sparse else (20, 2000))
    if is_sparse and dice.chance(0.25):
        values *= dice.geometric(dice.uniform(0.1, 0.8), count)
    return _even(dice, period, context, values)


def resets(dice: Dice) -> tuple[Schedule, np.ndarray]:
    """A tank or a counter that runs one way and is reset near a limit, and a setting that is held between changes."""
    context = round(dice.log_uniform(60, 1200))
    count = context + round(dice.log_uniform(12, 150))
    if dice.chance(0.5):
        flow = np.exp(dice.log_uniform(0.05, 0.8) * dice.wander(count, dice.log_uniform(1, 60)))
        filled = np.cumsum(flow) / (context * dice.log_uniform(0.04, 0.7)) + dice.random()
        limits = np.cumsum(np.exp(dice.log_uniform(0.005, 0.4) * dice.standard_normal(int(3 * filled[-1]) + 9)))
        values = dice.pick({1: 1, -1: 1}) * (filled - np.append(0, limits)[np.searchsorted(limits, filled)])
    else:
        changes = np.cumsum(dice.random(count) < dice.log_uniform(1.5, 40) / context)
        values = dice.wander(changes[-1] + 1, dice.log_uniform(0.3, 30), 0.5)[changes]
    values = values + (dice.log_uniform(0.005, 0.3) if dice.chance(0.6) else 0) * values.std() * dice.shocks(count)
    return _even(dice, dice.pick({1: 3, 7: 1, 24: 2}), context, values)


def sparse_visits(dice: Dice) -> tuple[Schedule, np.ndarray]:
    """Samples taken now and then: a slow or a roaming quantity, or a cycle that is shorter than the gaps."""
    context = round(dice.log_uniform(5, 30) if dice.chance(0.4) else dice.log_uniform(20, 400))
    count = context + min(max(context // 4, 2), 24)
    times = uneven_times(dice, count)
    if dice.chance(0.5):
        times = np.cumsum(np.exp(dice.uniform(0.3, 1.6) * dice.standard_normal(count)))
    if 20 <= context <= 200 and dice.chance(0.35):
        times = times + dice.random(count) * 0.2
        times.sort()
        period = float(np.median(np.diff(times))) * dice.log_uniform(0.01, 0.2)
        values = repeat(draw_shape(dice, 96), times / period * (1 + dice.log_uniform(1e-3, 0.2) * period / times[-1]))
        return Schedule(period, False, times, context), values + dice.log_uniform(0.03, 0.9) * dice.shocks(count, 0.5)

    grid, span = np.linspace(times[0], times[-1], 4 * count), 4 * count
    level = dice.wander(span, span * dice.log_uniform(0.01, 2), 0.4)
    if dice.chance(0.4):
        kept = math.exp(-1 / dice.log_uniform(1, span / 15 + 1))
        level = lfilter([1 - kept], [1, -kept], level - level[0])
    values = np.interp(times, grid, level / (level.std() + 1e-9))
    values += dice.log_uniform(0.01, 3 if dice.chance(0.4) else 1) * dice.shocks(count, 0.5)
    period = 1.0
    if context > 30 and dice.chance(0.5):
        period = times[-1] / dice.log_uniform(3, context / 4)
        values += dice.log_uniform(0.1, 3) * np.sin(2 * np.pi * (times / period + dice.random()))
    if dice.chance(0.4):
        values = np.exp(dice.uniform(0.2, 0.9) * (values / values.std()).clip(-4, 4))
    return Schedule(period, False, times, context), values


def _counts(dice: Dice, rate: np.ndarray, dispersions: tuple[float, float] = (2, 200)) -> np.ndarray:
    dispersion = dice.log_uniform(*dispersions)
    return dice.poisson(rate * dice.gamma(dispersion, 1 / dispersion, len(rate))).astype(float)


def _even(dice: Dice, period: float, context: int, values: np.ndarray) -> tuple[Schedule, np.ndarray]:
    kept = np.concatenate([np.arange(context), thin_queries(dice, np.arange(context, len(values)))])
    return Schedule(period, False, kept.astype(float), context), values[kept]
