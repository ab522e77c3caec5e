"""Repeating patterns: their shapes, how they drift, and how a week nests them."""

import functools
import math

import numpy as np

from afa_hf.training.synthetic.dice import Dice

STOCK_SIZE = 512


def draw_shape(dice: Dice, period: float) -> np.ndarray:
    """One cycle of unit size, sampled evenly."""
    points = min(max(round(period), 2), 288)
    phase = np.arange(points) / points
    match dice.pick({"harmonics": 6, "free": 4 if period <= 12 else 0.3, "peaks": 2, "on and off": 1}):
        case "harmonics":
            orders = np.arange(1, points // 2 + 1)
            spectrum = (dice.standard_normal((len(orders), 2)) @ [1, 1j]) * orders ** -dice.uniform(0.8, 3)
            shape = np.fft.irfft(np.append(0, spectrum), points)
        case "free":
            shape = dice.shocks(points, heavy_tails=0.5)
        case "peaks":
            shape = np.sum(
                [dice.uniform(0.3, 1) * peak(dice, phase, 0.02, 0.15) for _ in range(dice.integers(1, 4))], 0
            )
        case _:
            shape = np.tanh(
                dice.log_uniform(2, 20) * (np.sin(2 * np.pi * (phase + dice.random())) + dice.uniform(-0.6, 0.6))
            )
            shape += 0.3 * peak(dice, phase, 0.03, 0.15)
    shape = shape - shape.sum() / points
    return shape / (math.sqrt(shape @ shape / points) + 1e-9)


def stock_shape(dice: Dice, period: float) -> np.ndarray:
    """A shape from a fixed stock. Minor parts need less variety, and drawing shapes is the generator's main cost."""
    return _stock_shape(round(period) if period <= 30 else 96, int(dice.random() * STOCK_SIZE))


@functools.cache
def _stock_shape(period: int, index: int) -> np.ndarray:
    return draw_shape(Dice(np.random.PCG64((period, index))), period)


def peak(dice: Dice, phase: np.ndarray, narrowest: float, widest: float) -> np.ndarray:
    """A bump of height 1 at a random phase; widths are in cycles."""
    distance = (phase - dice.random() + 0.5) % 1 - 0.5
    return np.exp(-0.5 * (distance / dice.log_uniform(narrowest, widest)) ** 2)


def repeat(shape: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """The shape's value at times counted in cycles."""
    return np.interp(
        (cycles - np.floor(cycles)) * len(shape), np.arange(len(shape) + 1.0), np.concatenate([shape, shape[:1]])
    )


def by_cycle(dice: Dice, cycles: np.ndarray, memory: float) -> np.ndarray:
    """A factor of unit size that changes smoothly from one cycle to the next."""
    count = int(cycles[-1]) + 3
    return np.interp(cycles + dice.random(), np.arange(count), dice.wander(count, memory))


def draw_season(dice: Dice, cycles: np.ndarray, period: float, weekly: bool) -> np.ndarray:
    """A season of about unit size."""
    shape = draw_shape(dice, period)
    season = repeat(shape, cycles)
    if dice.chance(0.7):
        season = season * np.exp(dice.log_uniform(0.02, 0.4) * by_cycle(dice, cycles, dice.log_uniform(0.5, 30)))
    if dice.chance(0.75):
        drift, memory = dice.log_uniform(0.03, 0.6), dice.log_uniform(1, 40)
        for _ in range(3):
            season += drift * by_cycle(dice, cycles, memory) * repeat(stock_shape(dice, period), cycles)
    if not weekly:
        return season

    # Days change where the pattern is low, as they do at night.
    day = np.floor(cycles - shape.argmin() / len(shape) + dice.integers(7)).astype(int) % 7
    rest = np.array([0, 0, 0, 0, 0, dice.uniform(0.3, 1), 1])[day]
    contrast = dice.log_uniform(0.1, 0.9)
    season -= contrast * rest * (season - dice.uniform(0.3, 1) * shape.min())
    season += contrast * dice.random() * rest * repeat(stock_shape(dice, period), cycles)
    return season + dice.log_uniform(0.01, 0.3) * repeat(dice.standard_normal(7), cycles / 7)


def recurring_spikes(dice: Dice, cycles: np.ndarray, period: float) -> np.ndarray:
    """Spikes that keep their phase but vary in height, and may skip a cycle: signal, unlike stray ones."""
    narrowest = max(0.4 / period, 0.005)
    count = int(cycles[-1]) + 1
    heights = np.exp(dice.uniform(0.05, 0.8) * dice.standard_normal(count)) * (
        dice.random(count) < dice.uniform(0.5, 1.3)
    )
    return heights[cycles.astype(int)] * peak(dice, cycles, narrowest, max(narrowest, 0.04))
