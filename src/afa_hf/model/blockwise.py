"""Causal robust AFA as matmul, power, matmul, one tile at a time, in plain PyTorch.

Take an anchor at the first query of a tile, with the queries a lag `a` after it and the keys a lag `b` before it.
Since E(a + b) = E(a) E(b) and g(a + b) = g(a) + E(a)^2 g(b), the whole of S = V + R2/c is one dot product:

    Q = [-2 E(a) q / c,   gamma2 + sigma2 g(a) + |q|^2 / c,   E(a)^2]
    K = [   E(b) k,       1,                                  sigma2 g(b) + E(b)^2 (eta2 + |k|^2 / c)]
    out = E(a) (S^-tau @ E(b) v) / sum S^-tau

The tile's own keys have b < 0, where those terms cancel, so that block runs in float64. Keys that have faded by the
anchor all weigh the same, so one stands for them all, and a decaying head costs time linear in N. The backward pass
recomputes each tile, so memory is linear too.

Vectors are (B, heads, N, 2D), already rotated to a common time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .dynamics import Dynamics, noise_growth
from .pairs import smallest_variance

QUERY_TILE = 256
# Pairs handled at once over all examples and heads, so that they stay in the processor's cache.
TILE_PAIRS = 2**18
# The most that decay times lag may reach within a tile: exp(2 * 150) fits float64.
MAX_TILE_DECAY = 150.0


class _Operands(NamedTuple):
    """The differentiable inputs. The first four have a token axis; the rest are (heads, 1, 1)."""

    query: Tensor
    key: Tensor
    value: Tensor
    key_var: Tensor  # (B, heads, N, 1)
    decay: Tensor
    process_var: Tensor
    query_var: Tensor
    residual_scale: Tensor
    sharpness: Tensor


@dataclass(frozen=True)
class _Block:
    """A tile of queries with its own keys, or with all the earlier keys that matter."""

    rows: slice
    keys: slice
    a: Tensor  # (B, 1 or heads, rows, 1)
    b: Tensor  # (B, 1 or heads, keys, 1)
    counts: Tensor  # (B, 1, keys, 1) how many keys each stands for; 0 if masked

    @property
    def is_diagonal(self) -> bool:
        return self.rows == self.keys

    def cut(self, operands: _Operands) -> _Operands:
        """Views of the parts that this block reads."""
        by_key = (x[:, :, self.keys] for x in operands[1:4])
        return _Operands._make([operands.query[:, :, self.rows], *by_key, *operands[4:]])

    def lift(self, operands: _Operands) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Q, K, E(b) v and E(a), from the output of `cut`."""
        dtype = torch.float64 if self.is_diagonal else operands.query.dtype
        q, k, v, eta2, mu, sigma2, gamma2, c, _ = (x.to(dtype) for x in operands)
        a, b = self.a.to(dtype), self.b.to(dtype)
        fade_a, fade_b = (-mu * a).exp(), (-mu * b).exp()
        if not self.is_diagonal:
            # What has faded is exactly zero: one key may stand for many, and tiny products are slow on a CPU.
            fade_a, fade_b = (x.masked_fill(x < torch.finfo(dtype).eps / 2, 0) for x in (fade_a, fade_b))
        query_side = gamma2 + sigma2 * noise_growth(mu, a) + q.square().sum(-1, keepdim=True) / c
        key_side = sigma2 * noise_growth(mu, b) + fade_b.square() * (eta2 + k.square().sum(-1, keepdim=True) / c)
        lifted_query = torch.cat([-2 * fade_a / c * q, query_side, fade_a.square()], -1)
        return lifted_query, torch.cat([fade_b * k, torch.ones_like(key_side), key_side], -1), fade_b * v, fade_a

    def tiles(self, query: Tensor, key: Tensor, floor: float) -> Iterator[tuple[slice, slice, Tensor, Tensor | None]]:
        """Rows and keys within the block, their S, and what to add to their logits."""
        bias = None if bool((self.counts == 1).all()) else self.counts.to(query.dtype).log().mT
        width = 64 if self.is_diagonal else max(64, TILE_PAIRS // query.shape[:3].numel())
        for start in range(0, key.shape[2], width):
            rows, keys = slice(start if self.is_diagonal else 0, None), slice(start, start + width)
            total = (query[:, :, rows] @ key[:, :, keys].mT).clamp_(min=floor)
            added = None if bias is None else bias[..., keys]
            if self.is_diagonal:
                later = total.new_full(total.shape[-2:], -torch.inf).triu_(1)
                added = later if added is None else later + added
            yield rows, keys, total, added


def _blocks(times: Tensor, is_key: Tensor, decay: Tensor) -> Iterator[_Block]:
    """`times` (B, 1 or heads, N) never decrease, and `is_key` is (B, 1, N)."""
    length = times.shape[-1]
    faded = -torch.tensor(torch.finfo(decay.dtype).eps / 3).log().item()  # 17 in float32
    age = (decay.view(-1, 1).double() * times).flatten(0, 1).contiguous()
    tile_ends = torch.searchsorted(age, age + MAX_TILE_DECAY, right=True).amin(0).tolist()
    last_faded = (torch.searchsorted(age, age - faded).amin(0) - 1).clamp(min=0).tolist()
    times, counts = times[..., None], is_key[..., None].long()
    counts_so_far = counts.cumsum(2)

    start = 0
    while start < length:
        rows = slice(start, min(start + QUERY_TILE, tile_ends[start]))
        anchor = times[:, :, start, None]
        a = times[:, :, rows] - anchor
        yield _Block(rows, rows, a, -a, counts[:, :, rows])
        if start:
            first = last_faded[start]
            earlier = torch.cat([counts_so_far[:, :, first, None], counts[:, :, first + 1 : start]], 2)
            yield _Block(rows, slice(first, start), a, anchor - times[:, :, first:start], earlier)
        start = rows.stop


class _Blockwise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, times: Tensor, is_key: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        operands = _Operands(*inputs)
        dtype = operands.query.dtype
        output = torch.zeros_like(operands.query)
        total = torch.zeros_like(output[..., :1])
        peak = torch.full_like(total, torch.finfo(dtype).min)  # each row's largest logit so far
        for block in _blocks(times, is_key, operands.decay):
            query, key, value, fade = block.lift(block.cut(operands))
            for rows, keys, logits, bias in block.tiles(query, key, smallest_variance(dtype)):
                row_output, row_total, row_peak = (x[:, :, block.rows][:, :, rows] for x in (output, total, peak))
                logits.log_().mul_(-operands.sharpness)
                if bias is not None:
                    logits += bias
                new_peak = torch.maximum(row_peak, logits.amax(-1, keepdim=True).to(dtype))
                weights, rescale = logits.sub_(new_peak).exp_(), (row_peak - new_peak).exp_()
                row_output.mul_(rescale).addcmul_(weights @ value[:, :, keys], fade[:, :, rows])
                row_total.mul_(rescale).add_(weights.sum(-1, keepdim=True))
                row_peak.copy_(new_peak)
        output /= total.clamp(min=torch.finfo(dtype).tiny)
        log_total = peak + total.log()
        ctx.save_for_backward(times, is_key, output, log_total, *inputs)
        return output, log_total

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_output: Tensor, d_log_total: Tensor) -> tuple[Tensor | None, ...]:
        times, is_key, output, log_total, *inputs = ctx.saved_tensors
        operands, gradients = _Operands(*inputs), _Operands(*map(torch.zeros_like, inputs))
        log_total = log_total.nan_to_num(neginf=0.0)  # a row with no key has only logits of -inf
        baseline = torch.einsum("...w,...w->...", d_output, output)[..., None] - d_log_total
        for block in _blocks(times, is_key, operands.decay):
            leaves = _Operands(*(x.detach().requires_grad_() for x in block.cut(operands)))
            with torch.enable_grad():
                lifted = block.lift(leaves)
            upstream = (x[:, :, block.rows].to(lifted[0].dtype) for x in (d_output, baseline, log_total))
            *d_lifted, d_sharpness = _block_backward(block, lifted, operands.sharpness, *upstream)
            found = (*torch.autograd.grad(lifted, leaves[:-1], d_lifted), d_sharpness)
            for gradient, part in zip(block.cut(gradients), found, strict=True):
                gradient += part
        return None, None, *gradients


def _block_backward(
    block: _Block, lifted: tuple[Tensor, ...], sharpness: Tensor, *upstream: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The gradients of the four outputs of `lift`, and of the sharpness."""
    (query, key, value, fade), (d_output, baseline, log_total) = lifted, upstream
    d_query, d_key, d_value, d_fade, d_sharpness = map(torch.zeros_like, (*lifted, sharpness))
    d_carried = d_output * fade
    for rows, keys, total, bias in block.tiles(query, key, smallest_variance(sharpness.dtype)):
        log = total.log()
        weights = torch.addcmul(-log_total[:, :, rows], log, -sharpness)
        weights = (weights if bias is None else weights.add_(bias)).exp_()
        d_value[:, :, keys] = weights.mT @ d_carried[:, :, rows]
        pull = (d_output[:, :, rows] @ value[:, :, keys].mT).mul_(weights)
        d_fade[:, :, rows] += pull.sum(-1, keepdim=True)
        d_logits = pull.mul_(fade[:, :, rows]).addcmul_(weights, baseline[:, :, rows], value=-1)
        d_sharpness -= log.mul_(d_logits).sum((0, 2, 3)).view_as(sharpness)
        d_total = d_logits.div_(total)  # but for a factor -tau
        d_query[:, :, rows] += d_total @ key[:, :, keys]
        d_key[:, :, keys] = d_total.mT @ query[:, :, rows]
    return d_query.mul_(-sharpness), d_key.mul_(-sharpness), d_value, d_fade, d_sharpness


def blockwise_attention(
    query: Tensor, key: Tensor, value: Tensor, times: Tensor, is_key: Tensor, dynamics: Dynamics
) -> tuple[Tensor, Tensor]:
    """The output, still at the common time, and log sum S^-tau over each query's keys (B, heads, N)."""
    key_var = dynamics.key_var[:, None] if dynamics.key_var.ndim == 1 else dynamics.key_var
    scalars = (getattr(dynamics, name)[:, None, None] for name in _Operands._fields[4:])
    key_var = key_var.expand(query.shape[:3])[..., None]
    output, log_total = _Blockwise.apply(times, is_key, query, key, value, key_var, *scalars)
    return output, log_total[..., 0]
