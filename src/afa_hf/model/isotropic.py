"""Isotropic AFA: one decay rate and one noise level for all the modes of a head (sections 3.6 and 4.1)."""

from torch import Tensor

from .dynamics import Dynamics, phases, rotate
from .pairs import Pairs, Transport, surprise


def isotropic_weights(
    query: Tensor, key: Tensor, transport: Transport, dynamics: Dynamics, weighting: str
) -> tuple[Tensor, Tensor]:
    """A and A * E, from queries and keys (B, heads, N, 2D) already rotated to a common time."""
    # R2 = |q|^2 + E^2 |k|^2 - 2 E Re<q, k>
    squared_residual = (
        transport.query_gain.square() * query.square().sum(-1)[..., :, None]
        + transport.key_gain.square() * key.square().sum(-1)[..., None, :]
        - transport.fade * ((2 * query) @ key.mT)
    ).clamp(min=0)
    misfit = surprise(transport.variance(dynamics), squared_residual, dynamics, weighting)
    return transport.weigh(misfit, dynamics.sharpness)


def isotropic_attention(
    query: Tensor, key: Tensor, value: Tensor, pairs: Pairs, dynamics: Dynamics, weighting: str
) -> tuple[Tensor, Tensor]:
    """The output (B, heads, N, 2D) and the attention weights (B, heads, N, N)."""
    phase = phases(pairs.times, dynamics.frequencies, query.dtype)
    query, key, value = (rotate(x, phase.conj()) for x in (query, pairs.keys_only(key), pairs.keys_only(value)))
    transport = Transport(pairs, dynamics.decay, query.dtype)
    weights, carried = isotropic_weights(query, key, transport, dynamics, weighting)
    return rotate(carried @ value, phase), weights
