"""Scores of forecasts. Targets are (...,) and quantiles (..., Q); a NaN target is left out."""

from collections.abc import Sequence

import numpy as np

DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)


def mean_absolute_error(forecasts: np.ndarray, targets: np.ndarray) -> float:
    return _mean(np.abs(forecasts - targets), ~np.isnan(targets))


def mean_squared_error(forecasts: np.ndarray, targets: np.ndarray) -> float:
    return _mean((forecasts - targets) ** 2, ~np.isnan(targets))


def symmetric_mean_absolute_percentage_error(forecasts: np.ndarray, targets: np.ndarray) -> float:
    """From 0 to 2. A forecast of 0 for a target of 0 has no error."""
    size = (np.abs(forecasts) + np.abs(targets)) / 2
    return _mean(np.abs(forecasts - targets) / np.where(size > 0, size, 1), ~np.isnan(targets))


def mean_absolute_scaled_error(forecasts: np.ndarray, targets: np.ndarray, scales: np.ndarray) -> float:
    """`scales` is the seasonal naive error on each target's own history. Targets where it is 0 are left out."""
    return _mean(np.abs(forecasts - targets) / np.where(scales > 0, scales, 1), ~np.isnan(targets) & (scales > 0))


def weighted_quantile_loss(quantiles: np.ndarray, targets: np.ndarray, levels: Sequence[float] = DECILES) -> float:
    """Twice the pinball loss, averaged over the levels, as a share of the targets' absolute size."""
    errors, observed = targets[..., None] - quantiles, ~np.isnan(targets)
    pinball = errors * (np.array(levels) - (errors < 0))
    size = _mean(np.abs(targets), observed)
    return 2 * _mean(pinball.mean(axis=-1), observed) / size if size > 0 else np.nan


def coverage(lower: np.ndarray, upper: np.ndarray, targets: np.ndarray) -> float:
    return _mean((lower <= targets) & (targets <= upper), ~np.isnan(targets))


def summarise(
    deciles: np.ndarray, targets: np.ndarray, scales: np.ndarray | None = None, point: np.ndarray | None = None
) -> dict[str, float]:
    """Every score of a forecast given as deciles (..., 9); MASE only if there are `scales`.

    The errors are those of the median, unless another `point` forecast is given.
    """
    point = deciles[..., DECILES.index(0.5)] if point is None else point
    observed = ~np.isnan(targets)
    error, size = mean_absolute_error(point, targets), _mean(np.abs(targets), observed) or np.nan
    return {
        "mae": error,
        "mse": mean_squared_error(point, targets),
        "smape": symmetric_mean_absolute_percentage_error(point, targets),
        **({} if scales is None else {"mase": mean_absolute_scaled_error(point, targets, scales)}),
        "weighted_quantile_loss": weighted_quantile_loss(deciles, targets),
        "coverage_80": coverage(deciles[..., 0], deciles[..., -1], targets),
        "readings": int(np.isfinite(targets).sum()),
        "wape": error / size,
        "bias": _mean(point - targets, observed) / size,
    }


def _mean(scores: np.ndarray, counted: np.ndarray) -> float:
    counted = np.broadcast_to(counted, scores.shape)
    return float(scores[counted].mean()) if counted.any() else np.nan
