"""Find a sharp pattern, such as a machine's, by the lag at which a series' changes repeat.

Such a pattern spreads its power over so many harmonics that none stands out in a periodogram.
"""

from collections.abc import Sequence

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view

from afa_hf.data.time.spectra import Signal, fast_length

MAX_STEPS = 4096
# Smooth motion correlates at all nearby lags alike, so only what stands above them counts.
NEARBY_LAGS = 9
MIN_CORRELATION, MIN_DEVIATIONS = 0.2, 6.0
# A jump is a change of this many interquartile ranges. With fewer jumps, a few coincidences would pass for a cycle.
JUMP, MIN_JUMPS = 3.0, 12


def find_repeat(signal: Signal, known: Sequence[float]) -> float | None:
    """The cycle after which the changes repeat, unless they do so about as well after one of the `known` cycles."""
    slots = np.rint((signal.times - signal.times[-1]) / signal.spacing).clip(min=-MAX_STEPS).astype(int)
    grid = np.full(1 - slots[0], np.nan)
    grid[slots - slots[0]] = signal.values
    changes = np.diff(grid)  # gaps are left out, not bridged
    is_known = ~np.isnan(changes)
    ordered = np.sort(changes[is_known])
    if len(ordered) < 30 or ordered[-1] - ordered[0] <= 1e-12 * np.abs(signal.values).max():  # or only rounding
        return None
    lags = [lag for cycle in known if 1 < (lag := round(cycle / signal.spacing)) < len(changes) // 3]

    # Ranks keep spikes from counting for more than any other change, but they also hide a short pulse.
    ranks = (ordered.searchsorted(changes, "left") + ordered.searchsorted(changes, "right")) / len(ordered) - 1
    lag = _repeating_lag(ranks * is_known, is_known, lags, MIN_CORRELATION)
    low, middle, high = ordered[len(ordered) * np.arange(1, 4) // 4]
    jumps = np.where(np.abs(changes - middle) > JUMP * (high - low), np.sign(changes - middle), 0.0)
    if not lag and np.count_nonzero(jumps) >= MIN_JUMPS:
        lag = _repeating_lag(jumps, is_known, lags, 2 * MIN_CORRELATION)
    return float(lag * signal.spacing) or None


def _repeating_lag(scores: np.ndarray, is_known: np.ndarray, known: list[int], least: float) -> int:
    """In steps, up to a third of the record; 0 if no lag has a correlation of `least` beyond its neighbours'."""
    spectra = fft.rfft([scores, is_known], size := fast_length(4 * len(scores) // 3))
    products, pairs = fft.irfft(np.abs(spectra) ** 2, size)[:, : len(scores) // 3]
    pairs = pairs.clip(min=1)
    correlations = products / pairs / (products[0] / pairs[0])
    edge, best_known = NEARBY_LAGS // 2, correlations[known].max(initial=0.0)
    if correlations[edge:].max() < max(least, best_known):
        return 0
    nearby = np.sort(sliding_window_view(correlations, NEARBY_LAGS))[:, edge]
    peaks = np.pad(correlations[edge:-edge] - nearby.clip(min=0), edge)
    peaks[peaks * np.sqrt(pairs) <= MIN_DEVIATIONS] = 0
    if peaks.max() < max(least, 2 * peaks[known].max(initial=0.0)):
        return 0
    first = (peaks >= 0.8 * peaks.max()).argmax()
    lag = first + (np.diff(peaks[first:], append=0) <= 0).argmax()
    # A few coincidences can make one peak, but a cycle comes round again.
    recurs = 2 * lag + 1 >= len(peaks) - edge or peaks[2 * lag - 1 : 2 * lag + 2].max() > peaks[lag] / 2
    return int(lag) if recurs and correlations[lag] > best_known else 0
