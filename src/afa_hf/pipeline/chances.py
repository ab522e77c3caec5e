"""Chances of passing a limit, and sample paths. Shapes: H times or periods, S samples.

The model's quantiles are continuous. Where a series only ever counts, or rests at zero, both respect that.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from afa_hf.data.quantities.kinds import ANGLE
from afa_hf.data.series import Series
from afa_hf.transforms.distributions import Distribution

# Levels that are evenly spaced in normal scores, so that the tails are as finely resolved as the middle.
_LEVELS = np.vectorize(NormalDist().cdf)(np.linspace(-4, 4, 257))


def chance_name(limit: float) -> str:
    return f"p_above_{limit:.15g}"


def chances(
    forecast: Distribution, series: Series, limits: Sequence[float], totals: np.ndarray | None
) -> dict[str, np.ndarray]:
    """(H,) for each limit. `totals` are samples (H, S) of each period's, if those are asked about."""
    edges = {chance_name(limit): _edge(series, limit) for limit in limits}
    if totals is not None or series.profile.quantity.kind == ANGLE:  # an angle's quantiles may pass the wrap
        paths = forecast.sample_paths() if totals is None else totals
        return {name: (paths > edge).mean(axis=1) for name, edge in edges.items()}
    quantiles = forecast.quantiles(_LEVELS.tolist())
    return {name: _share_above(quantiles, edge) for name, edge in edges.items()}


def samples(forecast: Distribution, series: Series, count: int, totals: np.ndarray | None) -> np.ndarray:
    """(H, S)"""
    paths = (forecast.sample_paths() if totals is None else totals)[:, :count]
    return paths.round() + 0.0 if _counts(series) else paths.copy()  # adding 0 turns -0 into 0


def _counts(series: Series) -> bool:
    readings, quantity = series.values[series.reading_rows], series.profile.quantity
    return not (readings % 1).any() and all(
        x in (-math.inf, math.inf) or x % 1 == 0 for x in (quantity.lower_bound, quantity.upper_bound)
    )


def _edge(series: Series, limit: float) -> float:
    """Halfway between the values that the series can take on either side of `limit`."""
    if _counts(series):
        return math.floor(limit) + 0.5
    readings = series.values[series.reading_rows]
    if series.profile.quantity.lower_bound == 0 <= limit and (readings == 0).any() and (readings > 0).any():
        return max(limit, readings[readings > 0].min() / 2)
    return limit


def _share_above(quantiles: np.ndarray, edge: float) -> np.ndarray:
    passed = np.count_nonzero(quantiles <= edge, axis=1)
    upper = passed.clip(1, len(_LEVELS) - 1)
    low, high = (quantiles[np.arange(len(quantiles)), column] for column in (upper - 1, upper))
    level = np.interp(upper - 1 + (edge - low) / np.where(high > low, high - low, np.inf), range(len(_LEVELS)), _LEVELS)
    return np.where(passed == 0, 1.0, np.where(passed == len(_LEVELS), 0.0, 1 - level))
