"""Isotropic AFA: one decay rate and one noise level for all the modes of a head (sections 3.6 and 4.1)."""

from torch import Tensor

from .dynamics import Dynamics, phases, rotate, unrotate
from .pairs import Pairs, Transport, key_cost


def isotropic_logits(query: Tensor, key: Tensor, transport: Transport, dynamics: Dynamics, weighting: str) -> Tensor:
    """From queries and keys (B, heads, N, 2D) already rotated to a common time."""
    # R2 = |q|^2 + E^2 |k|^2 - 2 E Re<q, k>
    squared_residual = (
        transport.query_gain.square() * query.square().sum(-1)[..., :, None]
        + transport.key_gain.square() * key.square().sum(-1)[..., None, :]
        - transport.attenuation * ((2 * query) @ key.mT)
    ).clamp(min=0)
    cost = key_cost(transport.variance(dynamics), squared_residual, dynamics, weighting)
    return transport.logits(cost, dynamics.sharpness)


def isotropic_attention(
    query: Tensor, key: Tensor, value: Tensor, pairs: Pairs, dynamics: Dynamics, weighting: str
) -> tuple[Tensor, Tensor]:
    """The output (B, heads, N, 2D), and the attention weights (B, heads, N, N)."""
    phase = phases(pairs.times, dynamics.frequencies, query.dtype)
    query_phase = phase[:, :, pairs.rows]
    key, value = (unrotate(pairs.keys_only(x), phase) for x in (key, value))
    transport = Transport(pairs, dynamics.decay, query.dtype)
    logits = isotropic_logits(unrotate(query, query_phase), key, transport, dynamics, weighting)
    weights, value_weights = transport.weights(logits)
    return rotate(value_weights @ value, query_phase), weights
