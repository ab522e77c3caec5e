"""Find a sharp pattern, such as a machine's, by the lag at which a series' changes repeat.

Such a pattern spreads its power over so many harmonics that none stands out in a periodogram.
"""

from collections.abc import Sequence

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view

from afa_hf.data.time.spectra import Signal, fast_length, group_by_shape

MAX_STEPS = 4096
# Smooth motion correlates at all nearby lags alike, so only what stands above them counts.
NEARBY_LAGS = 9
MIN_CORRELATION, MIN_DEVIATIONS = 0.2, 6.0
JUMP = 3.0  # interquartile ranges of the changes
# Fewer large changes than this may match at a lag by coincidence.
MIN_MATCHES = 8


def find_repeats(signals: Sequence[Signal], known: Sequence[Sequence[float]]) -> list[float | None]:
    """The cycle after which each signal's changes repeat, unless they do so about as well after a `known` one."""
    sizes = [min(MAX_STEPS, round(signal.span / signal.spacing)) for signal in signals]
    repeats: list[float | None] = [None] * len(signals)
    for size, rows in group_by_shape(sizes, signals):
        if size <= MIN_DEVIATIONS**2:
            continue
        changes = np.stack([_changes(signals[row], size) for row in rows])
        is_known = ~np.isnan(changes)
        quartiles = is_known.sum(axis=1, keepdims=True) * np.arange(1, 4) // 4
        low, middle, high = np.take_along_axis(np.sort(changes), quartiles, 1).T[..., None]
        # The floor keeps rounding errors from passing for a pattern.
        spread = np.maximum(high - low, [[1e-9 * np.abs(signals[row].values).max() or 1.0] for row in rows])
        changes = np.where(is_known, (changes - middle) / spread, 0.0)
        jumps = np.sign(changes) * (np.abs(changes) > JUMP)
        jumps[np.count_nonzero(jumps, axis=1) <= MIN_MATCHES] = 0

        pairs = _lagged_products(is_known[:1] if is_known.all() else is_known).clip(min=1)
        # Clipping keeps spikes from counting for more than other changes, but it also hides a short pulse.
        for scores, least in ((changes.clip(-1, 1), MIN_CORRELATION), (jumps, 2 * MIN_CORRELATION)):
            if not scores.any():
                continue
            products = _lagged_products(scores)
            means = np.where(np.abs(products) < MIN_MATCHES, 0.0, products / pairs)
            correlations = means / (means[:, :1] + 1e-6)
            for index in np.flatnonzero(_may_peak(correlations, np.maximum(least, MIN_DEVIATIONS / pairs**0.5))):
                row, step = rows[index], signals[rows[index]].spacing
                lags = [lag for cycle in known[row] if 1 < (lag := round(cycle / step)) < size // 3]
                lag = _repeating_lag(correlations[index], pairs[index % len(pairs)], lags, least)
                repeats[row] = repeats[row] or lag * step or None
    return repeats


def _changes(signal: Signal, size: int) -> np.ndarray:
    """In each of the latest `size` steps. Gaps are left out as NaN, not bridged."""
    recent = slice(signal.times.searchsorted(signal.times[-1] - (size + 0.49) * signal.spacing), None)
    grid = np.full(size + 1, np.nan)
    grid[size + np.rint((signal.times[recent] - signal.times[-1]) / signal.spacing).astype(int)] = signal.values[recent]
    return grid[1:] - grid[:-1]


def _lagged_products(rows: np.ndarray) -> np.ndarray:
    """Their sums for each lag in steps, up to a third of the record."""
    size = fast_length(4 * rows.shape[1] // 3)
    return fft.irfft(np.abs(fft.rfft(rows, size)) ** 2, size)[:, : rows.shape[1] // 3]


def _may_peak(correlations: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Spares most rows the medians of `_repeating_lag`, which are no lower than the least of half their lags."""
    edge = NEARBY_LAGS // 2
    lowest = np.min([np.roll(correlations, shift, axis=1) for shift in range(-edge // 2, edge // 2 + 1)], axis=0)
    return (correlations - lowest.clip(min=0) >= least)[:, edge:].any(axis=1)


def _repeating_lag(correlations: np.ndarray, pairs: np.ndarray, known: list[int], least: float) -> int:
    """0 if no lag has a correlation of `least` beyond its neighbours'."""
    edge, best_known = NEARBY_LAGS // 2, correlations[known].max(initial=0.0)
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
