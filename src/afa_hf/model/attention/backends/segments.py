"""Cuts a sequence into segments, in each of which the whole of S = V + R2/c is one dot product.

Take an anchor at a segment's first token, with the queries a lag `a` after it and the keys a lag `b` before it.
Since E(a + b) = E(a) E(b) and g(a + b) = g(a) + E(a)^2 g(b),

    Q = [-2 E(a) q / c,   gamma2 + sigma2 g(a) + |q|^2 / c,   E(a)^2]
    K = [   E(b) k,       1,                                  sigma2 g(b) + E(b)^2 (eta2 + |k|^2 / c)]
    out = E(a) (S^-tau @ E(b) v) / sum S^-tau

That is the average of states. For directions, neither the values nor the output decay. The tangential average has
R2 = E^2 | m q - k |^2 with m = |k|, which takes one more column, and divides S by (E m)^2. As E(a) cancels in the
softmax, that gives each key a prior weight.

The segment's own keys have b < 0, where E(b) grows and g(b) cancels g(a). That limits its length. Keys that have fully
decayed by the anchor all get the same weight, so they are merged into one term, and a decaying head takes linear time.
Their tangential weights vanish instead, so there the keys out of reach are skipped.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..averages import Average
from ..dynamics import noise_growth
from .tiles import mask_value

MAX_ROWS = 1024
# A segment that float32 would make shorter than this runs in float64.
MIN_FLOAT32_ROWS = 96
# The most that decay times lag may reach within a segment: exp(2 * this) leaves room in each precision.
MAX_DECAY_FLOAT32, MAX_DECAY_FLOAT64 = 24.0, 150.0
# The most that the terms which cancel may exceed the variance at lag 0, in float32.
MAX_CANCELLATION = 32.0
# The most that the tangential logits may differ through their lags, in float32.
MAX_LOGIT_FLOAT32 = 256.0
NO_PRIOR = -1e20  # the log prior of a masked key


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
    """What makes Q, K and V of the vectors. Each is (B, heads, rows or keys, 1), but the terms are further columns."""

    query_gain: Tensor
    query_terms: Tensor
    key_gain: Tensor
    key_terms: Tensor
    value_gain: Tensor
    log_output_gain: Tensor
    log_prior: Tensor | None  # subtracted from log S


@dataclass(frozen=True)
class Segment:
    average: Average
    rows: slice
    keys: slice  # the earlier keys that matter, then the rows
    newly_merged: slice  # the keys before those that the segment before still held on their own
    lags: Tensor  # (B, heads, rows + keys, 1) float64: a, then b
    latest_key_lag: Tensor  # (B, heads, 1, 1) float64: b of the latest key that the first row sees
    counts: Tensor  # (B, 1, keys, 1) how many keys are merged into each; 0 if masked
    dtype: torch.dtype

    def select(self, scalars: Scalars) -> Scalars:
        """Views of the parts that this segment reads."""
        by_key = (x[:, :, self.keys] for x in scalars[1:3])
        return Scalars._make([scalars.query_norm[:, :, self.rows], *by_key, *scalars[3:]])

    def factors(self, scalars: Scalars) -> Factors:
        """`scalars` is the result of `select`. The last of the terms gives masked keys the `mask_value`."""
        q2, k2, eta2, mu, sigma2, gamma2, c = (x.double() for x in scalars)
        eps, is_masked = torch.finfo(scalars.decay.dtype).eps, self.counts == 0
        sizes, log_e = [q2.shape[2], k2.shape[2]], -mu * self.lags
        e_a, e_b = log_e.exp().split(sizes, 2)
        noise_a, noise_b = (sigma2 * noise_growth(mu, self.lags)).split(sizes, 2)
        # Full decay becomes exactly zero, since a merged key is multiplied by its count, and subnormals are slow.
        e_b = e_b.masked_fill(e_b < eps / 2, 0)
        one_a, one_b, e2_a, e2_b = torch.ones_like(e_a), torch.ones_like(e_b), e_a.square(), e_b.square()
        key_term, masked = noise_b + e2_b * (eta2 + k2 / c), one_b * is_masked * mask_value(self.dtype)

        if self.average is Average.TANGENTIAL:
            m2 = k2 + eps**2
            query_gain, query_terms = -2 / c * e2_a, [gamma2 + noise_a, e2_a, e2_a * q2 / c, one_a]
            key_gain, key_terms = e2_b * m2.sqrt(), [one_b, key_term, e2_b * m2, masked]
            # Counting lags from the latest key keeps the logits small after a long gap.
            log_prior = m2.log() - 2 * mu * (self.lags[:, :, sizes[0] :] - self.latest_key_lag)
            log_prior = log_prior.masked_fill(is_masked, NO_PRIOR).to(self.dtype)
        else:
            query_gain, query_terms = -2 / c * e_a, [gamma2 + noise_a + q2 / c, e2_a, one_a]
            key_gain, key_terms, log_prior = e_b, [one_b, key_term, masked], None

        decays = self.average is Average.STATES
        gains = (e_b * self.counts, log_e[:, :, : sizes[0]]) if decays else (one_b, torch.zeros_like(e_a))
        factors = (query_gain, torch.cat(query_terms, -1), key_gain, torch.cat(key_terms, -1), *gains)
        return Factors._make([*(x.to(self.dtype) for x in factors), log_prior])


def plan_segments(
    times: Tensor, is_key: Tensor, scalars: Scalars, sharpness: Tensor, average: Average, look_back: Tensor
) -> Iterator[Segment]:
    """`times` (B, heads, N) never decrease, and `is_key` is (B, 1, N). Keys older than `look_back` (heads,) are far."""
    length, dtype, is_tangential = times.shape[-1], scalars.decay.dtype, average is Average.TANGENTIAL
    decay, process_var, query_var = (x.double().view(-1, 1) for x in scalars[3:6])
    max_process_noise = MAX_CANCELLATION * (query_var + scalars.key_var.amin(2))
    stays_below = process_var <= 2 * decay * max_process_noise  # sigma2 g(a) never exceeds sigma2 / (2 mu)
    float32_span = (
        (max_process_noise / process_var).masked_fill(stays_below, math.inf).minimum(MAX_DECAY_FLOAT32 / decay)
    )
    times = latest_key = times.contiguous()
    if is_tangential:
        float32_span = float32_span.minimum(MAX_LOGIT_FLOAT32 / (2 * sharpness.view(-1, 1) * decay))
        latest_key = times.masked_fill(~is_key, 0.0).cummax(-1).values
    offsets = torch.cat(torch.broadcast_tensors(float32_span, MAX_DECAY_FLOAT64 / decay, -look_back[:, None]), -1)
    counts = is_key[..., None].long()
    counts_so_far = counts.cumsum(2)

    def reached(clock: Tensor, time: Tensor) -> list[int]:
        return torch.searchsorted(clock, time + offsets, right=True).amin((0, 1)).tolist()

    start = first = 0
    while start < length:
        anchor, latest = times[:, :, start, None], latest_key[:, :, start, None]
        float32_end, float64_end, num_far = reached(times, anchor)
        if is_tangential:  # its logits count from the latest key, so the spans must hold from there too
            ends = reached(latest_key, latest)
            float32_end, float64_end = min(float32_end, ends[0]), min(float64_end, ends[1])
            num_far = reached(times, latest)[2]
        is_float32 = dtype == torch.float32 and float32_end >= min(start + MIN_FLOAT32_ROWS, length)
        stop = max(start + 1, min(start + MAX_ROWS, float32_end if is_float32 else float64_end))
        previous_first, first = first, max(0, min(num_far, start) - 1)
        first_count = (counts if is_tangential else counts_so_far)[:, :, first, None]
        yield Segment(
            average=average,
            rows=slice(start, stop),
            keys=slice(first, stop),
            newly_merged=slice(previous_first, first),
            lags=torch.cat([times[:, :, start:stop] - anchor, anchor - times[:, :, first:stop]], 2)[..., None],
            latest_key_lag=(anchor - latest)[..., None],
            counts=torch.cat([first_count, counts[:, :, first + 1 : stop]], 2),
            dtype=dtype if is_float32 else torch.float64,
        )
        start = stop
