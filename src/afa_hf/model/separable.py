"""Separable AFA: tensor AFA with each mode's precision approximated by a constant plus an exponential (appendix B.1).

Every term is then an exponential in the lag, which splits into a factor for the query and one for the key. So the
sums over modes and over keys are matrix products, and no (N, N, D) tensor forms.

Shapes: T queries in a tile, M keys up to the tile's end, P parts of a mode that fade with different powers of E.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from .dynamics import Dynamics, phases, rotate, unrotate
from .key_order import latest_key_times
from .pairs import Pairs, per_head, smallest_variance
from .tensor import standard_surprise

SMALLEST_TILE = 8
# exp(-40) is nothing even in float64, and a product of two stays clear of float32's slow subnormal numbers.
LARGEST_EXPONENT = 40


def precision_terms(dynamics: Dynamics) -> tuple[Tensor, Tensor]:
    """Amplitudes and rates (heads, D, 2) such that 1/V(d) is about the sum of amplitude * exp(-rate * d).

    The sum has the true value and slope at d = 0 and the true limit, and in between never exceeds the truth.
    """
    # With V = a E^2 + b:  1/V ~ 1/b + (1/(a + b) - 1/b) exp(-kappa d),  kappa = 2 mu b / (a + b)
    floor = smallest_variance(dynamics.decay.dtype)
    inflow = (dynamics.process_var + 2 * dynamics.decay * dynamics.query_var).clamp(min=floor)  # 2 mu b
    at_zero = 1 / (dynamics.key_var + dynamics.query_var).clamp(min=floor)
    limit = (2 * dynamics.decay / inflow).clamp(min=floor)
    return torch.stack([limit, at_zero - limit], -1), torch.stack([torch.zeros_like(limit), inflow * at_zero], -1)


def separable_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    pairs: Pairs,
    key_dynamics: Dynamics,
    value_dynamics: Dynamics,
    weighting: str,
    need_weights: bool,
) -> tuple[Tensor, Tensor | None]:
    """Causal only; otherwise as `tensor_attention`, with decay and variances of shape (heads, D)."""
    key_phase, value_phase = (phases(pairs.times, x.frequencies, query.dtype) for x in (key_dynamics, value_dynamics))
    q, k, v = (
        unrotate(vectors, phase).unflatten(-1, (-1, 2))
        for vectors, phase in (
            (query, key_phase[:, :, pairs.rows]),
            (pairs.keys_only(key), key_phase),
            (pairs.keys_only(value), value_phase),
        )
    )
    # |q - E k|^2 = [-2 q, |q|^2, 1] . [E k, 1, E^2 |k|^2], and [E v, 1] sums to a numerator and its denominator.
    query_parts = pad(torch.cat([-2 * q, q.square().sum(-1, keepdim=True)], -1), (0, 1), value=1.0)
    key_parts = torch.cat([pad(k, (0, 1), value=1.0), k.square().sum(-1, keepdim=True)], -1)
    value_parts = pad(v, (0, 1), value=1.0)
    latest, num_keys = latest_key_times(pairs), key.shape[2]

    def attend(start: int, queries: Tensor) -> tuple[Tensor, ...]:
        stop = start + queries.shape[2]
        tile, anchor = pairs.for_queries(slice(start, stop)), latest[..., start, None]
        keys, values = key_parts[:, :, :stop], value_parts[:, :, :stop]
        mahalanobis = _Kernel(tile, anchor, key_dynamics, (1, 1, 0, 2)).sum_modes(queries, keys).clamp(min=0)
        precision, ones = _Kernel(tile, anchor, value_dynamics, (0,)), values[..., 2:]
        total_precision = precision.sum_modes(ones[:, :, start:], ones).clamp(min=smallest_variance(query.dtype))

        # A power of P_k would not separate, so tau sharpens what the modes share: A_k ~ (w sum P)^tau P_k / sum P.
        tau = per_head(key_dynamics.sharpness)
        misfit = standard_surprise(mahalanobis, key_dynamics, weighting)
        shared = tile.softmax((tau - 1) * total_precision.log() - tau * misfit)
        sums = _Kernel(tile, anchor, value_dynamics, (1, 1, 0)).sum_keys(shared, values)
        normaliser = 1 / torch.where(tile.has_key[..., None], sums[..., 2:], 1.0)
        output = (sums[..., :2] * normaliser).flatten(-2)
        if not need_weights:
            return (output,)
        return output, pad(shared * precision.sum_modes(normaliser / q.shape[3], ones), (0, num_keys - stop))

    # A query costs T exponentials for its own tile and M / T for the keys before it, which is least at T = sqrt(M).
    size = max(SMALLEST_TILE, math.isqrt(num_keys))
    tiles = [
        checkpoint(attend, pairs.rows.start + index * size, queries, use_reentrant=False)
        for index, queries in enumerate(query_parts.split(size, 2))
    ]
    output, *weights = (torch.cat(parts, 2) for parts in zip(*tiles, strict=True))
    return rotate(output, value_phase[:, :, pairs.rows]), weights[0] if need_weights else None


class _Kernel:
    """Each mode's precision times E^power, between a tile's queries and all keys up to its end.

    For the keys before the tile, exp(-r d) = exp(-r (t_i - t0)) exp(-r (t0 - t_j)) with the anchor t0 between the two,
    so neither factor can overflow. No one anchor serves the tile's own keys, and they are written out.
    """

    def __init__(self, tile: Pairs, anchor: Tensor, dynamics: Dynamics, powers: tuple[int, ...]) -> None:
        amplitudes, rates = (x[:, None, :, :, None] for x in precision_terms(dynamics))
        rates = rates + dynamics.decay[:, None, :, None, None] * rates.new_tensor(powers)  # (heads, 1, D, 2, P)

        def fade(lags: Tensor) -> Tensor:
            # Only pairs that are masked have a negative lag.
            return (-rates * lags.to(rates.dtype)[..., None, None, None]).clamp(-LARGEST_EXPONENT, 0).exp()

        self.start = tile.rows.start
        earlier, own = tile.times[..., : self.start], tile.times[..., self.start :]
        self.query_factor = amplitudes * fade(own - anchor)  # (B, heads, T, D, 2, P)
        self.key_factor = fade(anchor - earlier)  # (B, heads, M - T, D, 2, P)
        within = (amplitudes * fade((own[..., :, None] - own[..., None, :]).flatten(-2))).sum(-2)
        self.within = within.unflatten(2, (own.shape[-1], -1))  # (B, heads, T, T, D, P)

    def sum_modes(self, by_query: Tensor, by_key: Tensor) -> Tensor:
        """The sum over modes and parts of by_query (B, heads, T, D, P) * kernel * by_key: (B, heads, T, M)."""
        before = (self.query_factor * by_query[..., None, :]).flatten(3) @ self._earlier(by_key).mT
        within = (by_query[:, :, :, None] * self.within * by_key[:, :, None, self.start :]).sum((-2, -1))
        return torch.cat([before, within], -1)

    def sum_keys(self, weights: Tensor, by_key: Tensor) -> Tensor:
        """The sum over keys of weights (B, heads, T, M) * kernel * by_key: (B, heads, T, D, P)."""
        before = (weights[..., : self.start] @ self._earlier(by_key)).view_as(self.query_factor)
        within = weights[..., self.start :, None, None] * self.within * by_key[:, :, None, self.start :]
        return (self.query_factor * before).sum(-2) + within.sum(3)

    def _earlier(self, by_key: Tensor) -> Tensor:
        return (self.key_factor * by_key[:, :, : self.start, :, None]).flatten(3)
