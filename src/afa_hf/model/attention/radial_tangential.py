"""Radial-tangential AFA: noise along the state and noise across it have their own variances (section 5).

Each vector, rotated to the query's time, splits into a magnitude m and a direction u. With M = E m_j and a learned
step a (section 5.3):

    A_r = softmax(-tau log(V_r + (M - m_i)^2 / c_r))            m <- (1 - a) m_i + a sum_j A_r M
    A_t = softmax(-tau log(V_t / M^2 + |u_j - u_i|^2 / c_t))    u <- u_i moved by the tangent part of a sum_j A_t u_j

The normalised form (section 5.5) takes the isotropic weights A, and returns |v_i| normalise(u_i + a sum_j A u_j).

Vectors are (B, heads, N, 2D). Rotation changes no length or angle, so only the averages of `averages.py` need to
rotate, and any backend can compute those. Both forms return the output, and from the "reference" backend the weights
(B, heads, N, N) that set its direction.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .averages import Average, magnitude
from .dynamics import Dynamics
from .functional import dispatch_attention
from .isotropic import isotropic_attention
from .pairs import Pairs, per_head


def polar(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Magnitude (..., 1) and unit direction."""
    length = magnitude(_dot(vectors, vectors))
    return length, vectors * length.reciprocal()


def geodesic_step(direction: Tensor, update: Tensor) -> Tensor:
    """Move a unit vector along the sphere by the part of `update` that is tangent to it."""
    # s = (I - u u^T) update;  u <- cos|s| u + sin|s| s/|s|
    tangent = update - direction * _dot(direction, update)
    angle = magnitude(_dot(tangent, tangent))
    return angle.cos() * direction + angle.sin() / angle * tangent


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
    backend: str = "reference",
) -> tuple[Tensor, Tensor | None]:
    """The exact form (section 5.3): magnitude and direction are estimated apart.

    Queries and keys set the weights. The estimate moves from `start`, by default the token's own value, a fraction
    `step` (heads,) of the way towards the transported values. Decay, frequencies and sharpness are those of `radial`.
    """
    key = pairs.keys_only(key)
    (m_q, u_q), m_k, (m_v, u_v) = polar(query), magnitude(_dot(key, key)), polar(pairs.keys_only(value))
    m, u = polar(value[:, :, pairs.rows] if start is None else start)

    # A_r = softmax(-tau log(V_r + (E m_j - m_i)^2 / c_r)): isotropic attention over one mode that does not rotate.
    still = radial._replace(frequencies=torch.zeros_like(radial.frequencies[:, :1]))
    magnitudes = (pad(x, (0, 1)) for x in (m_q, m_k, m_v))
    mean_magnitude, _ = _average(tuple(magnitudes), pairs, still, weighting, Average.STATES, backend)

    tangential = tangential._replace(decay=radial.decay, frequencies=radial.frequencies, sharpness=radial.sharpness)
    mean_direction, weights = _average((u_q, key, u_v), pairs, tangential, weighting, Average.TANGENTIAL, backend)

    step = per_head(step) * pairs.sees_a_key()
    m = (1 - step) * m + step * mean_magnitude[..., :1]
    return m * geodesic_step(u, step * mean_direction), weights


def radial_tangential_norm_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    pairs: Pairs,
    dynamics: Dynamics,
    step: Tensor,
    weighting: str,
    backend: str = "reference",
) -> tuple[Tensor, Tensor | None]:
    """The Transformer-like form (section 5.5): normalise, attend, add and normalise, keeping the token's magnitude."""
    (_, u_q), (_, u_k), (m, u) = polar(query), polar(pairs.keys_only(key)), polar(value)
    mean_direction, weights = _average((u_q, u_k, u), pairs, dynamics, weighting, Average.DIRECTIONS, backend)
    moved = torch.addcmul(u[:, :, pairs.rows], per_head(step), mean_direction)
    return m[:, :, pairs.rows] / magnitude(_dot(moved, moved)) * moved, weights


def _average(
    vectors: tuple[Tensor, ...], pairs: Pairs, dynamics: Dynamics, weighting: str, average: Average, backend: str
) -> tuple[Tensor, Tensor | None]:
    query, key, value = vectors
    if backend == "reference":
        return isotropic_attention(query, key, value, pairs, dynamics, weighting, average)
    return dispatch_attention(query, key, value, pairs, dynamics, weighting, backend, average), None


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
