"""How a measured quantity moves apart from its seasons. Each part changes by about 1 in a step."""

import math

import numpy as np
from scipy.signal import lfilter

from afa_hf.training.synthetic.dice import Dice

MAX_GRID = 8192


def draw_motion(dice: Dice, times: np.ndarray) -> np.ndarray:
    """A sum of one to three parts at `times`, which count in steps from 0."""
    is_even = bool((times == times.round()).all())
    # Uneven times are read off a finer grid, so that close readings still differ as they should.
    fine = min(1.0 if is_even else 4.0, MAX_GRID / (times[-1] + 1))
    count = int(times[-1] * fine) + 2
    parts = {_walk: 30, _smooth: 26, _oscillation: 14, _waves: 7, _bursts: 11, _steps: 9, _ramps: 3}
    motion = np.zeros(len(times))
    for index in range(dice.pick({1: 5, 2: 4, 3: 1.5})):
        part = np.interp(times * fine, np.arange(count), dice.pick(parts)(dice, count, fine))
        motion += part / (np.diff(part).std() + 1e-3 * part.std() + 1e-9) * (dice.log_uniform(0.15, 2) if index else 1)
    return motion


def _lag(inflow: np.ndarray, memory: float) -> np.ndarray:
    return lfilter([1.0], [1.0, -math.exp(-1 / memory)], inflow)


def _forcing(dice: Dice, count: int, fine: float) -> np.ndarray:
    """Shocks that may come in rough and calm spells."""
    shocks = dice.shocks(count, heavy_tails=0.35)
    if dice.chance(0.4):
        shocks *= np.exp(dice.uniform(0.2, 1) * dice.wander(count, fine * dice.log_uniform(4, 200)))
    return shocks


def _walk(dice: Dice, count: int, fine: float) -> np.ndarray:
    return _lag(_forcing(dice, count, fine), fine * dice.log_uniform(2, 2000))


def _smooth(dice: Dice, count: int, fine: float) -> np.ndarray:
    """A position driven by a velocity, which may itself be driven by an acceleration."""
    velocity = _lag(_forcing(dice, count, fine), fine * dice.log_uniform(0.7, 100))
    if dice.chance(0.35):
        velocity = _lag(velocity, fine * dice.log_uniform(0.7, 20))
    if dice.chance(0.25):
        velocity += velocity.std() * dice.normal(0, 3)
    return _lag(velocity, fine * dice.pick({dice.log_uniform(4, 200): 1, 1e6: 1}))


def _oscillation(dice: Dice, count: int, fine: float) -> np.ndarray:
    """A damped resonance that noise keeps going."""
    period = fine * dice.log_uniform(6, 250)
    pole = np.exp(2j * np.pi / period - 1 / (period * dice.log_uniform(0.3, 10)))
    shocks = _forcing(dice, count, fine) + 1j * dice.pick({0: 1, 1: 1}) * dice.standard_normal(count)
    return lfilter([1.0], [1.0, -pole], shocks).imag


def _waves(dice: Dice, count: int, fine: float) -> np.ndarray:
    periods = [fine * dice.log_uniform(12, 600) for _ in range(dice.integers(1, 4))]
    return np.sum([p * np.sin(2 * np.pi * (np.arange(count) / p + dice.random())) for p in periods], 0)


def _events(dice: Dice, count: int, wait: float) -> np.ndarray:
    return dice.random(count) < max(1 / wait, 2 / count)


def _bursts(dice: Dice, count: int, fine: float) -> np.ndarray:
    """Events that come quickly and drain away, such as floods or traffic jams."""
    inflow = _events(dice, count, fine * dice.log_uniform(8, 200)) * dice.exponential(1, count) ** dice.uniform(1, 2)
    stored = _lag(_lag(inflow, fine * dice.log_uniform(0.2, 4)), fine * dice.log_uniform(1.5, 40))
    return dice.pick({1: 3, -1: 1}) * stored


def _steps(dice: Dice, count: int, fine: float) -> np.ndarray:
    """Shifts of level, or a switch between two states."""
    events = _events(dice, count, fine * dice.log_uniform(12, 400))
    levels = events.cumsum() % 2.0 if dice.chance(0.4) else (events * dice.standard_normal(count)).cumsum()
    return _lag(levels, fine * dice.log_uniform(0.3, 6)) if dice.chance(0.3) else levels


def _ramps(dice: Dice, count: int, fine: float) -> np.ndarray:
    """Straight stretches between turns, or a tank that drains and is refilled."""
    events = _events(dice, count, fine * dice.log_uniform(15, 300))
    if dice.chance(0.5):
        return dice.standard_normal(count + 1)[events.cumsum()].cumsum()
    rows = np.arange(count)
    return dice.pick({1.0: 1, -1.0: 1}) * (rows - np.maximum.accumulate(rows * events))
