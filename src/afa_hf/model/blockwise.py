"""Causal robust AFA in plain PyTorch and linear memory, with a backward pass that recomputes each tile.

`segments.py` has the algebra that turns it into matmul, power, matmul, and `tiles.py` does those.
Vectors are (B, heads, N, 2D).
"""

from typing import Any

import torch
from torch import Tensor

from .dynamics import Dynamics, phases, unrotate
from .pairs import smallest_variance
from .segments import Factors, Scalars, Segment, plan_segments
from .tiles import far, weighted_sums, weighted_sums_backward

# A record of more tokens than this, and of more decay times than that, lets a head skip most of its keys.
LONG, FADING = 2048, 50.0


def blockwise_attention(
    query: Tensor, key: Tensor, value: Tensor, times: Tensor, is_key: Tensor, dynamics: Dynamics
) -> tuple[Tensor, Tensor]:
    """The output, and log sum (V + R2/c)^-tau over each query's keys (B, heads, N).

    `times` (B, 1 or heads, N) is float64 and never decreases; `is_key` is (B, 1, N).
    """
    key_var = dynamics.key_var[:, None] if dynamics.key_var.ndim == 1 else dynamics.key_var
    key_var = key_var.expand(query.shape[:3])[..., None]
    by_head = [getattr(dynamics, name)[:, None, None] for name in ("sharpness", *Scalars._fields[3:])]
    by_token = [times.expand(query.shape[:3]), query, key, value, key_var]

    # Heads that go together all look as far back as the slowest, so on a long record those that fade go alone.
    is_long = query.shape[2] > LONG and bool((dynamics.decay * (times[..., -1] - times[..., 0])).max() > FADING)
    size = 1 if is_long else query.shape[1]
    groups = zip(
        *(x.split(size, 1) for x in by_token), *(x.split(size) for x in (dynamics.frequencies, *by_head)), strict=True
    )
    results = [_Blockwise.apply(is_key, *group) for group in groups]
    output, log_total = (torch.cat(parts, 1) if is_long else parts[0] for parts in zip(*results, strict=True))
    return output, log_total[..., 0]


class _Blockwise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, is_key: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        times, query, key, value, key_var, frequencies, sharpness, *by_head = inputs
        query, phase = query.contiguous(), phases(times, frequencies, query.dtype)
        key, value = unrotate(key, phase), unrotate(value, phase)
        if not is_key.all():  # a zero weight would not rid a masked token of NaN
            key, value = (x.masked_fill_(~is_key[..., None], 0) for x in (key, value))
        scalars = Scalars(_dot(query, query), _dot(key, key), key_var, *by_head)
        ctx.segments = list(plan_segments(times, is_key, scalars))

        output, log_total = query.new_empty(query.shape), torch.empty_like(scalars.query_norm)
        for segment in ctx.segments:
            rows, factors = (..., segment.rows, slice(None)), segment.factors(segment.cut(scalars))
            turn = phase[:, :, segment.rows]
            lifted = _lift(segment, factors, unrotate(query[rows], turn), key, value, sharpness)
            sums, peak = (x.unflatten(0, query.shape[:2]) for x in weighted_sums(*lifted))
            total = sums[..., -1:]
            gain = (factors.query_log_fade.exp() / total).masked_fill_(total == 0, 0)
            _rotate_in_place(torch.mul(sums[..., :-1], gain, out=output[rows]), turn)
            log_total[rows] = peak + total.log()
        ctx.save_for_backward(times, phase, query, key, value, output, log_total, frequencies, sharpness, *scalars)
        return output, log_total

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_output: Tensor, d_log_total: Tensor) -> tuple[Tensor | None, ...]:
        times, phase, query, key, value, output, log_total, frequencies, sharpness, *saved = ctx.saved_tensors
        scalars, d_scalars = Scalars(*saved), Scalars(*(x.new_zeros(x.shape) for x in saved))
        d_query, d_key, d_value = (x.new_zeros(x.shape) for x in (query, key, value))
        d_sharpness, width = torch.zeros_like(sharpness), query.shape[-1]
        log_total = log_total.nan_to_num(neginf=0.0)  # a row with no key has no gradient either way

        for segment in ctx.segments:
            rows, keys = ((..., part, slice(None)) for part in (segment.rows, segment.keys))
            leaves = Scalars._make(x.detach().requires_grad_() for x in segment.cut(scalars))
            with torch.enable_grad():
                factors = segment.factors(leaves)
            turn = phase[:, :, segment.rows]
            turned, d_log_fade = unrotate(query[rows], turn), _dot(d_output[rows], output[rows])
            d_carried = unrotate(d_output[rows], turn)
            d_sums = _widen(d_carried, factors.query_log_fade.exp(), d_log_total[rows] - d_log_fade)
            upstream = log_total[rows].to(segment.dtype).flatten(0, 1), d_sums
            found = weighted_sums_backward(*_lift(segment, factors, turned, key, value, sharpness), *upstream)
            d_q, d_k, d_v, d_tau = (x.unflatten(0, query.shape[:2]) for x in found)

            (d_q, d_query_side, d_fade_squared, _), (d_k, _, d_key_side, _) = (
                x.split([width, 1, 1, 1], -1) for x in (d_q, d_k)
            )
            d_query[rows].addcmul_(d_q, factors.query_gain)
            d_key[keys].addcmul_(d_k, factors.key_fade)
            d_value[keys].addcmul_(d_v, factors.key_fade * segment.counts)
            d_sharpness += d_tau.sum(0)

            d_gain, d_fade_of_key, d_fade_of_value = (
                x.sum(-1, keepdim=True) for x in (d_q.mul_(turned), d_k.mul_(key[keys]), d_v.mul_(value[keys]))
            )
            d_key_fade = d_fade_of_key + segment.counts * d_fade_of_value
            d_factors = Factors(d_gain, d_query_side, d_fade_squared, d_log_fade, d_key_fade, d_key_side)
            parts = torch.autograd.grad(factors, leaves, d_factors)
            for total, part in zip(segment.cut(d_scalars), parts, strict=True):
                total += part

        # The rest is token by token, and goes by segments only to keep its temporaries small.
        d_frequencies = times.new_zeros(frequencies.shape)
        for segment in ctx.segments:
            rows, turn = (..., segment.rows, slice(None)), phase[:, :, segment.rows]
            _rotate_in_place(d_query[rows], turn).addcmul_(query[rows], d_scalars.query_norm[rows], value=2)
            d_key[rows].addcmul_(key[rows], d_scalars.key_norm[rows], value=2)
            # Turning a vector x by a small angle changes the loss by Im(conj(x) d_x).
            twist = _modes(output[rows]).conj_physical().mul_(_modes(d_output[rows].contiguous()))
            for vectors, gradient in ((query, d_query), (key, d_key), (value, d_value)):
                twist.addcmul_(_modes(vectors[rows]).conj(), _modes(gradient[rows]), value=-1)
            d_frequencies += (times[:, :, None, segment.rows] @ twist.imag.double()).sum((0, 2))
            _rotate_in_place(d_key[rows], turn)
            _rotate_in_place(d_value[rows], turn)
        return None, None, d_query, d_key, d_value, d_scalars.key_var, d_frequencies, d_sharpness, *d_scalars[3:]


def _lift(
    segment: Segment, factors: Factors, query: Tensor, key: Tensor, value: Tensor, sharpness: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor, float]:
    """The arguments of `weighted_sums`, from the segment's queries and all the keys and values, at a common time.

    A last column of Q and K puts masked keys far away. A last column of V sums the weights.
    """
    key, value, counts = key[:, :, segment.keys], value[:, :, segment.keys], segment.counts.to(segment.dtype)
    masked = (counts == 0).to(segment.dtype) * far(segment.dtype)
    return (
        _widen(query, factors.query_gain, factors.query_side, factors.query_fade_squared, 1.0),
        _widen(key, factors.key_fade, 1.0, factors.key_side, masked),
        _widen(value, factors.key_fade * counts, counts),
        sharpness.to(segment.dtype).repeat(len(query), 1, 1),
        smallest_variance(query.dtype),
    )


def _widen(vectors: Tensor, gain: Tensor, *columns: Tensor | float) -> Tensor:
    """[gain * vectors, *columns], with the examples and heads on one axis."""
    width = vectors.shape[-1]
    wide = gain.new_empty(*vectors.shape[:-1], width + len(columns))
    torch.mul(vectors, gain, out=wide[..., :width])
    for index, column in enumerate(columns, width):
        wide[..., index, None] = column
    return wide.flatten(0, 1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _modes(vectors: Tensor) -> Tensor:
    return torch.view_as_complex(vectors.unflatten(-1, (-1, 2)))


def _rotate_in_place(vectors: Tensor, phase: Tensor) -> Tensor:
    _modes(vectors).mul_(torch.view_as_complex(phase))
    return vectors
