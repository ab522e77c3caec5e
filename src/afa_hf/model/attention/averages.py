"""The three weighted averages from which isotropic and radial-tangential attention are built.

They share one decay rate and one noise level for each head, so every backend computes all three. Queries and keys are
(B, heads, N, 2D), already rotated to a common time.
"""

from enum import IntEnum

import torch
from torch import Tensor

from .dynamics import Dynamics
from .pairs import Pairs, Transport, key_cost, per_head


class Average(IntEnum):
    """With R2 = |q - E k|^2 and M = E |k|. `fused_pair.h` has the same numbers."""

    STATES = 0  # sum A E v, with A = softmax(-tau log(V + R2/c))
    DIRECTIONS = 1  # sum A v, with the same weights: a direction does not decay
    TANGENTIAL = 2  # sum A v, with A = softmax(-tau log(V/M^2 + |q - k/|k||^2/c)) for unit queries


def magnitude(squared_norm: Tensor) -> Tensor:
    """The square root, kept above zero so that a zero vector has direction zero and a finite gradient."""
    return (squared_norm + torch.finfo(squared_norm.dtype).eps ** 2).sqrt()


def average_logits(
    query: Tensor, key: Tensor, transport: Transport, dynamics: Dynamics, weighting: str, average: Average
) -> Tensor:
    """The logits of A, (B, heads, N queries, N keys), before masking."""
    query_norm, key_norm = query.square().sum(-1)[..., :, None], key.square().sum(-1)[..., None, :]
    twice_product, variance = (2 * query) @ key.mT, transport.variance(dynamics)
    if average is not Average.TANGENTIAL:
        # R2 = |q|^2 + E^2 |k|^2 - 2 E Re<q, k>
        norms = transport.query_gain.square() * query_norm + transport.key_gain.square() * key_norm
        squared_residual = (norms - transport.attenuation * twice_product).clamp(min=0)
        return transport.logits(key_cost(variance, squared_residual, dynamics, weighting), dynamics.sharpness)

    # 1/M^2 is taken out of the logarithm, as M can vanish. That leaves R2 = E^2 | |k| q - k |^2.
    m = magnitude(key_norm)
    squared_residual = transport.key_gain.square() * (m * (m * query_norm - twice_product) + key_norm).clamp(min=0)
    log_magnitude = m.log() - transport.decay * _lag_past_latest_key(transport.pairs).to(query.dtype)
    return -per_head(dynamics.sharpness) * (
        key_cost(variance, squared_residual, dynamics, weighting) - 2 * log_magnitude
    )


def _lag_past_latest_key(pairs: Pairs) -> Tensor:
    """Lags less their row's smallest. The softmax ignores the shift, and float32 keeps its digits after a long gap."""
    lags = pairs.lags.clamp(min=0)
    nearest = lags.masked_fill(~pairs.allowed, torch.inf).amin(-1, keepdim=True)
    return torch.where(pairs.allowed, lags - nearest, 0.0)
