"""Find a series' season: a calendar cycle that the data confirm, else the peak of a periodogram, else none.

One test confirms every candidate. A true cycle puts lines into the spectrum at its harmonics, whereas noise, trends
and random walks have smooth spectra. So the power at each harmonic is compared with the power just beside it.
"""

import math
from functools import cache

import numpy as np
from scipy import fft, special

from afa_hf.data.clocks import Clock, NumberClock
from afa_hf.data.durations import DAY, WEEK, YEAR

# Evidence is -log of the chance that a series without the cycle would look as periodic.
ENOUGH_EVIDENCE = -math.log(0.002)
MAX_CYCLES = 56
MAX_PHASES = 24
MAX_HARMONICS = 4
MAX_NEIGHBOURS = 8  # on each side of a harmonic
MAX_TARGETS = 8
MAX_PERIODOGRAM_STEPS = 2048
# A week or a year of more steps than this is out of the model's sight, and only a slow change of level to it.
MAX_LONG_SEASON_STEPS = 800


def detect_season(times: np.ndarray, values: np.ndarray, spacing: float, clock: Clock) -> float | None:
    """The season of `values` (T, C) at sorted `times` (T,), in the clock's unit. One target's evidence is enough."""
    targets = []
    for column in values.T[:: math.ceil(values.shape[1] / MAX_TARGETS)]:
        observed = ~np.isnan(column)
        if np.count_nonzero(observed) >= 8:
            targets.append((times[observed], column[observed]))
    if not targets:
        return None
    needed = ENOUGH_EVIDENCE + math.log(len(targets))

    for rivals in _calendar_cycles(clock, spacing):
        evidence = {cycle: max(_evidence(*target, cycle, spacing) for target in targets) for cycle in rivals}
        if evidence and max(evidence.values()) > needed + math.log(len(rivals)):
            return max(evidence, key=evidence.__getitem__)
    for target in targets:
        if season := _periodogram_season(*target, spacing, needed):
            return season
    return None


def _calendar_cycles(clock: Clock, spacing: float) -> list[list[float]]:
    """Groups of rival cycles. A day comes first because the model sees a week of days by itself."""
    if isinstance(clock, NumberClock):
        return []
    day, week, year = (clock.from_seconds(cycle) for cycle in (DAY, WEEK, YEAR))
    return [
        [day] if day >= 2 * spacing else [],
        [cycle for cycle in (week, year) if 2 <= cycle / spacing <= MAX_LONG_SEASON_STEPS],
    ]


def _resample(times: np.ndarray, values: np.ndarray, step: float, size: int) -> np.ndarray:
    """The latest `size` steps on an even grid, free of scale, with spikes tamed and gaps bridged by straight lines."""
    start = np.searchsorted(times, times[-1] - (size - 0.5) * step, side="right")
    positions, values = (times[start:] - times[-1]) / step + (size - 1), values[start:]
    values = values - np.partition(values, len(values) // 2)[len(values) // 2]
    values = np.arcsinh(values / (2 * np.abs(values).sum() / len(values) or 1.0))
    cells = (positions + 0.5).astype(np.intp)
    counts = np.bincount(cells)
    filled = counts > 0
    centres, means = (np.bincount(cells, weights)[filled] / counts[filled] for weights in (positions, values))
    return np.interp(np.arange(size), centres, means)


def _evidence(times: np.ndarray, values: np.ndarray, period: float, spacing: float) -> float:
    phases = min(MAX_PHASES, max(2, round(period / spacing)))
    cycles = min(MAX_CYCLES, int((times[-1] - times[0] + spacing) / period + 1e-6))
    if cycles < 2:
        return 0.0
    grid = _resample(times, values, period / phases, cycles * phases)
    # A trend leaves a jump where the transform joins the two ends. Take out the line through the same phase of the
    # first and the last cycle, which leaves the cycle itself alone.
    slope = (grid[-phases:].sum() - grid[:phases].sum()) / (phases * phases * (cycles - 1))
    power = np.abs(fft.fft(grid - slope * np.arange(len(grid)))) ** 2 + 1e-9  # the floor hides rounding errors

    lines, neighbours, weights = _spectral_layout(cycles, phases)
    ratios = power[lines] / power[neighbours].sum(axis=1)
    # Without a cycle each term is a standard exponential variable (an F test), and their sum a gamma variable.
    total = neighbours.shape[1] * float(weights @ np.log1p(ratios))
    chance = special.gammaincc(len(lines), total)
    return -math.log(chance) if chance > 0 else total


@cache
def _spectral_layout(cycles: int, phases: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices of the harmonics (K,) and of their neighbours (K, M), and the weight of each harmonic (K,)."""
    harmonics = np.arange(1, min(MAX_HARMONICS, phases // 2) + 1)
    offsets = np.arange(1, min(MAX_NEIGHBOURS, max(1, 2 * cycles // 3)) + 1)
    weights = np.where(2 * harmonics == phases, 0.5, 1.0)  # the Nyquist line has half the degrees of freedom
    return cycles * harmonics, cycles * harmonics[:, None] + np.concatenate([-offsets, offsets]), weights


def _periodogram_season(times: np.ndarray, values: np.ndarray, spacing: float, needed: float) -> float | None:
    size = min(MAX_PERIODOGRAM_STEPS, round((times[-1] - times[0]) / spacing) + 1)
    if size < 12:
        return None
    grid = _resample(times, values, spacing, size)
    grid -= grid.mean()
    # Take out what each value owes to the one before it, or the slowest wander would always be the peak.
    grid = grid[1:] - max(0.0, grid[1:] @ grid[:-1] / (grid @ grid or 1.0)) * grid[:-1]
    grid -= grid.mean()
    if np.abs(fft.rfft(grid)).max() ** 2 <= (1 + math.log(size)) * (grid @ grid):
        return None  # no higher a peak than noise has, so spare the fine search
    padded = fft.next_fast_len(8 * size, real=True)
    power = np.abs(fft.rfft(grid, padded)) ** 2
    slowest = math.ceil(2.9 * padded / size)  # about three cycles must fit
    period = padded / (slowest + power[slowest:].argmax())  # in steps

    # The peak was the best of many frequencies, so it needs that much more evidence.
    if _evidence(times, values, period * spacing, spacing) < needed + math.log(size):
        return None

    # The peak may be a harmonic. The season is its first multiple at which the series repeats about as well as at any.
    multiples = period * np.arange(1, max(1, min(12, int(size / 3 / period))) + 1)
    repeats = np.cos(2 * np.pi / padded * np.outer(multiples, np.arange(len(power)))) @ power / power.sum()
    repeats /= 1 - multiples / size
    tolerance = max(0.1, 4 * (1 - repeats.max()) / math.sqrt(size))
    period = multiples[np.argmax(repeats >= repeats.max() - tolerance)]
    drift = abs(period - round(period)) * size / period**2  # in cycles over the whole record, if rounded
    return float(spacing * (round(period) if drift < 0.2 else period))
