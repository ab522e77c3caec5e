"""Find a sharp pattern, such as a machine's, by the lag at which a series' changes repeat.

Such a pattern spreads its power over so many harmonics that none stands out in a periodogram.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from afa_hf.data.time.spectra import Signal

MAX_STEPS = 4096
# Smooth motion correlates at all nearby lags alike, so only what stands above them counts.
NEARBY_LAGS = 9
MIN_CORRELATION, MIN_DEVIATIONS = 0.2, 6.0


def _correlations(signal: Signal) -> np.ndarray:
    """By lag in steps, up to a third of the record; 0 where it could be chance. Gaps are left out, not bridged."""
    slots = np.rint((signal.times - signal.times[-1]) / signal.spacing).clip(min=-MAX_STEPS).astype(int)
    grid = np.full(1 - slots[0], np.nan)
    grid[slots - slots[0]] = signal.values
    changes = np.diff(grid)
    is_known = ~np.isnan(changes)
    if is_known.sum() < 30 or not np.ptp(changes[is_known]):
        return np.zeros(1)
    # Ranks keep spikes from counting for more than any other change.
    ordered = np.sort(changes[is_known])
    ranks = (ordered.searchsorted(changes, "left") + ordered.searchsorted(changes, "right")) / len(ordered) - 1
    spectra = fft.rfft([ranks * is_known, is_known], size := fft.next_fast_len(2 * len(changes), real=True))
    products, pairs = fft.irfft(np.abs(spectra) ** 2, size)[:, : len(changes) // 3]
    pairs = pairs.clip(min=1)
    correlations = products / pairs / (products[0] / pairs[0])
    correlations -= ndimage.median_filter(correlations, NEARBY_LAGS).clip(min=0)
    correlations[: NEARBY_LAGS // 2] = correlations[-NEARBY_LAGS // 2 :] = 0
    return np.where(correlations * np.sqrt(pairs) > MIN_DEVIATIONS, correlations, 0.0)


def find_repeat(signal: Signal, known: Sequence[float]) -> float | None:
    """The cycle after which the changes repeat, unless they do so half as well after one of the `known` cycles."""
    correlations = _correlations(signal)
    lags = [round(cycle / signal.spacing) for cycle in known]
    explained = max((correlations[lag] for lag in lags if lag < len(correlations)), default=0.0)
    if correlations.max() < max(MIN_CORRELATION, 2 * explained):
        return None
    first = (correlations >= 0.8 * correlations.max()).argmax()
    peak = first + (np.diff(correlations[first:], append=0) <= 0).argmax()
    return float(peak * signal.spacing)
