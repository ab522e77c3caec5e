"""Synthetic records for the denoiser, whose noise-free signal is known. Time is counted in steps."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import lfilter

from afa_hf.training.synthetic.dice import Dice
from afa_hf.training.synthetic.motion import draw_motion
from afa_hf.training.synthetic.schedule import uneven_times
from afa_hf.training.synthetic.seasonal_patterns import draw_season, recurring_spikes, repeat, stock_shape

# Steps in a season and in the longer cycle that goes with it, weighted. A season of 0 is any length.
CYCLES = {
    (24, 168): 30, (48, 336): 8, (96, 672): 6, (144, 1008): 3, (288, 2016): 5, (7, 365.25): 10,
    (12, 0): 6, (4, 0): 1, (52.18, 0): 5, (24.35, 0): 2, (365.25, 0): 3, (1440, 10080): 1.5, (0, 0): 12,
}  # fmt: skip


@dataclass(frozen=True)
class NoisyRecord:
    """Each array is (T,), and NaN where unknown."""

    times: np.ndarray
    cycles: tuple[float, float]  # as the model is told them; 0 for none
    readings: np.ndarray  # without faults
    second_readings: np.ndarray  # with noise of their own
    signal: np.ndarray
    variances: np.ndarray  # as the error bars state them; infinite where nothing was read


def draw_noisy_record(dice: Dice, length: int) -> NoisyRecord:
    season, long_cycle = dice.pick(CYCLES)
    if not season:
        season = dice.pick({round(dice.log_uniform(3, 100)): 1, dice.log_uniform(5, 300): 1})
    long_cycle = long_cycle or dice.pick({0: 1, 7 * season: 1})
    times, in_outage = _add_outages(dice, _draw_times(dice, length))
    signal = draw_motion(dice, times)
    is_seasonal = dice.chance(0.55)
    if is_seasonal:
        size = signal.std() * dice.log_uniform(0.3, 8) + dice.log_uniform(0.1, 1)
        pattern = size * _draw_pattern(dice, times, season, long_cycle)
        if dice.chance(0.25):
            # Like sunshine or traffic, where the weather acts in proportion to the pattern.
            pattern -= np.quantile(pattern, dice.uniform(0, 0.3))
            signal = pattern * np.exp(dice.log_uniform(0.05, 0.6) * _standardise(signal).clip(-3, 3))
        else:
            signal = signal + pattern
    record = _measure(dice, times, _respond(dice, _standardise(signal)), season if is_seasonal else 0)
    record.variances[in_outage] = np.inf
    stated = dice.pick({"right": 90, "none": 5, "wrong": 5} if is_seasonal else {"right": 1, "none": 1})
    wrong = dice.pick({season * dice.uniform(0.97, 1.03): 1, dice.log_uniform(3, 100): 1, 2 * season: 1})
    return replace(record, cycles={"right": (season, long_cycle), "none": (0, 0), "wrong": (wrong, 7 * wrong)}[stated])


def _standardise(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / (values.std() + 1e-12)


def _draw_times(dice: Dice, length: int) -> np.ndarray:
    match dice.pick({"even": 66, "uneven": 22, "exponential": 7, "ticks": 5}):
        case "even":
            return np.arange(length, dtype=float)
        case "uneven":
            return np.maximum.accumulate(uneven_times(dice, length))
        case "exponential":
            return np.append(0, dice.exponential(1, length - 1).cumsum())
        case _:
            longest = dice.integers(2, 7)
            return np.append(0, dice.integers(1, longest + 1, length - 1).cumsum()) / (longest // 2 + 1)


def _add_outages(dice: Dice, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Perhaps pull a few rows far apart, to ask for estimates deep in a long gap. Also returns which rows they are."""
    steps, in_outage = np.diff(times, prepend=0), np.zeros(len(times), bool)
    for start in dice.integers(1, len(times), dice.pick({0: 17, 1: 2, 3: 1})):
        rows = slice(start, start + dice.integers(1, 10))
        steps[rows] = round(dice.log_uniform(4, 300))
        in_outage[rows] = True
    return steps.cumsum(), in_outage


def _draw_pattern(dice: Dice, times: np.ndarray, season: float, long_cycle: float) -> np.ndarray:
    cycles = times / season
    if dice.chance(0.15):
        pattern = np.sum(
            [dice.normal() / k**2 * np.sin(2 * np.pi * (k * cycles + dice.random())) for k in (1, 2, 3)], 0
        )
    else:
        pattern = draw_season(dice, cycles, season, weekly=long_cycle == 7 * season and dice.chance(0.6))
    if long_cycle > 7 * season and dice.chance(0.6):
        pattern = pattern * dice.log_uniform(0.02, 2) + repeat(stock_shape(dice, long_cycle), times / long_cycle)
    if dice.chance(0.1):
        pattern = pattern + dice.pick({1: 3, -1: 1}) * dice.log_uniform(1, 10) * recurring_spikes(dice, cycles, season)
    return _standardise(pattern)


def _respond(dice: Dice, signal: np.ndarray) -> np.ndarray:
    match dice.pick({"linear": 75, "exponential": 15, "floor": 7, "ceiling": 3}):
        case "exponential":
            return _standardise(np.exp(dice.uniform(0.3, 1.2) * signal.clip(-4, 4)))
        case "floor":
            return np.maximum(signal - dice.uniform(-1.2, 0.5), 0)
        case "ceiling":
            return np.minimum(signal - dice.uniform(0, 1.3), 0)
    return signal


def _measure(dice: Dice, times: np.ndarray, signal: np.ndarray, season: float) -> NoisyRecord:
    """Read a signal of about unit size twice."""
    length = len(times)
    variances = np.full(length, np.nan)
    change = np.abs(np.diff(signal)).mean() + 1e-3
    size = np.full(length, min(change * dice.pick({dice.log_uniform(0.4, 10): 3, dice.log_uniform(0.02, 0.5): 2}), 3.0))
    if dice.chance(0.25):
        size *= np.exp(dice.uniform(0.2, 0.8) * dice.wander(length, dice.log_uniform(10, 300)))
    if dice.chance(0.06):
        size[dice.integers(length) :] *= dice.log_uniform(0.15, 6)
    if season and dice.chance(0.2):
        size *= np.exp(dice.uniform(0.1, 0.7) * repeat(stock_shape(dice, season), times / season).clip(-2, 2))
    if dice.chance(0.25):
        height = signal - signal.min() + dice.log_uniform(1e-3, 1)
        size *= (height / height.mean()) ** dice.uniform(0.5, 1)
    elif dice.chance(0.7):
        size *= signal != 0  # at a floor or a ceiling

    kind = dice.pick({"plain": 72, "error bars": 14, "skewed": 7, "counts": 7})
    noise = dice.shocks(2 * length, heavy_tails=0.25).reshape(2, -1)
    if kind == "error bars":
        size = (size + 1e-4) * np.exp(dice.uniform(0, 1) * dice.shocks(length).clip(-3, 4))
        variances = np.square(size * dice.pick({1.0: 2, dice.log_uniform(0.3, 1.2): 1}))
        size = np.hypot(size, np.median(size) * dice.pick({0.0: 3, dice.log_uniform(0.2, 2): 1}))
    elif kind == "skewed":
        skew = dice.uniform(0.2, 0.9)
        noise = np.expm1(skew * dice.standard_normal((2, length))) / skew
    readings = signal + size * noise
    if kind == "counts":
        signal = dice.log_uniform(0.3, 100) * (signal - signal.min() + dice.log_uniform(0.01, 2))
        readings = dice.poisson(signal, (2, length)).astype(float)
    elif dice.chance(0.15):
        resolution = (change + np.median(size)) * dice.log_uniform(0.2, 3)
        readings = np.round(readings / resolution) * resolution
    if dice.chance(0.06):
        signal = signal.copy()
        for start in dice.integers(length, size=1 + length // 300):  # the sensor sticks
            stuck = slice(start, start + round(dice.log_uniform(5, 80)))
            signal[stuck] = readings[:, stuck] = readings[0, start]
    return NoisyRecord(times, (0, 0), readings[0], readings[1], signal, variances)


def add_faults(dice: Dice, readings: np.ndarray) -> np.ndarray:
    """The readings, perhaps with stray spikes, some of which last a few rows."""
    if not dice.chance(0.4):
        return readings
    length = len(readings)
    spread, change = np.nanstd(readings), np.nanmean(np.abs(np.diff(readings)))
    size = dice.pick({spread * dice.log_uniform(1.5, 10): 6, change * dice.log_uniform(4, 40): 4, 300 * spread: 0.3})
    signs = np.where(dice.random(length) < dice.pick({0.5: 6, 1.0: 2, 0.0: 1}), 1, -1)
    heights = np.abs(dice.standard_normal(length)) if dice.chance(0.35) else dice.uniform(0.5, 1.5, length)
    spikes = (dice.random(length) < dice.log_uniform(0.004, 0.13)) * signs * size * heights
    if dice.chance(0.1):
        spikes = lfilter(np.ones(dice.integers(2, 4)), [1], spikes * (dice.random(length) < 0.4))
    return readings + spikes


def draw_gaps(dice: Dice, length: int) -> np.ndarray:
    """(T,) true for the rows to hide: singly, in runs, and now and then at either end."""
    hidden = dice.random(length) < dice.pick({dice.uniform(0.02, 0.15): 9, dice.uniform(0.15, 0.6): 1})
    longest = min(dice.pick({8: 2, 26: 6, 60: 1.5, 200: 0.7}), length / 4)
    for _ in range(dice.poisson(dice.uniform(0.03, 0.25) * length / (1 + longest / 2))):
        run = math.ceil(dice.uniform(1, longest))
        start = dice.integers(-run + 1, length)
        hidden[max(start, 0) : start + run] = True
    if dice.chance(0.1):
        hidden[-math.ceil(dice.uniform(1, longest)) :] = True
    return hidden
