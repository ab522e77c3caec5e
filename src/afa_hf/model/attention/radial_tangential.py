"""Radial-tangential AFA: noise along the state and noise across it have their own variances (section 5).

Vectors are (B, heads, N, 2D). Both forms return the output and the weights (B, heads, N, N) that set its direction.
"""

import torch
from torch import Tensor

from .dynamics import Dynamics, phases, rotate, unrotate
from .isotropic import isotropic_logits
from .pairs import Pairs, Transport, key_cost, per_head


def polar(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Magnitude (..., 1) and unit direction. The zero vector gets direction zero and a finite gradient."""
    magnitude = (vectors.square().sum(-1, keepdim=True) + torch.finfo(vectors.dtype).eps ** 2).sqrt()
    return magnitude, vectors / magnitude


def geodesic_step(direction: Tensor, update: Tensor) -> Tensor:
    """Move a unit vector along the sphere by the part of `update` that is tangent to it."""
    # s = (I - u u^T) update;  u <- cos|s| u + sin|s| s/|s|
    angle, tangent = polar(update - direction * (direction * update).sum(-1, keepdim=True))
    return angle.cos() * direction + angle.sin() * tangent


def radial_tangential_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    pairs: Pairs,
    radial: Dynamics,
    tangential: Dynamics,
    step: Tensor,
    weighting: str,
    start: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The exact form (section 5.3): magnitude and direction are estimated apart.

    Queries and keys set the weights. The estimate moves from `start`, by default the token's own value, a fraction
    `step` (heads,) of the way towards the transported values. Decay, frequencies and sharpness are those of `radial`.
    """
    phase = phases(pairs.times, radial.frequencies, query.dtype)
    query_phase = phase[:, :, pairs.rows]
    start = value[:, :, pairs.rows] if start is None else start
    (m_q, u_q), (m, u) = (polar(unrotate(x, query_phase)) for x in (query, start))
    (m_k, u_k), (m_v, u_v) = (polar(unrotate(pairs.keys_only(x), phase)) for x in (key, value))
    transport = Transport(pairs, radial.decay, query.dtype)
    predicted_magnitude = transport.key_gain * m_k.mT  # M = E m_j

    # A_r = softmax(-tau log(V_r + (M - m_i)^2 / c_r))
    radial_residual = (predicted_magnitude - transport.query_gain * m_q).square()
    cost = key_cost(transport.variance(radial), radial_residual, radial, weighting)
    _, radial_weights = transport.weights(transport.logits(cost, radial.sharpness))

    # A_t = softmax(-tau log(V_t / M^2 + |u_j - u_i|^2 / c_t)), with 1/M^2 taken out of the logarithm, as M can vanish.
    squared_chord = (u_q.square().sum(-1, keepdim=True) + u_k.square().sum(-1)[..., None, :] - 2 * u_q @ u_k.mT).clamp(
        min=0
    )
    cost = key_cost(transport.variance(tangential), predicted_magnitude.square() * squared_chord, tangential, weighting)
    log_magnitude = m_k.log().mT - transport.decay * _lag_past_latest_key(pairs).to(query.dtype)
    weights = pairs.softmax(-per_head(radial.sharpness) * (cost - 2 * log_magnitude))

    step = per_head(step) * pairs.has_key
    m = (1 - step) * m + step * (radial_weights @ m_v)
    return rotate(m * geodesic_step(u, step * (weights @ u_v)), query_phase), weights


def radial_tangential_norm_attention(
    query: Tensor, key: Tensor, value: Tensor, pairs: Pairs, dynamics: Dynamics, step: Tensor, weighting: str
) -> tuple[Tensor, Tensor]:
    """The Transformer-like form (section 5.5): normalise, attend, add and normalise, keeping the token's magnitude."""
    phase = phases(pairs.times, dynamics.frequencies, query.dtype)
    query_phase = phase[:, :, pairs.rows]
    _, u_q = polar(unrotate(query, query_phase))
    (_, u_k), (m, u) = (polar(unrotate(x, phase)) for x in (pairs.keys_only(key), value))
    transport = Transport(pairs, dynamics.decay, query.dtype)
    weights, _ = transport.weights(isotropic_logits(u_q, u_k, transport, dynamics, weighting))
    _, direction = polar(u[:, :, pairs.rows] + per_head(step) * (weights @ pairs.keys_only(u)))
    return rotate(m[:, :, pairs.rows] * direction, query_phase), weights


def _lag_past_latest_key(pairs: Pairs) -> Tensor:
    """Lags less their row's smallest. The softmax ignores the shift, and float32 keeps its digits after a long gap."""
    lags = pairs.lags.clamp(min=0)
    nearest = lags.masked_fill(~pairs.allowed, torch.inf).amin(-1, keepdim=True)
    return torch.where(pairs.allowed, lags - nearest, 0.0)
