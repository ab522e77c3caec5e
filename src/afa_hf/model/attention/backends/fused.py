"""The optional CPU kernel for robust averages in float32. `native_library.py` builds and checks it."""

import ctypes
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ...native_library import NativeLibrary, has_cpu_memory
from ..averages import Average
from ..dynamics import Dynamics
from ..isotropic import isotropic_attention
from ..pairs import Pairs
from .reach import key_reach

HEADERS = ("fused_head.h", "fused_pair.h", "fused_simd.h", "huge_pages.h")
SOURCES = [Path(__file__).with_name(name) for name in ("fused.cpp", *HEADERS)]
HEAD_PARAMETERS = ("decay", "process_var", "query_var", "residual_scale", "sharpness")
SIZES = ("examples", "heads", "tokens", "width", "head_stride", "token_stride", "threads", "average", "causal")
TENSORS = (
    *("query", "key", "value", "times", "is_key", "parameters", "key_var", "frequencies", "reach"),
    *("output", "log_normaliser"),
    *("d_output", "d_query", "d_key", "d_value", "d_key_var", "d_parameters", "d_frequencies"),
)
# Each average that the kernel computes, and whether under the causal mask.
FORMS = [(average, True) for average in Average] + [(Average.STATES, False), (Average.DIRECTIONS, False)]


class _Problem(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in SIZES] + [(name, ctypes.c_void_p) for name in TENSORS]


def load_kernel(query: Tensor) -> ctypes.CDLL | None:
    """The compiled kernel, if it is available and takes tensors like `query`."""
    return KERNEL.load() if query.dtype == torch.float32 and has_cpu_memory(query) else None


def fused_attention(
    kernel: ctypes.CDLL,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    times: Tensor,
    is_key: Tensor,
    dynamics: Dynamics,
    average: Average,
    causal: bool,
) -> Tensor:
    """`times` (B, 1 or heads, N) is float64 and never decreases; `is_key` is (B, 1, N)."""
    has_reach = average is Average.TANGENTIAL or not causal
    reach = key_reach(query, key, is_key, dynamics, "robust", average) if has_reach else None
    return _Fused.apply(_Call(kernel, average, causal), times, is_key, reach, query, key, value, *dynamics)


def _laid_out_like(tensor: Tensor, template: Tensor) -> Tensor:
    return tensor.contiguous() if template.is_contiguous() else tensor.transpose(1, 2).contiguous().transpose(1, 2)


class _Call(NamedTuple):
    kernel: ctypes.CDLL
    average: Average
    causal: bool

    def run(self, *tensors: Tensor | None) -> None:
        """Pass dense tensors in the order of `TENSORS`: all for the backward pass, else up to `log_normaliser`."""
        query = cast(Tensor, tensors[0])
        sizes = (*query.shape, *query.stride()[1:3], torch.get_num_threads(), self.average, self.causal)
        problem = _Problem(*sizes, *(None if x is None else x.data_ptr() for x in tensors))
        if self.kernel.afa_attend(ctypes.byref(problem), len(tensors) == len(TENSORS)):
            raise MemoryError(f"Not enough memory to attend over {query.shape[2]:,} tokens.")


class _Fused(torch.autograd.Function):
    """It arranges its inputs itself: on short sequences, autograd's record of that would cost as much as the kernel."""

    @staticmethod
    def forward(ctx: Any, call: _Call, times: Tensor, is_key: Tensor, reach: Tensor | None, *inputs: Tensor) -> Tensor:
        (query, key, value), dynamics, rows = inputs[:3], Dynamics(*inputs[3:]), inputs[0].shape[:3]
        # A layer's projections have their tokens before their heads in memory. The kernel reads either order in place.
        query = query if query.is_contiguous() or query.transpose(1, 2).is_contiguous() else query.contiguous()
        ctx.call, ctx.has_shared_key_var = call, dynamics.key_var.ndim == 1
        key_var = (dynamics.key_var[:, None] if ctx.has_shared_key_var else dynamics.key_var).expand(rows)
        parameters = torch.stack([getattr(dynamics, name) for name in HEAD_PARAMETERS], -1)
        others = (times.expand(rows), is_key, parameters, key_var, dynamics.frequencies.double())
        output = torch.empty_like(query)
        vectors = (query, _laid_out_like(key, query), _laid_out_like(value, query))
        tensors = (*vectors, *(x.contiguous() for x in others), reach, output, query.new_empty(rows))
        call.run(*tensors)
        ctx.save_for_backward(*tensors)
        return output

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_output: Tensor) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        query, key, value, times, _, parameters, key_var, frequencies, *_ = saved
        *d_vectors, d_key_var = (torch.empty_like(x) for x in (query, key, value, key_var))
        d_parameters, d_frequencies = (times.new_zeros(len(query), *x.shape) for x in (parameters, frequencies))
        ctx.call.run(*saved, _laid_out_like(d_output, query), *d_vectors, d_key_var, d_parameters, d_frequencies)
        d_dynamics = Dynamics(
            frequencies=d_frequencies.sum(0),
            key_var=d_key_var.sum((0, 2)) if ctx.has_shared_key_var else d_key_var,
            **dict(zip(HEAD_PARAMETERS, d_parameters.sum(0).float().unbind(-1), strict=True)),
        )
        return None, None, None, None, *d_vectors, *d_dynamics


def check_kernel(kernel: ctypes.CDLL) -> None:
    """Raise unless the output and every gradient match the float64 reference's."""
    torch.manual_seed(0)
    torch.set_num_threads(2)
    # Sizes that fill no whole vector or tile, and the usual ones. One head never decays, and one does so at once.
    for (length, width), (average, causal) in product([(139, 10), (64, 32), (23, 24)], FORMS):
        *vectors, upstream = torch.randn(4, 2, 3, length, width)
        is_key = (torch.rand(2, length) > 0.2) | (torch.arange(length) < (not causal))
        pairs = Pairs(2 * torch.rand(2, length).cumsum(1), is_key, causal)
        times = pairs.ordered_times()
        assert times is not None
        fields = (torch.tensor([0, 0.05, 2]), torch.randn(3, width // 2), *(1 + torch.rand(5, 3)))
        single, double = ([x.to(t).requires_grad_() for x in (*vectors, *fields)] for t in (torch.float, torch.double))
        query, key, value = single[:3]
        output = fused_attention(kernel, query, key, value, times, pairs.is_key, Dynamics(*single[3:]), average, causal)
        query, key, value = double[:3]
        expected, _ = isotropic_attention(query, key, value, pairs, Dynamics(*double[3:]), "robust", average)
        found = (output, *torch.autograd.grad((output * upstream).sum(), single))
        wanted = (expected, *torch.autograd.grad((expected * upstream).sum(), double))
        for name, a, b in zip(("output", "query", "key", "value", *Dynamics._fields), found, wanted, strict=True):
            if not (a - b).abs().max() <= 1e-3 * (b.abs().max() + 0.1):
                raise ArithmeticError(f"the kernel and the reference differ for the {name}")


KERNEL = NativeLibrary("attention kernel", SOURCES, check_kernel)
