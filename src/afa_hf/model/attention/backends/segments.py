"""Cuts a sequence into segments, in each of which the whole of S = V + R2/c is one dot product.

Take an anchor at a segment's first token, with the queries a lag `a` after it and the keys a lag `b` before it.
Since E(a + b) = E(a) E(b) and g(a + b) = g(a) + E(a)^2 g(b),

    Q = [-2 E(a) q / c,   gamma2 + sigma2 g(a) + |q|^2 / c,   E(a)^2]
    K = [   E(b) k,       1,                                  sigma2 g(b) + E(b)^2 (eta2 + |k|^2 / c)]
    out = E(a) (S^-tau @ E(b) v) / sum S^-tau

The segment's own keys have b < 0, where E(b) grows and g(b) cancels g(a). That limits its length. Keys that have faded
by the anchor all weigh the same, so one stands for them all, and a decaying head costs time linear in N.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..dynamics import noise_growth

MAX_ROWS = 1024
# A segment that float32 would make shorter than this runs in float64.
MIN_SINGLE_ROWS = 96
# The most that decay times lag may reach within a segment: exp(2 * this) leaves room in each precision.
MAX_DECAY_SINGLE, MAX_DECAY_DOUBLE = 24.0, 150.0
# The most that the terms which cancel may exceed the variance at lag 0, in float32.
MAX_CANCELLATION = 32.0


class Scalars(NamedTuple):
    """All that S depends on but for the angles between queries and keys. The first three are (B, heads, N, 1)."""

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
    query_side: Tensor
    query_fade_squared: Tensor
    query_log_fade: Tensor
    key_fade: Tensor
    key_side: Tensor


@dataclass(frozen=True)
class Segment:
    rows: slice
    keys: slice  # the earlier keys that matter, then the rows
    lags: Tensor  # (B, heads, rows + keys, 1) float64: a, then b
    counts: Tensor  # (B, 1, keys, 1) how many keys each stands for; 0 if masked
    dtype: torch.dtype

    def cut(self, scalars: Scalars) -> Scalars:
        """Views of the parts that this segment reads."""
        by_key = (x[:, :, self.keys] for x in scalars[1:3])
        return Scalars._make([scalars.query_norm[:, :, self.rows], *by_key, *scalars[3:]])

    def factors(self, scalars: Scalars) -> Factors:
        """From the output of `cut`."""
        q2, k2, eta2, mu, sigma2, gamma2, c = (x.double() for x in scalars)
        sizes, log_fade = [q2.shape[2], k2.shape[2]], -mu * self.lags
        fade_a, fade_b = log_fade.exp().split(sizes, 2)
        noise_a, noise_b = (sigma2 * noise_growth(mu, self.lags)).split(sizes, 2)
        # What has faded is exactly zero: one key may stand for many, and tiny products are slow on a CPU.
        fade_b = fade_b.masked_fill(fade_b < torch.finfo(scalars.decay.dtype).eps / 2, 0)
        key_side = noise_b + fade_b.square() * (eta2 + k2 / c)
        factors = (-2 / c * fade_a, gamma2 + noise_a + q2 / c, fade_a.square(), log_fade[:, :, : sizes[0]])
        return Factors._make(x.to(self.dtype) for x in (*factors, fade_b, key_side))


def memory(decay: Tensor) -> Tensor:
    """The lag after which a key has faded to nothing in the precision of `decay`: 17 decay times in float32."""
    return -math.log(torch.finfo(decay.dtype).eps / 3) / decay.double()


def plan_segments(times: Tensor, is_key: Tensor, scalars: Scalars) -> Iterator[Segment]:
    """`times` (B, heads, N) never decrease, and `is_key` is (B, 1, N)."""
    length, dtype = times.shape[-1], scalars.decay.dtype
    decay, process_var, query_var = (x.double().view(-1, 1) for x in scalars[3:6])
    tolerated = MAX_CANCELLATION * (query_var + scalars.key_var.amin(2))
    harmless = process_var <= 2 * decay * tolerated  # sigma2 g(a) never exceeds sigma2 / (2 mu)
    single_span = (tolerated / process_var).masked_fill(harmless, math.inf).minimum(MAX_DECAY_SINGLE / decay)
    head_times = times.contiguous()
    double_span = MAX_DECAY_DOUBLE / decay
    offsets = torch.cat(torch.broadcast_tensors(single_span, double_span, -memory(scalars.decay).view(-1, 1)), -1)
    times, counts = times[..., None], is_key[..., None].long()
    counts_so_far = counts.cumsum(2)

    start = 0
    while start < length:
        anchor = times[:, :, start, None]
        reached = torch.searchsorted(head_times, anchor[..., 0] + offsets, right=True).amin((0, 1))
        single_end, double_end, num_faded = reached.tolist()
        is_single = dtype == torch.float32 and single_end >= min(start + MIN_SINGLE_ROWS, length)
        stop = max(start + 1, min(start + MAX_ROWS, single_end if is_single else double_end))
        first = max(0, min(num_faded, start) - 1)
        yield Segment(
            rows=slice(start, stop),
            keys=slice(first, stop),
            lags=torch.cat([times[:, :, start:stop] - anchor, anchor - times[:, :, first:stop]], 2),
            counts=torch.cat([counts_so_far[:, :, first, None], counts[:, :, first + 1 : stop]], 2),
            dtype=dtype if is_single else torch.float64,
        )
        start = stop
