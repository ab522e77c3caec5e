"""Causal robust averages for a CPU in plain PyTorch and linear memory, with a backward pass that recomputes each tile.

`segments.py` rewrites the attention as (Q K^T)^-tau V with augmented Q, K and V, and `tiles.py` computes that.
Vectors are (B, heads, N, 2D).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..averages import Average
from ..dynamics import Dynamics, decay_horizon, phases, unrotate
from ..pairs import smallest_variance
from .reach import key_reach
from .segments import Factors, Scalars, Segment, plan_segments
from .tiles import Operands, weighted_sums, weighted_sums_backward

# With this many tokens, an operation's arithmetic outweighs the cost of calling it from Python.
LONG_SEQUENCE = 2048


def blockwise_attention(
    query: Tensor, key: Tensor, value: Tensor, times: Tensor, is_key: Tensor, dynamics: Dynamics, average: Average
) -> Tensor:
    """`times` (B, 1 or heads, N) is float64 and never decreases; `is_key` is (B, 1, N)."""
    key_var = dynamics.key_var[:, None] if dynamics.key_var.ndim == 1 else dynamics.key_var
    key_var = key_var.expand(query.shape[:3])[..., None]
    by_head = [getattr(dynamics, name)[:, None, None] for name in ("sharpness", *Scalars._fields[3:])]
    if average is Average.TANGENTIAL:
        look_back = key_reach(query, key, is_key, dynamics, "robust", average).double()
    else:
        look_back = decay_horizon(dynamics.decay.detach())
    by_token = [times.expand(query.shape[:3]), query, key, value, key_var]

    split_heads = _should_split_heads(times, look_back)
    size = 1 if split_heads else query.shape[1]
    pieces = [x.split(size, 1) for x in by_token] + [x.split(size) for x in (look_back, dynamics.frequencies, *by_head)]
    results = [_Blockwise.apply(average, is_key, *group) for group in zip(*pieces, strict=True)]
    return torch.cat(results, 1) if split_heads else results[0]


def _should_split_heads(times: Tensor, look_back: Tensor) -> bool:
    """Batched heads all look as far back as the slowest to decay. Splitting pays if the rest need far less."""
    length = times.shape[-1]
    if length <= LONG_SEQUENCE:
        return False
    span = (times[..., -1] - times[..., 0]).amax(0)
    tokens = length * (look_back / span).clamp(max=1)
    return bool(tokens.max() > LONG_SEQUENCE and tokens.mean() < 0.7 * tokens.max())


class _Inputs(NamedTuple):
    """What the segments read, or its gradients."""

    query: Tensor
    key: Tensor  # the keys and values are rotated to time 0
    value: Tensor
    sharpness: Tensor
    scalars: Scalars


class _Blockwise(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, average: Average, is_key: Tensor, *inputs: Tensor) -> Tensor:
        times, query, key, value, key_var, look_back, frequencies, sharpness, *by_head = inputs
        query, phase = query.contiguous(), phases(times, frequencies, query.dtype)
        key, value = unrotate(key, phase), unrotate(value, phase)
        if not is_key.all():  # a zero weight times NaN would still be NaN
            key, value = (x.masked_fill_(~is_key[..., None], 0) for x in (key, value))
        x = _Inputs(query, key, value, sharpness, Scalars(_dot(query, query), _dot(key, key), key_var, *by_head))

        output = query.new_empty(query.shape)
        # Each row's largest logit and 1 / the sum of its weights, kept apart: as one logarithm they would lose digits.
        normaliser = times.new_empty(*times.shape, 2)
        for segment, merged_value in _segments(x, times, is_key, average, look_back):
            rows, row_phase = segment.rows, phase[:, :, segment.rows]
            factors = segment.factors(segment.select(x.scalars))
            operands = _augment_qkv(segment, factors, unrotate(query[:, :, rows], row_phase), x, merged_value)
            sums, max_logit = (part.unflatten(0, query.shape[:2]) for part in weighted_sums(operands))
            total = sums[..., -1:]
            gain = (factors.log_output_gain.exp() / total).masked_fill_(total == 0, 0)
            _rotate_in_place(torch.mul(sums[..., :-1], gain, out=output[:, :, rows]), row_phase)
            normaliser[:, :, rows] = torch.cat([max_logit, total.reciprocal().masked_fill_(total == 0, 0)], -1)
        ctx.average = average
        ctx.save_for_backward(times, is_key, look_back, phase, output, normaliser, *x[:4], *x.scalars)
        return output

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_output: Tensor) -> tuple[Tensor | None, ...]:
        times, is_key, look_back, phase, output, normaliser, *saved = ctx.saved_tensors
        x, d = (
            _Inputs._make([*parts[:4], Scalars(*parts[4:])])
            for parts in (saved, [part.new_zeros(part.shape) for part in saved])
        )
        merges = []
        for segment, merged_value in _segments(x, times, is_key, ctx.average, look_back):
            by_row = (part[:, :, segment.rows] for part in (phase, output, normaliser, d_output))
            merges.append((segment.newly_merged, _add_gradients(segment, x, d, merged_value, *by_row)))
        if ctx.average is Average.DIRECTIONS:
            d_merged_value = torch.zeros_like(merges[0][1])
            for newly_merged, d_part in reversed(merges):
                d.value[:, :, newly_merged] += d_merged_value.add_(d_part)
        if ctx.average is not Average.STATES:
            d.value.mul_(is_key[..., None])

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
        d_by_head = d_frequencies, d.sharpness, *d.scalars[3:]
        return None, None, None, d.query, d.key, d.value, d.scalars.key_var, None, *d_by_head


def _segments(
    x: _Inputs, times: Tensor, is_key: Tensor, average: Average, look_back: Tensor
) -> Iterator[tuple[Segment, Tensor]]:
    """Each segment, and what the keys before it add to its first value (B, heads, 1, 2D). Only directions last."""
    merged_value = torch.zeros_like(x.value[:, :, :1])
    for segment in plan_segments(times, is_key, x.scalars, x.sharpness, average, look_back):
        if average is Average.DIRECTIONS:
            merged_value = merged_value + x.value[:, :, segment.newly_merged].sum(2, keepdim=True)
        yield segment, merged_value


def _add_gradients(segment: Segment, x: _Inputs, d: _Inputs, merged_value: Tensor, *by_row: Tensor) -> Tensor:
    """Add the segment's part to `d`, all at time 0, and return the gradient of `merged_value`.

    Autograd handles the factors, which are small.
    """
    phase, output, normaliser, d_output = by_row
    rows, keys, width = segment.rows, segment.keys, output.shape[-1]
    leaves = Scalars._make(scalar.detach().requires_grad_() for scalar in segment.select(x.scalars))
    with torch.enable_grad():
        factors = segment.factors(leaves)
    query, d_log_output_gain = unrotate(x.query[:, :, rows], phase), _dot(d_output, output)

    operands = _augment_qkv(segment, factors, query, x, merged_value)
    max_logit, share = normaliser.to(segment.dtype).split(1, -1)
    output_gain = share * factors.log_output_gain.exp()
    d_sums = _append_columns(unrotate(d_output, phase), output_gain, -share * d_log_output_gain)
    found = weighted_sums_backward(operands, max_logit.flatten(0, 1), d_sums)
    d_query, d_key, d_value, d_sharpness = (part.unflatten(0, query.shape[:2]) for part in found[:4])
    (d_query, d_query_terms), (d_key, d_key_terms) = (part.tensor_split([width], -1) for part in (d_query, d_key))
    d_merged_value = d_value[:, :, :1].clone()

    d.query[:, :, rows].addcmul_(d_query, factors.query_gain)
    d.key[:, :, keys].addcmul_(d_key, factors.key_gain)
    d.value[:, :, keys].addcmul_(d_value, factors.value_gain)
    d.sharpness.add_(d_sharpness.sum(0))

    d_factors = Factors(
        query_gain=d_query.mul_(query).sum(-1, keepdim=True),
        query_terms=d_query_terms,
        key_gain=d_key.mul_(x.key[:, :, keys]).sum(-1, keepdim=True),
        key_terms=d_key_terms,
        value_gain=d_value.mul_(x.value[:, :, keys]).sum(-1, keepdim=True),
        log_output_gain=d_log_output_gain,
        log_prior=None if found.log_prior is None else found.log_prior.unflatten(0, query.shape[:2]),
    )
    learned = [(a, d_a) for a, d_a in zip(factors, d_factors, strict=True) if a is not None and a.requires_grad]
    outputs, d_outputs = zip(*learned, strict=True)
    for total, part in zip(segment.select(d.scalars), torch.autograd.grad(outputs, leaves, d_outputs), strict=True):
        total += part
    return d_merged_value


def _augment_qkv(segment: Segment, factors: Factors, query: Tensor, x: _Inputs, merged_value: Tensor) -> Operands:
    """Q, K and V, from the segment's queries at time 0. A last column of V sums the weights."""
    value = _append_columns(x.value[:, :, segment.keys], factors.value_gain, segment.counts)
    value[:, :1, :-1] += merged_value.flatten(0, 1)
    return Operands(
        query=_append_columns(query, factors.query_gain, factors.query_terms),
        key=_append_columns(x.key[:, :, segment.keys], factors.key_gain, factors.key_terms),
        value=value,
        sharpness=x.sharpness.to(segment.dtype).repeat(len(query), 1, 1),
        log_prior=None if factors.log_prior is None else factors.log_prior.flatten(0, 1).clone(),
        floor=smallest_variance(query.dtype),
    )


def _append_columns(vectors: Tensor, gain: Tensor, columns: Tensor) -> Tensor:
    """[gain * vectors, columns], with the examples and heads on one axis."""
    width = vectors.shape[-1]
    wide = gain.new_empty(*vectors.shape[:-1], width + columns.shape[-1])
    torch.mul(vectors, gain, out=wide[..., :width])
    wide[..., width:] = columns
    return wide.flatten(0, 1)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _as_complex(vectors: Tensor) -> Tensor:
    return torch.view_as_complex(vectors.unflatten(-1, (-1, 2)))


def _rotate_in_place(vectors: Tensor, phase: Tensor) -> Tensor:
    _as_complex(vectors).mul_(torch.view_as_complex(phase))
    return vectors
