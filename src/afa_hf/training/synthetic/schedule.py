"""When a synthetic series is read, and when it is forecast. Time is counted in mean steps."""

from dataclasses import dataclass

import numpy as np

from afa_hf.training.synthetic.dice import Dice

MAX_READINGS = 3072
MAX_QUERIES = 144

# Readings per season, weighted; 1 is no season and 0 is any length.
SEASONS = {1: 16, 4: 12, 12: 17, 7: 5, 24: 25, 48: 4, 96: 3, 144: 2, 288: 4, 52.18: 3, 168: 1, 365.25: 1.5, 0: 7}


@dataclass(frozen=True)
class Schedule:
    period: float  # the true season; 1 for none
    slow: bool  # a few readings a year, where trends dominate, as against a sensor's many a day
    times: np.ndarray  # increasing, from 0
    context: int  # the first `context` times are the past


def draw_schedule(dice: Dice) -> Schedule:
    period = dice.pick(SEASONS) or dice.pick({round(dice.log_uniform(2, 100)): 1, dice.log_uniform(5, 1000): 1})
    slow = dice.chance({1: 0.7, 4: 0.97, 12: 0.92, 52.18: 0.5}.get(period, 0.3 if period < 20 else 0.03))
    length, horizon = _draw_lengths(dice, period, slow)
    uneven = dice.chance(0.04 if slow else 0.3)
    times = uneven_times(dice, length + horizon) if uneven else np.arange(length + horizon, dtype=float)
    past, future = times[:length], times[length:]
    if dice.chance(0.08 if slow else 0.3):
        past = past[survivors(dice, length, period)]
    return Schedule(period, slow, np.concatenate([past, thin_queries(dice, future)]), len(past))


def _draw_lengths(dice: Dice, period: float, slow: bool) -> tuple[int, int]:
    if dice.chance(0.04):
        length = dice.log_uniform(2, 12 + 2 * period)
    elif period == 1:
        length = dice.log_uniform(12, 60) if slow and dice.chance(0.85) else dice.log_uniform(30, MAX_READINGS)
    elif dice.chance(0.07):
        length = period * dice.log_uniform(30, 128)
    elif period <= 12:
        length = period * dice.log_uniform(3.5, 30)
    elif period <= 30:
        length = period * dice.uniform(3, 44)
    else:
        length = period * dice.log_uniform(2, 24)
    length = min(length, MAX_READINGS)

    if dice.chance(0.1):
        horizon = dice.uniform(0.5, 1.5) * max(length, 12)
    elif period == 1:
        horizon = max(8, dice.uniform(0.05, 0.2) * length)
    else:
        horizon = max(8, period * dice.pick({2: 3, 3: 1} if period <= 12 else {2: 1, 4: 1} if period <= 30 else {1: 1}))
    return max(round(length), 2), round(horizon)


def uneven_times(dice: Dice, count: int) -> np.ndarray:
    match dice.pick({"jitter": 3, "poisson": 2, "dropouts": 4, "bursts": 1, "new rate": 1}):
        case "jitter":
            steps = np.exp(dice.log_uniform(0.02, 0.4) * dice.standard_normal(count))
        case "poisson":
            shape = dice.log_uniform(1, 5)
            steps = dice.gamma(shape, 1 / shape, count)
        case "dropouts":
            # A logger that misses more readings at some times than at others, and now and then restarts off its grid.
            odds = np.exp(
                dice.uniform(-2.5, -0.5) + dice.uniform(0, 1.5) * dice.wander(count, dice.log_uniform(5, 100))
            )
            steps = dice.geometric(1 / (1 + odds)) + (dice.random(count) < 0.01) * dice.uniform(-0.8, 0.8, count)
        case "bursts":
            burst = dice.log_uniform(3, 30)
            steps = np.where(dice.random(count) < 1 / burst, dice.exponential(burst, count), dice.gamma(4, 0.1, count))
        case _:
            steps = np.where(np.arange(count) < dice.uniform(0.2, 0.9) * count, dice.log_uniform(0.3, 5), 1.0)
    return np.cumsum(steps) - steps[0]


def survivors(dice: Dice, count: int, period: float) -> np.ndarray:
    """Which readings outlast random drops and outages."""
    kept = dice.random(count) >= (dice.uniform(0, 0.6) if dice.chance(0.6) else 0)
    for _ in range(dice.integers(4)):
        start = dice.integers(count)
        kept[start : start + round(min(dice.log_uniform(2, 4 * max(period, 8)), count / 3))] = False
    kept[dice.integers(count, size=2)] = True
    return kept


def thin_queries(dice: Dice, future: np.ndarray) -> np.ndarray:
    """Of a long horizon keep the start and a few later stretches, since every stretch costs a token."""
    stretch = 24
    if len(future) <= MAX_QUERIES:
        return future
    later = dice.choice(np.arange(1, len(future) // stretch), MAX_QUERIES // stretch - 1, replace=False)
    return future[(stretch * np.sort(np.append(later, 0))[:, None] + np.arange(stretch)).ravel()]
