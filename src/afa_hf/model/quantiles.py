"""Working with a forecast given as quantiles. The last axis of `quantiles` follows `levels`."""

from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor


def normal_scores(levels: Sequence[float]) -> list[float]:
    """The standard normal's quantiles at `levels`."""
    return [NormalDist().inv_cdf(level) for level in levels]


def pinball_loss(quantiles: Tensor, targets: Tensor, levels: Sequence[float]) -> Tensor:
    """Twice the pinball loss, averaged over the levels, in the shape of `targets`; 0 where a target is NaN."""
    errors = targets.nan_to_num(0.0)[..., None] - quantiles
    losses = errors * (quantiles.new_tensor(levels) - (errors < 0).to(errors.dtype))
    return 2 * losses.mean(-1) * ~targets.isnan()


def values_at_scores(quantiles: Tensor, levels: Sequence[float], scores: Tensor) -> Tensor:
    """The forecast's values at normal `scores` (..., S): linear between the levels and beyond them.

    Interpolating over normal scores, not over probabilities, is exact for a Gaussian and keeps the tails in shape.
    """
    knots = quantiles.new_tensor(normal_scores(levels))
    scores = scores.expand(*quantiles.shape[:-1], -1)
    upper = torch.bucketize(scores.contiguous(), knots).clamp(1, len(levels) - 1)
    share = (scores - knots[upper - 1]) / (knots[upper] - knots[upper - 1])
    return torch.lerp(quantiles.gather(-1, upper - 1), quantiles.gather(-1, upper), share)


def interpolate_quantiles(quantiles: Tensor, levels: Sequence[float], wanted: Sequence[float]) -> Tensor:
    """The quantiles at the `wanted` levels, which must lie within the range of `levels`."""
    outside = [level for level in wanted if not levels[0] <= level <= levels[-1]]
    if outside:
        raise ValueError(
            f"This model gives quantiles from {levels[0]} to {levels[-1]}, so it cannot give {outside[0]}. "
            "Ask for levels in that range."
        )
    return values_at_scores(quantiles, levels, quantiles.new_tensor(normal_scores(wanted)))
