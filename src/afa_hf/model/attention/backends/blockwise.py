"""Causal robust AFA for a CPU in plain PyTorch and linear memory, with a backward pass that recomputes each tile.

`segments.py` rewrites the attention as (Q K^T)^-tau V with augmented Q, K and V, and `tiles.py` computes that.
Vectors are (B, heads, N, 2D).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..dynamics import Dynamics, decay_horizon, phases, unrotate
from ..pairs import smallest_variance
from .segments import Factors, Scalars, Segment, plan_segments
from .tiles import mask_value, weighted_sums, weighted_sums_backward

# With this many tokens, an operation's arithmetic outweighs the cost of calling it from Python.
LONG_SEQUENCE = 2048


def blockwise_attention(
    query: Tensor, key: Tensor, value: Tensor, times: Tensor, is_key: Tensor, dynamics: Dynamics
) -> Tensor:
    """`times` (B, 1 or heads, N) is float64 and never decreases; `is_key` is (B, 1, N)."""
    key_var = dynamics.key_var[:, None] if dynamics.key_var.ndim == 1 else dynamics.key_var
    key_var = key_var.expand(query.shape[:3])[..., None]
    by_head = [getattr(dynamics, name)[:, None, None] for name in ("sharpness", *Scalars._fields[3:])]
    by_token = [times.expand(query.shape[:3]), query, key, value, key_var]

    split_heads = _should_split_heads(times, dynamics.decay)
    size = 1 if split_heads else query.shape[1]
    pieces = [x.split(size, 1) for x in by_token] + [x.split(size) for x in (dynamics.frequencies, *by_head)]
    results = [_Blockwise.apply(is_key, *group) for group in zip(*pieces, strict=True)]
    return torch.cat(results, 1) if split_heads else results[0]


def _should_split_heads(times: Tensor, decay: Tensor) -> bool:
    """Batched heads all look as far back as the slowest to decay. Splitting pays if the rest need far less."""
    length = times.shape[-1]
    if length <= LONG_SEQUENCE:
        return False
    span = (times[..., -1] - times[..., 0]).amax(0)
    lookback = length * (decay_horizon(decay.detach()) / span).clamp(max=1)  # in tokens, for each head
    return bool(lookback.max() > LONG_SEQUENCE and lookback.mean() < 0.7 * lookback.max())


class _Operands(NamedTuple):
    """What the segments read, or its gradients."""

    query: Tensor
    key: Tensor  # the keys and values are rotated to time 0
    value: Tensor
    sharpness: Tensor
    scalars: Scalars


class _Blockwise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, is_key: Tensor, *inputs: Tensor) -> Tensor:
        times, query, key, value, key_var, frequencies, sharpness, *by_head = inputs
        query, phase = query.contiguous(), phases(times, frequencies, query.dtype)
        key, value = unrotate(key, phase), unrotate(value, phase)
        if not is_key.all():  # a zero weight times NaN would still be NaN
            key, value = (x.masked_fill_(~is_key[..., None], 0) for x in (key, value))
        scalars = Scalars(_dot(query, query), _dot(key, key), key_var, *by_head)

        output, log_normaliser = query.new_empty(query.shape), torch.empty_like(scalars.query_norm)
        for segment in plan_segments(times, is_key, scalars):
            rows, row_phase = segment.rows, phase[:, :, segment.rows]
            factors = segment.factors(segment.select(scalars))
            augmented = _augment_qkv(segment, factors, unrotate(query[:, :, rows], row_phase), key, value, sharpness)
            sums, max_logit = (x.unflatten(0, query.shape[:2]) for x in weighted_sums(*augmented))
            total = sums[..., -1:]
            gain = (factors.query_log_attenuation.exp() / total).masked_fill_(total == 0, 0)
            _rotate_in_place(torch.mul(sums[..., :-1], gain, out=output[:, :, rows]), row_phase)
            log_normaliser[:, :, rows] = max_logit + total.log()
        ctx.save_for_backward(times, is_key, phase, output, log_normaliser, query, key, value, sharpness, *scalars)
        return output

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_output: Tensor) -> tuple[Tensor | None, ...]:
        times, is_key, phase, output, log_normaliser, *saved = ctx.saved_tensors
        x, d = (
            _Operands._make([*parts[:4], Scalars(*parts[4:])])
            for parts in (saved, [part.new_zeros(part.shape) for part in saved])
        )
        log_normaliser = log_normaliser.nan_to_num(neginf=0.0)  # a row with no key has no gradient either way
        for segment in plan_segments(times, is_key, x.scalars):
            by_row = (part[:, :, segment.rows] for part in (phase, output, log_normaliser, d_output))
            _add_gradients(segment, x, d, *by_row)

        # The rest is token by token, and goes in pieces only to keep its temporaries small.
        d_frequencies = times.new_zeros(phase.shape[1], phase.shape[3])
        for start in range(0, times.shape[2], LONG_SEQUENCE):
            rows = (slice(None), slice(None), slice(start, start + LONG_SEQUENCE))
            _rotate_in_place(d.query[rows], phase[rows]).addcmul_(x.query[rows], d.scalars.query_norm[rows], value=2)
            d.key[rows].addcmul_(x.key[rows], d.scalars.key_norm[rows], value=2)
            # Rotating a vector z by a small angle changes the loss by Im(conj(z) d_z).
            d_angle = _as_complex(output[rows]).conj_physical().mul_(_as_complex(d_output[rows].contiguous()))
            for vectors, gradient in zip(x[:3], d[:3], strict=True):
                d_angle.addcmul_(_as_complex(vectors[rows]).conj(), _as_complex(gradient[rows]), value=-1)
            d_frequencies += (times[rows][:, :, None] @ d_angle.imag.double()).sum((0, 2))
            _rotate_in_place(d.key[rows], phase[rows])
            _rotate_in_place(d.value[rows], phase[rows])
        return None, None, d.query, d.key, d.value, d.scalars.key_var, d_frequencies, d.sharpness, *d.scalars[3:]


def _add_gradients(segment: Segment, x: _Operands, d: _Operands, *by_row: Tensor) -> None:
    """Add the segment's part to `d`, all at time 0. Autograd handles the factors, which are small."""
    phase, output, log_normaliser, d_output = by_row
    rows, keys = segment.rows, segment.keys
    leaves = Scalars._make(scalar.detach().requires_grad_() for scalar in segment.select(x.scalars))
    with torch.enable_grad():
        factors = segment.factors(leaves)
    query, d_log_attenuation = unrotate(x.query[:, :, rows], phase), _dot(d_output, output)

    augmented = _augment_qkv(segment, factors, query, x.key, x.value, x.sharpness)
    d_sums = _append_columns(unrotate(d_output, phase), factors.query_log_attenuation.exp(), -d_log_attenuation)
    found = weighted_sums_backward(*augmented, log_normaliser.to(segment.dtype).flatten(0, 1), d_sums)
    d_query, d_key, d_value, d_sharpness = (part.unflatten(0, query.shape[:2]) for part in found)
    d_query, d_query_term, d_attenuation_squared, _ = d_query.split([query.shape[-1], 1, 1, 1], -1)
    d_key, _, d_key_term, _ = d_key.split([query.shape[-1], 1, 1, 1], -1)

    d.query[:, :, rows].addcmul_(d_query, factors.query_gain)
    d.key[:, :, keys].addcmul_(d_key, factors.key_attenuation)
    d.value[:, :, keys].addcmul_(d_value, factors.key_attenuation * segment.counts)
    d.sharpness.add_(d_sharpness.sum(0))

    d_gain = d_query.mul_(query).sum(-1, keepdim=True)
    d_key_attenuation = d_key.mul_(x.key[:, :, keys]).sum(-1, keepdim=True)
    d_key_attenuation += d_value.mul_(x.value[:, :, keys]).sum(-1, keepdim=True) * segment.counts
    d_factors = Factors(d_gain, d_query_term, d_attenuation_squared, d_log_attenuation, d_key_attenuation, d_key_term)
    for total, part in zip(segment.select(d.scalars), torch.autograd.grad(factors, leaves, d_factors), strict=True):
        total += part


def _augment_qkv(
    segment: Segment, factors: Factors, query: Tensor, key: Tensor, value: Tensor, sharpness: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor, float]:
    """The arguments of `weighted_sums`, from the segment's queries and all the keys and values, at a common time.

    A last column of Q and K gives masked keys the `mask_value`. A last column of V sums the weights.
    """
    key, value, counts = key[:, :, segment.keys], value[:, :, segment.keys], segment.counts.to(segment.dtype)
    masked = (counts == 0).to(segment.dtype) * mask_value(segment.dtype)
    return (
        _append_columns(query, factors.query_gain, factors.query_term, factors.query_attenuation_squared, 1.0),
        _append_columns(key, factors.key_attenuation, 1.0, factors.key_term, masked),
        _append_columns(value, factors.key_attenuation * counts, counts),
        sharpness.to(segment.dtype).repeat(len(query), 1, 1),
        smallest_variance(query.dtype),
    )


def _append_columns(vectors: Tensor, gain: Tensor, *columns: Tensor | float) -> Tensor:
    """[gain * vectors, *columns], with the examples and heads on one axis."""
    width = vectors.shape[-1]
    wide = gain.new_empty(*vectors.shape[:-1], width + len(columns))
    torch.mul(vectors, gain, out=wide[..., :width])
    for index, column in enumerate(columns, width):
        wide[..., index, None] = column
    return wide.flatten(0, 1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _as_complex(vectors: Tensor) -> Tensor:
    return torch.view_as_complex(vectors.unflatten(-1, (-1, 2)))


def _rotate_in_place(vectors: Tensor, phase: Tensor) -> Tensor:
    _as_complex(vectors).mul_(torch.view_as_complex(phase))
    return vectors
