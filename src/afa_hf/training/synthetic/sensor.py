"""How a signal becomes readings: growth, counts, floors and ceilings, rounding and stray spikes."""

import numpy as np

from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.schedule import Schedule

SLOW_RESPONSES = {"linear": 50, "exponential": 46, "counts": 3, "floor": 1}
FAST_RESPONSES = {"linear": 54, "exponential": 24, "counts": 9, "floor": 9, "ceiling": 4}


def read_signal(dice: Dice, signal: np.ndarray, schedule: Schedule) -> np.ndarray:
    # Sizes are set by the past alone, so that they say nothing about the future.
    past = signal[: schedule.context]
    standard = (signal - past.mean()) / (past.std() + 0.5)
    match dice.pick(SLOW_RESPONSES if schedule.slow else FAST_RESPONSES):
        case "linear":
            values = standard
        case "exponential":
            values = _grow(dice.log_uniform(0.1, 0.9) * standard)
        case "counts":
            rate = dice.log_uniform(0.05, 50) * _grow(dice.uniform(0.2, 1.2) * standard)
            dispersion = dice.log_uniform(1, 100)
            values = dice.poisson(rate * dice.gamma(dispersion, 1 / dispersion, len(rate))).astype(float)
        case "floor":
            values = np.maximum(standard - dice.uniform(-1.3, 0.7), 0) ** dice.uniform(1, 1.7)
        case _:
            values = np.minimum(standard, dice.uniform(-0.3, 1.3))

    size = values[: schedule.context].std()
    if size > 0 and dice.chance(0.1):
        resolution = size * dice.log_uniform(0.03, 0.7)
        values = np.round(values / resolution) * resolution
    if dice.chance(0.1 if schedule.slow else 0.2):
        values = values + size * _stray_spikes(dice, len(values), schedule.context)
    return values


def _grow(exponent: np.ndarray) -> np.ndarray:
    """An exponential that turns linear, as real growth does in the end."""
    return np.exp(np.minimum(exponent, 2.5)) * (1 + np.maximum(exponent - 2.5, 0))


def _stray_spikes(dice: Dice, count: int, context: int) -> np.ndarray:
    hit = dice.random(count) < dice.log_uniform(0.003, 0.06)
    if dice.chance(0.5):
        hit[context:] = False  # faults of the record, not of the quantity
    signs = np.where(dice.random(count) < dice.pick({0.0: 1, 0.5: 2, 1.0: 2}), 1, -1)
    return hit * signs * dice.log_uniform(1.5, 12) * dice.uniform(0.5, 1.5, count)
