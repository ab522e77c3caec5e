"""The spectral tests that confirm a season or find one, for many series at once.

One test confirms every candidate. A true cycle puts lines into the spectrum at its harmonics, whereas noise, trends
and random walks have smooth spectra. So the power at each harmonic is compared with the power just beside it.

Evidence is -log of the chance that a series without the cycle would look as periodic. Shapes: R rows, one a series.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np
from numpy import fft

MAX_CYCLES = 56
MAX_PHASES = 24
MAX_HARMONICS = 4
MAX_NEIGHBOURS = 8  # on each side of a harmonic
MAX_PERIODOGRAM_STEPS = 2048
# Readings handled at once: enough to spread the cost of each NumPy call, few enough to stay in the processor's cache.
READINGS_AT_ONCE = 2**14

Shape = TypeVar("Shape", bound=Hashable)


class Signal(NamedTuple):
    """The observed values of one target, at sorted times."""

    times: np.ndarray
    values: np.ndarray
    spacing: float

    @property
    def span(self) -> float:
        return self.times.item(-1) - self.times.item(0)


@cache
def fast_length(size: int) -> int:
    """The least length from `size` on with no prime factor above 5. SciPy has this, but takes too long to import."""
    odd_parts = (3**i * 5**j for i in range(size.bit_length()) for j in range(size.bit_length() // 2 + 1))
    return min(odd << (-(-size // odd) - 1).bit_length() for odd in odd_parts)


def evidence_of_cycles(signals: Sequence[Signal], periods: Sequence[float]) -> np.ndarray:
    """For each signal, the evidence that it repeats with its period."""
    shapes = [
        (
            min(MAX_CYCLES, int((signal.span + signal.spacing) / period + 1e-6)),
            min(MAX_PHASES, max(2, round(period / signal.spacing))),
        )
        for signal, period in zip(signals, periods, strict=True)
    ]
    evidence = np.zeros(len(signals))
    for (cycles, phases), rows in group_by_shape(shapes, signals):
        if cycles >= 2:
            grids = _resample([signals[row] for row in rows], [periods[row] / phases for row in rows], cycles * phases)
            evidence[rows] = _evidence(grids, cycles, phases)
    return evidence


def periodogram_seasons(signals: Sequence[Signal], needed: float) -> list[float | None]:
    """For each signal, the season at the peak of its periodogram, if that has the evidence `needed`."""
    sizes = [min(MAX_PERIODOGRAM_STEPS, round(signal.span / signal.spacing) + 1) for signal in signals]
    seasons: list[float | None] = [None] * len(signals)
    for size, rows in group_by_shape(sizes, signals):
        if size < 12:
            continue
        grids = _whiten(_resample([signals[row] for row in rows], [signals[row].spacing for row in rows], size))
        # A peak no higher than noise has is spared the fine search.
        peaked = _power(fft.rfft(grids)).max(axis=1) > (1 + math.log(size)) * np.square(grids).sum(axis=1)
        padded = fast_length(8 * size)
        powers = _power(fft.rfft(grids[peaked], padded))
        slowest = math.ceil(2.9 * padded / size)  # about three cycles must fit
        periods = padded / (slowest + powers[:, slowest:].argmax(axis=1))  # in steps

        rows = np.compress(peaked, rows).tolist()
        chosen = [signals[row] for row in rows]
        evidence = evidence_of_cycles(chosen, (periods * [signal.spacing for signal in chosen]).tolist())
        for row, power, period, found in zip(rows, powers, periods, evidence, strict=True):
            # The peak was the best of many frequencies, so it needs that much more evidence.
            if found >= needed + math.log(size):
                seasons[row] = signals[row].spacing * _fundamental(period, power, size, padded)
    return seasons


def strongest_periods(signals: Sequence[Signal]) -> np.ndarray:
    """The period at the peak of each coarse periodogram, untested, and the length of record that it read: (R, 2)."""
    sizes = [min(MAX_PERIODOGRAM_STEPS, round(signal.span / signal.spacing) + 1) for signal in signals]
    found = np.zeros((len(signals), 2))
    for size, rows in group_by_shape(sizes, signals):
        if size >= 12:
            spacings = np.array([signals[row].spacing for row in rows])
            grids = _whiten(_resample([signals[row] for row in rows], spacings.tolist(), size))
            cycles = 3 + _power(fft.rfft(grids))[:, 3:].argmax(axis=1)
            found[rows] = ((size - 1) * spacings)[:, None] / np.stack([cycles, np.ones_like(cycles)], 1)
    return found


def refine_period(signal: Signal, period: float) -> float:
    """The nearby period at whose multiples a long record repeats best. A small error would grow with every cycle."""
    step = max(signal.spacing, period / 2000)
    size = min(round(signal.span / step) + 1, round(40 * period / step))
    grid = _resample([signal], [step], size)[0]
    spectrum = fft.rfft(grid - grid.mean(), fast_length(2 * size))
    # Zeros beyond the spectrum interpolate the lags to a quarter of a step.
    matches = fft.irfft(_power(spectrum), 8 * (len(spectrum) - 1))[: 4 * size] / (size - np.arange(4 * size) / 4)
    multiples = np.arange(1, max(1, int(0.6 * size * step / period)) + 1)
    tried = period * (1 + np.linspace(-1, 1, 201) * min(0.02, 0.25 / multiples[-1]))
    scores = np.interp(np.outer(tried, multiples) * 4 / step, np.arange(4 * size), matches).sum(axis=1)
    best = float(tried[scores.argmax()])
    whole = round(best / signal.spacing) * signal.spacing
    return whole if abs(best - whole) * multiples[-1] < max(0.25 * signal.spacing, 0.002 * period) else best


def group_by_shape(shapes: Sequence[Shape], signals: Sequence[Signal]) -> Iterator[tuple[Shape, list[int]]]:
    """The rows that share each shape, a few at a time."""
    groups = defaultdict(list)
    for row, shape in enumerate(shapes):
        groups[shape].append(row)
    for shape, rows in groups.items():
        count = max(1, READINGS_AT_ONCE // max(len(signals[row].times) for row in rows))
        for start in range(0, len(rows), count):
            yield shape, rows[start : start + count]


def _resample(signals: Sequence[Signal], steps: Sequence[float], size: int) -> np.ndarray:
    """The latest `size` steps on even grids (R, size), free of scale, with spikes tamed and gaps bridged by lines."""
    positions, deviations = [], []
    for (times, values, _), step in zip(signals, steps, strict=True):
        end = times.item(-1)
        start = times.searchsorted(end - (size - 0.5) * step, side="right")
        middle = (len(times) - start) // 2
        deviations.append(values[start:] - np.partition(values[start:], middle)[middle])
        positions.append((times[start:] - end) / step)
    lengths = np.array([len(part) for part in positions])
    starts, position, value = lengths.cumsum() - lengths, np.concatenate(positions), np.concatenate(deviations)
    scales = 2 * np.add.reduceat(np.abs(value), starts) / lengths
    value = np.arcsinh(value / np.where(scales > 0, scales, 1.0).repeat(lengths))

    if (lengths == size).all() and (position.reshape(-1, size) == np.arange(1 - size, 1)).all():
        return value.reshape(-1, size)  # already on the grid

    # The rows lie end to end on one axis, so that a single pass averages and interpolates them all.
    offsets = size * np.arange(len(signals))
    cells = (position + (size - 0.5)).astype(np.intp) + offsets.repeat(lengths)
    position += (offsets + (size - 1)).repeat(lengths)
    counts = np.bincount(cells)
    filled = np.flatnonzero(counts)
    centres, means = (np.bincount(cells, weights)[filled] / counts[filled] for weights in (position, value))
    first, last = (centres[filled.searchsorted(cells[ends]), None] for ends in (starts, starts + lengths - 1))
    return np.interp((offsets[:, None] + np.arange(size)).clip(first, last), centres, means)


def _power(spectrum: np.ndarray) -> np.ndarray:
    return np.square(spectrum.real) + np.square(spectrum.imag)


def _evidence(grids: np.ndarray, cycles: int, phases: int) -> np.ndarray:
    # A trend leaves a jump where the transform joins the two ends. Take out the line through the same phase of the
    # first and the last cycle, which leaves the cycle itself alone.
    slopes = (grids[:, -phases:] - grids[:, :phases]).sum(axis=1, keepdims=True) / (phases * phases * (cycles - 1))
    spectrum = fft.rfft(grids - slopes * np.arange(cycles * phases))
    lines, neighbours, weights = _spectral_layout(cycles, phases)
    line_power, nearby_power = (_power(spectrum[:, at]) + 1e-9 for at in (lines, neighbours))  # hides rounding errors

    # Without a cycle each term is a standard exponential variable (an F test), and their sum a gamma variable.
    total = neighbours.shape[1] * (weights * np.log1p(line_power / nearby_power.sum(axis=2))).sum(axis=1)
    return total - np.log(sum(total**k / math.factorial(k) for k in range(len(lines))))


@cache
def _spectral_layout(cycles: int, phases: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices of the harmonics (K,) and of their neighbours (K, M), and the weight of each harmonic (K,)."""
    harmonics = np.arange(1, min(MAX_HARMONICS, phases // 2) + 1)
    offsets = np.arange(1, min(MAX_NEIGHBOURS, max(1, 2 * cycles // 3)) + 1)
    weights = np.where(2 * harmonics == phases, 0.5, 1.0)  # the Nyquist line has half the degrees of freedom
    neighbours = cycles * harmonics[:, None] + np.concatenate([-offsets, offsets])
    return cycles * harmonics, np.minimum(neighbours, cycles * phases - neighbours), weights  # mirrored past Nyquist


def _whiten(grids: np.ndarray) -> np.ndarray:
    """Take out what each value owes to the one before it, or the slowest wander would always be the peak."""
    grids = grids - grids.mean(axis=1, keepdims=True)
    energy, lagged = np.einsum("rt,rt->r", grids, grids), np.einsum("rt,rt->r", grids[:, 1:], grids[:, :-1])
    grids = grids[:, 1:] - (lagged / np.where(energy > 0, energy, 1.0)).clip(min=0)[:, None] * grids[:, :-1]
    return grids - grids.mean(axis=1, keepdims=True)


def _fundamental(period: float, power: np.ndarray, size: int, padded: int) -> float:
    """A peak may be a harmonic. The season is its first multiple at which the series repeats about as well as any."""
    multiples = period * np.arange(1, max(1, min(12, int(size / 3 / period))) + 1)
    repeats = np.cos(2 * np.pi / padded * np.outer(multiples, np.arange(len(power)))) @ power / power.sum()
    repeats /= 1 - multiples / size
    tolerance = max(0.1, 4 * (1 - repeats.max()) / math.sqrt(size))
    period = multiples[np.argmax(repeats >= repeats.max() - tolerance)]
    drift = abs(period - round(period)) * size / period**2  # in cycles over the whole record, if rounded
    return float(round(period) if drift < 0.2 else period)
