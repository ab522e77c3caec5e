"""Generated series of a known kind: true totals, angles and bounded series, and levels that look like them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Generator = np.random.Generator
TRAFFIC = np.array([8, 5, 4, 5, 12, 40, 150, 290, 260, 110, 90, 95, 110, 99, 99, 150, 270, 300, 140, 70, 50, 35, 22, 9])


class Family(NamedTuple):
    kind: str
    column: str
    freq: str
    length: int
    horizon: int
    make: Callable[[Generator, int], np.ndarray]  # the history and its future
    damage: Callable[[Generator, np.ndarray], np.ndarray] = lambda rng, values: values  # of the history alone


def meter(rng: Generator, count: int) -> np.ndarray:
    return 5000 + rng.gamma(2, 5, count).cumsum()


def swapped_meter(rng: Generator, count: int) -> np.ndarray:
    used, swap = rng.normal(240, 25, count), rng.integers(count // 3, count // 2 + 2)
    return np.append(20000 + used[:swap].cumsum(), used[swap:].cumsum()).round()


def jittery_meter(rng: Generator, count: int) -> np.ndarray:
    used = np.where(rng.random(count) < 0.04, -0.01, rng.gamma(2, 0.2, count).round(2))
    return np.append(8000 + used[: count * 3 // 4].cumsum(), used[count * 3 // 4 :].cumsum())


def bin_level(spread: float) -> Callable[[Generator, int], np.ndarray]:
    def make(rng: Generator, count: int) -> np.ndarray:
        values, level, full = [], 5.0, 90.0
        for step in rng.gamma(4, 0.25, count):
            level, full = (5.0, rng.normal(90, spread)) if level + step > full else (level + step, full)
            values.append(level)
        return np.array(values)

    return make


def reset_every(steps: int) -> Callable[[Generator, int], np.ndarray]:
    return lambda rng, count: rng.gamma(4, 0.25, (count // steps + 1, steps)).cumsum(axis=1).ravel()[:count]


def growth(rate: float, noise: float) -> Callable[[Generator, int], np.ndarray]:
    return lambda rng, count: 1000 * (1 + rate) ** np.arange(count) * rng.normal(1, noise, count)


def wind(mean: float, spread: float) -> Callable[[Generator, int], np.ndarray]:
    def make(rng: Generator, count: int) -> np.ndarray:
        veer = np.convolve(rng.normal(0, spread / 24**0.5, count + 23), np.ones(24), "valid")
        return (mean + veer + rng.normal(0, spread / 4, count)) % 360

    return make


def wave(rng: Generator, count: int) -> np.ndarray:
    return 9 - np.cos(np.arange(count) / 3) + rng.normal(0, 0.03, count)


def traffic(rng: Generator, count: int) -> np.ndarray:
    return rng.poisson(np.resize(TRAFFIC, count))


def vibration(rng: Generator, count: int) -> np.ndarray:
    return np.abs(rng.normal(20, 8, count))


def machine(rng: Generator, count: int) -> np.ndarray:
    return np.where(np.arange(count) // 12 % 2, rng.normal(350, 3, count), np.abs(rng.normal(0, 2, count)))


def solar(rng: Generator, count: int) -> np.ndarray:
    return (6000 * np.sin(np.arange(count) * np.pi / 12) * rng.uniform(0.7, 1.1, count)).clip(0, 4600)


def misread(row: int, factor: float) -> Callable[[Generator, np.ndarray], np.ndarray]:
    return lambda rng, values: np.where(np.arange(len(values)) == row % len(values), factor * values, values)


def corrected(rng: Generator, values: np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(values)) % 30 == 15, np.roll(values, 1) - 1, values)


def spiked(rng: Generator, values: np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(values)) == rng.integers(len(values) - 1), 358, values)


# Most columns are called "y", so that the readings have to decide.
FAMILIES = {
    "meter": Family("total", "y", "D", 200, 14, meter),
    "meter, 15 readings": Family("total", "y", "MS", 15, 6, meter),
    "meter, 8 readings": Family("total", "meter", "MS", 8, 6, meter),
    "meter with corrections": Family("total", "y", "D", 200, 14, meter, corrected),
    "meter, last reading tenfold": Family("total", "y", "D", 200, 14, meter, misread(-1, 10)),
    "meter, one reading negative": Family("total", "y", "D", 200, 14, meter, misread(100, -1)),
    "meter swapped, 18 readings": Family("total", "y", "MS", 18, 6, swapped_meter),
    "meter with jitter and a reset": Family("total", "y", "h", 500, 48, jittery_meter),
    "meter that rolls over": Family("total", "y", "D", 350, 60, lambda rng, count: meter(rng, count) % 1000),
    "count of rare events": Family("total", "y", "D", 300, 28, lambda rng, count: rng.poisson(0.1, count).cumsum()),
    "bin emptied at 90%": Family("total", "fill %", "h", 500, 72, bin_level(0)),
    "bin emptied near 90%": Family("total", "y", "h", 500, 72, bin_level(3)),
    "energy today": Family("level", "kwh", "h", 250, 48, reset_every(24)),
    "energy this week": Family("level", "y", "D", 100, 14, reset_every(7)),
    "growing revenue": Family("level", "revenue", "MS", 21, 6, growth(0.02, 0.003)),
    "smooth growth": Family("level", "y", "MS", 36, 6, growth(0.02, 0.003)),
    "noisy growth": Family("level", "y", "MS", 48, 6, growth(0.02, 0.015)),
    "random walk with drift": Family("level", "y", "D", 200, 14, lambda rng, n: 100 + rng.normal(1, 1, n).cumsum()),
    "short rise of a wave": Family("level", "y", "h", 9, 6, wave),
    "north wind": Family("angle", "y", "h", 300, 12, wind(0, 25)),
    "north-east wind": Family("angle", "wind direction", "h", 300, 12, wind(45, 30)),
    "wind with a bad reading": Family("angle", "y", "h", 300, 12, wind(0, 25), misread(100, 1000)),
    "turning steadily": Family("angle", "y", "h", 200, 24, lambda rng, count: rng.normal(5, 1, count).cumsum() % 360),
    "traffic in one direction": Family("level", "direction", "h", 336, 24, traffic),
    "vibration with a spike": Family("level", "Bearing 2", "h", 200, 12, vibration, spiked),
    "machine at 0 or 350": Family("level", "y", "h", 300, 24, machine),
    "uniform up to 360": Family("level", "y", "h", 300, 12, lambda rng, count: rng.uniform(0, 360, count)),
    "clipped solar power": Family("level", "y", "h", 336, 24, solar),
}
