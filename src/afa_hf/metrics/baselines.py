"""Naive forecasts for readings at any times. `times` and `values` are (T,), in order, with none missing.

Their bands are the usual Gaussian ones: the rule's errors on the history, growing as a random walk.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from afa_hf.errors import InputError

# How many seasons seasonal naive looks back for a reading of the right phase.
SEASONS_BACK = 8


def naive(times: np.ndarray, values: np.ndarray, future: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """The last value, as quantiles (H, Q)."""
    span = times[-1] - times[0]
    rate = np.sum(np.diff(values) ** 2) / span if span > 0 else 0.0
    return _gaussian(np.full(len(future), values[-1]), rate * (future - times[-1]), levels)


def seasonal_naive(
    times: np.ndarray, values: np.ndarray, future: np.ndarray, levels: Sequence[float], season: float, spacing: float
) -> np.ndarray:
    """The latest reading of the same phase, as quantiles (H, Q). Failing one, the nearest to it a season back."""
    rows, seasons_back = same_phase(times, future, season, spacing)
    errors = seasonal_errors(times, values, season, spacing)
    variance = np.mean(errors**2) if len(errors) else 0.0
    return _gaussian(values[rows], variance * seasons_back, levels)


def same_phase(times: np.ndarray, future: np.ndarray, season: float, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The row (H,) that seasonal naive repeats at each future time, and how many seasons back it lies."""
    first = np.ceil((future - times[-1] - spacing / 2) / season).clip(min=1)
    seasons_back = first[:, None] + np.arange(SEASONS_BACK)
    rows, close = _nearest(times, future[:, None] - season * seasons_back, spacing)
    latest = np.arange(len(future)), close.argmax(axis=1)
    return rows[latest], seasons_back[latest]


def seasonal_errors(times: np.ndarray, values: np.ndarray, season: float | None, spacing: float) -> np.ndarray:
    """Each reading less the one a season before; where no such pairs exist, less the one just before."""
    if season:
        rows, close = _nearest(times, times - season, spacing)
        if close.any():
            return (values - values[rows])[close]
    return np.diff(values)


def seasonal_scale(history: np.ndarray, season_steps: int) -> float:
    """The scale of MASE for evenly spaced `history` (T,), where NaN is missing; 0 with fewer than two readings."""
    if season_steps < 1:
        raise InputError(f"season_length must be at least 1 step, not {season_steps}.")
    steps = np.flatnonzero(~np.isnan(history))
    return float(np.abs(seasonal_errors(steps, history[steps], season_steps, 1)).mean()) if len(steps) > 1 else 0.0


def _nearest(times: np.ndarray, wanted: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The row nearest each wanted time, and whether it is within half a step."""
    rows = np.searchsorted((times[1:] + times[:-1]) / 2, wanted)
    return rows, np.abs(times[rows] - wanted) <= spacing / 2


def _gaussian(mean: np.ndarray, variance: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    return mean[:, None] + np.sqrt(variance)[:, None] * ndtri(levels)
