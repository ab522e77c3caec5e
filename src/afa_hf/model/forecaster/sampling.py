"""Sample paths that keep a forecast's quantiles and move as smoothly as the series' own history does.

The paths come from a Gaussian copula. Forecast errors are taken to be a mean-reverting process that starts from zero
at the last reading, plus independent noise; how long it persists and how much is noise are read from the context.

Shapes: R series, T readings, H queried times, S samples. Positions count steps since the last reading.
"""

import torch
from torch import Tensor

from ..attention.dynamics import noise_growth

FAR_LAG = 3


def error_process(readings: Tensor, positions: Tensor, season: Tensor) -> tuple[Tensor, Tensor]:
    """The decay rate per step and the noise's share of the variance, both (R, 1).

    They match the autocorrelation `(1 - noise) * exp(-decay * lag)` of the seasonal differences at two lags.
    `readings` and `positions` are (R, T) with NaN where absent; `season` is (R, 1) in steps, infinite for none.
    """
    positions, order = positions.masked_fill(readings.isnan(), torch.inf).sort(1)
    readings = readings.gather(1, order)

    def earlier(values: Tensor, lag: Tensor | int) -> Tensor:
        """The value within half a step of `lag` steps before each position, or NaN."""
        found = torch.searchsorted(positions, positions - lag - 0.5).clamp(max=positions.shape[1] - 1)
        near = (positions.gather(1, found) - (positions - lag)).abs() <= 0.5
        return values.gather(1, found).masked_fill(~near, torch.nan)

    differences = readings - earlier(readings, season)
    enough = (~differences.isnan()).sum(1, keepdim=True) >= 4 * FAR_LAG
    errors = torch.where(enough, differences, readings)
    variance = (errors - errors.nanmean(1, keepdim=True)).square().nanmean(1, keepdim=True)

    def correlation(lag: int) -> Tensor:
        variogram = (errors - earlier(errors, lag)).square().nanmean(1, keepdim=True) / 2
        return (1 - variogram / variance).nan_to_num(0.5).clamp(1e-3, 1 - 1e-6)

    near, far = correlation(1), correlation(FAR_LAG)
    decay = ((near / far).log() / (FAR_LAG - 1)).clamp(min=1e-6).minimum(-near.log())
    return decay, (1 - near * decay.exp()).clamp(min=0)


def correlated_scores(
    positions: Tensor, decay: Tensor, noise: Tensor, num_samples: int, generator: torch.Generator | None = None
) -> Tensor:
    """Standard normal scores (R, H, S), correlated over `positions` (R, H), which may come in any order."""
    positions, order = positions.nan_to_num(1.0).clamp(min=1).sort(1)
    steps = positions.diff(dim=1, prepend=torch.zeros_like(decay))
    # In units of the stationary variance, the process gains 2 mu g(d) over a step d.
    gained, variance = (2 * decay * (1 - noise) * noise_growth(decay, lag) for lag in (steps, positions))
    shape = (2, *positions.shape, num_samples)
    shocks, jitter = torch.randn(shape, generator=generator, dtype=positions.dtype, device=positions.device)
    shocks *= gained.sqrt()[..., None]
    kept = (-decay * steps).exp()[..., None]
    for step in range(1, positions.shape[1]):
        shocks[:, step] += kept[:, step] * shocks[:, step - 1]
    scores = (shocks + noise.sqrt()[..., None] * jitter) / (variance + noise).sqrt()[..., None]
    return torch.empty_like(scores).scatter(1, order[..., None].expand_as(scores), scores)
