"""Find a cycle that is shorter than the gaps between readings. Only uneven times can reveal one.

Shapes: T readings, F frequencies.
"""

import math

import numpy as np

from afa_hf.data.time.spectra import Signal

MIN_READINGS, MAX_READINGS = 20, 300
CYCLES_PER_STEP = 16  # the fastest that is tried
OVERSAMPLING, MAX_FREQUENCIES = 4, 2**17
PEAKS_TRIED, HARMONICS = 16, 3
# The share of the variance between neighbouring readings that the cycle may leave unexplained.
MAX_UNEXPLAINED = 0.55
FALSE_ALARM = 0.01


def find_short_cycle(signal: Signal) -> float | None:
    """The period of the highest peak of the periodogram that a curve of a few harmonics confirms."""
    times, values = signal.times[-MAX_READINGS:] - signal.times[-1], signal.values[-MAX_READINGS:]
    count, span = len(times), -times.item(0)
    # On a grid, every short cycle looks like a long one.
    if count < MIN_READINGS or _is_on_a_grid(times, signal.spacing):
        return None
    low, high = np.sort(values)[[count // 20, -1 - count // 20]]
    values = values.clip(low - (high - low) / 4, high + (high - low) / 4)
    values = (values - values.mean()) / (values.std() or 1.0)
    neighbour_variance = np.square(np.diff(values)).mean() / 2
    if neighbour_variance < 0.5:  # the series wanders slowly, and a cycle could only mimic that
        return None

    resolution = 1 / (OVERSAMPLING * span)
    power = _periodogram(times, values, resolution, min(CYCLES_PER_STEP / signal.spacing / resolution, MAX_FREQUENCIES))
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    if len(peaks) <= PEAKS_TRIED:
        return None
    peaks = peaks[np.argpartition(-power[peaks], PEAKS_TRIED)[:PEAKS_TRIED]]
    best = peaks.astype(float)
    for offsets in (np.array([-0.4, 0, 0.4]), np.linspace(-0.5, 0.5, 21)):
        tried = (best[:, None] + offsets).ravel()
        unexplained = _unexplained(times, values, tried * resolution)
        best = tried[[unexplained.argmin()]]

    # About the chance that the best of so many curves fits noise as well.
    free, least = count - 2 * HARMONICS - 1, max(unexplained.min(), 1e-12)
    log_chance = (
        math.log(len(power)) + free / 2 * math.log(least) + (HARMONICS - 1) * math.log(1 + free / 2 * (1 - least)) - 0.7
    )
    period = 1 / (best.item() * resolution)
    is_confirmed = log_chance < math.log(FALSE_ALARM) and least < MAX_UNEXPLAINED * min(neighbour_variance, 1)
    return period if is_confirmed and period < 2 * signal.spacing else None


def _is_on_a_grid(times: np.ndarray, spacing: float) -> bool:
    """Whether nearly all steps are multiples of some whole fraction of `spacing`."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not len(steps):
        return True
    multiples = steps / (spacing / np.arange(1, 4 * CYCLES_PER_STEP)[:, None])
    return bool(((np.abs(multiples - np.rint(multiples)) < 1e-4).mean(axis=1) > 0.9).any())


def _periodogram(times: np.ndarray, values: np.ndarray, resolution: float, count: float) -> np.ndarray:
    """The power at the first `count` multiples of `resolution`, or a few more.

    Each frequency is a coarse one plus a fine one, so all the sums over readings are one matrix product.
    """
    side = math.ceil(math.sqrt(count))
    fine, coarse = (
        (2 * np.pi * (np.outer(np.arange(side), times * unit) % 1)).astype(np.float32)
        for unit in (resolution, side * resolution)
    )
    sums = ((np.cos(coarse) + 1j * np.sin(coarse)) * values.astype(np.float32)) @ (np.cos(fine) + 1j * np.sin(fine)).T
    return (np.square(sums.real) + np.square(sums.imag)).ravel()


def _unexplained(times: np.ndarray, values: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """The variance (F,) that is left by a constant and `HARMONICS` harmonics of each frequency."""
    phases = (2 * np.pi * (np.outer(frequencies, times) % 1)).astype(np.float32)
    angles = phases[:, None] * np.arange(HARMONICS + 1, dtype=np.float32)[:, None]
    basis = np.concatenate([np.cos(angles), np.sin(angles[:, 1:])], 1).astype(np.float64)
    moments = basis @ values[:, None]
    fitted = np.linalg.solve(basis @ basis.mT + 0.05 * np.eye(basis.shape[1]), moments)
    return 1 - (fitted * moments).sum((1, 2)) / len(values)
