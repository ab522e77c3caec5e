"""Cuts a sequence into segments, in each of which the whole of S = V + R2/c is one dot product.

Take an anchor at a segment's first token, with the queries a lag `a` after it and the keys a lag `b` before it.
Since E(a + b) = E(a) E(b) and g(a + b) = g(a) + E(a)^2 g(b),

    Q = [-2 E(a) q / c,   gamma2 + sigma2 g(a) + |q|^2 / c,   E(a)^2]
    K = [   E(b) k,       1,                                  sigma2 g(b) + E(b)^2 (eta2 + |k|^2 / c)]
    out = E(a) (S^-tau @ E(b) v) / sum S^-tau

The segment's own keys have b < 0, where E(b) grows and g(b) cancels g(a). That limits its length. Keys that have fully
decayed by the anchor all get the same weight, so they are merged into one term, and a decaying head takes linear time.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..dynamics import decay_horizon, noise_growth

MAX_ROWS = 1024
# A segment that float32 would make shorter than this runs in float64.
MIN_FLOAT32_ROWS = 96
# The most that decay times lag may reach within a segment: exp(2 * this) leaves room in each precision.
MAX_DECAY_FLOAT32, MAX_DECAY_FLOAT64 = 24.0, 150.0
# The most that the terms which cancel may exceed the variance at lag 0, in float32.
MAX_CANCELLATION = 32.0


class Scalars(NamedTuple):
    """What S depends on, apart from the dot products of queries and keys. The first three are (B, heads, N, 1)."""

    query_norm: Tensor  # |q|^2
    key_norm: Tensor
    key_var: Tensor
    decay: Tensor  # (heads, 1, 1), as are the rest
    process_var: Tensor
    query_var: Tensor
    residual_scale: Tensor


class Factors(NamedTuple):
    """The entries of Q and K, each (B, heads, rows or keys, 1)."""

    query_gain: Tensor  # -2 E(a) / c
    query_term: Tensor  # gamma2 + sigma2 g(a) + |q|^2 / c
    query_attenuation_squared: Tensor
    query_log_attenuation: Tensor
    key_attenuation: Tensor
    key_term: Tensor  # sigma2 g(b) + E(b)^2 (eta2 + |k|^2 / c)


@dataclass(frozen=True)
class Segment:
    rows: slice
    keys: slice  # the earlier keys that matter, then the rows
    lags: Tensor  # (B, heads, rows + keys, 1) float64: a, then b
    counts: Tensor  # (B, 1, keys, 1) how many keys are merged into each; 0 if masked
    dtype: torch.dtype

    def select(self, scalars: Scalars) -> Scalars:
        """Views of the parts that this segment reads."""
        by_key = (x[:, :, self.keys] for x in scalars[1:3])
        return Scalars._make([scalars.query_norm[:, :, self.rows], *by_key, *scalars[3:]])

    def factors(self, scalars: Scalars) -> Factors:
        """`scalars` is the result of `select`."""
        q2, k2, eta2, mu, sigma2, gamma2, c = (x.double() for x in scalars)
        sizes, log_e = [q2.shape[2], k2.shape[2]], -mu * self.lags
        e_a, e_b = log_e.exp().split(sizes, 2)
        noise_a, noise_b = (sigma2 * noise_growth(mu, self.lags)).split(sizes, 2)
        # Full decay becomes exactly zero, since a merged key is multiplied by its count, and subnormals are slow.
        e_b = e_b.masked_fill(e_b < torch.finfo(scalars.decay.dtype).eps / 2, 0)
        key_term = noise_b + e_b.square() * (eta2 + k2 / c)
        factors = (-2 / c * e_a, gamma2 + noise_a + q2 / c, e_a.square(), log_e[:, :, : sizes[0]])
        return Factors._make(x.to(self.dtype) for x in (*factors, e_b, key_term))


def plan_segments(times: Tensor, is_key: Tensor, scalars: Scalars) -> Iterator[Segment]:
    """`times` (B, heads, N) never decrease, and `is_key` is (B, 1, N)."""
    length, dtype = times.shape[-1], scalars.decay.dtype
    decay, process_var, query_var = (x.double().view(-1, 1) for x in scalars[3:6])
    max_process_noise = MAX_CANCELLATION * (query_var + scalars.key_var.amin(2))
    stays_below = process_var <= 2 * decay * max_process_noise  # sigma2 g(a) never exceeds sigma2 / (2 mu)
    float32_span = (
        (max_process_noise / process_var).masked_fill(stays_below, math.inf).minimum(MAX_DECAY_FLOAT32 / decay)
    )
    head_times = times.contiguous()
    float64_span = MAX_DECAY_FLOAT64 / decay
    horizon = decay_horizon(scalars.decay).view(-1, 1)
    offsets = torch.cat(torch.broadcast_tensors(float32_span, float64_span, -horizon), -1)
    times, counts = times[..., None], is_key[..., None].long()
    counts_so_far = counts.cumsum(2)

    start = 0
    while start < length:
        anchor = times[:, :, start, None]
        reached = torch.searchsorted(head_times, anchor[..., 0] + offsets, right=True).amin((0, 1))
        float32_end, float64_end, num_decayed = reached.tolist()
        is_float32 = dtype == torch.float32 and float32_end >= min(start + MIN_FLOAT32_ROWS, length)
        stop = max(start + 1, min(start + MAX_ROWS, float32_end if is_float32 else float64_end))
        first = max(0, min(num_decayed, start) - 1)
        yield Segment(
            rows=slice(start, stop),
            keys=slice(first, stop),
            lags=torch.cat([times[:, :, start:stop] - anchor, anchor - times[:, :, first:stop]], 2),
            counts=torch.cat([counts_so_far[:, :, first, None], counts[:, :, first + 1 : stop]], 2),
            dtype=dtype if is_float32 else torch.float64,
        )
        start = stop
