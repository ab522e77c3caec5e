"""Separable AFA: tensor AFA with each mode's precision approximated by a constant plus an exponential (appendix B.1).

    P_k = 1/b + (1/(a + b) - 1/b) exp(-kappa d),  for V_k = a E^2 + b and kappa = 2 mu b / (a + b)
    A_k ~ (w sum_l P_l)^tau P_k / sum_l P_l

P_k has the value and slope of 1 / V_k at d = 0 and the same limit, and lies below it in between. A power of P_k would
not separate, so tau sharpens only what the modes share.

Every term is then an exponential in the lag, which splits into a factor for the query and one for the key. So the
sums over modes and over keys are matrix products, and no (N, N, D) tensor forms.

Shapes: T queries in a tile, M keys up to the tile's end, P parts of a mode that decay with different powers of E.
Tokens are the last axis, because element-wise operations are slow on a short one.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from .dynamics import Dynamics, phases, rotate, unrotate
from .key_order import latest_key_times
from .pairs import Pairs, is_accelerator, pair_budget, per_head, smallest_variance
from .tensor import mahalanobis_cost

SMALLEST_TILE = 8
# exp(-30) is 1e-13, and a product of two stays clear of float32's slow subnormal numbers.
LARGEST_EXPONENT = 30


def precision_terms(dynamics: Dynamics) -> tuple[Tensor, Tensor]:
    """Amplitudes and rates (heads, D, 2) such that 1/V(d) is about the sum of amplitude * exp(-rate * d).

    The sum has the true value and slope at d = 0 and the true limit, and in between never exceeds the truth.
    """
    # With V = a E^2 + b:  1/V ~ 1/b + (1/(a + b) - 1/b) exp(-kappa d),  kappa = 2 mu b / (a + b)
    floor = smallest_variance(dynamics.decay.dtype)
    noise_rate = (dynamics.process_var + 2 * dynamics.decay * dynamics.query_var).clamp(min=floor)  # 2 mu b
    at_zero = 1 / (dynamics.key_var + dynamics.query_var).clamp(min=floor)
    limit = (2 * dynamics.decay / noise_rate).clamp(min=floor)
    return torch.stack([limit, at_zero - limit], -1), torch.stack([torch.zeros_like(limit), noise_rate * at_zero], -1)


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
    q = _real_and_imaginary(query, key_phase[:, :, pairs.rows])
    k, v = (
        _real_and_imaginary(pairs.keys_only(key), key_phase),
        _real_and_imaginary(pairs.keys_only(value), value_phase),
    )
    ones = torch.ones_like(k[:, :, :1])
    # |q - E k|^2 = [-2 q, |q|^2, 1] . [E k, 1, E^2 |k|^2], and [E v, 1] sums to a numerator and its denominator.
    query_parts = torch.cat([-2 * q, q.square().sum(2, keepdim=True), ones[..., pairs.rows]], 2)
    key_parts, value_parts = torch.cat([k, ones, k.square().sum(2, keepdim=True)], 2), torch.cat([v, ones], 2)
    latest, num_keys = latest_key_times(pairs), key.shape[2]

    def attend_tile(start: int, queries: Tensor) -> tuple[Tensor, ...]:
        stop = start + queries.shape[-1]
        tile, anchor = pairs.for_queries(slice(start, stop)), latest[..., start, None]
        keys = _TilePrecision(tile, anchor, key_dynamics)
        values = keys if value_dynamics is key_dynamics else _TilePrecision(tile, anchor, value_dynamics)
        mahalanobis = keys.sum_modes(queries, key_parts[..., :stop], powers=(1, 1, 0, 2)).clamp(min=0)
        precision = values.sum_modes(ones[..., start:stop], ones[..., :stop], powers=(0,))

        # A power of P_k would not separate, so tau sharpens what the modes share: A_k ~ (w sum P)^tau P_k / sum P.
        tau, floor = per_head(key_dynamics.sharpness), smallest_variance(query.dtype)
        cost = mahalanobis_cost(mahalanobis, key_dynamics, weighting)
        shared = tile.softmax((tau - 1) * precision.clamp(min=floor).log() - tau * cost)
        numerator, denominator = values.sum_keys(shared, value_parts[..., :stop], powers=(1, 1, 0)).split([2, 1], 2)
        normaliser = 1 / torch.where(tile.has_key.mT[:, :, None], denominator, 1.0)
        output = (numerator * normaliser).transpose(2, 4).flatten(3)
        if not need_weights:
            return (output,)
        weights = shared * values.sum_modes(normaliser / q.shape[3], ones[..., :stop], powers=(0,))
        return output, pad(weights, (0, num_keys - stop))

    # A query costs T exponentials for its own tile and M / T for the keys before it, which is least at T = sqrt(M).
    size = max(SMALLEST_TILE, math.isqrt(num_keys))
    if is_accelerator(query.device):  # there the number of tiles matters more than their work
        size = max(size, math.isqrt(pair_budget(query.device) // max(1, key_parts.shape[:4].numel())))
    tiles = [
        checkpoint(attend_tile, pairs.rows.start + index * size, queries, use_reentrant=False)
        for index, queries in enumerate(query_parts.split(size, -1))
    ]
    output, *weights = (torch.cat(parts, 2) for parts in zip(*tiles, strict=True))
    return rotate(output, value_phase[:, :, pairs.rows]), weights[0] if need_weights else None


def _real_and_imaginary(vectors: Tensor, phase: Tensor) -> Tensor:
    """From (B, heads, N, 2D), each at its own time, to real and imaginary parts (B, heads, 2, D, N) at time 0."""
    return unrotate(vectors, phase).unflatten(-1, (-1, 2)).transpose(2, 4).contiguous()


class _TilePrecision:
    """Each mode's precision times powers of E, between a tile's queries and all keys up to its end.

    For the keys before the tile, exp(-r d) = exp(-r (t_i - t0)) exp(-r (t0 - t_j)) with the anchor t0 between the two,
    so neither factor can overflow. No single anchor lies between the tile's own keys and queries, so those pairs are
    computed directly.
    """

    def __init__(self, tile: Pairs, anchor: Tensor, dynamics: Dynamics) -> None:
        amplitudes, rates = (x.mT[..., None] for x in precision_terms(dynamics))  # (heads, 2, D, 1)
        self.start, self.decay = tile.rows.start, dynamics.decay[:, None, :, None]
        earlier, own = tile.times[..., : self.start], tile.times[..., self.start :]
        self.query_lags, self.key_lags = own - anchor, anchor - earlier
        self.own_lags = (own[..., :, None] - own[..., None, :]).flatten(-2)
        self.query_terms = amplitudes * _attenuation(rates, self.query_lags)  # (B, heads, 2, D, T)
        self.key_terms = _attenuation(rates, self.key_lags)  # (B, heads, 2, D, M - T)
        self.own_precision = (amplitudes * _attenuation(rates, self.own_lags)).sum(
            2, keepdim=True
        )  # (B, heads, 1, D, T T)

    def sum_modes(self, by_query: Tensor, by_key: Tensor, powers: tuple[int, ...]) -> Tensor:
        """The sum over parts and modes of by_query (B, heads, P, D, T) * precision * by_key: (B, heads, T, M)."""
        query_factor, earlier, own = self._applied_to(by_key, powers)
        before = (query_factor * by_query[:, :, None]).flatten(2, 4).mT @ earlier
        return torch.cat([before, (by_query[..., None] * own).sum((2, 3))], -1)

    def sum_keys(self, weights: Tensor, by_key: Tensor, powers: tuple[int, ...]) -> Tensor:
        """The sum over keys of weights (B, heads, T, M) * precision * by_key: (B, heads, P, D, T)."""
        query_factor, earlier, own = self._applied_to(by_key, powers)
        before = query_factor * (earlier @ weights[..., : self.start].mT).view_as(query_factor)
        return before.sum(2) + (weights[:, :, None, None, :, self.start :] * own).sum(-1)

    def _applied_to(self, by_key: Tensor, powers: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
        """The precision times by_key (B, heads, P, D, M).

        Returns two factors for the earlier keys, (B, heads, 2, P, D, T) and (B, heads, 2 P D, M - T), and the whole
        product for the tile's own, (B, heads, P, D, T, T).
        """
        rates = torch.cat([power * self.decay for power in powers], 1)
        query_factor = self.query_terms[:, :, :, None] * _attenuation(rates, self.query_lags)[:, :, None]
        earlier = (
            self.key_terms[:, :, :, None] * (_attenuation(rates, self.key_lags) * by_key[..., : self.start])[:, :, None]
        )
        own = (self.own_precision * _attenuation(rates, self.own_lags)).unflatten(-1, (query_factor.shape[-1], -1))
        return query_factor, earlier.flatten(2, 4), own * by_key[..., None, self.start :]


def _attenuation(rates: Tensor, lags: Tensor) -> Tensor:
    """exp(-rate lag), from rates (heads, R, D, 1) and lags (B, 1 or heads, L). Only masked pairs have a lag below 0."""
    return (-rates * lags.to(rates)[:, :, None, None]).clamp(-LARGEST_EXPONENT, 0).exp()
