"""Finds the strongest cycle in unevenly spaced readings. Shapes: B records, T readings, C channels."""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

# Uneven times reveal cycles shorter than their typical step: search up to this many for each step.
CYCLES_PER_STEP = 4
# Cells of the time grid in the shortest cycle, and frequencies for each that the record can resolve.
CELLS_PER_CYCLE, OVERSAMPLING = 8, 4
MAX_CELLS = 2**22
ALIAS_HEIGHT = 0.9


class Cycle(NamedTuple):
    frequency: float  # radians per step
    loading: np.ndarray  # (C,) complex and of unit length: each channel's share and phase
    variance: float  # that the cycle explains
    false_alarm: float  # about the chance of so high a peak in white noise


def strongest_cycle(times: np.ndarray, residuals: np.ndarray, observed: np.ndarray) -> Cycle:
    """The peak of the periodogram, averaged over records and channels.

    `times` (B, T) are in typical steps from each record's start; `residuals` (B, T, C) are 0 where not `observed`.
    Moving each reading to the nearest cell of a fine grid lets one FFT stand in for Lomb-Scargle's T^2 sums.
    """
    is_even = np.abs(times - times.round()).max() < 0.1
    finest = 1.0 if is_even else 1 / (CYCLES_PER_STEP * CELLS_PER_CYCLE)
    span = max(times.max(), 1.0)
    cell = max(finest, OVERSAMPLING * span / MAX_CELLS)
    size = fft.next_fast_len(int(OVERSAMPLING * (span / cell + 1)), real=True)
    frequencies = 2 * np.pi * fft.rfftfreq(size, cell)

    energy = np.square(residuals).sum(1)
    power = np.zeros_like(frequencies)
    for record, channel in zip(*np.nonzero(energy), strict=True):
        gridded = np.bincount((times[record] / cell).round().astype(int), residuals[record, :, channel], size)
        power += np.abs(fft.rfft(gridded)) ** 2 / energy[record, channel]
    highest = np.pi if is_even else 2 * np.pi / (CELLS_PER_CYCLE * cell)
    searched = (frequencies >= min(np.pi / span, highest / 2)) & (frequencies <= highest)
    power *= searched
    # Nearly even times give a cycle aliases of nearly its own height. The slowest of them is the likeliest.
    first = np.argmax(power >= (1.0 if is_even else ALIAS_HEIGHT) * power.max())
    peak = first + np.argmax(power[first : first + OVERSAMPLING])

    sums = (residuals * np.exp(-1j * frequencies[peak] * times)[..., None]).sum(1)
    amplitudes = 2 * sums / observed.sum(1).clip(1)
    eigenvalues, loadings = np.linalg.eigh(amplitudes.T @ amplitudes.conj() / len(times))
    # In white noise each of the summed powers is exponential.
    chance = special.gammaincc(max(1, np.count_nonzero(energy)), power[peak]) * searched.sum() / OVERSAMPLING
    return Cycle(float(frequencies[peak]), loadings[:, -1], float(eigenvalues[-1] / 2), float(chance))
